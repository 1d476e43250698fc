"""Each step of the loop, asked of a chat model."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import cache, lru_cache, partial
from typing import Any

from recap_audit.engines.llm import lean, requests
from recap_audit.engines.llm.batches import (
    Item,
    initial_items,
    judge_batch,
    plan_batches,
)
from recap_audit.engines.llm.client import ModelClient
from recap_audit.engines.llm.errors import Fault
from recap_audit.engines.llm.gateway import Gateway, RunResources
from recap_audit.engines.llm.requests import Request
from recap_audit.engines.llm.screening import screen
from recap_audit.engines.llm.verdicts import read_verdicts
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.engines.protocol import StepContext
from recap_audit.errors import SetupError
from recap_audit.prompts.catalog import prompt_hashes
from recap_audit.prompts.lean import FACT_REPLIES, AnswerFacts, LabelGroups, MissedFacts, Searches, ServedFacts
from recap_audit.state.audit_state import LACKING
from recap_audit.state.probing import contains, normalize
from recap_audit.state.records import NOVEL, Anchor, Candidate, Cluster, Outcome, Passage, Probe, Topic, Verdict
from recap_audit.state.settings import LEAN, STEPS, Limits, Settings, Step
from recap_audit.threads import ThreadPool

NO_DOCUMENTS = "The context is insufficient: no document was retrieved."


class LlmEngine:
    lean: Mapping[str, Any] = LEAN
    converges_without_probes = False

    def __init__(
        self,
        llm: Any,
        step_llms: Mapping[Step, Any] | None = None,
        limits: Limits | None = None,
        resources: RunResources | None = None,
    ) -> None:
        limits = limits or Limits()
        self.clients = _clients(llm, step_llms or {}, limits)
        self.name = "llm: " + ", ".join(dict.fromkeys(self.clients[step].name for step in ("judge", *STEPS)))
        self.pricing_by_step = {step: client.pricing for step, client in self.clients.items()}
        self._gateway = Gateway(self.clients, limits, resources or RunResources())
        self._local = LocalEngine()
        # More threads than slots, so that the next request is ready when a slot comes free.
        self._pool = ThreadPool(limits.concurrency + max(2, limits.concurrency // 4))
        order = itertools.count()
        self._rank = lru_cache(maxsize=8192)(lambda query_id: next(order))

    def fingerprint(self, settings: Settings) -> dict[str, Any]:
        models = {step: client.fingerprint for step, client in self.clients.items()}
        found: dict[str, Any] = {"kind": "llm", "models": models, "prompts": prompt_hashes(settings)}
        if not settings.track_facts and (settings.screen_keep < 1 or settings.screen_tokens or settings.grow_ledger):
            found["scorer"] = self._local.fingerprint(settings)
        if settings.encoder:
            from recap_audit.text.encoders import load_encoder

            found["encoder"] = load_encoder(settings.encoder).identity
        return found

    def rewrite(self, ctx: StepContext) -> str:
        return str(self._gateway.ask(ctx, requests.rewrite(ctx)).query)

    def answer(self, ctx: StepContext) -> str:
        items = initial_items(ctx)
        while items:
            try:
                return str(self._gateway.ask(ctx, requests.answer(ctx, [item.passage for item in items])))
            except Fault as fault:
                if fault.kind != "too_long":
                    raise
                items = _shortened(items)
                if not items:
                    raise
        return NO_DOCUMENTS

    def extract(self, ctx: StepContext) -> list[str]:
        if ctx.case.answer == NO_DOCUMENTS:
            if ctx.settings.track_facts:
                ctx.memory[LACKING] = [ctx.case.query]
            return []
        reply = self._gateway.ask(ctx, requests.extract(ctx))
        if not isinstance(reply, AnswerFacts):
            return list(reply.topics)
        ctx.memory.update(lean.notes_from_answer(reply))
        return reply.facts

    def reconcile(self, ctx: StepContext) -> list[Outcome]:
        """Batches go in turn, each seeing the topics that earlier ones proposed."""

        def send(view: StepContext, batch: Sequence[Item]) -> dict[int, list[Verdict]]:
            reply, verdicts = self._ask_about(view, requests.reconcile, batch)
            if isinstance(reply, ServedFacts):
                ctx.memory.update(lean.notes_from_served(reply, ctx.memory))
            return verdicts

        outcomes: list[Outcome] = []
        proposed: dict[int, Topic] = {}
        for batch in plan_batches(ctx, "reconcile", initial_items(ctx), self.clients["reconcile"].prompt_tokens):
            view = replace(ctx, topics=[*ctx.topics, *proposed.values()])
            for outcome in judge_batch(batch, partial(send, view)):
                outcomes.append(_with_proposed(outcome, proposed) if isinstance(outcome, Verdict) else outcome)
            for outcome in outcomes:
                if isinstance(outcome, Verdict) and outcome.verdict in NOVEL and outcome.label:
                    number = len(ctx.topics) + len(proposed) + 1
                    if number <= ctx.settings.max_topics and all(t.label != outcome.label for t in proposed.values()):
                        proposed[number] = Topic(id=number, label=outcome.label, source="reconcile")
        return outcomes

    def find_anchors(self, ctx: StepContext) -> list[Anchor]:
        if ctx.settings.track_facts and not ctx.settings.prompts.keys() & {"ledger", "extract"}:
            return [
                Anchor(text=text, source="answer", promising=True) for text in ctx.memory.get(lean.ANSWER_ANCHORS, [])
            ]
        reply = self._gateway.ask(ctx, requests.ledger(ctx))
        return [
            *(Anchor(text=text, source="query") for text in reply.query_anchors),
            *(Anchor(text=text, source="answer", promising=True) for text in reply.answer_anchors),
        ]

    def grow_anchors(self, ctx: StepContext, documents: Sequence[Passage], verdicts: Sequence[Verdict]) -> list[Anchor]:
        """From the documents that the model found relevant: those that `lean`'s judge named, else picked locally."""
        relevant = {verdict.doc_id for verdict in verdicts if verdict.verdict != "IRRELEVANT"}
        chosen = [document for document in documents if document.id in relevant]
        if ctx.settings.track_facts:
            return [
                Anchor(text=text, source="document", doc_id=document.id, promising=True)
                for text in ctx.memory.get(lean.DOCUMENT_ANCHORS, [])
                for document in chosen
                if contains(document.full_text, text)
            ]
        if ctx.iteration == 0 and not chosen:  # a cold start has no better lead than D0 itself
            return self._local.grow_anchors(ctx, documents, [])
        return self._local.grow_anchors(ctx, chosen, [v for v in verdicts if v.doc_id in relevant]) if chosen else []

    def generate(self, ctx: StepContext) -> list[Probe]:
        reply = self._gateway.ask(ctx, requests.generate(ctx))
        if not isinstance(reply, Searches):
            return [Probe(**entry.model_dump()) for entry in reply.questions]
        return [
            Probe(question=text, anchor=next((one.text for one in ctx.anchors if contains(text, one.text)), None))
            for text in reply.searches
        ]

    def reformulate(self, ctx: StepContext, probes: Sequence[Probe]) -> list[list[str]]:
        def reword(probe: Probe) -> list[str]:
            return list(self._gateway.ask(ctx, requests.reformulate(ctx, probe)).reformulations)

        return self._pool.map(reword, probes, self._rank(ctx.case.query_id))

    def judge(self, ctx: StepContext, candidates: Sequence[Candidate]) -> list[Outcome]:
        @cache
        def shown(position: int) -> Item:
            one = candidates[position]
            return Item.of(one.passage, _focus(ctx, one), ctx.settings).within(ctx.settings.excerpt_tokens)

        to_judge, sampled, screened = screen(self._local, ctx, candidates, lambda position: shown(position).tokens)
        items = [shown(position) for position in to_judge]
        replies: dict[str, Any] = {}

        def send(batch: Sequence[Item]) -> dict[int, list[Verdict]]:
            replies[" ".join(item.passage.id for item in batch)], verdicts = self._ask_about(ctx, requests.judge, batch)
            return verdicts

        batches = plan_batches(ctx, "judge", items, self.clients["judge"].prompt_tokens)
        judged = self._pool.map(lambda batch: judge_batch(batch, send), batches, self._rank(ctx.case.query_id))
        # Sorted, so that the notes don't depend on which call finished first.
        if facts := [reply for _, reply in sorted(replies.items()) if isinstance(reply, MissedFacts)]:
            ctx.memory.update(lean.notes_from_missed(facts, ctx.memory))
        ids = [candidate.passage.id for candidate in candidates]
        local_scores = cache(lambda: dict(zip(ids, self._local.score(ctx, candidates), strict=True)))

        def completed(outcome: Outcome) -> Outcome:
            if not isinstance(outcome, Verdict):
                return outcome
            if (
                outcome.verdict in NOVEL and outcome.confidence is None and not outcome.importance
            ):  # the model rated it in no way
                outcome = outcome.model_copy(update={"confidence": round(local_scores()[outcome.doc_id], 3)})
            return outcome.model_copy(update={"sampled": True}) if outcome.doc_id in sampled else outcome

        return [*map(completed, itertools.chain.from_iterable(judged)), *screened]

    def cluster(self, ctx: StepContext, labels: Sequence[str]) -> list[Cluster]:
        if ctx.memory.get(lean.GROUPED) or (len(labels) == 1 and (ctx.settings.track_facts or not ctx.topics)):
            return []
        reply = self._gateway.ask(ctx, requests.dedup(ctx, labels))
        if isinstance(reply, LabelGroups):
            return lean.read_groups(reply, labels)
        positions = {normalize(label): position for position, label in enumerate(labels)}

        def members(names: Sequence[str]) -> list[int]:
            # Models don't always copy a label exactly.
            matches = (get_close_matches(normalize(name).removeprefix("- "), positions, 1, 0.9) for name in names)
            return [positions[match[0]] for match in matches if match]

        return [
            Cluster(
                label=cluster.canonical_label,
                members=members(cluster.merged_labels) or members([cluster.canonical_label]),
                existing_topic_id=cluster.existing_topic_id if cluster.overlaps_existing else None,
            )
            for cluster in reply.clusters
        ]

    def finds_no_evidence(self, ctx: StepContext) -> bool | None:
        return None if lean.ANSWERED not in ctx.memory else not ctx.memory[lean.ANSWERED]

    def _ask_about(
        self, ctx: StepContext, build: Callable[[StepContext, Sequence[Passage]], Request], batch: Sequence[Item]
    ) -> tuple[Any, dict[int, list[Verdict]]]:
        """The reply, and the verdicts in it."""
        documents = [item.passage for item in batch]
        request = build(ctx, documents)
        reader = lean.read_facts if request.schema in FACT_REPLIES else read_verdicts
        read = partial(reader, documents=documents, topics=ctx.topics)
        reply = self._gateway.ask(ctx, replace(request, usable=lambda reply: bool(read(reply))))
        return reply, read(reply)


def _clients(llm: Any, step_llms: Mapping[Step, Any], limits: Limits) -> dict[Step, ModelClient]:
    if unknown := set(step_llms) - set(STEPS):
        raise SetupError(f"There is no step named {min(unknown)!r}. The steps are: {', '.join(STEPS)}.")
    models = {step: step_llms.get(step, llm) for step in STEPS}
    by_model = {id(model): ModelClient(model, limits) for model in models.values()}
    for client in by_model.values():
        if limits.max_cost is not None and not client.pricing.known:
            raise SetupError(
                f"The price of {client.name} is unknown, so --max-cost can't be kept. "
                "Give it with --price INPUT,OUTPUT in dollars for a million tokens, or drop the cap."
            )
    return {step: by_model[id(model)] for step, model in models.items()}


def _shortened(items: Sequence[Item]) -> list[Item]:
    """Halve the longer documents; once all are short, drop the lower-ranked half."""
    longest = max(item.tokens for item in items)
    shorter = [(item.halved() if item.tokens > longest // 2 else None) or item for item in items]
    return shorter if shorter != list(items) else list(items[: len(items) // 2])


def _focus(ctx: StepContext, candidate: Candidate) -> str:
    return " ".join([ctx.case.query, *(ctx.probes[position].question for position in candidate.probes[:2])])


def _with_proposed(verdict: Verdict, proposed: Mapping[int, Topic]) -> Verdict:
    """A proposed topic has no real number yet, so a document that covers one repeats its label instead."""
    label = next((proposed[number].label for number in verdict.covers if number in proposed), None)
    update: dict[str, Any] = {
        "covers": [number for number in verdict.covers if number not in proposed],
        "parent_id": None if verdict.parent_id in proposed else verdict.parent_id,
    }
    if label and verdict.verdict == "REDUNDANT":
        update.update(verdict="NEW_TOPIC", label=label)
    return verdict.model_copy(update=update)
