"""Rankings as arrays of corpus rows. Ties go to the earlier row, so a shorter ranking begins every longer one."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Rows = NDArray[np.int64]
Ranker = Callable[[str, int], Rows]

RRF_CONSTANT = 60
POOL = 500


def best(scores: NDArray[Any], k: int, above: float) -> Rows:
    """The rows of the `k` highest `scores` that are over `above`, best first."""
    rows = np.flatnonzero(scores > above)
    if 0 < k < len(rows):
        kept = scores[rows]
        rows = rows[kept >= np.partition(kept, -k)[-k]]
    return rows[np.argsort(-scores[rows], kind="stable")[:k]]


def pooled(ranker: Ranker) -> Ranker:
    """For a ranker whose order changes with its depth: each place always comes from a search of the same depth."""

    def rank(query: str, k: int) -> Rows:
        depth = POOL
        rows = ranker(query, depth)
        while len(rows) >= depth < k:
            depth *= 4
            deeper = ranker(query, depth)
            rows = np.concatenate([rows, deeper[~np.isin(deeper, rows)]])[:depth]
        return rows[:k]

    return rank


def fused(rankers: Sequence[Ranker]) -> Ranker:
    """Reciprocal-rank fusion: a document scores 1 / (60 + its rank) in each ranking that has it."""

    def rank(query: str, k: int) -> Rows:
        rankings = [ranker(query, k) for ranker in rankers]
        rows, places = np.unique(np.concatenate(rankings), return_inverse=True)
        shares = np.concatenate([1 / (RRF_CONSTANT + 1 + np.arange(len(ranking))) for ranking in rankings])
        return rows[best(np.bincount(places, shares, len(rows)), k, above=0)]

    return pooled(rank)
