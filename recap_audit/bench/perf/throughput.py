"""How many of the calls a second that its concurrency allows a run really makes. Measure it on an idle machine."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from langchain_openai import ChatOpenAI

from recap_audit.auditor import Auditor
from recap_audit.bench.perf.speed_server import slow_server
from recap_audit.retrievers.builtin import open_corpus
from recap_audit.state.records import Query
from recap_audit.state.settings import Limits, Profile, Settings

CONCURRENCY, SECONDS_A_CALL = 64, 0.5


class Timed(NamedTuple):
    """The seconds on the clock and of CPU time that some work took, and what it returned."""

    wall: float
    cpu: float
    value: Any


def measure_throughput(corpus: Path, queries: Sequence[Query]) -> dict[str, float]:
    """The throughput of `paper` on `queries`, over the documents in `corpus`."""
    with TemporaryDirectory() as folder:
        return throughput(open_corpus(corpus), queries, "paper", Path(folder))


def throughput(retriever: Any, queries: Sequence[Query], profile: Profile, folder: Path) -> dict[str, float]:
    """Audit `queries` on `retriever` with `profile` into `folder`, against a stand-in server.

    `share_of_limit` covers the whole run. A run starts and ends with steps that make one call for each query, which
    weigh more in a short one, so `share_while_busy` leaves out the first and last tenth of the calls.
    """
    arrivals: list[float] = []
    with slow_server(SECONDS_A_CALL, arrivals) as url:
        llm, limits = stand_in_model(url), Limits(concurrency=CONCURRENCY)
        auditor = Auditor(retriever, llm, Settings(profile=profile), limits=limits)
        run = timed(lambda: auditor.run(queries, folder / profile, progress=False))
    calls, allowed = run.value.summary.usage.calls, CONCURRENCY / SECONDS_A_CALL
    busy = sorted(arrivals)[calls // 10 : calls - calls // 10]
    return {
        "calls": calls,
        "seconds": run.wall,
        "cpu_ms_a_call": 1000 * run.cpu / calls,
        "share_of_limit": calls / run.wall / allowed,
        "share_while_busy": (len(busy) - 1) / (busy[-1] - busy[0]) / allowed,
    }


def stand_in_model(url: str) -> ChatOpenAI:
    """The real OpenAI client, pointed at the stand-in server at `url`."""
    return ChatOpenAI.model_validate({"model": "gpt-4.1", "base_url": url, "api_key": "stand-in"})


def timed(work: Callable[[], Any]) -> Timed:
    """Call `work`, and time it."""
    wall, cpu = time.perf_counter(), time.process_time()
    value = work()
    return Timed(time.perf_counter() - wall, time.process_time() - cpu, value)
