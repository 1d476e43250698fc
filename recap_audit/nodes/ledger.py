"""The anchors for probes. One that doesn't stand in its source as whole words, in any case, is dropped."""

from collections.abc import Sequence
from dataclasses import replace

from recap_audit.engines.protocol import StepContext
from recap_audit.errors import StepFailed
from recap_audit.nodes.deps import NodeDeps, Update, memory_and_spend, record_failure
from recap_audit.state.audit_state import AuditState
from recap_audit.state.probing import contains, normalize
from recap_audit.state.records import Anchor, Passage, Verdict

_MAX_ANCHOR_CHARS = 200


def ledger(state: AuditState, deps: NodeDeps) -> Update:
    if not deps.settings.ledger:
        return {"anchors": []}
    ctx = deps.step_context(state)
    try:
        found = deps.engine.find_anchors(ctx)
    except StepFailed as failure:
        return {"flaws": [record_failure("ledger", failure, fatal=True)], **memory_and_spend(state, ctx)}
    checked = (_checked(anchor, ctx) for anchor in found)
    anchors = _merged([], [anchor for anchor in checked if anchor])
    documents = [document for document in ctx.case.initial if document.text]
    verdicts = [_as_reconciled(document, state) for document in documents]
    anchors = extend_ledger(replace(ctx, anchors=anchors), deps, documents, verdicts)
    return {"anchors": anchors, **memory_and_spend(state, ctx)}


def extend_ledger(
    ctx: StepContext, deps: NodeDeps, documents: Sequence[Passage], verdicts: Sequence[Verdict]
) -> list[Anchor]:
    """The ledger with what `documents` add to it."""
    if not (deps.settings.ledger and deps.settings.grow_ledger and documents):
        return list(ctx.anchors)
    by_id = {document.id: document for document in documents}
    literal = [
        anchor.model_copy(update={"source": "document", "iteration": ctx.iteration})
        for anchor in deps.engine.grow_anchors(ctx, documents, verdicts)
        if anchor.doc_id in by_id and contains(by_id[anchor.doc_id].full_text, anchor.text)
    ]
    return _merged(ctx.anchors, literal)


def _checked(anchor: Anchor, ctx: StepContext) -> Anchor | None:
    case = ctx.case
    if contains(case.query, anchor.text):
        return anchor if anchor.source == "query" else Anchor(text=anchor.text, source="query", score=anchor.score)
    if not contains(case.answer, anchor.text):
        return None
    if ctx.settings.check_anchors and not any(contains(doc.full_text, anchor.text) for doc in case.initial):
        return None  # the reader may have invented it
    return anchor.model_copy(update={"source": "answer"})


def _merged(known: Sequence[Anchor], new: Sequence[Anchor]) -> list[Anchor]:
    anchors = {normalize(anchor.text): anchor for anchor in known}
    for anchor in new:
        if len(anchor.text) <= _MAX_ANCHOR_CHARS:
            anchors.setdefault(normalize(anchor.text), anchor)
    return list(anchors.values())


def _as_reconciled(document: Passage, state: AuditState) -> Verdict:
    covers = [topic.id for topic in state["topics"] if document.id in topic.evidence]
    return Verdict(doc_id=document.id, verdict="REDUNDANT" if covers else "IRRELEVANT", covers=covers)
