"""The topics that the answer covers."""

from recap_audit.errors import StepFailed
from recap_audit.nodes.deps import NodeDeps, Update, record_failure
from recap_audit.nodes.outcomes import MAX_LABEL_CHARS
from recap_audit.state.audit_state import AuditState
from recap_audit.state.topics import Proposal, TopicList
from recap_audit.text.excerpts import shorten


def extract(state: AuditState, deps: NodeDeps) -> Update:
    try:
        labels = deps.engine.extract(deps.step_context(state)) if state["case"].answer.strip() else []
    except StepFailed as failure:
        return record_failure(state, "extract", failure, fatal=True)
    topics = TopicList([], [], deps.settings.max_topics)
    for label in labels:
        if label.strip():
            topics.add(Proposal(shorten(label, MAX_LABEL_CHARS)), "answer")
    return {"topics": topics.topics, "overflow": topics.overflow}
