"""Each step's request, built from the brief. The engine sends these; a dry run only measures them."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from pydantic import BaseModel

from recap_audit.engines.protocol import StepContext
from recap_audit.prompts.answer import ANSWER
from recap_audit.prompts.catalog import prompt_in_use
from recap_audit.prompts.dedup import DEDUP
from recap_audit.prompts.extract import EXTRACT
from recap_audit.prompts.generate import (
    GENERATE,
    PlainQuestions,
    Questions,
    generator_inputs,
    generator_rules,
    lean_generator_rules,
)
from recap_audit.prompts.judge import JUDGE, JUDGE_BATCH, relevance_rule
from recap_audit.prompts.lean import BRIDGE, LEAN_GENERATE, LEAN_PROMPTS
from recap_audit.prompts.ledger import LEDGER
from recap_audit.prompts.reconcile import RECONCILE
from recap_audit.prompts.reformulate import REFORMULATE
from recap_audit.prompts.replies import strict_schema
from recap_audit.prompts.rewrite import REWRITE
from recap_audit.prompts.template import (
    Messages,
    Prompt,
    fence,
    fence_documents,
    fence_lines,
    fence_numbered,
    fence_topics,
)
from recap_audit.state.audit_state import LACKING
from recap_audit.state.probing import untried_anchors
from recap_audit.state.records import Passage, Probe
from recap_audit.state.settings import Step
from recap_audit.text.excerpts import shorten
from recap_audit.text.sameness import content_hash

_TURNS_SHOWN, _TURN_CHARS = 8, 600


@dataclass(frozen=True)
class Request:
    step: Step
    messages: Messages
    schema: type[BaseModel] | None
    max_tokens: int
    entries: int = 12  # as many as a list in the reply can need
    documents: tuple[str, ...] = ()  # content hashes, so that a filtered one is never sent again
    usable: Callable[[Any], bool] | None = None  # what the schema can't check

    @property
    def text(self) -> str:
        return "\n".join(text for _, text in self.messages) + _schema_text(self.schema)


def rewrite(ctx: StepContext) -> Request:
    turns = (f"{turn.role}: {shorten(turn.text, _TURN_CHARS)}" for turn in ctx.case.history[-_TURNS_SHOWN:])
    request = _request(REWRITE, ctx, 200, history=fence_lines("history", turns))
    return replace(request, usable=lambda reply: bool(reply.query.strip()))


def answer(ctx: StepContext, documents: Sequence[Passage]) -> Request:
    return _request(prompt_in_use(ANSWER, ctx.settings), ctx, 700, documents=fence_documents(documents))


def extract(ctx: StepContext) -> Request:
    prompt = prompt_in_use(EXTRACT, ctx.settings)
    return _request(prompt, ctx, 400 if prompt is EXTRACT else 600)


def ledger(ctx: StepContext) -> Request:
    return _request(LEDGER, ctx, 300)


def reconcile(ctx: StepContext, documents: Sequence[Passage]) -> Request:
    return _about_documents(prompt_in_use(RECONCILE, ctx.settings), ctx, documents)


def judge(ctx: StepContext, documents: Sequence[Passage]) -> Request:
    paper = JUDGE_BATCH if ctx.settings.batch_tokens else JUDGE
    return _about_documents(prompt_in_use(paper, ctx.settings), ctx, documents)


def generate(ctx: StepContext) -> Request:
    settings = ctx.settings
    untried = untried_anchors(ctx.anchors, ctx.probes) if settings.try_all_anchors else []
    inputs = generator_inputs(settings, ctx.topics, ctx.anchors, untried, ctx.failed_probes)
    max_tokens, count = 200 + 100 * settings.probes, str(settings.probes)
    if prompt_in_use(GENERATE, settings) is GENERATE:
        request = _request(GENERATE, ctx, max_tokens, count=count, rules=generator_rules(settings), **inputs)
        schema = request.schema if settings.roles else PlainQuestions
        return replace(request, schema=schema, entries=settings.probes, usable=lambda reply: bool(reply.questions))
    earlier = [
        probe.question + (" (found nothing new)" if probe.failed and settings.failure_memory else "")
        for probe in ctx.probes
        if probe.depth is None
    ]
    inputs["probes"] = "\n\n" + fence_lines("probes", earlier) if earlier else ""
    request = _request(LEAN_GENERATE, ctx, max_tokens, count=count, rules=lean_generator_rules(settings), **inputs)
    return replace(request, schema=Questions if settings.roles else request.schema, entries=settings.probes)


def reformulate(ctx: StepContext, probe: Probe) -> Request:
    count = ctx.settings.reformulations
    return _request(REFORMULATE, ctx, 100 + 80 * count, count=str(count), probe=fence("probe", probe.question))


def dedup(ctx: StepContext, labels: Sequence[str]) -> Request:
    prompt = prompt_in_use(DEDUP, ctx.settings)
    listed = fence_lines("labels", (f"- {x}" for x in labels)) if prompt is DEDUP else fence_numbered("labels", labels)
    return replace(_request(prompt, ctx, 200 + 90 * len(labels), labels=listed), entries=len(labels))


def _about_documents(prompt: Prompt, ctx: StepContext, documents: Sequence[Passage]) -> Request:
    values = {
        "relevance": relevance_rule(ctx.settings),
        "bridge": BRIDGE if ctx.settings.bridge_evidence else "",
        "documents": fence_documents(documents),
    }
    max_tokens = 600 + 30 * len(documents) if prompt in LEAN_PROMPTS else 200 + 110 * len(documents)
    hashes = tuple(content_hash(document.full_text) for document in documents)
    return replace(_request(prompt, ctx, max_tokens, **values), documents=hashes, entries=len(documents))


def _request(prompt: Prompt, ctx: StepContext, max_tokens: int, **values: str) -> Request:
    shared = {
        "query": fence("query", ctx.case.query),
        "answer": fence("answer", ctx.case.answer),
        "topics": fence_topics(ctx.topics),
        "lacking": fence_numbered("lacking", ctx.memory.get(LACKING, [])),
    }
    return Request(prompt.step, prompt.render(ctx.settings, **(shared | values)), prompt.reply, max_tokens)


@cache
def _schema_text(schema: type[BaseModel] | None) -> str:
    return json.dumps(strict_schema(schema)) if schema else ""
