"""Where the loop goes next. The conditional edges take these branches, and `terminate` records the last one."""

from typing import Literal

from recap_audit.state.audit_state import LACKING, AuditState
from recap_audit.state.probing import untried_anchors
from recap_audit.state.settings import Settings

AfterRound = Literal[
    "answered", "converged", "topic_cap", "round_limit", "anti_collapse_veto", "untried_anchors", "new_topics"
]


def after_setup_step(state: AuditState, settings: Settings) -> Literal["failed", "ok"]:
    return "failed" if any(flaw.fatal for flaw in state["flaws"]) else "ok"


def after_reconcile(state: AuditState, settings: Settings) -> Literal["failed", "topic_cap", "ok"]:
    branch = after_setup_step(state, settings)
    return "topic_cap" if branch == "ok" and _is_full(state, settings) else branch


def after_generate(state: AuditState, settings: Settings) -> Literal["no_probes", "ok"]:
    return "ok" if state["probes"] else "no_probes"


def after_expand(state: AuditState, settings: Settings) -> Literal["no_probes", "ok"]:
    ran = any(probe.iteration == state["iterations"] and not probe.error for probe in state["asked"])
    return "ok" if ran else "no_probes"


def after_judge(state: AuditState, settings: Settings) -> Literal["judge_failed", "ok"]:
    judged = any(verdict.iteration == state["iterations"] for verdict in state["verdicts"])
    unjudged = any(entry.iteration == state["iterations"] for entry in state["unjudged"])
    return "judge_failed" if unjudged and not judged else "ok"


def after_round(state: AuditState, settings: Settings) -> AfterRound:
    if _is_full(state, settings):
        return "topic_cap"
    if state["memory"].get(LACKING) == []:
        return "answered"
    iteration = state["iterations"]
    going_on: AfterRound
    if any(topic.iteration == iteration and topic.importance != "minor" for topic in state["topics"]):
        going_on = "new_topics"
    elif settings.anti_collapse and iteration == 1 and _is_cold_start(state):
        going_on = "anti_collapse_veto"
    elif settings.try_all_anchors and untried_anchors(state["anchors"], state["asked"]):
        going_on = "untried_anchors"
    else:
        return "converged"
    return "round_limit" if iteration >= settings.max_iter or remaining_candidates(state, settings) == 0 else going_on


def remaining_candidates(state: AuditState, settings: Settings) -> int | None:
    """How many more documents the probes may bring; None for any number."""
    if settings.max_candidates is None:
        return None
    return max(0, settings.max_candidates - (len(state["seen"]) - len(state["case"].initial)))


def _is_cold_start(state: AuditState) -> bool:
    """Most answers admit to lacking something. Where that is tracked, only one with no evidence at all is cold."""
    if LACKING in state["memory"]:
        return not any(topic.evidence and topic.importance != "minor" for topic in state["topics"])
    return state["case"].cold_start


def _is_full(state: AuditState, settings: Settings) -> bool:
    return len(state["topics"]) >= settings.max_topics
