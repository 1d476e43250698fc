"""The speed targets. Each is a ratio of two things measured in the same run."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from itertools import cycle, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from recap_audit.auditor import Auditor
from recap_audit.bench.perf.index_speed import measure_indexing
from recap_audit.bench.perf.speed_server import slow_server
from recap_audit.bench.perf.throughput import Timed, stand_in_model, throughput, timed
from recap_audit.engines.llm import requests
from recap_audit.engines.protocol import StepContext
from recap_audit.prompts.judge import Judgement
from recap_audit.retrievers.builtin import open_corpus
from recap_audit.runs.run import Run
from recap_audit.state.records import Case, Query
from recap_audit.state.settings import Settings

_BARE_CALLS = _WORKER_QUERIES = 1000


def measure_speed(corpus: Path, queries: list[Query], out: Path) -> dict[str, Any]:
    """Every speed figure, for `queries` over the documents in `corpus`. Scratch folders go under `out`."""
    retriever = open_corpus(corpus)
    out.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=out) as scratch:  # a folder that could be resumed would have nothing left to time
        folder = Path(scratch)
        return {
            "cores": os.cpu_count(),
            "local_engine": local_overhead(retriever, queries, folder),
            "cpu_a_call": cpu_a_call(retriever, queries[:20], folder),
            "throughput_paper": throughput(retriever, queries[:100], "paper", folder),
            "throughput_lean": throughput(retriever, queries[:100], "lean", folder),
            "memory": memory(corpus, queries, folder),
            "workers": workers(corpus, queries, folder),
            "indexing": measure_indexing(),
        }


def local_overhead(retriever: Any, queries: Sequence[Query], folder: Path) -> dict[str, float]:
    """A whole run, folder and report included, against the very searches that it made."""
    auditor = Auditor(retriever)
    auditor.audit("Who loaded the weights?")
    audit = timed(lambda: auditor.run(queries, folder / "local", progress=False))
    searches: list[tuple[str, int]] = []
    for result in audit.value:
        searches += [
            (result.query, retriever.k),
            *((probe.question, probe.depth or auditor.settings.depth) for probe in result.probes),
        ]
        searches += [(result.query, result.rank_depth)] if result.rank_depth else []
    alone = timed(lambda: sum(len(retriever.invoke(text, k=depth)) for text, depth in searches))
    each = 1000 / len(queries)
    return {"audit_ms": audit.wall * each, "retrievals_ms": alone.wall * each, "ratio": audit.wall / alone.wall}


def cpu_a_call(retriever: Any, queries: Sequence[Query], folder: Path) -> dict[str, float]:
    """All of a `paper` run's CPU time, retrieval and checkpoints included, against a plain loop over judge prompts."""
    with slow_server(0) as url:
        llm = stand_in_model(url)
        bare = llm.with_structured_output(Judgement)
        Auditor(retriever, llm, Settings(depth=2)).audit(queries[0].query)
        ours = timed(lambda: Auditor(retriever, llm).run(queries, folder / "cpu", progress=False))
        prompts = _judge_prompts(ours.value)
        bare.invoke(prompts[0])
        theirs = timed(lambda: sum(bare.invoke(prompt) is not None for prompt in prompts))
    ours_ms, bare_ms = 1000 * ours.cpu / ours.value.summary.usage.calls, 1000 * theirs.cpu / len(prompts)
    return {"ours_ms": ours_ms, "bare_ms": bare_ms, "ratio": ours_ms / bare_ms}


def memory(corpus: Path, queries: Sequence[Query], folder: Path) -> dict[str, float]:
    small, large = (_command(corpus, queries, count, folder).value for count in (200, 2000))
    return {"peak_mb_200": small, "peak_mb_2000": large, "ratio": large / small}


def workers(corpus: Path, queries: Sequence[Query], folder: Path) -> dict[str, float]:
    one, two = (_command(corpus, queries, _WORKER_QUERIES, folder, "--workers", count).wall for count in "12")
    return {"one_worker_seconds": one, "two_workers_seconds": two, "ratio": one / two}


def _command(corpus: Path, queries: Sequence[Query], count: int, folder: Path, *more: str) -> Timed:
    """A whole `recap audit` with the local engine, start-up included. Queries repeat to make up the number."""
    file, out = folder / f"{count}.jsonl", folder / f"audit-{count}{''.join(more)}"
    rows = ({"id": str(number), "query": query.query} for number, query in enumerate(islice(cycle(queries), count)))
    file.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return timed(lambda: _peak_mb("audit", "--queries", file, "--corpus", corpus, "--out", out, *more))


def _peak_mb(*arguments: object) -> float:
    """Through a small process, because a child's peak starts at its parent's size."""
    launcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", launcher, sys.executable, "-m", "recap_audit", *map(str, arguments)]
    return int(subprocess.check_output(command)) / (2**20 if sys.platform == "darwin" else 2**10)


def _judge_prompts(run: Run) -> list[Any]:
    prompts = []
    for result in run:
        case = Case(query_id=result.query_id, query=result.query, answer=result.answer)
        ctx = StepContext(case, run.manifest.settings, topics=result.topics)
        prompts += [requests.judge(ctx, [doc]).messages for doc in run.documents(result, result.candidate_ids).values()]
    return prompts[:_BARE_CALLS]
