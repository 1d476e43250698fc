"""The audit against flat retrieval that reads as many documents, or 500."""

from collections.abc import Iterator, Mapping

from recap_audit.bench.experiments import facts
from recap_audit.bench.experiments.measures import (
    ByQuery,
    change,
    interval,
    intervals,
    mean,
    means,
    pooled,
    price,
    values,
)
from recap_audit.bench.experiments.searches import recall
from recap_audit.bench.experiments.tables import Row, Table
from recap_audit.bench.experiments.trials import ExperimentSetup, Plan, Trial, Trials, TrialSpec

DEEP = 500
DEPTHS = (10, 20, 50, 100, 200, DEEP)
Rankings = Mapping[str, list[str]]


def plan(bench: ExperimentSetup) -> Plan:
    return {"audit": TrialSpec()}


def tabulate(bench: ExperimentSetup, trials: Trials) -> list[Table]:
    trial = trials["audit"]
    flat = {search: rankings(bench, trial, search) for search in bench.searches.baselines}
    curves: list[Row] = [
        {"name": search, **{str(depth): mean(_recalls(trial, ranked, depth)) for depth in DEPTHS}}
        for search, ranked in flat.items()
    ]
    recalls = list(_recall_rows(trial, flat))
    budget = (
        "The matched budget is, for each query, the number of documents that its audit saw, the served ones included."
    )
    next_ranked = (
        "Next-ranked takes, for each query, as many documents below the cut as the audit gave as gaps' evidence."
    )
    return [
        Table("recall", "Recall against flat retrieval", recalls, budget, plot=["recall"]),
        Table("depth", "Recall against depth", curves, marks=recalls[:2]),
        Table("unreachable", f"Surfaced gold that a flat top {DEEP} can't reach", list(_unreachable_rows(trial, flat))),
        Table("gaps", "The gaps against gold", _gap_rows(trial, flat[bench.searches.own]), next_ranked),
        *facts.tables(bench, {"audit": trial}),
    ]


def rankings(bench: ExperimentSetup, trial: Trial, search: str) -> Rankings:
    return {
        query_id: bench.searches.ranking(search, result.query, max(DEEP, trial.scores[query_id].documents_seen))
        for query_id, result in trial.results.items()
    }


def matched_recalls(trial: Trial, ranked: Rankings) -> ByQuery:
    return {one: recall(ranked[one][: score.documents_seen], score.gold) for one, score in trial.scores.items()}


def _recalls(trial: Trial, ranked: Rankings, depth: int) -> ByQuery:
    return {query_id: recall(ranked[query_id][:depth], score.gold) for query_id, score in trial.scores.items()}


def _recall_rows(trial: Trial, flat: Mapping[str, Rankings]) -> Iterator[Row]:
    surfaced, kept, seen = (
        values(trial, "recall_surfaced"),
        values(trial, "recall_kept"),
        mean(values(trial, "documents")),
    )

    def row(name: str, documents: float | None, recalls: ByQuery) -> Row:
        leads = {"surfaced_lead": change(recalls, surfaced), "kept_lead": change(recalls, kept)}
        return {"name": name, "documents": documents, "recall": interval(recalls), **leads}

    yield {"name": "audit, surfaced", "documents": seen, "recall": interval(surfaced)}
    yield {"name": "audit, kept", "documents": seen, "recall": interval(kept)}
    served = mean({query_id: len(result.initial_ids) for query_id, result in trial.results.items()})
    yield row("D0", served, values(trial, "recall_initial"))
    for search, ranked in flat.items():
        yield row(f"{search}, matched budget", seen, matched_recalls(trial, ranked))
    for search, ranked in flat.items():
        yield row(f"{search}, top {DEEP}", DEEP, _recalls(trial, ranked, DEEP))


def _unreachable_rows(trial: Trial, flat: Mapping[str, Rankings]) -> Iterator[Row]:
    plain = [search for search in flat if search != "rm3"]
    groups = dict.fromkeys([*((search,) for search in flat), tuple(plain), tuple(flat)])
    for group in groups:
        beyond = [
            (score.surfaced.difference(*(flat[search][query_id][:DEEP] for search in group)), score)
            for query_id, score in trial.scores.items()
        ]
        yield {
            "name": " + ".join(group),
            "of_surfaced": pooled((len(gold), len(score.surfaced)) for gold, score in beyond),
            "of_recovered": pooled((len(gold - one.initial), len(one.surfaced - one.initial)) for gold, one in beyond),
            "of_queries": mean({score.query_id: bool(gold) for gold, score in beyond}),
        }


def _gap_rows(trial: Trial, ranked: Rankings) -> list[Row]:
    scores = list(trial.scores.values())
    following = []
    for score in scores:
        start = len(trial.results[score.query_id].initial_ids)
        following.append((len(score.missed.intersection(ranked[score.query_id][start:][: score.gap_documents])), score))
    return [
        {
            "name": "audit",
            "gap_precision": pooled((score.gold_gap_documents, score.gap_documents) for score in scores),
            "gap_found": pooled((len(score.found), len(score.missed)) for score in scores),
            **intervals(trial, "gap_count", "gap_rate"),
            **means(trial, "rounds"),
            **price(trial),
        },
        {
            "name": "next-ranked",
            "gap_precision": pooled((hits, score.gap_documents) for hits, score in following),
            "gap_found": pooled((hits, len(score.missed)) for hits, score in following),
        },
    ]
