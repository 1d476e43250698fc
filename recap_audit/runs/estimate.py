"""What a run would cost, from the user's own documents and the real prompts. No model is called."""

import math
import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

from recap_audit.engines.llm import requests
from recap_audit.engines.llm.batches import Item, initial_items, plan_batches
from recap_audit.engines.llm.pricing import ModelPricing
from recap_audit.engines.llm.requests import Request
from recap_audit.engines.llm.screening import kept_count
from recap_audit.engines.protocol import StepContext
from recap_audit.errors import SetupError, StepFailed
from recap_audit.runs.run import Run
from recap_audit.state.records import Case, Passage, Probe, Query, Record, Topic
from recap_audit.state.settings import LEAN, STEPS, Price, Profile, Settings, Step
from recap_audit.state.usage import Spend, Usage
from recap_audit.text.tokens import estimate_tokens

if TYPE_CHECKING:
    from recap_audit.graph.components import AuditComponents

SAMPLE = 12  # queries whose documents are measured
_LABEL = "a topic label of about the length that the prompts ask for"
_FACT = f"{_LABEL}, with its specifics"
_ANSWER = " ".join([_FACT] * 6)
_GPT_4_1 = Price(input=2, output=8)


class Scenario(Record):
    """What can't be known without asking the model."""

    rounds: int  # at most; the settings may allow fewer
    goes_on: float  # with `track_facts`, the chance that a round leaves something lacking and is followed by another
    asks: float  # with `track_facts`, the share of the allowed probes that the model writes
    new_share: float  # of what the probes after a round's first bring, how much is new
    topics: int
    reply_scale: float
    token_scale: float  # tokenizers differ


SCENARIOS = {
    "low": Scenario(rounds=1, goes_on=0, asks=0.2, new_share=0.0, topics=1, reply_scale=0.3, token_scale=0.8),
    "likely": Scenario(rounds=2, goes_on=0.12, asks=0.55, new_share=0.5, topics=5, reply_scale=1.0, token_scale=1.0),
    "high": Scenario(rounds=100, goes_on=1, asks=1, new_share=1.0, topics=15, reply_scale=2.0, token_scale=1.25),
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


class _Sampled(NamedTuple):
    ctx: StepContext
    pool: list[Passage]  # documents such as probes would bring
    needs_answer: bool


class _Call(NamedTuple):
    request: Request
    reply_tokens: float
    chance: float = 1.0


def estimate_both(components: "AuditComponents", queries: Sequence[Query]) -> Estimates:
    own = components.settings
    other = own.changed(profile="lean" if own.profile == "paper" else "paper").with_lean_values(components.engine.lean)
    return Estimates(
        engine=components.engine.name,
        queries=len(queries),
        calls_model=components.calls_model,
        others_may_spend=components.others_may_spend,
        profiles=[_estimate(components, queries, settings) for settings in (own, other)],
    )


def model_audit_cost(run: Run) -> float:
    """The likely dollars for auditing this run's queries with `lean` at GPT-4.1's prices. It searches nothing."""
    settings, sample = Settings(profile="lean").with_lean_values(LEAN), []
    for result in islice((result for result in run if result.status != "failed"), SAMPLE):
        documents = run.documents(result, [*result.initial_ids, *result.candidate_ids[: LEAN["query_depth"]]])
        initial = [documents[doc_id] for doc_id in result.initial_ids if doc_id in documents]
        case = Case(query_id=result.query_id, query=result.searched, answer=_ANSWER, initial=initial)
        sample.append(_Sampled(StepContext(case, settings), [*documents.values()], result.initial_from != "log"))
    pricing = dict.fromkeys(STEPS, ModelPricing("gpt-4.1", None, {"*": _GPT_4_1}))
    return _usage(sample, SCENARIOS["likely"], max(len(run), run.manifest.summary.queries), pricing).cost_usd or 0.0


def _estimate(components: "AuditComponents", queries: Sequence[Query], settings: Settings) -> Estimate:
    chosen = random.Random(0).sample(list(queries), min(SAMPLE, len(queries))) if components.calls_model else []
    sample = [_measure(components, query, settings) for query in chosen]
    usages = {name: _usage(sample, one, len(queries), components.pricing_by_step) for name, one in SCENARIOS.items()}
    return Estimate(profile=settings.profile or "paper", **usages)


def _measure(components: "AuditComponents", query: Query, settings: Settings) -> _Sampled:
    text = query.search_query or query.query
    try:
        initial = query.documents
        if initial is None:
            initial = components.retriever.served(text, settings.k, context=query.context)
        depth = max(settings.depth, settings.query_depth) + len(initial)
        pool = components.retriever.search(text, depth, context=query.context)
    except StepFailed as failure:
        raise SetupError(f"The retriever failed on query {query.id}: {failure.reason}") from None
    answer = _ANSWER if query.answer is None else query.answer
    history = [] if query.search_query else query.history
    case = Case(query_id=query.id, query=text, history=history, answer=answer, initial=initial)
    return _Sampled(StepContext(case, settings), pool, query.answer is None and components.reader is None)


def _usage(sample: Sequence[_Sampled], scenario: Scenario, queries: int, pricing: Mapping[Step, ModelPricing]) -> Usage:
    calls = [call for one in sample for call in _calls(one, scenario)]
    steps = []
    for step, price in pricing.items():
        own = [call for call in calls if call.request.step == step]
        count = sum(call.chance for call in own)
        if not count:
            steps.append((step, Spend()))
            continue
        inputs = sum(call.chance * estimate_tokens(call.request.text) for call in own) * scenario.token_scale / count
        outputs = sum(call.chance * call.reply_tokens for call in own) * scenario.reply_scale / count
        each, total = price.cost(round(inputs), 0, round(outputs)), count * queries / len(sample)
        tokens = {"input_tokens": round(inputs * total), "output_tokens": round(outputs * total)}
        steps.append((step, Spend(calls=round(total), cost_usd=None if each is None else each * total, **tokens)))
    return Usage.of(steps)


def _calls(sampled: _Sampled, scenario: Scenario) -> Iterator[_Call]:
    """Each request of one query's audit, with the tokens of a typical reply."""
    settings = sampled.ctx.settings
    facts = settings.track_facts
    label, count = (_FACT, 2 * scenario.topics) if facts else (_LABEL, scenario.topics)
    topics = [Topic(id=number + 1, label=label, source="answer") for number in range(min(count, settings.max_topics))]
    ctx = replace(sampled.ctx, topics=topics)
    initial = initial_items(ctx)
    if ctx.case.history:
        yield _Call(requests.rewrite(ctx), 25)
    if sampled.needs_answer and initial:
        yield _Call(requests.answer(ctx, [item.passage for item in initial]), 100)
    yield _Call(requests.extract(ctx), 120 if facts else 50)
    for batch in plan_batches(ctx, "reconcile", initial):
        yield _Call(requests.reconcile(ctx, [item.passage for item in batch]), (14 if facts else 45) * len(batch))
    if settings.ledger and not facts:
        yield _Call(requests.ledger(ctx), 40)
    yield from _rounds(ctx, sampled.pool, scenario)


def _rounds(ctx: StepContext, pool: list[Passage], scenario: Scenario) -> Iterator[_Call]:
    settings, question = ctx.settings, ctx.case.query
    facts = settings.track_facts
    documents = [Item.of(passage, question, settings).within(settings.excerpt_tokens) for passage in pool]
    remaining = settings.max_candidates or math.inf
    for number in range(min(scenario.rounds, settings.max_iter)):
        chance = scenario.goes_on**number if facts else 1.0
        yield _Call(requests.generate(ctx), (8 if facts else 45) * settings.probes, chance)
        for _ in range(settings.probes if settings.reformulations else 0):
            yield _Call(requests.reformulate(ctx, Probe(question=question)), 25 * settings.reformulations, chance)
        below_cut = 0 if number else min(settings.query_depth, max(0, len(pool) - len(ctx.case.initial)))
        count = int(min(remaining, below_cut + _from_probes(settings, len(pool), len(ctx.case.initial), scenario)))
        remaining -= count
        order = [index % len(documents) for index in range(count)]
        kept = kept_count(order, lambda index: documents[index].tokens, settings)
        judged = [documents[index] for index in order[: kept + round((count - kept) * settings.screen_sample)]]
        batches = plan_batches(ctx, "judge", judged)
        for batch in batches:
            each = 4 if facts else 45 if settings.batch_tokens else 65
            yield _Call(requests.judge(ctx, [item.passage for item in batch]), each * len(batch), chance)
        if scenario.new_share and len(batches) > facts:
            yield _Call(requests.dedup(ctx, [_LABEL] * scenario.topics), (5 if facts else 45) * scenario.topics, chance)


def _from_probes(settings: Settings, found: int, initial: int, scenario: Scenario) -> float:
    depth = min(settings.depth, found)
    probes = max(1, settings.probes * scenario.asks) if settings.track_facts else settings.probes
    searches = probes * (1 + settings.reformulations)
    first = depth if scenario.new_share == 1 else max(0, depth - initial)
    return first * (1 if scenario.new_share else 0.5) + (searches - 1) * depth * scenario.new_share
