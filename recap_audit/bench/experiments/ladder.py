"""Whether the label-free signals follow the quality of retrieval, over retriever types and sizes of D0."""

from recap_audit.bench.experiments.measures import ByQuery, change, interval, intervals, means, price
from recap_audit.bench.experiments.tables import Row, Table
from recap_audit.bench.experiments.trials import DEFAULT_K, Bench, Cell, Cells, Plan, Spec

SIZES = (10, 20, 50)


def plan(bench: Bench) -> Plan:
    """The first rung is the reference."""
    searches = [search for search in (bench.searches.own, *bench.searches.baselines) if search != "rm3"]
    sizes = (bench.settings().k or DEFAULT_K, *SIZES)
    return {f"{search}, k {k}": Spec({"k": k}, search) for search in searches for k in sizes}


def tabulate(bench: Bench, cells: Cells) -> list[Table]:
    pools: dict[str, set[str]] = {}
    for cell in cells.values():
        for query_id, result in cell.results.items():
            pools.setdefault(query_id, set()).update(result.evidence_ids)
    coverage = {name: _coverage(cell, pools) for name, cell in cells.items()}
    reference = next(iter(cells))
    rows: list[Row] = [
        {
            "name": name,
            **means(cell, "recall_initial", "recall_surfaced"),
            **intervals(cell, "gap_count", "gap_rate"),
            "pooled_coverage": interval(coverage[name]),
            "coverage_change": "" if name == reference else change(coverage[reference], coverage[name]),
            **price(cell),
        }
        for name, cell in cells.items()
    ]
    note = (
        "A query's pool is every document that any rung tied to a topic, and coverage is the share of it in a rung's "
        f"D0. Queries with an empty pool, which are skipped: {sum(not pool for pool in pools.values())}."
    )
    drawn = ["recall_initial", "pooled_coverage", "gap_count", "gap_rate"]
    return [Table("ladder", "Retriever and k against the label-free signals", rows, note, plot=drawn)]


def _coverage(cell: Cell, pools: dict[str, set[str]]) -> ByQuery:
    return {
        query_id: sum(result.copies.get(doc_id, doc_id) in result.initial_ids for doc_id in pool) / len(pool)
        for query_id, result in cell.results.items()
        if (pool := pools[query_id])
    }
