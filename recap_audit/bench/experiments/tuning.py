"""How often `tune` puts two retrievers in the order that an answer key does, and how long it takes."""

import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import combinations
from pathlib import Path
from typing import Any

from recap_audit.auditor import Auditor
from recap_audit.gate.tune import tune
from recap_audit.gate.tuning.neighbours import Neighbours
from recap_audit.gate.tuning.result import Tuning
from recap_audit.retrievers.builtin import open_corpus
from recap_audit.runs.run import Run
from recap_audit.state.records import Query

FactCoverage = Callable[[Mapping[str, Sequence[str]]], dict[str, float]]

GRID: dict[str, Any] = {"k": (3, 5, 10, 20), "search": ("hybrid", "bm25", "dense")}
_APART = 0.05


def measure_tune(run: Run, corpus: Path, queries: Sequence[Query], fact_coverage: FactCoverage) -> dict[str, Any]:
    """For a grid of 12 candidates and for the usual ones, the pairs that are in the right order.

    Args:
        run: The audit that `tune` starts from.
        corpus: Its documents.
        queries: Its queries.
        fact_coverage: The true coverage of the ids served for each query, by kind of fact.
    """
    found = {
        name: _ordering(tune(run, corpus=corpus, **choices), corpus, queries, fact_coverage)
        for name, choices in (("grid", GRID), ("usual", {}))
    }
    began = time.process_time()  # the indexes are built by now
    tune(run, corpus=corpus, **GRID)
    tuned = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        Auditor(open_corpus(corpus)).run(queries, folder, progress=False)
    return {**found, "cpu_seconds": {"grid": tuned - began, "local_audit": time.process_time() - tuned}}


def _ordering(found: Tuning, corpus: Path, queries: Sequence[Query], fact_coverage: FactCoverage) -> dict[str, Any]:
    rows: list[dict[str, Any]] = [
        {"name": one.name, "coverage": one.coverage, "tokens": one.tokens}
        | fact_coverage(_served(corpus, queries, **one.settings))
        for one in found.measured
        if "search" in one.settings
    ]

    def right_pairs(facts: str) -> dict[str, int]:
        pairs = [(one, other) for one, other in combinations(rows, 2) if abs(one[facts] - other[facts]) > _APART]
        right = sum((one[facts] - other[facts]) * (one["coverage"] - other["coverage"]) > 0 for one, other in pairs)
        return {"right": right, "pairs": len(pairs)}

    return {"vital": right_pairs("vital"), "all": right_pairs("all"), "advice": found.advice, "candidates": rows}


def _served(
    corpus: Path, queries: Sequence[Query], search: str, k: int, chunk_size: int | None, neighbours: int
) -> dict[str, list[str]]:
    retriever = _index(corpus, search, chunk_size)
    beside = Neighbours(retriever.index)
    hits = {query.id: list(retriever.passages(query.query, k)) for query in queries}
    return {one: [passage.id for passage in beside.around(found, neighbours, None)] for one, found in hits.items()}


@lru_cache(maxsize=8)
def _index(corpus: Path, search: str, chunk_size: int | None) -> Any:
    return open_corpus(corpus, search=search, chunk_size=chunk_size)
