"""The run folder as its user sees it."""

import pytest

from recap_audit import Auditor, Limits, Run
from recap_audit.engines.local.engine import LocalEngine
from tests.support import library


def run(out, queries, retriever=library.search, **options):
    auditor = Auditor(retriever, limits=Limits(retriever_retries=0), **options)
    return auditor.run(library.queries(queries), out, progress=False)


def own_notes(query, k=3):
    return [f"Note {number} on {query}" for number in range(k)]


def test_a_run_follows_its_folder_as_it_grows(tmp_path):
    opened = run(tmp_path, 1, own_notes)
    assert (len(opened.results), opened.summary.queries) == (1, 1)
    run(tmp_path, 3, own_notes)
    assert all(opened.documents(result) for result in opened)
    assert (opened.results, opened.summary, opened.manifest) == (
        (fresh := Run(tmp_path)).results,
        fresh.summary,
        fresh.manifest,
    )
    assert len(opened.results) == 3


def test_only_our_own_drafts_are_cleared_away(tmp_path):
    (tmp_path / "notes.tmp").write_text("mine")
    run(tmp_path, 1)
    for name in ("run.json.tmp", "notes.12.tmp", "run.json.12.tmp", "report.html.7.tmp"):
        (tmp_path / name).write_text("?")
    run(tmp_path, 2)
    assert {path.name for path in tmp_path.glob("*.tmp")} == {"notes.tmp", "run.json.tmp", "notes.12.tmp"}


@pytest.mark.parametrize("where", ["engine", "retriever", "reader"])
def test_a_crashed_query_keeps_its_traceback_without_secrets(tmp_path, monkeypatch, where):
    monkeypatch.setenv("SHOP_TOKEN", "from-the-environment")

    def connect(password):
        raise KeyError("postgresql://me:in-the-address@db from-the-environment")

    def crash(query, k=3):
        try:
            connect("in-the-source")
        except KeyError as cause:
            raise ZeroDivisionError("key sk-in-the-message") from cause

    if where == "engine":
        monkeypatch.setattr(LocalEngine, "extract", crash)
    assert run(tmp_path, 1, **{} if where == "engine" else {where: crash}).summary.failed == 1
    log = (tmp_path / "errors.log").read_text()
    assert all(words in log for words in ("'q0'", "Traceback", "in connect", "KeyError", "in crash", "ZeroDivision"))
    assert not [secret for secret in ("in-the-", "from-the-environment") if secret in log]


def test_a_run_without_a_crash_has_no_error_log(tmp_path):
    assert not (run(tmp_path, 1).path / "errors.log").exists()
