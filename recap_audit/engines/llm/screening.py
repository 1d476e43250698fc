"""Keeping unlikely candidates from the paid judge, but for a sample that measures what this loses."""

import hashlib
import math
from collections.abc import Sequence
from typing import NamedTuple

from recap_audit.engines.local.engine import LocalEngine
from recap_audit.engines.protocol import StepContext
from recap_audit.state.probing import FIRST_RESULTS
from recap_audit.state.records import Candidate, Screened

MIN_KEPT = 8  # a few candidates fit in one call, so screening them would save next to nothing


class Screening(NamedTuple):
    to_judge: list[Candidate]
    sampled: set[str]
    screened: list[Screened]


def screen(scorer: LocalEngine, ctx: StepContext, candidates: Sequence[Candidate]) -> Screening:
    keep = max(MIN_KEPT, math.ceil(ctx.settings.screen_keep * len(candidates)))
    if keep >= len(candidates):
        return Screening(list(candidates), set(), [])
    scores = scorer.score(ctx, candidates)
    # The scorer knows the query's words, not why the model wrote a probe, so a probe's first results are always read.
    first = [ctx.settings.track_facts and min(one.ranks, default=1) <= FIRST_RESULTS for one in candidates]
    order = sorted(range(len(candidates)), key=lambda position: (not first[position], -scores[position]))
    best = set(order[: max(keep, sum(first))])
    result = Screening([], set(), [])
    for position, candidate in enumerate(candidates):
        doc_id = candidate.passage.id
        if position in best:
            result.to_judge.append(candidate)
        elif _draw(ctx, doc_id) < ctx.settings.screen_sample:
            result.to_judge.append(candidate)
            result.sampled.add(doc_id)
        else:
            result.screened.append(Screened(doc_id=doc_id, score=round(scores[position], 4)))
    return result


def _draw(ctx: StepContext, doc_id: str) -> float:
    """Uniform in [0, 1), and the same whenever this query meets this document."""
    digest = hashlib.sha256(f"{ctx.settings.seed}\0{ctx.case.query}\0{doc_id}".encode()).digest()
    return int.from_bytes(digest[:6]) / 2**48
