"""The engine that needs no LLM, key or download."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from recap_audit.engines.local import ledger
from recap_audit.engines.local.claims import Claim, claim, repeats
from recap_audit.engines.local.network import Weights, digest, shipped_weights
from recap_audit.engines.local.probing import plan_probes, rewordings
from recap_audit.engines.local.scoring import TIED_BELIEF, Scores, score_candidates, score_served
from recap_audit.engines.local.verdicts import candidate_verdicts, served_verdicts, threshold
from recap_audit.engines.local.wording import answer_labels, key_sentence
from recap_audit.engines.protocol import StepContext
from recap_audit.state.records import Anchor, Candidate, Cluster, Outcome, Passage, Probe, Verdict
from recap_audit.state.settings import Settings
from recap_audit.text.conversation import with_earlier_terms
from recap_audit.text.encoders import load_encoder

REFUSAL = "The documents do not contain enough information to answer."
RULES_VERSION = 1  # raise it when a change of code changes results, so that old runs are not compared with new
_ANSWER_SENTENCES = 3
LEAN: dict[str, Any] = {
    "probes": 10,
    "depth": 10,
    "max_candidates": 190,
    "grow_ledger": True,
    "check_anchors": True,
    "try_all_anchors": True,
    "bridge_evidence": True,
    "batch_tokens": 6000,
    "screen_keep": 0.35,
    "excerpt_tokens": 400,
}


class LocalEngine:
    """A query's memory holds the beliefs in D0 (`served`) and in the last round's best (`latest`), and `trails`."""

    name = "local"
    lean: Mapping[str, Any] = LEAN
    converges_without_probes = True

    def __init__(self, weights: Weights | None = None) -> None:
        self._weights = weights or shipped_weights()

    def fingerprint(self, settings: Settings) -> dict[str, Any]:
        encoder = {"encoder": load_encoder(settings.encoder).identity} if settings.encoder else {}
        return {"engine": self.name, "weights": digest(self._weights), "rules": RULES_VERSION, **encoder}

    def rewrite(self, ctx: StepContext) -> str:
        return with_earlier_terms(ctx.case.query, ctx.case.history)

    def answer(self, ctx: StepContext) -> str:
        """The key sentence of each document that is likely evidence."""
        if not ctx.case.initial:
            return REFUSAL
        scores = score_served(ctx.case.query, ctx.case.initial, self._weights)
        best = np.argsort(-scores.chances, kind="stable")[:_ANSWER_SENTENCES].tolist()
        parts = (
            key_sentence(scores.weighing.matches, row) for row in best if scores.chances[row] >= threshold(ctx, scores)
        )
        return "\n".join(dict.fromkeys(part for part in parts if part)) or REFUSAL

    def extract(self, ctx: StepContext) -> list[str]:
        return answer_labels(ctx.case.answer, ctx.case.query)

    def reconcile(self, ctx: StepContext) -> Sequence[Outcome]:
        if not ctx.case.initial:
            return []
        scores = score_served(ctx.case.query, ctx.case.initial, self._weights)
        ctx.memory["served"] = _beliefs(scores.passages, scores.chances.tolist())
        return served_verdicts(ctx, scores)

    def find_anchors(self, ctx: StepContext) -> list[Anchor]:
        return [*ledger.query_anchors(ctx.case.query), *ledger.answer_anchors(ctx, self._weights)]

    def grow_anchors(self, ctx: StepContext, documents: Sequence[Passage], verdicts: Sequence[Verdict]) -> list[Anchor]:
        served = dict(zip((passage.id for passage in ctx.case.initial), self._served_beliefs(ctx), strict=True))
        tied = {verdict.doc_id: TIED_BELIEF for verdict in verdicts if verdict.verdict != "IRRELEVANT"}
        beliefs = {**tied, **served, **ctx.memory.get("latest", {})}
        unknown = 0.0 if verdicts else TIED_BELIEF
        believed = [(passage, beliefs.get(passage.id, unknown)) for passage in documents]
        settled = [passage for passage in ctx.case.initial if served[passage.id] >= 0.5]
        return ledger.document_anchors(ctx, believed, [*settled, *ctx.evidence], self._weights)

    def generate(self, ctx: StepContext) -> list[Probe]:
        return plan_probes(ctx)

    def reformulate(self, ctx: StepContext, probes: Sequence[Probe]) -> list[list[str]]:
        return [rewordings(ctx, probe) for probe in probes]

    def score(self, ctx: StepContext, candidates: Sequence[Candidate]) -> list[float]:
        """The chance that each candidate is useful evidence. Probes and topics may come from any engine."""
        return self._score(ctx, candidates).chances[-len(candidates) :].tolist() if candidates else []

    def relevance(self, query: str, passages: Sequence[Passage], settings: Settings) -> list[float]:
        """The chance that each of `passages` is evidence for `query`, whatever their order and whoever served them."""
        return score_served(query, passages, self._weights).chances.tolist() if passages else []

    def judge(self, ctx: StepContext, candidates: Sequence[Candidate]) -> Sequence[Outcome]:
        if not candidates:
            return []
        scores = self._score(ctx, candidates)
        first = len(scores.passages) - len(candidates)
        best = (first + np.argsort(-scores.chances[first:], kind="stable")[: ledger.MAX_SOURCES]).tolist()
        ctx.memory["latest"] = _beliefs([scores.passages[row] for row in best], scores.chances[best].tolist())
        return candidate_verdicts(ctx, scores, self._weights)

    def cluster(self, ctx: StepContext, labels: Sequence[str]) -> list[Cluster]:
        """Labels mean the same if one says nothing that the other doesn't."""
        known = [(claim(topic.label), topic.id) for topic in ctx.topics]
        groups: list[tuple[Claim, list[int]]] = []
        for position, new in enumerate(map(claim, labels)):
            if members := next((members for first, members in groups if repeats(new, first)), None):
                members.append(position)
            else:
                groups.append((new, [position]))
        return [
            Cluster(
                label=labels[members[0]],
                members=members,
                existing_topic_id=next((topic_id for old, topic_id in known if repeats(first, old)), None),
            )
            for first, members in groups
        ]

    def finds_no_evidence(self, ctx: StepContext) -> bool | None:
        return None

    def _score(self, ctx: StepContext, candidates: Sequence[Candidate]) -> Scores:
        return score_candidates(ctx, candidates, self._served_beliefs(ctx), self._weights)

    def _served_beliefs(self, ctx: StepContext) -> list[float]:
        initial = ctx.case.initial
        if "served" in ctx.memory or not initial:
            return [ctx.memory["served"].get(passage.id, 0.0) for passage in initial]
        # Another engine reconciled D0, and a document that it tied to a topic counts for much.
        tied = {doc_id for topic in ctx.topics for doc_id in topic.evidence}
        chances = score_served(ctx.case.query, initial, self._weights).chances.tolist()
        return [max(chance, TIED_BELIEF * (p.id in tied)) for p, chance in zip(initial, chances, strict=True)]


def _beliefs(passages: Sequence[Passage], chances: Sequence[float]) -> dict[str, float]:
    return {passage.id: round(chance, 4) for passage, chance in zip(passages, chances, strict=True)}
