"""The topic list T and its rules: the cap, evidence, and dedup by spelling."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from typing import Literal

from recap_audit.state.probing import normalize
from recap_audit.state.records import Contradiction, Importance, Overflow, Topic, Verdict

SAME_SPELLING = 0.85


@dataclass
class Proposal:
    """A would-be topic, and the documents behind it."""

    label: str
    evidence: list[str] = field(default_factory=list)
    parent_id: int | None = None
    confidence: float | None = None
    importance: Importance | None = None

    def absorb(self, other: "Proposal") -> None:
        self.evidence = _joined(self.evidence, other.evidence)
        self.parent_id = self.parent_id or other.parent_id  # a sub-topic verdict wins
        self.confidence = _highest(self.confidence, other.confidence)
        self.importance = _greatest(self.importance, other.importance)


def cluster_by_spelling(verdicts: Iterable[Verdict]) -> list[Proposal]:
    """Each label joins the first cluster whose first label it resembles.

    A label with an importance is a single fact, and joins only its equal: one digit can make it another fact.
    """
    clusters: list[tuple[SequenceMatcher[str], Proposal]] = []
    for verdict in verdicts:
        proposal = Proposal(
            verdict.label or "", [verdict.doc_id], verdict.parent_id, verdict.confidence, verdict.importance
        )
        least = 1.0 if verdict.importance else SAME_SPELLING
        label = normalize(proposal.label)
        for matcher, cluster in clusters:
            matcher.set_seq1(label)
            if all(ratio() >= least for ratio in (matcher.real_quick_ratio, matcher.quick_ratio, matcher.ratio)):
                cluster.absorb(proposal)
                break
        else:
            clusters.append((SequenceMatcher(None, "", label, autojunk=False), proposal))
    return [cluster for _, cluster in clusters]


class TopicList:
    """A working copy of T. Topic ids count from 1, in order."""

    def __init__(self, topics: Sequence[Topic], overflow: Sequence[Overflow], cap: int) -> None:
        self.topics = list(topics)
        self.overflow = list(overflow)
        self._cap = cap

    def has(self, topic_id: int | None) -> bool:
        return topic_id is not None and 1 <= topic_id <= len(self.topics)

    def attach(
        self,
        topic_id: int,
        evidence: Sequence[str],
        confidence: float | None = None,
        importance: Importance | None = None,
    ) -> None:
        topic = self.topics[topic_id - 1]
        highest = _highest(topic.confidence, confidence) if topic.is_gap else None
        update = {
            "evidence": _joined(topic.evidence, evidence),
            "confidence": highest,
            "importance": topic.importance and _greatest(topic.importance, importance),
        }
        self.topics[topic_id - 1] = topic.model_copy(update=update)

    def add(self, proposal: Proposal, source: Literal["answer", "reconcile", "probe"], iteration: int = 0) -> None:
        """A label that T already has only lends its evidence. Past the cap, a topic is listed as overflow."""
        if twin := next((topic for topic in self.topics if normalize(topic.label) == normalize(proposal.label)), None):
            self.attach(twin.id, proposal.evidence, proposal.confidence, proposal.importance)
        elif len(self.topics) >= self._cap:
            self.overflow.append(Overflow(label=proposal.label, iteration=iteration, evidence=proposal.evidence))
        else:
            is_gap = source == "probe"
            topic = Topic(
                id=len(self.topics) + 1,
                label=proposal.label,
                source=source,
                iteration=iteration,
                is_gap=is_gap,
                parent_id=proposal.parent_id,
                evidence=proposal.evidence,
                confidence=proposal.confidence if is_gap else None,
                importance=proposal.importance,
            )
            self.topics.append(topic)


def group_contradictions(verdicts: Iterable[Verdict]) -> list[Contradiction]:
    """One for each disputed topic, or else for each label, with all its evidence."""
    groups: dict[int | str, Contradiction] = {}
    for verdict in verdicts:
        if verdict.verdict == "CONTRADICTORY" and verdict.label:
            about = verdict.covers[0] if verdict.covers else normalize(verdict.label)
            groups.setdefault(about, Contradiction(label=verdict.label, evidence=[])).evidence.append(verdict.doc_id)
    return list(groups.values())


def _greatest(first: Importance | None, second: Importance | None) -> Importance | None:
    return "major" if "major" in (first, second) else first or second


def _joined(first: Sequence[str], second: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([*first, *second]))


def _highest(*confidences: float | None) -> float | None:
    return max((confidence for confidence in confidences if confidence is not None), default=None)
