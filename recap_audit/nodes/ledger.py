"""The anchors for probes. One that is not literally in its source is dropped."""

from collections.abc import Sequence
from dataclasses import replace

from recap_audit.engines.protocol import Brief
from recap_audit.errors import StepFailed
from recap_audit.nodes.deps import Tools, Update, flawed
from recap_audit.state.audit_state import AuditState
from recap_audit.state.probing import plain
from recap_audit.state.records import Anchor, Passage, Verdict
from recap_audit.text.sameness import contains

_MAX_ANCHOR_CHARS = 200


def ledger(state: AuditState, tools: Tools) -> Update:
    if not tools.settings.ledger:
        return {"anchors": []}
    brief = tools.brief(state)
    try:
        found = tools.engine.find_anchors(brief)
    except StepFailed as failure:
        return flawed(state, "ledger", failure, fatal=True)
    checked = (_checked(anchor, brief) for anchor in found)
    anchors = _merged([], [anchor for anchor in checked if anchor])
    documents = [document for document in brief.case.initial if document.text]
    verdicts = [_as_reconciled(document, state) for document in documents]
    return {"anchors": grown(replace(brief, anchors=anchors), tools, documents, verdicts)}


def grown(brief: Brief, tools: Tools, documents: Sequence[Passage], verdicts: Sequence[Verdict]) -> list[Anchor]:
    """The ledger with what `documents` add to it."""
    if not (tools.settings.ledger and tools.settings.grow_ledger and documents):
        return list(brief.anchors)
    by_id = {document.id: document for document in documents}
    literal = [
        anchor.model_copy(update={"source": "document", "iteration": brief.iteration})
        for anchor in tools.engine.grow_anchors(brief, documents, verdicts)
        if anchor.doc_id in by_id and contains(by_id[anchor.doc_id].full_text, anchor.text)
    ]
    return _merged(brief.anchors, literal)


def _checked(anchor: Anchor, brief: Brief) -> Anchor | None:
    case = brief.case
    if contains(case.query, anchor.text):
        return anchor if anchor.source == "query" else Anchor(text=anchor.text, source="query", score=anchor.score)
    if not contains(case.answer, anchor.text):
        return None
    if brief.settings.check_anchors and not any(contains(doc.full_text, anchor.text) for doc in case.initial):
        return None  # the reader may have invented it
    return anchor.model_copy(update={"source": "answer"})


def _merged(known: Sequence[Anchor], new: Sequence[Anchor]) -> list[Anchor]:
    anchors = {plain(anchor.text): anchor for anchor in known}
    for anchor in new:
        if len(anchor.text) <= _MAX_ANCHOR_CHARS:
            anchors.setdefault(plain(anchor.text), anchor)
    return list(anchors.values())


def _as_reconciled(document: Passage, state: AuditState) -> Verdict:
    covers = [topic.id for topic in state["topics"] if document.id in topic.evidence]
    return Verdict(doc_id=document.id, verdict="REDUNDANT" if covers else "IRRELEVANT", covers=covers)
