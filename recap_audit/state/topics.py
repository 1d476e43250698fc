"""The topic list T and its rules: the cap, evidence, and dedup by spelling."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from typing import Literal

from recap_audit.state.probing import normalize
from recap_audit.state.records import Overflow, Topic, Verdict

SAME_SPELLING = 0.85


@dataclass
class Proposal:
    """A would-be topic, and the documents behind it."""

    label: str
    evidence: list[str] = field(default_factory=list)
    parent_id: int | None = None
    confidence: float | None = None

    def absorb(self, other: "Proposal") -> None:
        self.evidence = _joined(self.evidence, other.evidence)
        self.parent_id = self.parent_id or other.parent_id  # a sub-topic verdict wins
        self.confidence = _surest(self.confidence, other.confidence)


def cluster_by_spelling(verdicts: Iterable[Verdict]) -> list[Proposal]:
    """Stage A: each label joins the first cluster whose first label it resembles."""
    clusters: list[tuple[SequenceMatcher[str], Proposal]] = []
    for verdict in verdicts:
        proposal = Proposal(verdict.label or "", [verdict.doc_id], verdict.parent_id, verdict.confidence)
        label = normalize(proposal.label)
        for matcher, cluster in clusters:
            matcher.set_seq1(label)
            if all(
                ratio() >= SAME_SPELLING for ratio in (matcher.real_quick_ratio, matcher.quick_ratio, matcher.ratio)
            ):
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

    def attach(self, topic_id: int, evidence: Sequence[str], confidence: float | None = None) -> None:
        topic = self.topics[topic_id - 1]
        surest = _surest(topic.confidence, confidence) if topic.is_gap else None
        update = {"evidence": _joined(topic.evidence, evidence), "confidence": surest}
        self.topics[topic_id - 1] = topic.model_copy(update=update)

    def add(self, proposal: Proposal, source: Literal["answer", "reconcile", "probe"], iteration: int = 0) -> None:
        """A label that T already has only lends its evidence. Past the cap, a topic is listed as overflow."""
        if twin := next((topic for topic in self.topics if normalize(topic.label) == normalize(proposal.label)), None):
            self.attach(twin.id, proposal.evidence, proposal.confidence)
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
            )
            self.topics.append(topic)


def _joined(first: Sequence[str], second: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([*first, *second]))


def _surest(*confidences: float | None) -> float | None:
    return max((confidence for confidence in confidences if confidence is not None), default=None)
