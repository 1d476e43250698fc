"""95% intervals. The bootstraps resample queries, take percentiles, and give the same answer for the same seed."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from recap_audit.state.records import Record

Values = Sequence[float] | NDArray[np.floating]

_Z = 1.959963984540054
_DRAWS_AT_ONCE = 100_000  # bounds memory, however many values and samples there are


class Interval(Record):
    """An estimate, and the ends of its 95% interval."""

    mean: float
    low: float
    high: float


def bootstrap_mean(values: Values, samples: int = 1000, seed: int = 0) -> Interval | None:
    """The mean of `values`, from `samples` resamples drawn with `seed`. None if there are no values."""
    return bootstrap_ratio(values, np.ones(len(values)), samples, seed)


def paired_difference(base: Values, new: Values, samples: int = 1000, seed: int = 0) -> Interval | None:
    """The mean of new minus base, where both list the same queries in the same order."""
    before, after = _paired(base, new)
    return bootstrap_mean(after - before, samples, seed)


def bootstrap_ratio(numerators: Values, denominators: Values, samples: int = 1000, seed: int = 0) -> Interval | None:
    """sum(numerators) / sum(denominators), given one of each for a query. None if the denominators sum to 0.

    A resample whose denominators sum to 0 has no ratio, and is left out.
    """
    above, below = _paired(numerators, denominators)
    if not below.sum():
        return None
    ratios: list[float] = []
    for picks in _resamples(len(above), samples, seed):
        tops, bottoms = above[picks].sum(axis=1), below[picks].sum(axis=1)
        ratios.extend(tops[bottoms != 0] / bottoms[bottoms != 0])
    ratio = above.sum() / below.sum()
    low, high = np.percentile(ratios or [ratio], [2.5, 97.5])
    return Interval(mean=float(ratio), low=float(low), high=float(high))


def wilson(successes: int, total: int) -> Interval:
    """A share of independent trials. Unlike a bootstrap it stays wide at 0 or all; with no trial it is 0 to 1."""
    if not 0 <= successes <= total:
        raise ValueError(f"{successes} successes in {total} trials is impossible.")
    if not total:
        return Interval(mean=0.0, low=0.0, high=1.0)
    centre = (successes + _Z**2 / 2) / (total + _Z**2)
    half = _Z * math.sqrt(successes * (total - successes) / total + _Z**2 / 4) / (total + _Z**2)
    return Interval(
        mean=successes / total,
        low=centre - half if successes else 0.0,
        high=centre + half if successes < total else 1.0,
    )


def _paired(first: Values, second: Values) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    if len(first) != len(second):
        raise ValueError(f"Values must come in pairs, not {len(first)} and {len(second)}.")
    return np.asarray(first, dtype=np.float64), np.asarray(second, dtype=np.float64)


def _resamples(size: int, samples: int, seed: int) -> Iterator[NDArray[np.int64]]:
    random = np.random.default_rng(seed)
    rows = max(1, _DRAWS_AT_ONCE // size)
    for start in range(0, samples, rows):
        yield random.integers(size, size=(min(rows, samples - start), size))
