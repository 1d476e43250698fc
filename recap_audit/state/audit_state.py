"""The graph's state."""

from typing import Annotated, Any, Required

from langgraph.channels import EphemeralValue
from typing_extensions import TypedDict

from recap_audit.state.records import (
    Anchor,
    Candidate,
    Case,
    Flaw,
    Overflow,
    Passage,
    Probe,
    Screened,
    Topic,
    Unjudged,
    Verdict,
)
from recap_audit.state.result import AuditResult
from recap_audit.state.usage import Usage

LACKING = "lacking"  # the one key of `memory` that the loop reads: what the asker still needs, if the engine knows


def add_flaws(known: list[Flaw], new: list[Flaw]) -> list[Flaw]:
    """Failures accumulate, each once."""
    return list(dict.fromkeys([*known, *new]))


class AuditInput(TypedDict, total=False):
    """The optional inputs last for one step only, so the next query on a thread can't inherit them."""

    query: Required[str]
    query_id: Annotated[str | None, EphemeralValue]
    answer: Annotated[str | None, EphemeralValue]
    documents: Annotated[list[Any] | None, EphemeralValue]
    history: Annotated[list[Any] | None, EphemeralValue]  # the conversation's earlier turns
    search_query: Annotated[str | None, EphemeralValue]  # the standalone query that the application searched with
    context: Annotated[Any, EphemeralValue]  # a dict: the filter, tenant or user that goes with every probe


class AuditOutput(TypedDict, total=False):
    result: AuditResult | None


class AuditState(AuditInput, AuditOutput, total=False):
    case: Case
    iterations: int  # rounds begun
    topics: list[Topic]
    overflow: list[Overflow]
    anchors: list[Anchor]
    memory: dict[str, Any]  # the engine's own notes

    probes: list[Probe]  # about to run; a person may replace them with questions of their own
    asked: list[Probe]  # every probe that has run
    candidates: list[Candidate]  # this round's; cleared once judged, to keep checkpoints small
    seen: dict[str, str]  # id -> Passage.key, for D0 and every candidate
    marks: dict[str, str]  # content hash -> id, to recognise copies
    copies: dict[str, str]
    depth_reached: int

    verdicts: list[Verdict]
    unjudged: list[Unjudged]
    screened: list[Screened]
    evidence: list[Passage]  # the candidates that were not irrelevant

    flaws: Annotated[list[Flaw], add_flaws]
    warnings: list[str]
    usage: Usage


def fresh_state(case: Case) -> AuditState:
    """Every field set anew."""
    return AuditState(
        query=case.query,
        case=case,
        iterations=0,
        topics=[],
        overflow=[],
        anchors=[],
        memory={},
        probes=[],
        asked=[],
        candidates=[],
        seen={},
        marks={},
        copies={},
        depth_reached=0,
        verdicts=[],
        unjudged=[],
        screened=[],
        evidence=[],
        flaws=[],
        warnings=[],
        usage=Usage(),
        result=None,
    )
