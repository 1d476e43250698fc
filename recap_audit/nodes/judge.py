"""One of five verdicts for each candidate, against the topics as the round began."""

from recap_audit.engines.protocol import StepContext
from recap_audit.errors import StepFailed
from recap_audit.nodes.deps import NodeDeps, Update, memory_and_spend
from recap_audit.nodes.ledger import extend_ledger
from recap_audit.nodes.outcomes import all_unjudged, corrections, one_for_each
from recap_audit.state.audit_state import AuditState
from recap_audit.state.records import Candidate, Screened, Unjudged, Verdict
from recap_audit.state.topics import TopicList
from recap_audit.text.excerpts import block_excerpt, excerpt, shorten

_MAX_NOTE_CHARS = 320
_QUOTE_TOKENS = 75


def judge(state: AuditState, deps: NodeDeps) -> Update:
    ctx = deps.step_context(state)
    candidates = state["candidates"]
    documents = [candidate.passage for candidate in candidates]
    try:
        outcomes = one_for_each(documents, deps.engine.judge(ctx, candidates) if candidates else [])
    except StepFailed as failure:
        outcomes = all_unjudged(documents, failure)

    topics = TopicList(state["topics"], state["overflow"], deps.settings.max_topics)
    verdicts, evidence = [], []
    for candidate, outcome in zip(candidates, outcomes, strict=True):
        if isinstance(outcome, Verdict):
            verdicts.append(verdict := _recorded(outcome, candidate, topics, ctx))
            if verdict.verdict != "IRRELEVANT":
                evidence.append(candidate.whole)
            for topic_id in verdict.covers if verdict.verdict == "REDUNDANT" else ():
                topics.attach(topic_id, [verdict.doc_id])
    others = [o.model_copy(update={"iteration": ctx.iteration}) for o in outcomes if not isinstance(o, Verdict)]
    again = {document.id for document in documents}  # one that is judged again loses its earlier outcome
    return {
        "candidates": [],
        "topics": topics.topics,
        "verdicts": [*(old for old in state["verdicts"] if old.doc_id not in again), *verdicts],
        "unjudged": [*state["unjudged"], *(other for other in others if isinstance(other, Unjudged))],
        "screened": [
            *(old for old in state["screened"] if old.doc_id not in again),
            *(other for other in others if isinstance(other, Screened)),
        ],
        "evidence": [*state["evidence"], *evidence],
        "anchors": extend_ledger(ctx, deps, documents, verdicts),
        **memory_and_spend(state, ctx),
    }


def _recorded(verdict: Verdict, candidate: Candidate, topics: TopicList, ctx: StepContext) -> Verdict:
    update = corrections(verdict, candidate.passage, topics)
    update.update(iteration=ctx.iteration, probes=candidate.probes, partial=candidate.whole_text is not None)
    # Words are kept only where a report shows them; hundreds of candidates a query would bloat the run.
    backs_a_gap = any(topics.topics[number - 1].is_gap for number in update["covers"])
    if update["label"] or backs_a_gap or verdict.verdict == "CONTRADICTORY":
        quote = verdict.quote or _quote(candidate, update["label"], ctx)
        update.update(reason=shorten(verdict.reason, _MAX_NOTE_CHARS), quote=shorten(quote, _MAX_NOTE_CHARS))
    else:
        update.update(reason="", quote="")
    return verdict.model_copy(update=update)


def _quote(candidate: Candidate, label: str | None, ctx: StepContext) -> str:
    if label and ctx.settings.track_facts:  # the label is the fact itself
        return block_excerpt(candidate.passage.text, label, _QUOTE_TOKENS)
    focus = [ctx.case.query, label or "", *(ctx.probes[position].question for position in candidate.probes[:1])]
    return excerpt(candidate.passage.text, " ".join(focus), _QUOTE_TOKENS)
