"""Ties D0 to topics, and adds those that the reader left out, so that they never count as gaps."""

from dataclasses import replace

from recap_audit.errors import StepFailed
from recap_audit.nodes.deps import NodeDeps, Update, memory_and_spend, record_failure
from recap_audit.nodes.outcomes import all_unjudged, corrections, one_for_each
from recap_audit.state.audit_state import AuditState
from recap_audit.state.records import NOVEL, Unjudged, Verdict
from recap_audit.state.topics import TopicList, cluster_by_spelling

_NO_TEXT = "the log has only its id, and the retriever did not return it"


def reconcile(state: AuditState, deps: NodeDeps) -> Update:
    case = state["case"]
    documents = [document for document in case.initial if document.full_text.strip()]
    ctx = replace(deps.step_context(state), case=case.model_copy(update={"initial": documents}))
    try:
        given = deps.engine.reconcile(ctx) if documents else []
    except StepFailed as failure:
        given = all_unjudged(documents, failure)
    outcomes = one_for_each(documents, given)

    topics = TopicList(state["topics"], state["overflow"], deps.settings.max_topics)
    verdicts = [  # a document that states several new facts has a verdict for each
        verdict.model_copy(update=corrections(verdict, document, topics))
        for document, outcome in zip(documents, outcomes, strict=True)
        if isinstance(outcome, Verdict)
        for verdict in given
        if isinstance(verdict, Verdict) and verdict.doc_id == document.id
    ]
    for verdict in verdicts:
        for topic_id in verdict.covers:
            topics.attach(topic_id, [verdict.doc_id])
    for proposal in cluster_by_spelling(verdict for verdict in verdicts if verdict.verdict in NOVEL):
        topics.add(proposal, "reconcile")

    unjudged = [outcome for outcome in outcomes if isinstance(outcome, Unjudged)]
    update: Update = {"topics": topics.topics, "overflow": topics.overflow, "unjudged": unjudged}
    update |= memory_and_spend(state, ctx)
    if not verdicts and (transient := next((entry for entry in unjudged if entry.retryable), None)):
        # Without D0's topics, much of what it does hold would be reported as missed.
        return update | {"flaws": [record_failure("reconcile", StepFailed(transient.reason), fatal=True)]}
    if case.initial_from == "log":
        unjudged += [Unjudged(doc_id=doc.id, reason=_NO_TEXT) for doc in case.initial if not doc.full_text.strip()]
    return update
