"""The topics that a good answer to one query needs, and how much of them a list of documents covers.

Topic coverage decides the gate. Counting documents would hide a lost answer, since many passages of a manual back the
same topic. Counting gaps would reward an index that has lost documents.

With a model, the topics are those of the audits, and contradictions; evidence.py has their weights. With the local
engine, scoring.py makes them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from recap_audit.gate.evidence import Chance, Evidence, KnownTopic, RunEvidence, label_similarity
from recap_audit.gate.matching import Text, same_texts, shared

Floats = NDArray[np.float64]

_RELATED_LABELS = 0.2  # below this similarity, topics that share only some of their evidence stay apart
_IN_THE_REST = 0.5  # the answer is about half as dense outside a document's best matching sentences


class Shift(NamedTuple):
    """How one query's topic coverage differs between two lists of documents."""

    base: float
    new: float
    doubt: float = 0.0  # how far the change could be off, either way, if the local scorer misjudged what was swapped
    excess: float = 0.0  # how much of the change may be too much credit for parts of documents


@dataclass(frozen=True)
class Covered:
    """For one list of documents, each topic's share of the query's weight, its doubt, and how far it is covered."""

    shares: Floats
    doubts: Floats
    held: Floats
    excess: float  # coverage that may not be there, or if negative may be, where a part of a document is served

    @property
    def coverage(self) -> float:
        return float(self.shares @ self.held)

    def shift_to(self, new: "Covered") -> Shift:
        """Adding or dropping documents has a sure direction. Trading some for others is only as sure as the judge."""
        moved = (new.held - self.held) * self.shares * self.doubts
        doubt = float(min(moved[moved > 0].sum(), -moved[moved < 0].sum()))
        return Shift(self.coverage, new.coverage, doubt, new.excess - self.excess)


@dataclass
class Pool:
    """All that is known of one query, whichever retriever found it."""

    topics: list[KnownTopic]
    # From the local scorer only: the chance that a document states a topic of another one, in other words.
    stand_ins: dict[Text, Chance] = field(default_factory=dict)

    def covered(self, served: Sequence[Text]) -> Covered:
        """How far `served` covers each topic."""
        weights = np.array([topic.weight for topic in self.topics])
        elsewhere = _none_of(self.stand_ins, served)
        held, excess = np.ones(len(weights)), np.zeros(len(weights))
        for at, topic in enumerate(self.topics):
            if not topic.held_by(served):
                held[at] -= unlike(topic, served) * (elsewhere if topic.doubt else 1)
                if not topic.doubt and any(one.is_cut_in(served) for one in topic.sources):
                    excess[at] = -_IN_THE_REST  # nobody has judged that chunk, and wording alone found nothing in it
            elif topic.doubt:  # the local scorer knows that the document matters, but not for which sentence
                excess[at] = _IN_THE_REST * _unserved_share(topic, served)
        shares = weights / weights.sum()
        return Covered(shares, np.array([topic.doubt for topic in self.topics]), held, float(shares @ excess))


def unlike(topic: KnownTopic, served: Sequence[Text]) -> float:
    """The chance that none of `served` says in much the same words what the topic's evidence does."""
    return _none_of(topic.similar, served)


def _none_of(chances: dict[Text, Chance], served: Sequence[Text]) -> float:
    highest = dict(sorted(chances[text] for text in served if text in chances))  # of each group
    return math.prod(1 - value for value in highest.values())


def _unserved_share(topic: KnownTopic, served: Sequence[Text]) -> float:
    whole = max((source.text for source in topic.sources), key=lambda text: len(text.words))
    return max(0.0, 1 - sum(len(text.words) for text in served if shared(whole, text)) / len(whole.words))


def judged_pool(audits: Sequence[RunEvidence]) -> Pool:
    """The topics of one audit, or of two, in which case those that rest on the same evidence count once."""
    if len(audits) == 1:
        return Pool(list(audits[0].topics))
    first, second = (audit.topics for audit in audits)
    twins = _twins(first, second)
    merged = [_merged(topic, twins[topic]) if topic in twins else topic for topic in first]
    return Pool([*merged, *(topic for topic in second if topic not in twins.values())])


def _twins(first: Sequence[KnownTopic], second: Sequence[KnownTopic]) -> dict[KnownTopic, KnownTopic]:
    """One to one, the best matches first. Two audits word a topic differently, so labels only choose among those
    that share evidence: one document often backs several topics."""
    sources = list(dict.fromkeys(source for topic in (*first, *second) for source in topic.sources))
    groups = same_texts([source.text for source in sources])
    number: dict[Evidence, int] = {sources[at]: n for n, group in enumerate(groups) for at in group}
    documents = {topic: {number[source] for source in topic.sources} for topic in (*first, *second)}

    def is_alone(topic: KnownTopic, among: Sequence[KnownTopic], common: set[int]) -> bool:
        return all(other is topic or documents[other].isdisjoint(common) for other in among)

    matches = []
    for one in first:
        for other in second:
            if common := documents[one] & documents[other]:
                overlap = len(common) / len(documents[one] | documents[other])
                wording = label_similarity(one.label, other.label)
                only_choice = is_alone(one, first, common) and is_alone(other, second, common)
                if overlap == 1 or only_choice or wording >= _RELATED_LABELS:
                    matches.append((-overlap - 2 * wording, sorted([one.label, other.label]), one, other))
    twins: dict[KnownTopic, KnownTopic] = {}
    for _, _, one, other in sorted(matches, key=lambda match: match[:2]):
        if one not in twins and other not in twins.values():
            twins[one] = other
    return twins


def _merged(one: KnownTopic, other: KnownTopic) -> KnownTopic:
    return replace(one, weight=(one.weight + other.weight) / 2, sources=one.sources | other.sources)
