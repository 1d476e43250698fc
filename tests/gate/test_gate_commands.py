import json

import pytest
from typer.testing import CliRunner

from recap_audit.cli.main import app
from recap_audit.gate.compare import compare
from recap_audit.gate.result import Comparison
from recap_audit.state.records import Passage
from tests.support.gate_runs import holding, result

MARKUP = "<script>alert(1)</script> [bold]x[/bold] \x1b[31m | `a` @team ![i](x.png)"


def recap(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.mark.parametrize(("new", "code"), [(holding("ab"), 0), (holding("a"), 1), (holding("a", range(5)), 3), ([], 3)])
def test_every_output_has_the_same_verdict_and_exit_code(run, tmp_path, new, code):
    paths = run(holding("ab")).path, run(new, planned=30).path
    page = tmp_path / "pages" / "gate.html"
    outputs = [recap("compare", *paths, *flags) for flags in (["--json", "--html", page], ["--markdown"], [])]
    assert [output.exit_code for output in outputs] == [code] * 3
    found = Comparison.model_validate_json(outputs[0].stdout)
    assert found == compare(*paths)
    assert json.loads(outputs[0].stdout)["exit_code"] == code
    for text in (outputs[1].stdout, outputs[2].stdout, page.read_text(), str(found), found._repr_html_()):
        assert found.verdict in text.lower()
        assert "Comparable queries" in text


def test_users_text_stays_text(run, tmp_path):
    lost = Passage(id=MARKUP, title=MARKUP, text=MARKUP)
    paths = run([result(0, [lost], query=MARKUP)]).path, run([result(0, query=MARKUP)], engine=MARKUP).path
    terminal = recap("compare", *paths, "--html", tmp_path / "gate.html").stdout
    assert "[bold]x[/bold]" in terminal
    assert "\x1b" not in terminal + str(compare(*paths))
    for page in ((tmp_path / "gate.html").read_text(), compare(*paths)._repr_html_()):
        assert "<script>" not in page
        assert "&lt;script&gt;" in page
    markdown = recap("compare", *paths, "--markdown").stdout
    outside_code = "".join(markdown.split("`")[::2])
    assert "@team" in markdown
    assert not any(sign in outside_code for sign in ("<script", "@team", "![", "\x1b"))
    assert markdown.split("</summary>")[1].strip().splitlines()[2].count("|") == 7


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--json", "--markdown"], "not both"),
        (["--max-drop", "3"], "max_drop"),
        (["--repeat", "nowhere"], "not a run folder"),
        (["--html", "."], "gate.html"),
    ],
)
def test_bad_flags_exit_2(run, flags, message):
    output = recap("compare", run(holding("a")).path, run(holding("a")).path, *flags)
    assert (output.exit_code, message in output.stderr, output.stdout) == (2, True, "")


def test_check_needs_one_retriever(run):
    output = recap("check", run(holding("a")).path)
    assert (output.exit_code, "--corpus" in output.stderr) == (2, True)
