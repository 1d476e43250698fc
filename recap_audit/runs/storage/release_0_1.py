"""What release 0.1.0 did, for resuming the runs that it started. Their manifests have no `package_version`."""

from typing import Any

from recap_audit.state.result import AuditResult
from recap_audit.state.settings import Settings

_LEAN: dict[str, Any] = {
    "probes": 10,
    "depth": 10,
    "max_iter": 3,
    "max_candidates": 190,
    "grow_ledger": True,
    "check_anchors": True,
    "try_all_anchors": True,
    "bridge_evidence": True,
    "batch_tokens": 6000,
    "screen_keep": 0.35,
    "excerpt_tokens": 400,
}
_RESULT_FIELDS = (
    *("query_id", "query", "context", "engine", "status", "error", "retryable", "warnings", "stop_reason"),
    *("iterations", "answer", "cold_start", "initial_from", "initial_ids", "candidate_ids", "copies", "topics"),
    *("overflow", "anchors", "probes", "verdicts", "unjudged", "screened", "contradictions", "depth_reached"),
    *("gap_count", "gap_rate", "ranks", "usage", "document_keys", "documents"),
)


def chosen_settings(settings: Settings) -> set[str]:
    """It didn't record what the user chose, so whatever differs from its profile was chosen."""
    stored, usual = settings.model_dump(), Settings().model_dump()
    if settings.profile == "lean":
        usual |= _LEAN
        if any(stored[name] != usual[name] for name in ("probes", "depth", "max_iter")):
            usual["max_candidates"] = None
    return {name for name, value in stored.items() if value != usual[name]}


def as_released_result(result: AuditResult) -> AuditResult:
    """Without the newer fields, so that all of a run's results mean the same, whenever they were audited."""
    fields = {name: getattr(result, name) for name in _RESULT_FIELDS}
    return AuditResult(**fields, rank_depth=result.rank_depth_asked or 0)
