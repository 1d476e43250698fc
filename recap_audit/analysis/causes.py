"""The reasons that evidence gets missed, what to change for each, and how often each occurs in a run."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

Cause = Literal[
    "starved_filter",
    "short_list",
    "production_differs",
    "shallow_first_stage",
    "near_copies",
    "half_question",
    "rest_of_page",
    "below_cut",
    "capped_service",
    "second_search",
    "different_wording",
    "outranked",
    "unknown",
]
KS = (20, 50, 100)


class Advice(NamedTuple):
    """A cause in words, and what to change."""

    title: str
    fix: str


ADVICE: dict[Cause, Advice] = {
    "starved_filter": Advice("A starved filter", "Filter inside the search, or fetch more (fetch_k) before filtering."),
    "short_list": Advice("Too few documents served", "Check the score threshold; with a filter, raise fetch_k."),
    "production_differs": Advice("Production served something else", "Check production's index, filters and chunks."),
    "shallow_first_stage": Advice("Too few candidates", "Fetch more candidates before fusing or reranking; keep k."),
    "near_copies": Advice("Crowded out by near-copies", "Remove duplicates from the index, or diversify with MMR."),
    "half_question": Advice("Half of the question unanswered", "Split such questions, and search for each part."),
    "rest_of_page": Advice("The rest of a served page", "Add each hit's neighbouring chunks, or use larger chunks."),
    "below_cut": Advice("Just below the cut", "Raise k, or fetch more and rerank."),
    "capped_service": Advice("A capped service", "Raise the service's limit on results, or page through them."),
    "second_search": Advice("Needs a second search", "Search again with the names that the first results bring up."),
    "different_wording": Advice("Different wording", "Rewrite or expand the query, or try a stronger embedder."),
    "outranked": Advice("Outranked by other matches", "Rerank a deep list, or try another kind of search."),
    "unknown": Advice("Cause unknown", "Audit with a rank_depth of 100 or more, on a retriever that reaches it."),
}


@dataclass(frozen=True)
class Diagnosis:
    """The likeliest reason that one piece of evidence was not served.

    Attributes:
        cause: A key of ADVICE.
        detail: What was observed, as a phrase.
        rank: The evidence's best rank under the query, if it has one.
        depth: How far down that ranking the audit is known to have looked.
    """

    cause: Cause
    detail: str
    rank: int | None
    depth: int

    @property
    def title(self) -> str:
        """The cause in words."""
        return ADVICE[self.cause].title

    @property
    def fix(self) -> str:
        """What to change."""
        return ADVICE[self.cause].fix


@dataclass
class CauseCounts:
    """A run's misses by cause, and how many of them a larger k alone would serve.

    A miss takes the best rank among its documents. That a larger k would serve it doesn't mean that it would be used.
    """

    misses: Counter[Cause] = field(default_factory=Counter)
    served_at: Counter[int] = field(default_factory=Counter)  # by k
    unknown_at: Counter[int] = field(default_factory=Counter)  # the search did not go as deep as this k
    deepest_below_cut: int = 0

    def add(self, diagnosis: Diagnosis) -> None:
        """Count one miss."""
        rank = diagnosis.rank
        self.misses[diagnosis.cause] += 1
        self.served_at.update(k for k in KS if rank and rank <= k)
        self.unknown_at.update(k for k in KS if not rank and diagnosis.depth < k)
        if diagnosis.cause == "below_cut":
            self.deepest_below_cut = max(self.deepest_below_cut, rank or 0)

    @property
    def total(self) -> int:
        """All misses."""
        return self.misses.total()

    def ranked(self) -> list[tuple[Cause, Advice, int]]:
        """Each cause that occurs with its advice and count: the commonest first, and "unknown" last."""
        advice = dict(ADVICE)
        advice["below_cut"] = advice["below_cut"]._replace(fix=f"Raise k to {self.deepest_below_cut}, or rerank.")
        order = sorted((cause for cause in ADVICE if self.misses[cause]), key=lambda cause: -self.misses[cause])
        return [(cause, advice[cause], self.misses[cause]) for cause in sorted(order, key="unknown".__eq__)]
