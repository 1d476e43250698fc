"""Looks up where the query ranks what was missed, and records what the report needs to name a cause."""

from recap_audit.errors import StepFailed
from recap_audit.nodes.deps import NodeDeps, Update
from recap_audit.state.records import Passage
from recap_audit.state.result import AuditResult
from recap_audit.text.near_copies import near_copies
from recap_audit.text.question_parts import question_parts

_RERANKED_DEPTH = 100  # a reranker or compressor may be paid for each document
_COPY_DEPTH = 60  # copies explain only a miss near the top, and comparing texts takes time


def with_ranks(result: AuditResult, deps: NodeDeps) -> AuditResult:
    """The result with its rank fields filled in. It searches only if something was missed, and calls no model.

    Args:
        result: A query's result, complete but for those fields.
        deps: The retriever and settings that it was audited with.
    """
    result = result.model_copy(update={"k": deps.settings.k or deps.retriever.own_k})
    if result.status == "failed" or not (result.missed_ids and deps.settings.rank_depth):
        return result
    depth = deps.settings.rank_depth
    if deps.retriever.reranks and "rank_depth" not in deps.settings.model_fields_set:
        depth = _RERANKED_DEPTH
    try:
        result = result.model_copy(update=_query_ranks(result, deps, depth))
        result = result.model_copy(update={"depth_cap": _depth_cap(result, deps, depth)})
        return result.model_copy(update={"part_ranks": _part_ranks(result, deps)})
    except StepFailed as failure:
        unknown = "Some causes are" if result.rank_depth_asked else "The evidence's ranks under the query are"
        warnings = [*result.warnings, f"{unknown} unknown: {failure.reason}"]
        return result.model_copy(update={"warnings": warnings, "retryable": result.retryable or failure.retryable})


def _query_ranks(result: AuditResult, deps: NodeDeps, depth: int) -> Update:
    ranking = deps.retriever.search(result.searched, depth, context=result.context, config=deps.config)
    ranks = _ranks_in(ranking, result)
    deepest = max((rank for doc_id in result.missed_ids if (rank := ranks.get(doc_id, 0)) <= _COPY_DEPTH), default=0)
    copies = near_copies(passage.text for passage in ranking[:deepest])
    return {
        "ranks": ranks,
        "rank_depth": len(ranking),
        "rank_depth_asked": depth,
        "copy_ranks": [position + 1 for position in copies],
    }


def _depth_cap(result: AuditResult, deps: NodeDeps, depth: int) -> int | None:
    """A short ranking may be all that matches. It is a cap if another search, with other documents, is as short."""
    reached = result.rank_depth
    unranked = result.missed_ids - result.ranks.keys()
    if not (unranked and 0 < reached < depth) or result.depth_reached > reached:
        return None
    if reached < deps.settings.depth:
        return reached if result.depth_reached == reached else None
    found_by = (verdict.probes[0] for verdict in result.verdicts if verdict.doc_id in unranked and verdict.probes)
    if (position := next(found_by, None)) is None:
        return None
    other = deps.retriever.search(result.probes[position].question, depth, context=result.context, config=deps.config)
    return reached if len(other) == reached else None


def _part_ranks(result: AuditResult, deps: NodeDeps) -> dict[str, dict[str, int]]:
    k = result.k or len(result.initial_ids)
    return {
        part: _ranks_in(deps.retriever.search(part, k, context=result.context, config=deps.config), result)
        for part in (question_parts(result.searched) if k else ())
    }


def _ranks_in(ranking: list[Passage], result: AuditResult) -> dict[str, int]:
    ranks: dict[str, int] = {}
    for rank, passage in enumerate(ranking, 1):
        doc_id = result.copies.get(passage.id, passage.id)
        if doc_id in result.document_keys:
            ranks.setdefault(doc_id, rank)
    return ranks
