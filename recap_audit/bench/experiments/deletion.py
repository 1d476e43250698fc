"""Take gold documents out of D0, and see how many the audit finds again.

The audit gets the rest of D0 as it would from a log, and nothing else. The documents stay in the corpus.
"""

from recap_audit.bench.experiments.measures import change, mean, pooled, values
from recap_audit.bench.experiments.tables import Row, Table
from recap_audit.bench.experiments.trials import DEFAULT_K, ExperimentSetup, Plan, Trials, TrialSpec
from recap_audit.inputs.selection import digest
from recap_audit.state.records import Passage, Query
from recap_audit.text.sameness import content_hash

# How many to remove, and the fewest gold documents in D0 with which that differs from the step before.
STEPS: dict[str, tuple[int | None, int]] = {"remove 1": (1, 1), "remove 2": (2, 2), "remove all": (None, 3)}


def plan(bench: ExperimentSetup) -> Plan:
    """A query with one gold document in D0 is the same case at every step, so it is audited once."""
    served = [(query, *_served(bench, query)) for query in bench.dataset.queries]
    labels = digest(sorted((query_id, sorted(gold)) for query_id, gold in bench.dataset.gold.items()))
    trials = {"remove none": TrialSpec(queries=[query for query, _, gold in served if gold])}
    for name, (count, fewest) in STEPS.items():
        logs = [_without(query, documents, gold[:count]) for query, documents, gold in served if len(gold) >= fewest]
        trials[name] = TrialSpec(queries=logs, variant=f"{name} {bench.seed} {labels}")
    return trials


def tabulate(bench: ExperimentSetup, trials: Trials) -> list[Table]:
    reference = trials["remove none"]
    present = {query.id: _served(bench, query)[1] for query in bench.dataset.queries}
    before = values(reference, "recall_surfaced")
    rows: list[Row] = []
    for name, (count, step) in STEPS.items():
        audited = []
        for query_id, gold in present.items():
            trial = trials[list(STEPS)[min(step, len(gold)) - 1]]
            if gold and query_id in trial.scores:
                audited.append(
                    ({passage.id for passage in gold[:count]}, trial.scores[query_id], trial.results[query_id])
                )
        after = {score.query_id: score.recall_surfaced for _, score, _ in audited}
        rows.append(
            {
                "name": name,
                "queries": len(audited),
                "removed": sum(len(removed) for removed, _, _ in audited),
                "surfaced_again": pooled((len(removed & one.surfaced), len(removed)) for removed, one, _ in audited),
                "kept_again": pooled((len(removed & one.kept), len(removed)) for removed, one, _ in audited),
                "surfaced_change": change(before, after),
                "gap_count": mean({result.query_id: result.gap_count or 0 for _, _, result in audited}),
            }
        )
    rows.append({"name": "remove none", "queries": len(before), "gap_count": mean(values(reference, "gap_count"))})
    note = "Only queries that were served gold count. The shares are of removed documents."
    return [Table("deletion", "Gold removed from D0", rows, note, plot=["surfaced_again", "kept_again"])]


def _served(bench: ExperimentSetup, query: Query) -> tuple[list[Passage], list[Passage]]:
    """D0, and its gold in the seeded order of removal."""
    documents = bench.searches.top(bench.searches.own, query.query, bench.settings().k or DEFAULT_K)
    gold = [passage for passage in documents if passage.id in bench.dataset.gold[query.id]]
    return documents, sorted(gold, key=lambda passage: digest(bench.seed, query.id, passage.id))


def _without(query: Query, documents: list[Passage], removed: list[Passage]) -> Query:
    texts = {content_hash(passage.text) for passage in removed}  # a copy left behind would undo the removal
    return query.model_copy(update={"documents": [doc for doc in documents if content_hash(doc.text) not in texts]})
