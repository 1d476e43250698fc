"""An audit against an answer key of facts, beside reading further down the query's own ranking."""

from collections.abc import Mapping

from recap_audit.analysis.facts import FactScore, score_question, stated
from recap_audit.bench.experiments.measures import means, pooled, price
from recap_audit.bench.experiments.tables import Row, Table
from recap_audit.bench.experiments.trials import ExperimentSetup, Trial, Trials

_BASELINES = (
    "Own ranking reads on below the served documents: as many as the audit saw, for surfaced, and as many as it has "
    "gaps, for found and precision. Unread gaps count as wrong, though the key's author never saw their evidence."
)


def tabulate(bench: ExperimentSetup, trials: Trials) -> list[Table]:
    return tables(bench, {"audit": trials["audit"]})


def tables(bench: ExperimentSetup, trials: Mapping[str, Trial]) -> list[Table]:
    """None without an answer key."""
    if not bench.dataset.key:
        return []
    rows: list[Row] = []
    fates: list[Row] = []
    for name, trial in trials.items():
        score = _score(bench, trial)
        measures = {
            "facts_surfaced": "surfaced",
            "facts_found": "found",
            "found_major": "found_major",
            "gap_precision": "gap_precision",
            "major_precision": "major_precision",
        }
        row: Row = {column: score.intervals.get(measure) for column, measure in measures.items()}
        unread = score.counts["unread_gaps"] / score.counts["gaps"] if score.counts["gaps"] else None
        rows.append({"name": name, **row, "unread": unread, **means(trial, "gap_count", "rounds"), **price(trial)})
        rows.append({"name": f"own ranking, as {name}", **_own_ranking(bench, trial)})
        fates.append({"name": name, **{fate.replace("_", " "): str(count) for fate, count in score.fates.items()}})
    return [
        Table("facts", "Missing vital facts, and the gaps against the answer key", rows, _BASELINES, ["facts_found"]),
        Table("fates", "Where each missing vital fact ended", fates),
    ]


def _score(bench: ExperimentSetup, trial: Trial) -> FactScore:
    key = bench.dataset.key
    return FactScore.of([score_question(result, key[one]) for one, result in trial.results.items() if one in key])


def _own_ranking(bench: ExperimentSetup, trial: Trial) -> Row:
    surfaced, found, real = [], [], []
    for query_id in trial.results.keys() & bench.dataset.key.keys():
        result, facts = trial.results[query_id], bench.dataset.key[query_id].facts
        served = len(result.initial_ids)
        below = bench.searches.ranking(bench.searches.own, result.searched, served + len(result.candidate_ids))[served:]
        missing = [fact for fact in facts if not stated([fact], result.initial_ids)]
        vital, claimed = [fact for fact in missing if fact.vital], below[: len(result.gaps)]
        surfaced.append((len(stated(vital, below)), len(vital)))
        found.append((len(stated(vital, claimed)), len(vital)))
        real.append((sum(bool(stated(missing, [doc_id])) for doc_id in claimed), len(claimed)))
    return {"facts_surfaced": pooled(surfaced), "facts_found": pooled(found), "gap_precision": pooled(real)}
