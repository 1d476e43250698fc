"""Which queries of two runs are the same question, and which of them can be compared."""

import json
from collections import defaultdict, deque
from collections.abc import Iterable
from typing import NamedTuple

from recap_audit.gate.evidence import RunEvidence
from recap_audit.state.probing import normalize
from recap_audit.state.result import AuditResult


class Pair(NamedTuple):
    base: AuditResult
    new: AuditResult


def question(result: AuditResult) -> str:
    """The same words under another filter or tenant are another question."""
    return json.dumps([normalize(result.query), result.context or {}], sort_keys=True, default=str)


def pair_up(base: Iterable[AuditResult], new: Iterable[AuditResult]) -> list[Pair]:
    """By id where the question agrees, else by the question alone: ids are often row numbers."""
    unpaired = {result.query_id: result for result in new}
    found: list[tuple[AuditResult, AuditResult | None]] = []
    for result in base:
        twin = unpaired.get(result.query_id)
        found.append((result, unpaired.pop(result.query_id) if twin and question(twin) == question(result) else None))
    waiting: defaultdict[str, deque[AuditResult]] = defaultdict(deque)
    for result in unpaired.values():
        waiting[question(result)].append(result)
    return [
        Pair(result, twin or waiting[question(result)].popleft())
        for result, twin in found
        if twin or waiting[question(result)]
    ]


def served_nothing(result: AuditResult) -> bool:
    """The retriever answered, with no document. One that raised never got as far as a cold start."""
    return not result.initial_ids and (result.status != "failed" or result.cold_start or bool(result.stop_reason))


def is_usable(result: AuditResult) -> bool:
    """An empty D0 often fails the audit, yet its coverage is known: none."""
    return result.status != "failed" or served_nothing(result)


def same_documents(base: RunEvidence, new: RunEvidence) -> bool:
    """A log gives ids or texts, and each run's retriever may fill in the other differently."""
    return len(base.initial) == len(new.initial) and all(
        one.passage.id == other.passage.id or (one.squashed and one.squashed == other.squashed)
        for one, other in zip(base.initial, new.initial, strict=True)
    )


def slim(result: AuditResult) -> AuditResult:
    """Only what pooling reads, so that two large runs fit in memory."""
    evidence = result.evidence_ids
    kept = evidence.union(result.initial_ids)
    return result.model_copy(
        update={
            "verdicts": [verdict for verdict in result.verdicts if verdict.doc_id in evidence],
            "document_keys": {doc_id: key for doc_id, key in result.document_keys.items() if doc_id in kept},
            **{name: [] for name in ("candidate_ids", "anchors", "probes", "screened", "unjudged")},
            "ranks": {},
        }
    )
