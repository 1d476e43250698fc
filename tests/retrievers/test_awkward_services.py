"""Retrievers that reject a depth or a filter, serve the wrong tenant, or work on one thread only."""

import asyncio
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from recap_audit import Auditor, Limits, SetupError, check, declare
from recap_audit.errors import StepFailed
from recap_audit.retrievers import retries
from recap_audit.retrievers.adapter import RetrieverAdapter
from tests.retrievers.test_retriever_faults import http_error
from tests.support.retrievers import DOCUMENTS, numbers

QUICK = Limits(backoff=0)
QUERIES = ["Which report is on rivers?", "Which report is on mills?"]


def limited(error, asked):
    def search(query, k=3):
        asked.append(k)
        if k > 37 or query == "bad":
            raise error
        return DOCUMENTS[:k]

    return search


@pytest.mark.parametrize("error", [http_error(400), ValueError("top_k is too large"), Exception("no")])
def test_a_rejected_depth_falls_back_to_the_limit_which_is_found_once(error):
    adapter = RetrieverAdapter(limited(error, asked := []), limits=QUICK)
    assert adapter.depth_note is None
    assert [len(found) for found in adapter.search_many(QUERIES * 3, 500)] == [37] * 6
    asked.clear()
    assert (len(adapter.search("q", 100)), asked) == (37, [37])
    assert "37 at most" in adapter.depth_note
    with pytest.raises(StepFailed):
        adapter.served("q", 100)


@pytest.mark.parametrize(("error", "query", "tries"), [(http_error(400), "bad", 2), (http_error(503), "q", 3)])
def test_another_failure_is_not_taken_for_a_limit(error, query, tries):
    adapter = RetrieverAdapter(limited(error, asked := []), limits=QUICK)
    with pytest.raises(StepFailed):
        adapter.search(query, 500)
    assert (len(asked), adapter.depth_note) == (tries, None)


def test_a_declared_limit_is_never_passed():
    adapter = RetrieverAdapter(declare(limited(ValueError(), asked := []), max_depth=30))
    assert (len(adapter.search("q", 500)), asked) == (30, [30])


def test_a_rejected_filter_is_not_advised_another_try():
    def search(query, k=3, filter=None):
        if "year" in filter or query == "bad":
            raise http_error(400)
        return []

    adapter = RetrieverAdapter(search)
    with pytest.raises(StepFailed, match=r"\(year\).*schema") as failure:
        adapter.search("q", 50, context={"year": 2020})
    assert not failure.value.retryable
    adapter.search("q", 50, context={"tenant": "a"})
    with pytest.raises(StepFailed) as failure:
        adapter.search("bad", 50, context={"tenant": "a"})
    assert failure.value.retryable


def test_a_leak_in_the_applications_own_filter_is_served_but_not_probed(caplog):
    adapter = RetrieverAdapter(lambda query, tenant: DOCUMENTS[:4])
    assert numbers(adapter.served("q", context={"tenant": "a"})) == [0, 1, 2, 3]
    assert numbers(adapter.search("q", 9, context={"tenant": "a"})) == [0, 2]
    assert "contradicts the query's tenant" in caplog.text


def over_sqlite():
    database = sqlite3.connect(":memory:")
    database.row_factory = sqlite3.Row
    database.execute("CREATE TABLE passages (id, text)")
    database.executemany("INSERT INTO passages VALUES (?, ?)", [(one.id, one.page_content) for one in DOCUMENTS])
    return lambda query, k=2: database.execute("SELECT * FROM passages LIMIT ?", [k])


def over_a_thread_local():
    local = threading.local()
    local.documents = DOCUMENTS
    return lambda query, k=2: local.documents[:k]


def checking_its_thread():
    owner = threading.current_thread()

    def search(query, k=2):
        if threading.current_thread() is not owner:
            raise RuntimeError("wrong thread")
        return DOCUMENTS[:k]

    return search


@pytest.mark.parametrize(
    "make",
    [over_sqlite, over_a_thread_local, checking_its_thread, lambda: declare(checking_its_thread(), same_thread=True)],
)
def test_a_function_bound_to_its_thread(make, tmp_path):
    result = Auditor(make(), limits=QUICK).audit(QUERIES[0])
    run = Auditor(make(), limits=QUICK).run(QUERIES, tmp_path, progress=False)
    awaited = asyncio.run(Auditor(make(), limits=QUICK).aaudit(QUERIES[0]))
    for one in (result, awaited, *run):
        assert (one.status, one.initial_ids) == ("ok", ["d0", "d1"])
        assert one.candidate_ids
    assert check(run, make(), limits=QUICK, min_queries=2).counts.failed == 0


def test_it_says_what_to_do_if_that_thread_is_busy_elsewhere(monkeypatch):
    monkeypatch.setattr(retries, "_HOME_WAIT", 0.01)
    adapter = RetrieverAdapter(over_sqlite())
    with ThreadPoolExecutor(1) as pool, pytest.raises(SetupError, match="check_same_thread=False"):
        pool.submit(adapter.search, "q", 2).result()
