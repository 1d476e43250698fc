"""The examples in the README, the docs and the notebooks run, and the reference pages match the code."""

import re
import runpy
import shlex
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient
from typer.testing import CliRunner

import recap_audit
from recap_audit.cli.main import app
from tests.support import library
from tests.support.processes import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(<!-- not run: .*? -->\s*)?^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def examples(page):
    return [
        (kind, code) for skip, kind, code in BLOCK.findall(page.read_text()) if not skip and kind in ("python", "bash")
    ]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_a_pages_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    names = {"__name__": "example"}
    for kind, code in examples(page):
        if kind == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith(("cp ", "rm ")):
                subprocess.run(shlex.split(line), check=True)
            elif line.startswith("recap "):
                command, _, target = line.partition(" > ")
                done = CliRunner().invoke(app, shlex.split(command, comments=True)[1:], catch_exceptions=False)
                expected = re.search(r"# exits? (\d)", line)
                assert done.exit_code == (int(expected[1]) if expected else 0), f"{line}\n{done.output}"
                if target:
                    (tmp_path / target.split()[0]).write_text(done.stdout)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    def leads_somewhere(path, heading):
        target = page.parent / path if path else page
        if not (heading and target.exists()):
            return target.exists()
        titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
        return heading in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]

    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text()))
    assert [link for link in links if not leads_somewhere(*link)] == []


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_runs_without_a_key(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=400, startup_timeout=200, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("text/html" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


def test_the_architecture_page_draws_the_compiled_graph():
    drawing = recap_audit.build_graph(library.search).get_graph().draw_mermaid(with_styles=False)
    assert f"```mermaid\n{drawing}```" in (ROOT / "docs/architecture.md").read_text()


def test_the_reference_pages_match_the_code():
    folder = ROOT / "docs/reference"
    for name, text in runpy.run_path(str(folder / "generate.py"))["pages"]().items():
        assert (folder / name).read_text(encoding="utf-8") == text, "run docs/reference/generate.py"


def test_the_readme_shows_the_demos_real_output(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown = next(code for _, kind, code in BLOCK.findall((ROOT / "README.md").read_text()) if kind == "text")
    assert set(shown.splitlines()) - set(CliRunner().invoke(app, ["demo"]).stdout.splitlines()) == {"..."}
