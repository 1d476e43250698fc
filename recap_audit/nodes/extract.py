"""The topics that the answer covers."""

from recap_audit.errors import StepFailed
from recap_audit.nodes.deps import Tools, Update, flawed
from recap_audit.nodes.outcomes import MAX_LABEL_CHARS
from recap_audit.state.audit_state import AuditState
from recap_audit.state.topics import Proposal, TopicList
from recap_audit.text.excerpts import shorten


def extract(state: AuditState, tools: Tools) -> Update:
    try:
        labels = tools.engine.extract(tools.brief(state)) if state["case"].answer.strip() else []
    except StepFailed as failure:
        return flawed(state, "extract", failure, fatal=True)
    topics = TopicList([], [], tools.settings.max_topics)
    for label in labels:
        if label.strip():
            topics.add(Proposal(shorten(label, MAX_LABEL_CHARS)), "answer")
    return {"topics": topics.topics, "overflow": topics.overflow}
