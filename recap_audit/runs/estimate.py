"""What a run would cost, from the user's own documents and the real prompts. No model is called."""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import mean

from recap_audit.engines.llm import requests
from recap_audit.engines.llm.batches import Item, in_batches
from recap_audit.engines.llm.engine import RECONCILE_TOKENS
from recap_audit.engines.llm.requests import Request
from recap_audit.engines.llm.screening import MIN_KEPT
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.engines.protocol import StepContext
from recap_audit.errors import SetupError, StepFailed
from recap_audit.graph.components import AuditComponents
from recap_audit.retrievers.documents import to_passage
from recap_audit.state.records import Case, Passage, Probe, Query, Record, Topic
from recap_audit.state.settings import Profile, Settings, Step
from recap_audit.state.usage import Spend, Usage
from recap_audit.text.tokens import estimate_tokens

SAMPLE = 12  # queries whose documents are measured
_LABEL = "a topic label of about the length that the prompts ask for"


class Scenario(Record):
    """What can't be known without asking the model."""

    rounds: int  # at most; the settings may allow fewer
    new_share: float  # of what the probes after a round's first bring, how much is new
    topics: int
    reply_scale: float
    token_scale: float  # tokenizers differ


SCENARIOS = {
    "low": Scenario(rounds=1, new_share=0.0, topics=1, reply_scale=0.3, token_scale=0.8),
    "likely": Scenario(rounds=2, new_share=0.5, topics=5, reply_scale=1.0, token_scale=1.0),
    "high": Scenario(rounds=100, new_share=1.0, topics=15, reply_scale=2.0, token_scale=1.25),
}


class Estimate(Record):
    """For the whole run. `cost_usd` is None where a price is unknown."""

    profile: Profile
    low: Usage
    likely: Usage
    high: Usage


class Estimates(Record):
    engine: str
    queries: int
    calls_model: bool
    others_may_spend: bool
    profiles: list[Estimate]  # the run's own first


def estimate_both(components: AuditComponents, queries: Sequence[Query]) -> Estimates:
    own = components.settings
    other = own.changed(profile="lean" if own.profile == "paper" else "paper")
    return Estimates(
        engine=components.engine.name,
        queries=len(queries),
        calls_model=components.calls_model,
        others_may_spend=components.others_may_spend,
        profiles=[_estimate(components, queries, settings) for settings in (own, other)],
    )


def _estimate(components: AuditComponents, queries: Sequence[Query], settings: Settings) -> Estimate:
    sample = random.Random(0).sample(list(queries), min(SAMPLE, len(queries))) if components.calls_model else []
    measured = [_measure(components, query, settings) for query in sample]
    usages = {}
    for name, scenario in SCENARIOS.items():
        calls = [call for query, ctx, pool in measured for call in _calls(query, ctx, pool, scenario, components)]
        scale = len(queries) / max(1, len(sample))
        usages[name] = Usage.of(_total(step, calls, scenario, scale, components) for step in components.pricing_by_step)
    return Estimate(profile=settings.profile or "paper", **usages)


def _measure(components: AuditComponents, query: Query, settings: Settings) -> tuple[Query, StepContext, list[Passage]]:
    """D0, a stand-in answer, and documents such as probes would bring."""
    try:
        initial = query.documents
        if initial is None:
            initial = components.retriever.search(query.query, settings.k, context=query.context)
        pool = components.retriever.search(query.query, settings.depth + len(initial), context=query.context)
    except StepFailed as failure:
        raise SetupError(f"The retriever failed on query {query.id}: {failure.reason}") from None
    case = Case(query_id=query.id, query=query.query, initial=[to_passage(document) for document in initial])
    answer = query.answer if query.answer is not None else LocalEngine().answer(StepContext(case, settings))
    return query, StepContext(case.model_copy(update={"answer": answer}), settings), pool


def _calls(
    query: Query, ctx: StepContext, pool: list[Passage], scenario: Scenario, components: AuditComponents
) -> Iterator[tuple[Request, float]]:
    """Each request of one query's audit, with the tokens of a typical reply."""
    settings, question = ctx.settings, ctx.case.query
    topics = [Topic(id=number + 1, label=_LABEL, source="answer") for number in range(scenario.topics)]
    ctx = replace(ctx, topics=topics[: settings.max_topics])
    initial = [Item(passage, question).within(2 * settings.excerpt_tokens) for passage in ctx.case.initial]
    if query.answer is None and components.reader is None and initial:
        yield requests.answer(ctx, [item.passage for item in initial]), 100
    yield requests.extract(ctx), 50
    for batch in in_batches(initial, RECONCILE_TOKENS):
        yield requests.reconcile(ctx, [item.passage for item in batch]), 45 * len(batch)
    if settings.ledger:
        yield requests.ledger(ctx), 40
    documents = [Item(passage, question).within(settings.excerpt_tokens) for passage in pool]
    remaining = settings.max_candidates or math.inf
    for _ in range(min(scenario.rounds, settings.max_iter)):
        yield requests.generate(ctx), 45 * settings.probes
        for _ in range(settings.probes if settings.reformulations else 0):
            yield requests.reformulate(ctx, Probe(question=question)), 25 * settings.reformulations
        count = int(min(remaining, _candidates(settings, len(pool), len(initial), scenario)))
        remaining -= count
        judged = _after_screening(count, settings)
        for batch in in_batches([documents[index % len(documents)] for index in range(judged)], settings.batch_tokens):
            each = 45 if settings.batch_tokens else 65
            yield requests.judge(ctx, [item.passage for item in batch]), each * len(batch)
        if scenario.new_share:
            yield requests.dedup(ctx, [_LABEL] * scenario.topics), 45 * scenario.topics


def _candidates(settings: Settings, found: int, initial: int, scenario: Scenario) -> float:
    depth = min(settings.depth, found)
    searches = settings.probes * (1 + settings.reformulations)
    first = depth if scenario.new_share == 1 else max(0, depth - initial)
    return first * (1 if scenario.new_share else 0.5) + (searches - 1) * depth * scenario.new_share


def _after_screening(count: int, settings: Settings) -> int:
    kept = min(count, max(MIN_KEPT, math.ceil(settings.screen_keep * count)))
    return kept + round((count - kept) * settings.screen_sample)


def _total(
    step: Step, calls: Sequence[tuple[Request, float]], scenario: Scenario, scale: float, components: AuditComponents
) -> tuple[str, Spend]:
    own = [(estimate_tokens(request.text), reply) for request, reply in calls if request.step == step]
    if not own:
        return step, Spend()
    count = round(len(own) * scale)
    inputs = round(mean(tokens for tokens, _ in own) * scenario.token_scale)
    outputs = round(mean(reply for _, reply in own) * scenario.reply_scale)
    each = components.pricing_by_step[step].cost(inputs, 0, outputs)
    cost = None if each is None else each * count
    return step, Spend(calls=count, input_tokens=inputs * count, output_tokens=outputs * count, cost_usd=cost)
