"""From each query's coverage to a verdict."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist, fmean, stdev
from typing import TypeVar

from pydantic import Field

from recap_audit.analysis.statistics import Interval, paired_difference
from recap_audit.gate.pool import Shift
from recap_audit.gate.result import Decision, Signal, span
from recap_audit.state.settings import Options

Key = TypeVar("Key")

TOLERANCE = 0.03  # without --strict, the interval may reach this far beyond the allowed drop
_MOST_BLIND = 0.1
_RESAMPLES = 4000
_SURE, _POWER = NormalDist().inv_cdf(0.975), NormalDist().inv_cdf(0.8)
_ROUNDING = 1e-9


class Rules(Options):
    """The gate's limits. `compare` describes each."""

    max_drop: float = Field(0.03, ge=0, lt=1)
    min_queries: int = Field(20, ge=2)
    max_failed: float = Field(0.1, ge=0, le=1)
    max_unjudged: float = Field(0.1, ge=0, le=1)
    strict: bool = False


@dataclass
class Measurements:
    """What a verdict rests on. Each list has one entry for each distinct question."""

    topics: Sequence[Shift]
    gone: Sequence[Shift] = ()  # from 0 to minus the coverage that left the index
    upside: float = 0.0  # coverage that the new retriever's unjudged documents may add
    blind: int = 0  # queries with no evidence
    blind_changed: int = 0  # those of them that are no longer served all that they were
    is_changed: bool = True  # something under test differs


@dataclass
class Ruling:
    """A verdict and its grounds."""

    verdict: Decision
    reasons: list[str]
    warnings: list[str] = field(default_factory=list)
    improved: bool = False


def by_question(values: Iterable[tuple[Key, Shift]]) -> list[Shift]:
    """Copies of one question are not independent evidence, so they count once. Sorted, for a stable bootstrap."""
    copies: defaultdict[Key, list[Shift]] = defaultdict(list)
    for question, shift in values:
        copies[question].append(shift)
    return sorted(Shift(*map(fmean, zip(*shifts, strict=True))) for shifts in copies.values())


def signal_of(values: Sequence[Shift], upside: float = 0.0) -> Signal | None:
    """Both means, and the change with its paired 95% interval. None without values.

    More queries don't average out a judge's bias, so the interval is widened by the mean doubt and excess, and upward
    by `upside`.
    """
    base, new = [one.base for one in values], [one.new for one in values]
    change = paired_difference(base, new, _RESAMPLES)
    if change is None:
        return None
    doubt, excess = fmean(one.doubt for one in values), fmean(one.excess for one in values)
    low = change.mean - math.hypot(change.mean - change.low, doubt) - max(0.0, excess)
    high = change.mean + math.hypot(change.high - change.mean, doubt) + max(0.0, -excess) + upside
    change = Interval(**{name: round(x, 12) + 0.0 for name, x in (("mean", change.mean), ("low", low), ("high", high))})
    return Signal(base=fmean(base), new=fmean(new), change=change, queries=len(values))


def is_sure_gain(values: Sequence[Shift], change: Interval) -> bool:
    """Whether `change` would exclude zero even if the local scorer favoured the new documents as much as it may."""
    return change.low > fmean(one.doubt for one in values)


def detectable_drop(values: Sequence[Shift], max_drop: float) -> float | None:
    """The smallest true drop that a sample like this one would call a regression four times in five.

    Where no query changed the sample has no spread, but a real loss would bring its own. So the standard error is
    never taken below that of a loss in which a few queries lose everything and the others nothing.
    """
    count = len(values)
    if count < 2:
        return None
    coverage = fmean(one.base for one in values)
    margin = (_SURE + _POWER) ** 2
    drop = max(max_drop, margin * coverage / (count + margin))
    spread = max(stdev(one.new - one.base for one in values), math.sqrt(max(0.0, drop * (coverage - drop))))
    error = spread / math.sqrt(count)
    return max(max_drop, _SURE * error) + _POWER * error


def decide(measured: Measurements, rules: Rules, unmet_preconditions: Sequence[str] = ()) -> Ruling:
    """The verdict. `unmet_preconditions` are reasons why the figures can't be trusted, whichever way they point."""
    if unmet_preconditions:
        return Ruling("inconclusive", list(unmet_preconditions))
    coverage, count = signal_of(measured.topics, measured.upside), len(measured.topics)
    blind = _blindness(measured)
    if coverage is None or count < rules.min_queries:
        too_few = (
            f"Too few comparable queries: {count}, and a verdict needs {rules.min_queries} (--min-queries). "
            "Audit more queries, the same ones in both runs."
        )
        return Ruling("inconclusive", [too_few, *blind])

    change, allowed = coverage.change, f"{rules.max_drop:g}"
    moved = f"{'fell' if change.mean < 0 else 'rose'} by {abs(change.mean):.3f}" if change.mean else "did not change"
    found = f"Topic coverage {moved} (95% interval {span(change)})"
    fell_too_far, surely_fell = -change.mean > rules.max_drop + _ROUNDING, change.high < 0
    improved = is_sure_gain(measured.topics, change)
    gone, surely_gone = _index_loss(measured, rules)
    if fell_too_far and surely_fell:
        return Ruling("regression", [f"{found}, more than the {allowed} allowed.", *gone])
    if surely_gone and change.mean < 0:
        return Ruling("regression", [*gone, f"{found}; what is served in its place is not known to say the same."])
    doubts = [*blind, *([] if change.low >= 0 else gone), *_imprecision(measured, coverage, rules)]
    if doubts:
        return Ruling("inconclusive", [f"{found}.", *doubts])
    reasons = [
        f"{found}: an improvement." if improved else f"{found}; a drop of {allowed} is allowed.",
        f"These {count} queries could detect a drop of {detectable_drop(measured.topics, rules.max_drop):.3f} "
        "or more four times in five, even if it hit only a few of them.",
    ]
    small_fall = f"The fall is within the {allowed} allowed, but it is not chance: its interval excludes zero."
    return Ruling("pass", reasons, [*gone, *([small_fall] if surely_fell else [])], improved)


def _blindness(measured: Measurements) -> list[str]:
    total = measured.blind + len(measured.topics)
    if not measured.blind_changed or measured.blind <= _MOST_BLIND * total:
        return []
    return [
        f"{measured.blind} of {total} queries have no known evidence, and what is served changed for "
        f"{measured.blind_changed} of them, so a loss there would go unseen. Read them, and mark the documents that "
        "they need (--labels)."
    ]


def _index_loss(measured: Measurements, rules: Rules) -> tuple[list[str], bool]:
    """A sentence if more than the allowed drop has left the index, and whether that is beyond chance."""
    gone = signal_of(measured.gone)
    if gone is None or -gone.change.mean <= rules.max_drop + _ROUNDING:
        return [], False
    affected = sum(one.new < 0 for one in measured.gone)
    sentence = (
        f"Evidence worth {-gone.change.mean:.3f} of topic coverage has left the index, more than the "
        f"{rules.max_drop:g} allowed. It was served for {affected} of {gone.queries} queries."
    )
    return [sentence], gone.change.high < 0


def _imprecision(measured: Measurements, coverage: Signal, rules: Rules) -> list[str]:
    """Why the interval is too wide for a pass, if it is."""
    change, limit = coverage.change, rules.max_drop + (0 if rules.strict else TOLERANCE)
    if -change.mean > rules.max_drop + _ROUNDING:
        problem = f"That is more than the {rules.max_drop:g} allowed, but the interval includes zero."
    elif -change.low > limit + _ROUNDING:
        problem = f"The interval doesn't rule out a drop of {-change.low:.3f}, and a pass allows at most {limit:g}."
    else:
        # A loss that hits few queries may have missed all of these, and then the interval shows nothing of it.
        unsampled = coverage.base * (1 - 0.05 ** (1 / coverage.queries))
        if not (rules.strict and measured.is_changed and unsampled - change.mean > limit):
            return []
        return [
            f"{coverage.queries} queries are too few for --strict: a drop of {unsampled:.3f} that hits only a few "
            "queries could have missed them all. Audit more queries."
        ]
    if fmean(one.excess for one in measured.topics) > (change.mean - change.low) / 3:
        advice = "Only parts of documents are served now, and the local engine can't tell if they are the right ones."
        return [f"{problem} {advice} Audit with a model, or raise k."]
    if fmean(one.doubt for one in measured.topics) > (change.mean - change.low) / 2:
        advice = "The retrievers serve different documents, and the local engine can't tell which are better."
        return [f"{problem} {advice} Audit with a model, or give --labels."]
    if measured.upside > (change.high - change.mean) / 2:
        return [f"{problem} Many of the new documents are unjudged. Give --model to judge them."]
    return [f"{problem} Audit more queries."]
