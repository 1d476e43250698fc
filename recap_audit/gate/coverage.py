"""Pooled coverage: of the evidence that either run found for a query, the share that each run's D0 holds."""

from collections.abc import Iterable
from dataclasses import dataclass

from recap_audit.gate.evidence import Evidence, RunEvidence
from recap_audit.gate.matching import Text, shared
from recap_audit.state.records import Record
from recap_audit.text.excerpts import excerpt, shorten

_EXCERPT_TOKENS = 50
_EXCERPT_CHARS = 240


class Moved(Record):
    """Evidence that one D0 holds and the other does not. The id is from the run that found it."""

    doc_id: str
    title: str
    excerpt: str


class QueryChange(Record):
    query_id: str  # in the base run
    query: str
    pool: int
    base: float
    new: float
    topics_lost: list[str]
    topics_gained: list[str]
    documents_lost: list[Moved]
    documents_gained: list[Moved]

    @property
    def change(self) -> float:
        return self.new - self.base


@dataclass
class _Item:
    """One text, however often and in whatever cuts the runs found it. The longest cut comes first."""

    cuts: list[Evidence]

    def credit(self, initial: list[Text]) -> float:
        """0 to 1. A long document that backs several topics can be held in part."""
        whole, *parts = self.cuts
        topics = len(whole.topics_held(initial))
        if topics < len(whole.labels):
            # The two runs word their topics differently, so those of the smaller cuts are counted apart.
            topics = max(topics, len({label for part in parts for label in part.topics_held(initial)}))
        return min(1.0, topics / len(whole.labels))


def query_change(query_id: str, query: str, base: RunEvidence, new: RunEvidence) -> QueryChange | None:
    """None if the pool is empty."""
    pool = _pool([*base.evidence, *new.evidence])
    if not pool:
        return None
    before, after = ([item.credit(side.initial) for item in pool] for side in (base, new))
    lost = [item for item, was, now in zip(pool, before, after, strict=True) if now < was]
    gained = [item for item, was, now in zip(pool, before, after, strict=True) if now > was]
    return QueryChange(
        query_id=query_id,
        query=query,
        pool=len(pool),
        base=sum(before) / len(pool),
        new=sum(after) / len(pool),
        topics_lost=_topics_only_in(base, new, lost),
        topics_gained=_topics_only_in(new, base, gained),
        documents_lost=[_moved(item, base) for item in lost],
        documents_gained=[_moved(item, new) for item in gained],
    )


def _pool(evidence: Iterable[Evidence]) -> list[_Item]:
    """A text joins the pool only if the pool lacks most of it, so neighbours that merely overlap stay apart."""
    pool: list[_Item] = []
    # The order does not depend on which run is the base.
    for one in sorted(evidence, key=lambda one: (-len(one.text.squashed), one.text.squashed, sorted(one.labels))):
        overlaps = [shared(one.text, item.cuts[0].text) for item in pool]
        if 2 * len(frozenset().union(*overlaps)) > len(one.text.words):
            pool[overlaps.index(max(overlaps, key=len))].cuts.append(one)
        else:
            pool.append(_Item([one]))
    return pool


def _topics_only_in(holder: RunEvidence, other: RunEvidence, items: list[_Item]) -> list[str]:
    """Topics of these items, in the holder's words if it has any, for which the other D0 holds nothing at all."""
    labels = dict.fromkeys(
        label for item in items for one in _cuts_of(item, holder) for label in one.topics_held(holder.initial)
    )
    rivals = (one for one in (*holder.evidence, *other.evidence) if not labels.keys().isdisjoint(one.labels))
    in_both = {label for one in rivals for label in one.topics_held(other.initial)}
    return [label for label in labels if label not in in_both]


def _cuts_of(item: _Item, side: RunEvidence) -> list[Evidence]:
    return [one for one in item.cuts if one in side.evidence] or item.cuts


def _moved(item: _Item, holder: RunEvidence) -> Moved:
    one = _cuts_of(item, holder)[0]
    words = one.quote or excerpt(one.text.body, " ".join([one.query, *one.labels]), _EXCERPT_TOKENS)
    return Moved(doc_id=one.text.passage.id, title=one.text.passage.title, excerpt=shorten(words, _EXCERPT_CHARS))
