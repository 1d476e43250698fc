"""The chance that a document is evidence: for D0, and for a round's candidates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from recap_audit.engines.local.evidence_scores import EvidenceScores, weigh
from recap_audit.engines.local.focus import read_for
from recap_audit.engines.local.matching import Matches
from recap_audit.engines.local.network import Features, Floats, Weights
from recap_audit.engines.local.question import parse
from recap_audit.engines.local.rare_names import corrected
from recap_audit.engines.protocol import StepContext
from recap_audit.state.records import Candidate, Passage

TIED_BELIEF = 0.6  # in a document that was tied to a topic without a confidence


@dataclass(frozen=True)
class Scores:
    """A row for each document: D0, earlier evidence, then the candidates."""

    passages: Sequence[Passage]
    weighing: EvidenceScores
    chances: Floats


def match(query: str, passages: Sequence[Passage]) -> Matches:
    question = parse(query)
    return Matches(question, [read_for(question, passage) for passage in passages])


def match_round(ctx: StepContext, candidates: Sequence[Candidate]) -> Matches:
    question = parse(ctx.case.query)
    asked = dict(enumerate(probe.question for probe in ctx.probes))
    known = [read_for(question, passage) for passage in (*ctx.case.initial, *ctx.evidence)]
    new = [read_for(question, one.passage, asked.get(one.probes[0], "") if one.probes else "") for one in candidates]
    return Matches(question, [*known, *new])


def score_served(query: str, passages: Sequence[Passage], weights: Weights) -> Scores:
    weighing = weigh(match(query, passages), len(passages), [], weights)
    return Scores(passages, weighing, weights["served"](weighing.features))


def score_candidates(
    ctx: StepContext, candidates: Sequence[Candidate], served: Sequence[float], weights: Weights
) -> Scores:
    passages = round_passages(ctx, candidates)
    weighing, features = candidate_features(match_round(ctx, candidates), ctx, candidates, served, weights)
    known = known_beliefs(ctx, served)
    chances = corrected(weights["candidate"](features), weighing, len(served), len(known), weights)
    chances[: len(known)] = known
    return Scores(passages, weighing, chances)


def round_passages(ctx: StepContext, candidates: Sequence[Candidate]) -> list[Passage]:
    return [*ctx.case.initial, *ctx.evidence, *(candidate.passage for candidate in candidates)]


def known_beliefs(ctx: StepContext, served: Sequence[float]) -> list[float]:
    surest = {doc_id: topic.confidence for topic in ctx.topics if topic.confidence for doc_id in topic.evidence}
    return [*served, *(surest.get(passage.id, TIED_BELIEF) for passage in ctx.evidence)]


def candidate_features(
    matches: Matches, ctx: StepContext, candidates: Sequence[Candidate], served: Sequence[float], weights: Weights
) -> tuple[EvidenceScores, Features]:
    known = known_beliefs(ctx, served)
    weighing = weigh(matches, len(served), known, weights)
    promise = {anchor.text: min(max(anchor.score, 0), 1) for anchor in ctx.anchors if anchor.source != "query"}
    strength = {index: promise.get(probe.anchor or "", 0.0) ** 0.5 for index, probe in enumerate(ctx.probes)}
    asked = max(1, len({probe for candidate in candidates for probe in candidate.probes}))
    found = np.zeros((len(matches.readings), 3))
    for row, candidate in enumerate(candidates, len(known)):
        hits = list(zip(candidate.probes, candidate.ranks, strict=False)) or [(-1, 5)]
        found[row] = (
            max(1 / rank for _, rank in hits),
            (sum(3 / (rank + 2) for _, rank in hits) / asked) ** 0.5,
            max(strength.get(probe, 0.0) / rank for probe, rank in hits),
        )
    return weighing, {
        **weighing.features,
        "best_rank": found[:, 0],
        "votes": found[:, 1],
        "lead_rank": found[:, 2],
        "later_round": float(ctx.iteration > 1),
    }
