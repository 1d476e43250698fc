"""What changed for one query: its topic coverage, its pooled coverage, and the evidence lost and gained."""

from collections.abc import Iterable, Sequence
from typing import Literal

from recap_audit.gate.evidence import Evidence, KnownTopic
from recap_audit.gate.matching import Text, same_texts
from recap_audit.state.records import Record
from recap_audit.text.excerpts import excerpt, shorten

# slid: still in the index. gone: a search for its own text doesn't return it.
# unseen: no search of the new audit returned it. unknown: nothing could tell.
Fate = Literal["slid", "gone", "unseen", "unknown"]

_EXCERPT_TOKENS = 50
_EXCERPT_CHARS = 240


class Moved(Record):
    """Evidence that one retriever serves and the other does not. The id is from the run that found it."""

    doc_id: str
    title: str
    excerpt: str
    fate: Fate | None = None  # of lost evidence
    rank: int | None = None  # where it slid to, if that is known


class QueryChange(Record):
    """One query under both retrievers. `base` and `new` are pooled coverage, of a pool of `pool` documents."""

    query_id: str  # in the base run
    query: str
    pool: int
    base: float
    new: float
    topic_base: float = 0.0
    topic_new: float = 0.0
    doubt: float = 0.0  # how far the local engine's error could move the change in topic coverage
    excess: float = 0.0  # how much of that change may be too much credit for parts of documents
    left_index: float = 0.0  # topic coverage lost with documents that are gone or unseen
    topics_lost: list[str]
    topics_gained: list[str]
    documents_lost: list[Moved]
    documents_gained: list[Moved]

    @property
    def change(self) -> float:
        """Of pooled coverage."""
        return self.new - self.base

    @property
    def topic_change(self) -> float:
        return self.topic_new - self.topic_base


def pooled_coverage(evidence: Sequence[Evidence], *lists: Sequence[Text]) -> tuple[int, list[float]]:
    """The number of distinct texts in `evidence`, and the share of them that each list of documents holds."""
    items = _distinct(evidence)
    return len(items), [sum(_credit(cuts, served) for cuts in items) / max(1, len(items)) for served in lists]


def evidence_only_in(
    topics: Iterable[KnownTopic], holder: Sequence[Text], other: Sequence[Text]
) -> list[list[Evidence]]:
    """Evidence that `holder` serves and `other` does not, the weightiest first. Each entry is the cuts of one text."""
    weights: dict[Evidence, float] = {}
    for topic in topics:
        kept = topic.held_by(other)
        for source in topic.held_by(holder):
            if source not in kept:
                weights[source] = weights.get(source, 0.0) + topic.weight
    order = {source: at for at, source in enumerate(weights)}
    served = {text.squashed for text in holder}
    items = [sorted(cuts, key=lambda one: one.text.squashed not in served) for cuts in _distinct(list(weights))]
    return sorted(items, key=lambda cuts: (-max(weights[one] for one in cuts), min(order[one] for one in cuts)))


def moved(source: Evidence, fate: Fate | None = None, rank: int | None = None) -> Moved:
    """A document as the result shows it."""
    passage = source.text.passage
    words = source.quote or excerpt(source.text.body, " ".join([source.query, *source.labels]), _EXCERPT_TOKENS)
    return Moved(doc_id=passage.id, title=passage.title, excerpt=shorten(words, _EXCERPT_CHARS), fate=fate, rank=rank)


def _distinct(evidence: Sequence[Evidence]) -> list[list[Evidence]]:
    ordered = sorted(evidence, key=lambda one: sorted(one.labels))
    return [[ordered[at] for at in group] for group in same_texts([one.text for one in ordered])]


def _credit(cuts: Sequence[Evidence], served: Sequence[Text]) -> float:
    """0 to 1. A long document that backs several topics can be held in part."""
    whole, *parts = cuts
    topics = len(whole.topics_held(served))
    if topics < len(whole.labels):
        # The two runs word their topics differently, so those of the smaller cuts are counted apart.
        topics = max(topics, len({label for part in parts for label in part.topics_held(served)}))
    return min(1.0, topics / len(whole.labels))
