"""Whether the label-free signals follow the quality of retrieval, over retriever types and sizes of D0."""

from recap_audit.bench.experiments.measures import ByQuery, change, interval, intervals, means, price
from recap_audit.bench.experiments.tables import Row, Table
from recap_audit.bench.experiments.trials import DEFAULT_K, ExperimentSetup, Plan, Trial, Trials, TrialSpec

SIZES = (10, 20, 50)


def plan(bench: ExperimentSetup) -> Plan:
    """The first rung is the reference."""
    searches = [search for search in (bench.searches.own, *bench.searches.baselines) if search != "rm3"]
    sizes = (bench.settings().k or DEFAULT_K, *SIZES)
    return {f"{search}, k {k}": TrialSpec({"k": k}, search) for search in searches for k in sizes}


def tabulate(bench: ExperimentSetup, trials: Trials) -> list[Table]:
    pools: dict[str, set[str]] = {}
    for trial in trials.values():
        for query_id, result in trial.results.items():
            pools.setdefault(query_id, set()).update(result.evidence_ids)
    coverage = {name: _coverage(trial, pools) for name, trial in trials.items()}
    reference = next(iter(trials))
    rows: list[Row] = [
        {
            "name": name,
            **means(trial, "recall_initial", "recall_surfaced"),
            **intervals(trial, "gap_count", "gap_rate"),
            "pooled_coverage": interval(coverage[name]),
            "coverage_change": "" if name == reference else change(coverage[reference], coverage[name]),
            **price(trial),
        }
        for name, trial in trials.items()
    ]
    note = (
        "A query's pool is every document that any rung tied to a topic, and coverage is the share of it in a rung's "
        f"D0. Queries with an empty pool, which are skipped: {sum(not pool for pool in pools.values())}."
    )
    drawn = ["recall_initial", "pooled_coverage", "gap_count", "gap_rate"]
    return [Table("ladder", "Retriever and k against the label-free signals", rows, note, plot=drawn)]


def _coverage(trial: Trial, pools: dict[str, set[str]]) -> ByQuery:
    return {
        query_id: sum(result.copies.get(doc_id, doc_id) in result.initial_ids for doc_id in pool) / len(pool)
        for query_id, result in trial.results.items()
        if (pool := pools[query_id])
    }
