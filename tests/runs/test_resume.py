import errno
import json
import sqlite3
from contextlib import closing

import pytest
from langchain_core.documents import Document

from recap_audit import Auditor, Halted, Limits, Run, Settings, SetupError
from recap_audit.bench.mock_llm.server import completion
from recap_audit.runs.storage import folder
from tests.support import library
from tests.support.scripted_model import error


def run(model, out, queries=3, name="gpt-4.1", retriever=library.search, limits=None, reader=None, **settings):
    auditor = Auditor(
        retriever,
        model.llm(name),
        Settings(**{"depth": 5, "probes": 2, **settings}),
        limits=Limits(backoff=0, retries=1, **limits or {}),
        reader=reader,
    )
    return auditor.run(library.queries(queries) if isinstance(queries, int) else queries, out, progress=False)


def rows(path, table):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute(f"SELECT COUNT(*) FROM {table}").fetchone()[0]


def test_added_queries_are_audited_and_finished_ones_are_not(model, tmp_path):
    run(model, tmp_path, 2)
    model.calls.clear()
    assert [result.query_id for result in run(model, tmp_path, 3, limits={"concurrency": 2})] == ["q0", "q1", "q2"]
    assert all("year 2?" in call.text for call in model.calls if call.prompt != "dedup")
    model.calls.clear()
    assert run(model, tmp_path, 1).summary.queries == 3
    assert not model.calls


def test_a_new_folder_makes_fresh_calls(model, tmp_path):
    first = run(model, tmp_path / "a").summary.usage.calls
    run(model, tmp_path / "b")
    assert len(model.calls) == 2 * first


@pytest.mark.parametrize("profile", ["paper", "lean"])
def test_only_what_failed_for_a_transient_cause_is_asked_again(model, tmp_path, profile):
    options = {"retriever": library.in_order, "depth": 12, "profile": profile, "screen_keep": 1, "queries": 2}

    def faults(transient):
        def interfere(call):
            if "Note 7x" in call.text:
                return error(400, "filtered", "content_filter")
            return completion(call, "garbage") if transient and "Note 5x" in call.text else None

        return interfere

    model.interfere = faults(transient=False)
    clean = run(model, tmp_path / "clean", **options)
    model.interfere = faults(transient=True)
    assert run(model, tmp_path / "run", **options).summary.unjudged == 4
    model.interfere = faults(transient=False)
    model.calls.clear()
    resumed = run(model, tmp_path / "run", **options)
    assert library.findings(resumed) == library.findings(clean)
    assert len((tmp_path / "run/results.jsonl").read_text().splitlines()) == 2
    judged = [document for call in model.calls if "judge" in call.prompt for document in call.fenced("document")]
    assert [document[:7] for document in judged] == ["Note 5x"] * 2
    assert not model.sent("answer")
    model.calls.clear()
    run(model, tmp_path / "run", **options)
    assert not model.calls


def test_the_applications_reader_is_not_asked_twice(model, tmp_path):
    asked = []
    model.interfere = lambda call: call.prompt == "generate" and completion(call, "garbage")

    def reader(query):
        asked.append(query)
        return "Corvin Mill."

    assert run(model, tmp_path, 1, reader=reader).summary.failed == 1
    model.interfere = None
    resumed = run(model, tmp_path, 1, reader=reader)
    assert (resumed.summary.ok, len(asked)) == (1, 1)
    assert any("may spend too" in note for note in resumed.manifest.notes)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"name": "gpt-4.1-mini"}, "gpt-4.1-mini"),
        ({"depth": 6}, "settings.depth: 5, now 6"),
        ({"prompts": {"extract": "{answer}"}}, "prompts.extract"),
        ({"retriever": library.in_order}, "retriever"),
        ({"queries": [{"id": "q0", "query": "Another question?"}]}, "query q0"),
    ],
)
def test_resuming_with_a_change_is_refused_and_names_the_difference(model, tmp_path, change, named):
    run(model, tmp_path, 1)
    before = (tmp_path / "run.json").read_bytes()
    with pytest.raises(SetupError, match=named):
        run(model, tmp_path, **change)
    assert (tmp_path / "run.json").read_bytes() == before


def test_a_torn_last_line_loses_nothing_that_was_saved(model, tmp_path):
    clean = library.findings(run(model, tmp_path).results)
    results, documents = tmp_path / "results.jsonl", tmp_path / "documents.jsonl"
    results.write_bytes(results.read_bytes()[:-40])
    documents.write_bytes(documents.read_bytes() + b'{"key":"12')
    assert (len(Run(tmp_path)), Run(tmp_path).finished) == (2, False)
    assert library.findings(run(model, tmp_path).results) == clean


def test_a_full_disk_halts_and_nothing_is_paid_twice(model, tmp_path, monkeypatch):
    clean = run(model, tmp_path / "clean")
    append = folder.append_lines

    def fill_up(path, lines, durable):
        if path.name == "results.jsonl" and path.stat().st_size:
            raise OSError(errno.ENOSPC, "No space left on device")
        append(path, lines, durable)

    with monkeypatch.context() as patch, pytest.raises(Halted, match="No space left"):
        patch.setattr(folder, "append_lines", fill_up)
        run(model, tmp_path / "run")
    assert len(Run(tmp_path / "run")) == 1
    assert run(model, tmp_path / "run").results == clean.results
    assert len(model.paid) == 2 * clean.summary.usage.calls


def test_two_writers_a_newer_format_and_a_foreign_folder_are_refused(model, tmp_path):
    manifest = run(model, tmp_path / "run", 1).path / "run.json"
    other = folder.Folder(tmp_path / "run")
    with pytest.raises(SetupError, match="Another process"):
        run(model, tmp_path / "run")
    other.release()
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "format_version": 2}))
    with pytest.raises(SetupError, match="format version 2"):
        run(model, tmp_path / "run")
    with pytest.raises(SetupError, match="not a run folder"):
        run(model, tmp_path)


def test_a_finished_run_keeps_each_text_once_and_no_working_data(model, tmp_path):
    finished = run(model, tmp_path)
    ids = [json.loads(line)["id"] for line in (tmp_path / "documents.jsonl").read_text().splitlines()]
    assert sorted(ids) == sorted({doc_id for result in finished for doc_id in result.document_keys})
    assert (
        rows(tmp_path / "checkpoints.sqlite", "checkpoints") == rows(tmp_path / "journal.sqlite", "recap_replies") == 0
    )


def test_a_query_of_750_candidates_leaves_under_300_kb(model, tmp_path):
    def retriever(query, k=10):
        name = abs(hash(query))
        return [Document(id=f"{name:032}-{n}", page_content=f"{name} {n} FACT:f{name % 7}{name}") for n in range(k)]

    (result,) = run(model, tmp_path, 1, retriever=retriever, depth=50, probes=5, batch_tokens=9000, rank_depth=50)
    assert len(result.candidate_ids) == 750
    assert (
        sum(file.stat().st_size for file in tmp_path.iterdir() if file.suffix != ".html" and file.stem != "documents")
        < 300_000
    )


def test_the_callers_config_is_not_saved_with_checkpoints(model, tmp_path):
    auditor = Auditor(library.search, model.llm(), limits=Limits(max_cost=0.015))
    with pytest.raises(Halted):
        auditor.run(
            ["q"],
            tmp_path,
            config={"configurable": {"db_password": "hush-hush"}, "metadata": {"jwt": "hush-hush"}},
            progress=False,
        )
    assert rows(tmp_path / "checkpoints.sqlite", "checkpoints") > 0
    assert not [
        file for file in tmp_path.iterdir() if b"hush-hush" in file.read_bytes() or b"sk-test" in file.read_bytes()
    ]


def test_two_tenants_may_use_one_id_for_different_texts(tmp_path):
    def retriever(query, tenant, k=2):
        return [Document(id=f"d{n}", page_content=f"Page {n} of {tenant}'s handbook") for n in range(k)]

    queries = [{"id": name, "query": "Which handbook?", "context": {"tenant": name}} for name in ("ann", "bob")]
    finished = Auditor(retriever).run(queries, tmp_path, progress=False)
    for result in finished:
        assert {doc.text.split()[3] for doc in finished.documents(result).values()} == {f"{result.query_id}'s"}


def test_a_retriever_that_is_down_halts_the_run(tmp_path):
    def down(query, k=2):
        raise ConnectionError("refused")

    with pytest.raises(Halted, match="in a row failed"):
        Auditor(down, limits=Limits(backoff=0)).run(library.queries(100), tmp_path, progress=False)
    assert Run(tmp_path).summary.unfinished > 50


def test_a_try_that_fails_does_not_replace_an_earlier_result(model, tmp_path):
    broken = []

    def retriever(query, k=3):
        if broken:
            raise ValueError("a proxy's error page")
        return library.in_order(query, k)

    model.interfere = lambda call: "Note 4x" in call.text and completion(call, "garbage")
    first = run(model, tmp_path, 1, retriever=retriever, depth=8).results
    broken.append(True)
    assert run(model, tmp_path, 1, retriever=retriever, depth=8).results == first
    broken.clear()
    model.interfere = None
    model.calls.clear()
    assert run(model, tmp_path, 1, retriever=retriever, depth=8).summary.ok == len(model.calls) == 1


def test_a_broken_reader_or_a_search_that_gives_none_fails_its_query_for_free(model, tmp_path):
    def reader(query):
        return {"What of the mill in year 2?": "Rye."}[query]

    def retriever(query, k=3):
        return None if "year 1" in query else library.in_order(query, k)

    finished = run(model, tmp_path, reader=reader, retriever=retriever)
    assert [(r.status, r.retryable, r.usage.calls > 0) for r in finished] == [
        *[("failed", True, False)] * 2,
        ("ok", False, True),
    ]
