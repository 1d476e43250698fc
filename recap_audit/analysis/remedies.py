"""What would close a gap, from the rank of its evidence under the original query."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, Self

from recap_audit.state.result import AuditResult

KS = (20, 50, 100)
Remedy = Literal["within_k", "raise_k", "far", "rewrite", "unknown"]


@dataclass(frozen=True)
class EvidenceRank:
    """Where the original query puts the best of some documents."""

    rank: int | None
    depth: int  # how far the look went
    served: int  # the size of D0
    logged: bool

    @classmethod
    def of(cls, result: AuditResult, doc_ids: Iterable[str]) -> Self:
        rank = min((result.ranks[doc_id] for doc_id in doc_ids if doc_id in result.ranks), default=None)
        return cls(rank, result.rank_depth, len(result.initial_ids), result.initial_from == "log")

    @property
    def remedy(self) -> Remedy:
        if self.rank is not None:
            # With a large k already, a little more is still within reach.
            near = self.rank <= max(*KS, 2 * self.served)
            return "within_k" if self.rank <= self.served else "raise_k" if near else "far"
        return "rewrite" if self.depth >= max(*KS, self.served + 1) else "unknown"

    def within(self, k: int) -> bool | None:
        """None if the look did not go that deep."""
        if self.rank is not None:
            return self.rank <= k
        return False if self.depth >= k else None

    @property
    def advice(self) -> str:
        match self.remedy:
            case "raise_k":
                return f"rank {self.rank}, so raise k or rerank"
            case "far":
                return f"rank {self.rank}, so rerank a deep list or rewrite the query"
            case "rewrite":
                return f"not in the top {self.depth}, so the query needs rewriting"
            case "within_k" if self.logged:
                return f"rank {self.rank} today, yet not served in full: check production's index, filters and chunks"
            case "within_k":
                return f"rank {self.rank} in a deeper search: fetch more, then cut to {self.served}"
        return f"not in the top {self.depth}; deeper ranks are unknown" if self.depth else "rank unknown"


@dataclass
class RemedyCounts:
    """Over a run's gaps: how many the top k would reach, for each k of KS."""

    gaps: int = 0
    closed: Counter[int] = field(default_factory=Counter)
    unknown: Counter[int] = field(default_factory=Counter)
    remedies: Counter[Remedy] = field(default_factory=Counter)

    def add(self, result: AuditResult) -> None:
        for gap in result.gaps:
            reach = EvidenceRank.of(result, gap.evidence)
            self.gaps += 1
            self.remedies[reach.remedy] += 1
            self.closed.update(k for k in KS if reach.within(k))
            self.unknown.update(k for k in KS if reach.within(k) is None)

    def share(self, k: int) -> float | None:
        """None if nothing is known at this depth, and a lower bound if `unknown[k]` is not 0."""
        return self.closed[k] / self.gaps if self.gaps > self.unknown[k] else None
