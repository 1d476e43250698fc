"""Each step's request, built from the brief. The engine sends these; a dry run only measures them."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from pydantic import BaseModel

from recap_audit.engines.protocol import StepContext
from recap_audit.prompts.answer import ANSWER
from recap_audit.prompts.dedup import DEDUP
from recap_audit.prompts.extract import EXTRACT
from recap_audit.prompts.generate import GENERATE, PlainQuestions, generator_inputs, generator_rules
from recap_audit.prompts.judge import JUDGE, JUDGE_BATCH, relevance_rule
from recap_audit.prompts.ledger import LEDGER
from recap_audit.prompts.reconcile import RECONCILE
from recap_audit.prompts.reformulate import REFORMULATE
from recap_audit.prompts.replies import strict_schema
from recap_audit.prompts.rewrite import REWRITE
from recap_audit.prompts.template import Messages, Prompt, fence, fence_documents, fence_lines, fence_topics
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
    return _request(ANSWER, ctx, 700, documents=fence_documents(documents))


def extract(ctx: StepContext) -> Request:
    return _request(EXTRACT, ctx, 400)


def ledger(ctx: StepContext) -> Request:
    return _request(LEDGER, ctx, 300)


def reconcile(ctx: StepContext, documents: Sequence[Passage]) -> Request:
    return _about_documents(RECONCILE, ctx, documents)


def judge(ctx: StepContext, documents: Sequence[Passage]) -> Request:
    return _about_documents(JUDGE_BATCH if ctx.settings.batch_tokens else JUDGE, ctx, documents)


def generate(ctx: StepContext) -> Request:
    settings = ctx.settings
    untried = untried_anchors(ctx.anchors, ctx.probes) if settings.try_all_anchors else []
    inputs = generator_inputs(settings, ctx.topics, ctx.anchors, untried, ctx.failed_probes)
    max_output_tokens = 200 + 100 * settings.probes
    request = _request(
        GENERATE, ctx, max_output_tokens, count=str(settings.probes), rules=generator_rules(settings), **inputs
    )
    schema = request.schema if settings.roles else PlainQuestions
    return replace(request, schema=schema, entries=settings.probes, usable=lambda reply: bool(reply.questions))


def reformulate(ctx: StepContext, probe: Probe) -> Request:
    count = ctx.settings.reformulations
    return _request(REFORMULATE, ctx, 100 + 80 * count, count=str(count), probe=fence("probe", probe.question))


def dedup(ctx: StepContext, labels: Sequence[str]) -> Request:
    request = _request(DEDUP, ctx, 200 + 90 * len(labels), labels=fence_lines("labels", (f"- {x}" for x in labels)))
    return replace(request, entries=len(labels))


def _about_documents(prompt: Prompt, ctx: StepContext, documents: Sequence[Passage]) -> Request:
    values = {"relevance": relevance_rule(ctx.settings), "documents": fence_documents(documents)}
    request = _request(prompt, ctx, 200 + 110 * len(documents), **values)
    hashes = tuple(content_hash(document.full_text) for document in documents)
    return replace(request, documents=hashes, entries=len(documents))


def _request(prompt: Prompt, ctx: StepContext, max_tokens: int, **values: str) -> Request:
    shared = {
        "query": fence("query", ctx.case.query),
        "answer": fence("answer", ctx.case.answer),
        "topics": fence_topics(ctx.topics),
    }
    return Request(prompt.step, prompt.render(ctx.settings, **(shared | values)), prompt.reply, max_tokens)


@cache
def _schema_text(schema: type[BaseModel] | None) -> str:
    return json.dumps(strict_schema(schema)) if schema else ""
