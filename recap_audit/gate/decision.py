"""From each query's coverage to a verdict."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import NormalDist, fmean, stdev

from pydantic import Field

from recap_audit.analysis.statistics import paired_difference
from recap_audit.gate.result import Decision, Signal, signed
from recap_audit.state.settings import Options

Values = tuple[float, float]  # one query's figure in the base run and in the new one

_RESAMPLES = 4000
_SURE, _POWER = NormalDist().inv_cdf(0.975), NormalDist().inv_cdf(0.8)
_ROUNDING = 1e-9


class Rules(Options):
    max_drop: float = Field(0.03, ge=0, lt=1)
    min_queries: int = Field(20, ge=2)
    max_failed: float = Field(0.1, ge=0, le=1)
    max_unjudged: float = Field(0.1, ge=0, le=1)


def by_question(values: Iterable[tuple[str, Values]]) -> list[Values]:
    """Copies of one question are not independent evidence, so they count once. Sorted, for a stable bootstrap."""
    copies: defaultdict[str, list[Values]] = defaultdict(list)
    for question, pair in values:
        copies[question].append(pair)
    return sorted((fmean(was for was, _ in pairs), fmean(now for _, now in pairs)) for pairs in copies.values())


def signal_of(values: Sequence[Values]) -> Signal | None:
    base, new = [was for was, _ in values], [now for _, now in values]
    change = paired_difference(base, new, _RESAMPLES)
    return Signal(base=fmean(base), new=fmean(new), change=change, queries=len(values)) if change else None


def detectable_drop(values: Sequence[Values], max_drop: float) -> float | None:
    """The smallest true drop that a sample like this one would call a regression four times in five.

    Where no query changed the sample has no spread, but a real loss would bring its own. So the standard error is
    never taken below that of a loss in which a few queries lose everything and the others nothing.
    """
    count = len(values)
    if count < 2:
        return None
    coverage = fmean(was for was, _ in values)
    margin = (_SURE + _POWER) ** 2
    drop = max(max_drop, margin * coverage / (count + margin))
    spread = max(stdev(now - was for was, now in values), math.sqrt(max(0.0, drop * (coverage - drop))))
    error = spread / math.sqrt(count)
    return max(max_drop, _SURE * error) + _POWER * error


def decide(
    values: Sequence[Values], rules: Rules, unmet_preconditions: Sequence[str] = ()
) -> tuple[Decision, list[str]]:
    """`unmet_preconditions` are reasons why the figures can't be trusted, whichever way they point."""
    coverage = signal_of(values)
    if unmet_preconditions:
        return "inconclusive", list(unmet_preconditions)
    if coverage is None or len(values) < rules.min_queries:
        return "inconclusive", [
            f"Too few comparable queries: {len(values)}, and a verdict needs {rules.min_queries} (--min-queries). "
            "Audit more queries, the same ones in both runs."
        ]
    change = coverage.change
    moved = (
        "did not change" if not change.mean else f"{'fell' if change.mean < 0 else 'rose'} by {abs(change.mean):.3f}"
    )
    found = f"Pooled coverage {moved} (95% interval {signed(change.low)} to {signed(change.high)})"
    if -change.mean <= rules.max_drop + _ROUNDING:
        return "pass", [
            f"{found}; a drop of {rules.max_drop:g} is allowed.",
            f"These {len(values)} queries could detect a drop of {detectable_drop(values, rules.max_drop):.3f} "
            "or more, four times in five.",
        ]
    if change.high < -_ROUNDING:
        return "regression", [f"{found}, more than the {rules.max_drop:g} allowed."]
    return "inconclusive", [
        f"{found}. That is more than the {rules.max_drop:g} allowed, but the interval includes zero, "
        "so it may be chance. Audit more queries."
    ]
