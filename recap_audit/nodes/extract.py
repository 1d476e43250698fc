"""The topics that the answer covers."""

from recap_audit.errors import StepFailed
from recap_audit.nodes.deps import NodeDeps, Update, memory_and_spend, record_failure
from recap_audit.nodes.outcomes import MAX_LABEL_CHARS
from recap_audit.state.audit_state import AuditState
from recap_audit.state.topics import Proposal, TopicList
from recap_audit.text.excerpts import shorten


def extract(state: AuditState, deps: NodeDeps) -> Update:
    ctx = deps.step_context(state)
    try:
        labels = deps.engine.extract(ctx) if ctx.case.answer.strip() else []
    except StepFailed as failure:
        return {"flaws": [record_failure("extract", failure, fatal=True)], **memory_and_spend(state, ctx)}
    topics = TopicList([], [], deps.settings.max_topics)
    for label in labels:
        if label.strip():
            topics.add(Proposal(shorten(label, MAX_LABEL_CHARS)), "answer")
    return {"topics": topics.topics, "overflow": topics.overflow, **memory_and_spend(state, ctx)}
