"""An engine's verdicts are untrusted: these are the checks that reconcile and judge share."""

from collections.abc import Sequence
from typing import Any

from recap_audit.errors import StepFailed
from recap_audit.state.records import NOVEL, Outcome, Passage, Unjudged, Verdict
from recap_audit.state.topics import TopicList
from recap_audit.text.excerpts import shorten

MAX_LABEL_CHARS = 200


def one_for_each(documents: Sequence[Passage], outcomes: Sequence[Outcome]) -> list[Outcome]:
    """In the documents' order, whichever call finished first. A document that was left out is unjudged."""
    by_id = {outcome.doc_id: outcome for outcome in reversed(outcomes)}
    return [
        by_id.get(document.id) or Unjudged(doc_id=document.id, reason="no verdict was given", retryable=True)
        for document in documents
    ]


def all_unjudged(documents: Sequence[Passage], failure: StepFailed) -> list[Outcome]:
    return [Unjudged(doc_id=doc.id, reason=failure.reason, retryable=failure.retryable) for doc in documents]


def corrections(verdict: Verdict, document: Passage, topics: TopicList) -> dict[str, Any]:
    """Only topics that exist, and a label for every novel verdict. A contradiction may have one too."""
    if verdict.verdict == "IRRELEVANT":
        return {"label": None, "parent_id": None, "covers": []}
    label = shorten(verdict.label, MAX_LABEL_CHARS) if verdict.verdict == "CONTRADICTORY" and verdict.label else None
    if verdict.verdict in NOVEL:
        names = (verdict.label or "", document.title, document.text, document.id)
        label = shorten(next((name for name in names if name.strip()), "unnamed"), MAX_LABEL_CHARS)
    return {
        "label": label,
        "parent_id": verdict.parent_id if verdict.verdict == "SUB_TOPIC" and topics.has(verdict.parent_id) else None,
        "covers": [number for number in dict.fromkeys(verdict.covers) if topics.has(number)],
    }
