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
    """The same words in another conversation, or under another filter or tenant, are another question."""
    # Only the user's turns: the assistant's may have been written anew, by the retriever under test.
    earlier = [normalize(turn.text) for turn in result.history if turn.role == "user"]
    return json.dumps([normalize(result.query), earlier, result.context or {}], sort_keys=True, default=str)


def search_of(result: AuditResult) -> str:
    """Queries with the same value repeat one question, and count once."""
    return question(result) + normalize(result.searched)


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
    """Having no served document often fails the audit, yet the coverage is known: none."""
    return result.status != "failed" or served_nothing(result)


def same_documents(base: RunEvidence, new: RunEvidence) -> bool:
    """Whether both runs were served the same documents, by id or by text: a log may give only one of the two."""
    return len(base.initial) == len(new.initial) and all(
        one.passage.id == other.passage.id or (one.squashed and one.squashed == other.squashed)
        for one, other in zip(base.initial, new.initial, strict=True)
    )


def slim(result: AuditResult) -> AuditResult:
    """Only what the gate reads, so that two large runs fit in memory."""
    return result.model_copy(
        update={
            "verdicts": [verdict for verdict in result.verdicts if verdict.verdict != "IRRELEVANT"],
            **{name: [] for name in ("candidate_ids", "anchors", "probes", "screened", "unjudged")},
        }
    )
