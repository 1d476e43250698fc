"""The engine that needs no LLM, key or download."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from recap_audit.engines.local import probes as probing
from recap_audit.engines.local.claims import Claim, claim, repeats
from recap_audit.engines.local.scoring import MAX_ENCODED, Scores, match
from recap_audit.engines.local.verdicts import candidate_verdicts, likely_evidence, served_verdicts
from recap_audit.engines.local.weights import WITH_ENCODER, Weights, default_weights
from recap_audit.engines.local.wording import answer_labels, key_sentence
from recap_audit.engines.protocol import StepContext
from recap_audit.errors import SetupError
from recap_audit.state.records import Anchor, Candidate, Cluster, Outcome, Passage, Probe, Verdict
from recap_audit.state.settings import Settings
from recap_audit.text.conversation import with_earlier_terms
from recap_audit.text.encoders import Encoder, load_encoder
from recap_audit.text.refusals import is_refusal
from recap_audit.text.sentences import sentences

REFUSAL = "The documents do not contain enough information to answer."
RULES_VERSION = 3  # raise it when a change of code changes results, so that old runs are not compared with new
LEAN: dict[str, Any] = {
    "probes": 20,
    "depth": 10,
    "query_depth": 90,
    "max_candidates": 250,
    "grow_ledger": True,
    "check_anchors": True,
    "try_all_anchors": True,
    "bridge_evidence": True,
    # For a model that later judges this run's documents again.
    "batch_tokens": 6000,
    "screen_keep": 0.35,
    "excerpt_tokens": 400,
}
_ANSWER_SENTENCES = 3
_TIED_CHANCE = 0.6  # for a document that another engine tied to a topic
_MAX_ENCODED_LATER = 6  # later rounds seldom find much
_FOCUS_ANCHORS = 8


class LocalEngine:
    """Audits with a small fitted scorer in place of a chat model. The `Engine` protocol explains each step.

    A query's memory holds the `chances` of its likeliest documents, how full of `names` the served ones are, what each
    source of anchors has `left_open`, and whether there is `no_evidence`. Every step also works without it.

    A candidate whose key sentence is already known is REDUNDANT, and a gap on the subject of a known document is a
    SUB_TOPIC. Without a logged answer, the answer is the key sentences of up to three served documents.

    The settings act as follows. Without `ledger` no bridge is followed, and without `grow_ledger` bridges come only
    from the answer. `evidence_counts` asks about thin topics first, and `roles` doubles each role's best probe.
    `failure_memory` discounts a document's other bridges when one fails. Without `bridge_evidence`, a document reached
    through a bridge must also hold a word of the query that its source lacks.

    Args:
        weights: What the scorer was fitted to. Default: the shipped weights, or the file in RECAP_LOCAL_WEIGHTS.
    """

    name = "local"
    lean: Mapping[str, Any] = LEAN
    converges_without_probes = True

    def __init__(self, weights: Weights | None = None) -> None:
        self._weights = weights or default_weights()

    def fingerprint(self, settings: Settings) -> dict[str, Any]:
        """The weights, the version of the rules, and the content of the encoder in `settings`, if it has one."""
        encoder = {"encoder": loaded.identity} if (loaded := self._encoder(settings)) else {}
        return {"engine": self.name, "weights": self._weights.digest, "rules": RULES_VERSION, **encoder}

    def rewrite(self, ctx: StepContext) -> str:
        return with_earlier_terms(ctx.case.query, ctx.case.history)

    def answer(self, ctx: StepContext) -> str:
        """The key sentences of the served documents that are most likely evidence."""
        if not ctx.case.initial:
            return REFUSAL
        scores = self._score_set(ctx.case.query, ctx.case.initial, ctx.settings)
        parts = (key_sentence(scores.matches, row) for row in likely_evidence(scores)[:_ANSWER_SENTENCES])
        return "\n\n".join(dict.fromkeys(part for part in parts if part)) or REFUSAL

    def extract(self, ctx: StepContext) -> list[str]:
        """A label for each statement of the answer."""
        return answer_labels(ctx.case.answer)

    def reconcile(self, ctx: StepContext) -> Sequence[Outcome]:
        """Ties the served documents that are likely evidence to topics."""
        if not ctx.case.initial:
            return []
        scores = self._score_set(ctx.case.query, ctx.case.initial, ctx.settings)
        ctx.memory["names"] = round(scores.matches.names, 4)
        _remember_likeliest(ctx, scores)
        return served_verdicts(ctx, scores)

    def find_anchors(self, ctx: StepContext) -> list[Anchor]:
        """The query's names and key phrases, and the answer's bridges."""
        text = " ".join(part for part in sentences(ctx.case.answer) if not is_refusal(part))
        # A growing ledger reads the same names in their documents, where it can judge them better.
        bridges = [] if ctx.settings.grow_ledger else self._anchors(ctx, [Passage(text=text)], [_TIED_CHANCE])
        from_answer = [anchor.model_copy(update={"source": "answer", "doc_id": None}) for anchor in bridges]
        return [*probing.query_anchors(ctx.case.query), *from_answer]

    def grow_anchors(self, ctx: StepContext, documents: Sequence[Passage], verdicts: Sequence[Verdict]) -> list[Anchor]:
        """The bridges of the likeliest `documents`. If another engine judged them, its `verdicts` say which."""
        tied = {verdict.doc_id: _TIED_CHANCE for verdict in verdicts if verdict.verdict != "IRRELEVANT"}
        known = ctx.memory.get("chances") or tied
        chances = [known.get(one.id, 0.0) for one in documents] if known else self.relevance(ctx.case.query, documents)
        best = sorted(range(len(documents)), key=lambda row: -chances[row])[: probing.MAX_SOURCES]
        best = [row for row in best if chances[row]]
        return self._anchors(ctx, [documents[row] for row in best], [chances[row] for row in best]) if best else []

    def generate(self, ctx: StepContext) -> list[Probe]:
        """The probes most likely to bring new evidence."""
        return probing.plan_probes(ctx)

    def reformulate(self, ctx: StepContext, probes: Sequence[Probe]) -> list[list[str]]:
        """Other wordings of each of `probes`."""
        return [probing.rewordings(ctx, probe) for probe in probes]

    def relevance(self, query: str, passages: Sequence[Passage], settings: Settings | None = None) -> list[float]:
        """The chance that each of `passages` is evidence for `query`, whatever their order and whoever served them.

        `settings` may name an encoder.
        """
        if not passages:
            return []
        order = sorted(
            range(len(passages)), key=lambda row: passages[row].key
        )  # so that not even ties follow the order
        scores = self._score_set(query, [passages[row] for row in order], settings or Settings())
        return scores.evidence[np.argsort(order)].tolist()

    def score(self, ctx: StepContext, candidates: Sequence[Candidate]) -> list[float]:
        """The chance that each of `candidates` is evidence. It reads no probe or rank, so any engine may use it."""
        return self._score_round(ctx, candidates).evidence[-len(candidates) :].tolist() if candidates else []

    def judge(self, ctx: StepContext, candidates: Sequence[Candidate]) -> Sequence[Outcome]:
        """A verdict for each of `candidates`. A gap's confidence is the chance that it is real."""
        if not candidates:
            return []
        scores = self._score_round(ctx, candidates)
        _remember_likeliest(ctx, scores)
        if "no_evidence" not in ctx.memory:  # the first round sees the most
            ctx.memory["no_evidence"] = scores.is_unanswered
        return candidate_verdicts(ctx, scores)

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
        """Whether neither the served documents nor the first round's candidates are likely to answer the query."""
        if "no_evidence" in ctx.memory:
            return bool(ctx.memory["no_evidence"])
        return not (ctx.case.initial or ctx.evidence) or self._score_round(ctx, []).is_unanswered

    def _score_set(self, query: str, passages: Sequence[Passage], settings: Settings) -> Scores:
        return Scores(passages, match(query, passages), self._weights, encoder=self._encoder(settings))

    def _score_round(self, ctx: StepContext, candidates: Sequence[Candidate]) -> Scores:
        known = [*ctx.case.initial, *ctx.evidence]
        passages = [*known, *(candidate.passage for candidate in candidates)]
        bridges = sorted((anchor for anchor in ctx.anchors if anchor.promising), key=lambda anchor: -anchor.score)
        matches = match(ctx.case.query, passages, " ".join(anchor.text for anchor in bridges[:_FOCUS_ANCHORS]))
        max_encoded = MAX_ENCODED if ctx.iteration <= 1 else _MAX_ENCODED_LATER
        ranks = [probing.best_rank(ctx.probes, candidate) for candidate in candidates]
        return Scores(passages, matches, self._weights, len(known), self._encoder(ctx.settings), max_encoded, ranks)

    def _anchors(self, ctx: StepContext, passages: Sequence[Passage], chances: Sequence[float]) -> list[Anchor]:
        scores = Scores(passages, match(ctx.case.query, passages), self._weights)
        return probing.document_anchors(ctx, scores, chances, ctx.memory.get("names", scores.matches.names))

    def _encoder(self, settings: Settings) -> Encoder | None:
        if not settings.uses_encoder:
            return None
        encoder = load_encoder(settings.encoder or "")
        if f"evidence{WITH_ENCODER}" not in self._weights.models:
            raise SetupError("These weights were fitted without an encoder. Fit them with --encoder, or use none.")
        return encoder


def _remember_likeliest(ctx: StepContext, scores: Scores) -> None:
    best = scores.known + np.argsort(-scores.evidence[scores.known :], kind="stable")[: probing.MAX_SOURCES]
    chances = {scores.passages[row].id: round(float(scores.evidence[row]), 4) for row in best.tolist()}
    ctx.memory["chances"] = {**ctx.memory.get("chances", {}), **chances}
