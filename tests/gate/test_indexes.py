"""`check` tests the run's own index, and says in words what differs."""

import json
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

from recap_audit import Run, check, compare, open_corpus
from recap_audit.cli.main import app
from recap_audit.errors import SetupError
from recap_audit.gate.indexes import Setup, inherited_source, setup_differences
from tests.support.gate_runs import holding

RELEASED = Path(__file__).parents[1] / "fixtures" / "format-1" / "chunked"


def recap(*arguments):
    output = CliRunner().invoke(app, [*map(str, arguments), "--json"])
    assert output.exit_code != 2, output.stderr
    return json.loads(output.stdout)


def audit(manual, out, *flags):
    questions = [result.query for result in Run(RELEASED / "finished")]
    (out.parent / "queries.txt").write_text("\n".join(questions))
    arguments = ["audit", "--queries", out.parent / "queries.txt", "--corpus", manual, "--out", out, *flags]
    assert CliRunner().invoke(app, list(map(str, arguments))).exit_code == 0
    return out


@pytest.fixture
def manual(tmp_path):
    return shutil.copytree(RELEASED / "manual", tmp_path / "manual")


def test_the_index_settings_are_inherited_and_differences_named(manual, tmp_path):
    embedder = "recap_audit:WordLlamaEmbeddings"
    run = audit(manual, tmp_path / "run", "--chunk-size", 150, "--search", "dense", "--k", 3, "--embedder", embedder)
    assert inherited_source(Run(run), manual).embedder == embedder
    assert recap("check", run, "--corpus", manual)["differences"] == []
    flags = ("--chunk-size", 300, "--search", "bm25", "--k", 4)
    assert recap("check", run, "--corpus", manual, *flags)["differences"] == [
        "k: 3, now 4",
        "search: dense, now bm25",
        "chunk size: 150, now 300",
    ]


def test_both_gates_see_a_page_leave_the_index(manual, tmp_path):
    flags = ("--chunk-size", 200, "--search", "bm25", "--k", 2)
    base = audit(manual, tmp_path / "base", *flags)
    first = next(iter(Run(base)))
    (manual / Run(base).documents(first)[first.initial_ids[0]].source).unlink()
    labels = {first.query_id: {first.initial_ids[0]: 1}}
    for found in (
        check(base, inherited_source(Run(base), manual).build(), labels=labels),
        compare(base, audit(manual, tmp_path / "new", *flags), labels=labels),
    ):
        assert found.differences == ["corpus: its documents differ"]
        assert found.worse[0].documents_lost[0].fate == "gone"


def test_a_released_run_is_checked_and_tuned_with_its_own_chunks(manual, tmp_path):
    run = shutil.copytree(RELEASED / "finished", tmp_path / "run")
    assert recap("check", run, "--corpus", manual)["differences"] == []
    current = [one for one in recap("tune", run, "--corpus", manual, "--k", "1,2")["candidates"] if one["is_current"]]
    assert [one["settings"] for one in current] == [{"search": "hybrid", "k": 2, "chunk_size": 200, "neighbours": 0}]
    (manual / "extra.md").write_text("A page that came later.")
    assert "did not record its chunk size" in recap("check", run, "--corpus", manual)["notes"][-1]


def test_it_says_when_our_own_chunking_is_what_differs(manual):
    found = check(RELEASED / "finished", open_corpus(manual, chunk_size=200, k=2))
    assert found.differences == ["recap-audit's own chunking: version 1, now version 2 (the files are the same)"]


def test_an_embedder_without_a_name_is_asked_for(run, manual):
    prints = {"retriever": {"corpus": "0a", "search": "dense", "embedder": {"class": "OpenAIEmbeddings", "model": "m"}}}
    with pytest.raises(SetupError, match=r"embedder OpenAIEmbeddings m.*Give --embedder"):
        inherited_source(run(holding("a"), prints=prints), manual)


def test_no_hash_is_shown_for_an_application():
    def setup(corpus, code, **options):
        return Setup(4, None, {"code": code, "vectorstore": {"corpus": corpus}, "search_kwargs": options}, None)

    assert setup_differences(setup("0a1b", "2c3d", fetch_k=20), setup("4e5f", "6a7b", fetch_k=50)) == [
        "retriever: its code differs",
        "retriever.vectorstore: its documents differ",
        "retriever.search_kwargs.fetch_k: 20, now 50",
    ]
