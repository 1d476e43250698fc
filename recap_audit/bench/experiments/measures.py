"""A trial's figures. Each is taken query by query, so that intervals resample queries and differences are paired."""

from collections.abc import Iterable, Mapping
from statistics import fmean

from recap_audit.analysis.scoring import Score
from recap_audit.analysis.statistics import Interval, bootstrap_mean, bootstrap_ratio, paired_difference
from recap_audit.bench.experiments.tables import Row, Table
from recap_audit.bench.experiments.trials import Trial, Trials

ByQuery = Mapping[str, float]
_USAGE = ("calls", "input_tokens", "output_tokens", "cost_usd")
_OF_RESULT = {"gap_count": "gap_count", "gap_rate": "gap_rate", "rounds": "iterations"}


def values(trial: Trial, measure: str) -> ByQuery:
    """Empty where a price is unknown."""
    if measure in _USAGE:
        found = {query_id: getattr(result.usage, measure) for query_id, result in trial.results.items()}
        return {} if None in found.values() else found
    if measure in _OF_RESULT:
        return {query_id: getattr(result, _OF_RESULT[measure]) for query_id, result in trial.results.items()}
    name = "documents_seen" if measure == "documents" else measure
    return {query_id: getattr(score, name) for query_id, score in trial.scores.items()}


def mean(numbers: ByQuery) -> float | None:
    return fmean(numbers.values()) if numbers else None


def interval(numbers: ByQuery) -> Interval | None:
    return bootstrap_mean([numbers[query_id] for query_id in sorted(numbers)])


def change(base: ByQuery, new: ByQuery) -> Interval | None:
    """New minus base, on the queries that both have."""
    shared = sorted(base.keys() & new.keys())
    return paired_difference([base[query_id] for query_id in shared], [new[query_id] for query_id in shared])


def pooled(counts: Iterable[tuple[float, float]]) -> Interval | None:
    """From a part and a whole for each query."""
    pairs = sorted(counts)
    return bootstrap_ratio([part for part, _ in pairs], [whole for _, whole in pairs])


def means(trial: Trial, *measures: str) -> Row:
    return {measure: mean(values(trial, measure)) for measure in measures}


def intervals(trial: Trial, *measures: str) -> Row:
    return {measure: interval(values(trial, measure)) for measure in measures}


def against(reference: Trial, trial: Trial, recall: str) -> Row:
    """Surfaced or kept recall, and how it differs from the reference's."""
    own = values(trial, f"recall_{recall}")
    difference = "" if trial is reference else change(values(reference, f"recall_{recall}"), own)
    return {f"recall_{recall}": mean(own), f"{recall}_change": difference}


def price(trial: Trial) -> Row:
    """Nothing for an engine that is free."""
    return means(trial, "cost_usd") if any(values(trial, "calls").values()) else {}


def comparison(name: str, title: str, trials: Trials, rows: Iterable[str]) -> Table:
    """Each row against the first."""
    chosen = {row: trials[row] for row in rows}
    reference = next(iter(chosen.values()))
    compared = [{"name": row, **compared_with(reference, trial)} for row, trial in chosen.items()]
    return Table(name, title, compared, plot=["surfaced_change", "kept_change"])


def compared_with(reference: Trial, trial: Trial) -> Row:
    score = Score.of(list(trial.scores.values()))
    return {
        **means(trial, "documents"),
        **against(reference, trial, "surfaced"),
        **against(reference, trial, "kept"),
        "gap_precision": score.gap_precision,
        "gap_found": score.gap_found,
        **price(trial),
    }
