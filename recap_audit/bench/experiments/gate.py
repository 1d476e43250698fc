"""How often the gate catches a worse retriever, and how often it stops a harmless change.

Each retriever is audited once, with the local engine, on queries that the engine was not fitted on. Each seed then
draws as many from those, with replacement, and the gate's own rule decides on the draw.
"""

import random
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from statistics import fmean
from typing import Any

from recap_audit.auditor import Auditor
from recap_audit.bench.experiments.gate_systems import System
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.engines.local.split import is_held_out
from recap_audit.errors import SetupError
from recap_audit.gate.check import check
from recap_audit.gate.compare import compare
from recap_audit.gate.decision import Measurements, Rules, decide
from recap_audit.gate.pool import Shift
from recap_audit.gate.result import EXIT_CODES, Comparison
from recap_audit.inputs.corpus import read_corpus
from recap_audit.inputs.qrels import read_qrels
from recap_audit.inputs.queries import read_queries
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.retrievers.fingerprints import digest
from recap_audit.runs.run import Run
from recap_audit.state.settings import Settings

BASE = System()
_SETTINGS = Settings(rank_depth=0).with_default_profile("lean")  # the gate reads no ranks


@dataclass(frozen=True)
class Condition:
    name: str
    harmful: bool
    new: tuple[System, ...]  # seeds take these in turn
    base: System = BASE


def _lossy(system: System, lost: float, copies: Iterable[int]) -> tuple[System, ...]:
    return tuple(replace(system, lost=lost, copy=copy) for copy in copies)


CONDITIONS = (
    Condition("20% of documents lost", True, _lossy(BASE, 0.2, (1, 2, 3))),
    Condition("50% of documents lost", True, _lossy(BASE, 0.5, (4, 5))),
    Condition("k cut from 10 to 2", True, (System(k=2),)),
    Condition("smaller chunks, and 20% lost", True, _lossy(System(form="chunks"), 0.2, (6,))),
    Condition("identical", False, (System(copy=1),)),
    Condition("better: dense to hybrid", False, (BASE,), base=System(search="dense")),
    Condition("about as good: hybrid to BM25", False, (System(search="bm25"),)),
    Condition("new ids", False, (System(form="renamed"),)),
    Condition("same ranking, cut with overlap and no titles", False, (System(form="recut"),)),
    Condition("smaller chunks, k doubled", False, (System(form="chunks", k=20),)),
    Condition("smaller chunks, same k", False, (System(form="chunks"),)),
    Condition("larger chunks, same k", False, (BASE,), base=System(form="chunks")),
)


def measure_gate(
    dataset: str | Path,
    out: str | Path,
    seeds: int = 20,
    queries: int = 100,
    progress: bool = False,
    check_only: bool = False,
) -> dict[str, Any]:
    """Each condition's true change in recall, and the gate's verdicts on it.

    Args:
        dataset: A BEIR folder.
        out: Where audits are kept. A second call reuses them.
        seeds: How many draws of queries to decide on.
        queries: The size of a draw, and the most queries to audit.
        progress: Show progress on standard error.
        check_only: Leave out `compare`, which needs an audit of every retriever and so takes most of the time.
    """
    if seeds < 1 or queries < 1:
        raise SetupError("The numbers of seeds and of queries must be 1 or more.")
    gold = read_qrels(dataset)
    labelled = [query for query in read_queries(Path(dataset, "queries.jsonl"), ignore_log=True) if query.id in gold]
    asked = [query for query in labelled if is_held_out(query.query)][:queries]
    if not asked:
        raise SetupError(f"{dataset} has no labelled query that the local engine was not fitted on.")
    corpus = list(read_corpus(dataset))
    # Another engine or dataset gets its own folder, so that a resumed experiment never mixes them.
    made_with = LocalEngine().fingerprint(_SETTINGS), _SETTINGS.model_dump(), [query.query for query in asked]
    folder = Path(out, digest(*made_with, [passage.key for passage in corpus]))

    @cache
    def built(system: System) -> tuple[Any, float]:
        """The retriever, and its recall by the gold labels. A chunk counts for its document."""
        retriever, original = system.build(corpus, progress)
        adapter = RetrieverAdapter(retriever)
        served = {query.id: {original(one.id) for one in adapter.served(query.query)} for query in asked}
        return retriever, fmean(len(gold[query_id] & ids) / len(gold[query_id]) for query_id, ids in served.items())

    @cache
    def audited(system: System) -> Run:
        return Auditor(built(system)[0], settings=_SETTINGS).run(asked, folder / system.name, progress=progress)

    ids = [query.id for query in asked]
    draws = [random.Random(seed).choices(ids, k=queries) for seed in range(seeds)]
    rows = []
    for condition in CONDITIONS:
        base, new = audited(condition.base), condition.new[:seeds]
        row = {
            "condition": condition.name,
            "harmful": condition.harmful,
            "true_recall_change": fmean(built(one)[1] for one in new) - built(condition.base)[1],
            "check": _rates([check(base, built(one)[0]) for one in new], draws),
        }
        rows.append(
            row if check_only else row | {"compare": _rates([compare(base, audited(one)) for one in new], draws)}
        )
    sizes = {"seeds": seeds, "queries": queries, "audited_queries": len(asked)}
    return {"dataset": Path(dataset).resolve().name, "engine": LocalEngine().name, **sizes, "conditions": rows}


def _rates(comparisons: list[Comparison], draws: list[list[str]]) -> dict[str, Any]:
    """How many seeds end in each verdict, and the figures on all the audited queries."""
    verdicts = Counter(_verdict(comparisons[seed % len(comparisons)], draw) for seed, draw in enumerate(draws))

    def mean(values: Iterable[float | None]) -> float | None:
        known = [value for value in values if value is not None]
        return fmean(known) if known else None

    return {
        **{verdict: verdicts[verdict] for verdict in EXIT_CODES},
        "on_all_queries": [one.verdict for one in comparisons],
        "topic_change": mean(one.topic_coverage.change.mean for one in comparisons if one.topic_coverage),
        "coverage_change": mean(one.coverage.change.mean for one in comparisons if one.coverage),
        "gap_count_change": mean(one.gap_count.change.mean for one in comparisons if one.gap_count),
        "unjudged_new": mean(one.unjudged_new for one in comparisons),
    }


def _verdict(comparison: Comparison, draw: list[str]) -> str:
    queries = {query.query_id: query for query in comparison.queries}
    drawn = [queries[query_id] for query_id in draw if query_id in queries]
    changed = {query.query_id: query.served_changed for query in comparison.no_evidence if not query.compared}
    blind = [changed[query_id] for query_id in draw if query_id in changed]
    measured = Measurements(
        topics=[Shift(query.topic_base, query.topic_new, query.doubt, query.excess) for query in drawn],
        gone=[Shift(0, -query.left_index if comparison.left_index else 0) for query in drawn],
        blind=len(blind),
        blind_changed=sum(blind),
    )
    return decide(measured, Rules()).verdict
