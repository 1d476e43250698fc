"""Reading `lean`'s replies: its lists of facts as verdicts, and what it notes for later steps."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from recap_audit.engines.llm.verdicts import positions_of
from recap_audit.prompts.lean import AnswerFacts, LabelGroups, MissedFact, MissedFacts, ServedFacts
from recap_audit.state.audit_state import LACKING
from recap_audit.state.records import Cluster, Passage, Topic, Verdict
from recap_audit.text.excerpts import shorten

# The engine's memory, beside LACKING.
ANSWER_ANCHORS = "answer_anchors"
DOCUMENT_ANCHORS = "document_anchors"  # from the documents that were judged last
ANSWERED = "answered"  # the served documents answer at least a part of the query
GROUPED = "grouped"  # one call named all of this round's new facts, so they need no clustering

_MAJOR_CONFIDENCE = 0.6  # below it, most of the gaps that a model called major were not in the answer keys
_MOST_ITEMS, _ITEM_CHARS = 8, 200


def read_facts(
    reply: ServedFacts | MissedFacts, documents: Sequence[Passage], topics: Sequence[Topic]
) -> dict[int, list[Verdict]]:
    """By 0-based position. A document that no list names has no verdict, so it is asked about again.

    A served document has a verdict for each new fact that it states. A missed one is evidence of one gap only.
    """
    conflicts = reply.contradictions if isinstance(reply, MissedFacts) else []
    new = sorted((fact for fact in reply.new if fact.fact.strip()), key=lambda fact: fact.importance == "minor")
    lists = [reply.irrelevant, *(entry.documents for entry in (*reply.known, *reply.new, *conflicts))]
    position = positions_of({number for numbers in lists for number in numbers}, len(documents))
    numbers = {topic.id for topic in topics}

    def placed(listed: Iterable[int]) -> list[int]:
        return [position[number] for number in dict.fromkeys(listed) if number in position]

    covers: defaultdict[int, list[int]] = defaultdict(list)
    for known in reply.known:
        for at in placed(known.documents) if known.topic in numbers else ():
            covers[at].append(known.topic)

    found: defaultdict[int, list[Verdict]] = defaultdict(list)
    for conflict in conflicts:
        disputed = [conflict.topic] if conflict.topic in numbers else []
        for at in placed(conflict.documents):
            found[at].append(
                Verdict(doc_id=documents[at].id, verdict="CONTRADICTORY", label=conflict.label, covers=disputed)
            )
    for fact in new:
        stated = fact.confidence if isinstance(fact, MissedFact) else None
        confidence = stated if stated is not None and 0 <= stated <= 1 else None
        importance = "minor" if confidence is not None and confidence < _MAJOR_CONFIDENCE else fact.importance
        values = {"label": fact.fact, "importance": importance, "confidence": confidence}
        for at in placed(fact.documents):
            found[at].append(Verdict(doc_id=documents[at].id, verdict="NEW_TOPIC", covers=covers.get(at, []), **values))
    for at in covers.keys() - found.keys():
        found[at].append(Verdict(doc_id=documents[at].id, verdict="REDUNDANT", covers=covers[at]))
    for at in set(placed(reply.irrelevant)) - found.keys():
        found[at].append(Verdict(doc_id=documents[at].id, verdict="IRRELEVANT"))
    return {at: verdicts if isinstance(reply, ServedFacts) else verdicts[:1] for at, verdicts in sorted(found.items())}


def read_groups(reply: LabelGroups, labels: Sequence[str]) -> list[Cluster]:
    position = positions_of({number for group in reply.groups for number in group.labels}, len(labels))
    groups = (([position[n] for n in group.labels if n in position], group.same_as_topic) for group in reply.groups)
    return [Cluster(label=labels[at[0]], members=at, existing_topic_id=topic) for at, topic in groups if at]


def notes_from_answer(reply: AnswerFacts) -> dict[str, Any]:
    return {LACKING: _items(reply.lacking), ANSWER_ANCHORS: _items(reply.anchors)}


def notes_from_served(reply: ServedFacts, memory: dict[str, Any]) -> dict[str, Any]:
    """Batches go in turn, and each is shown the list that the last one left."""
    return {
        LACKING: _items(reply.lacking),
        ANSWERED: reply.answered or memory.get(ANSWERED, False),
        DOCUMENT_ANCHORS: _items([*memory.get(DOCUMENT_ANCHORS, []), *reply.anchors]),
    }


def notes_from_missed(replies: Sequence[MissedFacts], memory: dict[str, Any]) -> dict[str, Any]:
    """From all of a round's replies. One that names no document with a fact can't have filled anything."""
    filled = {
        number for reply in replies if reply.new or reply.known or reply.contradictions for number in reply.filled
    }
    notes: dict[str, Any] = {
        DOCUMENT_ANCHORS: _items(anchor for reply in replies for anchor in reply.anchors),
        GROUPED: sum(bool(reply.new) for reply in replies) <= 1,
    }
    if LACKING in memory:
        notes[LACKING] = [item for number, item in enumerate(memory[LACKING], 1) if number not in filled]
    return notes


def _items(texts: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(shorten(text, _ITEM_CHARS) for text in texts if text.strip()))[:_MOST_ITEMS]
