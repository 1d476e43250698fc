"""Records why the loop stopped, and computes the result."""

from collections.abc import Sequence

from recap_audit.nodes.deps import NodeDeps, Update
from recap_audit.nodes.ranks import with_ranks
from recap_audit.state import branches
from recap_audit.state.audit_state import LACKING, AuditState
from recap_audit.state.records import Flaw, StopReason, Topic, Verdict
from recap_audit.state.result import AuditResult
from recap_audit.state.topics import group_contradictions

_NOTE_BYTES = 45_000


def terminate(state: AuditState, deps: NodeDeps) -> Update:
    case, topics = state["case"], state["topics"]
    stop_reason, shortfall = _why_stopped(state, deps)
    flaws = [*state["flaws"], *([shortfall] if shortfall else [])]
    failed = any(flaw.fatal for flaw in flaws)
    gap_count = sum(topic.is_gap for topic in topics)
    warnings = [*state["warnings"], *([] if failed else [flaw.message for flaw in flaws]), *_blind_spots(state, deps)]
    result = AuditResult(
        query_id=case.query_id,
        query=case.last_turn or case.query,
        history=case.history,
        search_query=case.query if case.last_turn else None,
        answer=case.answer,
        engine=deps.engine.name,
        status="failed" if failed else "incomplete" if flaws or state["unjudged"] else "ok",
        error="; ".join(flaw.message for flaw in flaws) if failed else None,
        retryable=any(flaw.retryable for flaw in flaws) or any(entry.retryable for entry in state["unjudged"]),
        warnings=warnings,
        stop_reason=stop_reason,
        iterations=state["iterations"],
        gap_count=None if failed else gap_count,
        gap_rate=None if failed else gap_count / len(topics) if topics else 0.0,
        context=case.context,
        initial_from=case.initial_from,
        cold_start=case.cold_start,
        initial_ids=[document.id for document in case.initial],
        candidate_ids=list(state["seen"])[len(case.initial) :],
        copies=state["copies"],
        topics=topics,
        overflow=state["overflow"],
        anchors=state["anchors"],
        probes=state["asked"],
        verdicts=_within_byte_limit(state["verdicts"], topics),
        unjudged=state["unjudged"],
        screened=state["screened"],
        contradictions=[verdict.doc_id for verdict in state["verdicts"] if verdict.verdict == "CONTRADICTORY"],
        contradiction_groups=group_contradictions(state["verdicts"]),
        lacking=state["memory"].get(LACKING, []),
        no_evidence=None if failed else deps.engine.finds_no_evidence(deps.step_context(state)),
        depth_reached=state["depth_reached"],
        usage=state["usage"],
        document_keys=state["seen"],
        documents={document.id: document for document in (*case.initial, *state["evidence"])},
    )
    return {"result": with_ranks(result, deps)}


def _why_stopped(state: AuditState, deps: NodeDeps) -> tuple[StopReason | None, Flaw | None]:
    """The reason, and what it leaves undone. A loop that breaks down in round 1 has found out nothing."""
    settings, rounds = deps.settings, state["iterations"]
    if branches.after_setup_step(state, settings) == "failed":
        return None, None
    if rounds == 0 and branches.after_reconcile(state, settings) == "topic_cap":
        advice = f"the served documents alone fill the cap of {settings.max_topics} topics; raise --max-topics"
        return "topic_cap", Flaw(message=f"No probe was run: {advice}.")
    if rounds and branches.after_expand(state, settings) == "no_probes":
        return "no_probes", Flaw(message=f"the retriever ran no probe of round {rounds}", fatal=rounds == 1)
    if rounds and branches.after_judge(state, settings) == "judge_failed":
        reason = state["unjudged"][-1].reason
        return "judge_failed", Flaw(message=f"nothing could be judged in round {rounds}: {reason}", fatal=rounds == 1)
    match branches.after_round(state, settings) if rounds else None:
        case "converged" | "answered":
            return "converged", None
        case "topic_cap":
            return "topic_cap", None
        case "round_limit":
            return "max_iter", None
    lacking = state["memory"].get(LACKING)
    chose_not_to_ask = lacking is not None and not any(flaw.step == "generate" for flaw in state["flaws"])
    if (chose_not_to_ask and (rounds or not lacking)) or (rounds and deps.engine.converges_without_probes):
        return "converged", None
    return "no_probes", Flaw(message=f"round {rounds + 1} had no valid probe", fatal=rounds == 0)


def _blind_spots(state: AuditState, deps: NodeDeps) -> list[str]:
    """Where "no gaps" would say more about the retriever's limits than about the corpus."""
    if not any(not probe.error for probe in state["asked"]):
        return []
    if state["depth_reached"] == 0:
        return ["The retriever returned nothing for any probe, so no gap could be found."]
    if deps.retriever.depth_note and state["depth_reached"] < deps.settings.depth:
        return [f"{deps.retriever.depth_note} They reached {state['depth_reached']} of {deps.settings.depth}."]
    return []


def _within_byte_limit(verdicts: Sequence[Verdict], topics: Sequence[Topic]) -> list[Verdict]:
    """Bounds a result's size. Labels, reasons and quotes go first to each gap's first document, then to its second."""
    places = {doc_id: place for topic in topics if topic.is_gap for place, doc_id in enumerate(topic.evidence)}

    def priority(verdict: Verdict) -> float:
        return 0.5 if verdict.verdict == "CONTRADICTORY" else places.get(verdict.doc_id, len(verdicts))

    remaining = _NOTE_BYTES
    bare = set()
    for verdict in sorted((verdict for verdict in verdicts if verdict.label or verdict.quote), key=priority):
        remaining -= len(f'"label":"{verdict.label}","reason":"{verdict.reason}","quote":"{verdict.quote}",'.encode())
        if remaining < 0:
            bare.add(verdict.doc_id)
    wordless = {"label": None, "reason": "", "quote": ""}
    return [verdict.model_copy(update=wordless) if verdict.doc_id in bare else verdict for verdict in verdicts]
