import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from langchain_core.runnables import RunnableLambda

from recap_audit.errors import StepFailed
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.state.settings import Limits

QUICK = Limits(backoff=0)


def http_error(status, **headers):
    request = httpx.Request("GET", "http://127.0.0.1/search")
    return httpx.HTTPStatusError("no", request=request, response=httpx.Response(status, headers=headers))


def failing(error, times):
    calls = []

    def search(query):
        calls.append(query)
        if len(calls) <= times:
            raise error
        return ["found"]

    return search, calls


@pytest.mark.parametrize("error", [ConnectionError(), httpx.ReadTimeout(""), http_error(503), RuntimeError("busy")])
def test_a_passing_fault_is_retried(error):
    search, calls = failing(error, 2)
    assert RetrieverAdapter(search, limits=QUICK).search("q", 1)[0].text == "found"
    assert len(calls) == 3


@pytest.mark.parametrize(
    ("error", "tries"),
    [(ConnectionError(), 3), (KeyError("x"), 1), (http_error(400), 1), (http_error(401), 1)],
)
def test_a_final_failure_is_tried_again_on_resume(error, tries):
    search, calls = failing(error, 99)
    with pytest.raises(StepFailed, match=type(error).__name__) as failure:
        RetrieverAdapter(search, limits=QUICK).search("q", 1)
    assert (len(calls), failure.value.retryable) == (tries, True)


def test_waits_double_and_honour_retry_after(monkeypatch):
    waits = []
    monkeypatch.setattr("recap_audit.retrievers.retries.sleep", waits.append)
    RetrieverAdapter(failing(ConnectionError(), 2)[0], limits=Limits(backoff=1)).search("q", 1)
    RetrieverAdapter(failing(http_error(429, **{"retry-after": "7"}), 1)[0]).search("q", 1)
    assert [int(wait) for wait in waits] == [1, 2, 7]


def test_a_retriever_with_its_own_retries_gets_none_of_ours():
    search, calls = failing(ConnectionError(), 99)
    retriever = RunnableLambda(search).with_retry(stop_after_attempt=2, wait_exponential_jitter=False)
    with pytest.raises(StepFailed):
        RetrieverAdapter(retriever, limits=QUICK).search("q", 1)
    assert len(calls) == 2


@pytest.mark.parametrize(
    "message",
    [
        "can't reach postgresql://app:hunter2@db/main",
        "GET https://search.invalid/q?code=hunter2 failed",
        "Incorrect API key provided: sk-hunter2",
        "headers {'Authorization': 'Bearer hunter2'}",
        "host=db password=hunter2",
        "rejected my-hunter2-value",
    ],
)
def test_the_reason_holds_no_secret(message, monkeypatch):
    monkeypatch.setenv("SEARCH_API_KEY", "my-hunter2-value")
    with pytest.raises(StepFailed) as failure:
        RetrieverAdapter(failing(ValueError(message + " x" * 500), 9)[0]).search("q", 1)
    assert "hunter2" not in failure.value.reason and len(failure.value.reason) < 300


def test_a_hung_call_times_out():
    done = threading.Event()

    async def hang(query):
        await asyncio.sleep(60)

    for search in (lambda query: done.wait(60), hang):
        with pytest.raises(StepFailed, match=r"3 times: timed out after 0\.05 s"):
            RetrieverAdapter(search, limits=Limits(retriever_timeout=0.05, backoff=0)).search("q", 1)
    done.set()


def test_the_bound_holds_across_threads_and_failures_keep_their_place():
    running, peaks, full = [], [], threading.Barrier(3, timeout=30)

    def search(query):
        running.append(query)
        peaks.append(len(running))
        full.wait()
        time.sleep(0.005)
        running.pop()
        return [query[10]] if query == "bad" else [query]

    adapter = RetrieverAdapter(search, limits=Limits(retriever_concurrency=3))
    with ThreadPoolExecutor(2) as pool:
        for one, bad, other in pool.map(lambda _: adapter.search_many(["one", "bad", "other"], 1), range(2)):
            assert (one[0].text, type(bad), other[0].text) == ("one", StepFailed, "other")
    assert max(peaks) == 3
