"""The judge's and the reconciler's replies as verdicts. Numbers that name nothing are ignored."""

import re
from collections.abc import Sequence
from typing import Any

from recap_audit.prompts.judge import Judgement, Judgements
from recap_audit.prompts.reconcile import ReconciledDocument, Reconciliation
from recap_audit.state.probing import normalize
from recap_audit.state.records import NOVEL, Passage, Topic, Verdict

_TOPIC_NUMBER = re.compile(r"\W*(?:topic\W*)?(\d{1,6})(?:\W*$|[.:)]\s)", re.IGNORECASE)


def read_verdicts(reply: Any, documents: Sequence[Passage], topics: Sequence[Topic]) -> dict[int, list[Verdict]]:
    """By 0-based position. A document with two different verdicts has none, so it is asked about again."""
    if isinstance(reply, Judgement):
        return {0: [_from_judge(reply, documents[0].id, topics)]}
    assert isinstance(reply, Judgements | Reconciliation)
    entries = reply.verdicts if isinstance(reply, Judgements) else reply.documents
    positions = positions_of({entry.doc_number for entry in entries}, len(documents))
    found: dict[int, Verdict] = {}
    disputed = set()
    for entry in entries:
        if (position := positions.get(entry.doc_number)) is not None:
            doc_id = documents[position].id
            verdict = (
                _from_judge(entry, doc_id, topics)
                if isinstance(entry, Judgement)
                else _from_reconciler(entry, doc_id, topics)
            )
            if found.setdefault(position, verdict).verdict != verdict.verdict:
                disputed.add(position)
    return {position: [verdict] for position, verdict in found.items() if position not in disputed}


def positions_of(numbers: set[int], count: int) -> dict[int, int]:
    """The 0-based position that each number in a reply stands for, among `count` things that were numbered from 1.

    A reply that counts from zero is realigned if it names them all. If it names only some, it could be counting either
    way, so none of it is used: no document may get its neighbour's verdict.
    """
    if 0 in numbers and count not in numbers:
        return {number: number for number in range(count)} if numbers >= set(range(count)) else {}
    return {number: number - 1 for number in range(1, count + 1)}


def _from_judge(entry: Judgement, doc_id: str, topics: Sequence[Topic]) -> Verdict:
    sure = entry.confidence
    return Verdict(
        doc_id=doc_id,
        verdict=entry.verdict,
        label=_label(entry.topic_label) if entry.verdict in NOVEL else None,
        parent_id=_topic_id(entry.parent_topic, topics),
        covers=entry.existing_topics_covered,
        reason=entry.reason or "",
        confidence=sure if entry.verdict in NOVEL and sure is not None and 0 <= sure <= 1 else None,
    )


def _from_reconciler(entry: ReconciledDocument, doc_id: str, topics: Sequence[Topic]) -> Verdict:
    return Verdict(
        doc_id=doc_id,
        verdict="IRRELEVANT" if entry.classification == "OFF_TOPIC" else entry.classification,
        label=_label(entry.new_topic_label),
        parent_id=_topic_id(entry.parent_topic, topics),
        covers=entry.maps_to,
    )


def _label(text: str | None) -> str | None:
    """A small model may echo its verdict, which would merge unrelated gaps under one name."""
    return None if text and text.strip().upper() in (*NOVEL, "NULL", "NONE") else text


def _topic_id(reference: str | None, topics: Sequence[Topic]) -> int | None:
    """A parent may be given by its label or by its number."""
    if not reference:
        return None
    number = _TOPIC_NUMBER.match(reference)
    by_label = next((topic.id for topic in topics if normalize(topic.label) == normalize(reference)), None)
    return by_label or (int(number.group(1)) if number else None)
