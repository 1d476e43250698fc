"""Keeping unlikely candidates from the paid judge, but for a sample that measures what this loses."""

import hashlib
import math
from collections.abc import Callable, Sequence
from itertools import accumulate, takewhile
from typing import NamedTuple

from recap_audit.engines.local.engine import LocalEngine
from recap_audit.engines.protocol import StepContext
from recap_audit.state.probing import FIRST_RESULTS
from recap_audit.state.records import Candidate, Screened
from recap_audit.state.settings import Settings

MIN_KEPT = 8  # a few candidates fit in one call, so screening them would save next to nothing
_RANK_OFFSET = 2  # of reciprocal-rank fusion; small, since a probe aims at its first few results
_ENCODER_WEIGHT = 2  # its ranking counts as this many probes
_ENCODED_TOKENS = 192


class Screening(NamedTuple):
    to_judge: list[int]  # positions among the candidates
    sampled: set[str]
    screened: list[Screened]


def screen(
    scorer: LocalEngine, ctx: StepContext, candidates: Sequence[Candidate], tokens: Callable[[int], int]
) -> Screening:
    """`tokens` gives the size, as it would be sent, of the candidate at a position."""
    settings, everything = ctx.settings, range(len(candidates))
    if kept_count(everything, tokens, settings) == len(candidates):
        return Screening(list(everything), set(), [])
    if settings.track_facts:
        scores = _fused_ranks(ctx, candidates)
        first = [min(_ranks(ctx, one), default=1) <= FIRST_RESULTS for one in candidates]
    else:
        scores, first = scorer.score(ctx, candidates), [False] * len(candidates)
    order = sorted(everything, key=lambda position: (not first[position], -scores[position]))
    best = set(order[: max(sum(first), kept_count(order, tokens, settings))])
    result = Screening([], set(), [])
    for position, candidate in enumerate(candidates):
        doc_id = candidate.passage.id
        if position in best:
            result.to_judge.append(position)
        elif _draw(ctx, doc_id) < settings.screen_sample:
            result.to_judge.append(position)
            result.sampled.add(doc_id)
        else:
            result.screened.append(Screened(doc_id=doc_id, score=round(scores[position], 4)))
    return result


def kept_count(order: Sequence[int], tokens: Callable[[int], int], settings: Settings) -> int:
    """How many candidates go to the judge, if they are taken in this order."""
    count = math.ceil(settings.screen_keep * len(order))
    if settings.screen_tokens:
        totals = accumulate(map(tokens, order[:count]))
        count = len(list(takewhile(lambda total: total <= settings.screen_tokens, totals)))
    return min(len(order), max(MIN_KEPT, count))


def _fused_ranks(ctx: StepContext, candidates: Sequence[Candidate]) -> list[float]:
    """The model wrote each probe for a reason that the query's words don't show, so its ranking is the best guide."""
    scores = [math.fsum(1 / (_RANK_OFFSET + rank) for rank in _ranks(ctx, one)) for one in candidates]
    if ctx.settings.encoder:
        for rank, position in enumerate(_closest_first(ctx, candidates, ctx.settings.encoder), 1):
            scores[position] += _ENCODER_WEIGHT / (_RANK_OFFSET + rank)
    return scores


def _ranks(ctx: StepContext, candidate: Candidate) -> list[int]:
    """Under each probe that brought it. The query's own ranking counts from the cut."""
    served = len(ctx.case.initial)
    return [
        max(1, rank - served) if ctx.probes[probe].depth else rank
        for probe, rank in zip(candidate.probes, candidate.ranks, strict=False)
    ]


def _closest_first(ctx: StepContext, candidates: Sequence[Candidate], encoder_name: str) -> list[int]:
    """By meaning: to the query, and to the nearest of this round's probes."""
    from recap_audit.text.encoders import load_encoder

    encoder = load_encoder(encoder_name)
    asked = [ctx.case.query, *(probe.question for probe in ctx.probes if probe.iteration == ctx.iteration)]
    cosines = encoder.encode([one.passage.full_text for one in candidates], _ENCODED_TOKENS) @ encoder.encode(asked).T
    closeness = cosines[:, 0] + cosines.max(axis=1)
    return sorted(range(len(candidates)), key=lambda position: -closeness[position])


def _draw(ctx: StepContext, doc_id: str) -> float:
    """Uniform in [0, 1), and the same whenever this query meets this document."""
    digest = hashlib.sha256(f"{ctx.settings.seed}\0{ctx.case.query}\0{doc_id}".encode()).digest()
    return int.from_bytes(digest[:6]) / 2**48
