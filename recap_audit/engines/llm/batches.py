"""Asking for verdicts on many documents, so that one bad document costs only itself."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from recap_audit.engines.llm import requests
from recap_audit.engines.llm.errors import BAD_REPLY, PERMANENT, Fault
from recap_audit.engines.protocol import StepContext
from recap_audit.prompts.lean import FACT_REPLIES
from recap_audit.state.records import Outcome, Passage, Unjudged, Verdict
from recap_audit.state.settings import Settings
from recap_audit.text.excerpts import block_excerpt, excerpt, without_addresses
from recap_audit.text.tokens import estimate_tokens

MAX_BATCH = 25  # documents; models lose count when they write an entry for each of more
MAX_FACT_BATCH = 50  # where the reply only lists their numbers
_RECONCILE_TOKENS, _SMALLEST_BATCH, _SHORTEST_EXCERPT = 8000, 200, 48  # tokens


@dataclass(frozen=True)
class Item:
    """A document as it will be sent."""

    passage: Passage
    focus: str  # what its relevant parts are about
    excerpted: bool = False
    cut: Callable[[str, str, int], str] = excerpt

    @classmethod
    def of(cls, passage: Passage, focus: str, settings: Settings) -> "Item":
        """`lean` leaves out link addresses and spare white space, names the source, and cuts between blocks."""
        if not settings.track_facts:
            return cls(passage, focus)
        source = without_addresses(passage.source)
        title = " | ".join(filter(None, [passage.title, "" if source in passage.title else f"source: {source}"]))
        text = without_addresses(passage.text.removeprefix(passage.title + "\n") if passage.title else passage.text)
        return cls(passage.model_copy(update={"title": title, "text": text}), focus, cut=block_excerpt)

    @property
    def tokens(self) -> int:
        return estimate_tokens(self.passage.full_text)

    def within(self, tokens: int) -> "Item":
        text = self.cut(self.passage.text, self.focus, tokens) if tokens else self.passage.text
        return self if text == self.passage.text else replace(self, passage=self._with(text), excerpted=True)

    def halved(self) -> "Item | None":
        half = estimate_tokens(self.passage.text) // 2
        return self.within(half) if half >= _SHORTEST_EXCERPT else None

    def _with(self, text: str) -> Passage:
        return self.passage.model_copy(update={"text": text})


# Sends one request. The verdicts that came back, by 0-based position; at least one.
SendBatch = Callable[[Sequence[Item]], dict[int, list[Verdict]]]


def initial_items(ctx: StepContext) -> list[Item]:
    # A served document may be longer than a candidate: whatever is cut from it here may come back as a false gap.
    tokens = 2 * ctx.settings.excerpt_tokens
    return [Item.of(passage, ctx.case.query, ctx.settings).within(tokens) for passage in ctx.case.initial]


def plan_batches(
    ctx: StepContext, step: Literal["reconcile", "judge"], items: Sequence[Item], prompt_tokens: int | None = None
) -> list[list[Item]]:
    """The calls that these documents take. `prompt_tokens` is the longest prompt that the model reads, if known."""
    tokens = ctx.settings.batch_tokens if step == "judge" else _RECONCILE_TOKENS
    if not tokens:
        return in_batches(items, 0)
    empty = (requests.judge if step == "judge" else requests.reconcile)(ctx, [])
    if prompt_tokens:
        tokens = min(tokens, max(_SMALLEST_BATCH, prompt_tokens - estimate_tokens(empty.text)))
    if not ctx.settings.track_facts:
        return in_batches(items, tokens)
    return in_even_batches(items, tokens, MAX_FACT_BATCH if empty.schema in FACT_REPLIES else MAX_BATCH)


def in_batches(items: Sequence[Item], max_tokens: int, max_items: int = MAX_BATCH) -> list[list[Item]]:
    """In order. With `max_tokens` 0, each document goes alone."""
    batches: list[list[Item]] = []
    size = 0
    for item in items:
        if not batches or not max_tokens or size + item.tokens > max_tokens or len(batches[-1]) == max_items:
            batches.append([])
            size = 0
        batches[-1].append(item)
        size += item.tokens
    return batches


def in_even_batches(items: Sequence[Item], max_tokens: int, max_items: int) -> list[list[Item]]:
    """As few batches as fit, of about one size, so that no call is paid for a leftover document."""
    fullest = in_batches(items, max_tokens, max_items)
    sizes = range(math.ceil(len(items) / len(fullest)), max_items) if fullest else ()
    evener = (in_batches(items, max_tokens, size) for size in sizes)
    return next((batches for batches in evener if len(batches) == len(fullest)), fullest)


def judge_batch(batch: Sequence[Item], ask: SendBatch) -> list[Outcome]:
    """An outcome for each document: ask again for those left out, and split a batch that can't be answered."""
    try:
        verdicts = ask(batch)
    except Fault as fault:
        if len(batch) > 1 and fault.kind in (*PERMANENT, *BAD_REPLY, "rejected"):
            middle = len(batch) // 2
            return judge_batch(batch[:middle], ask) + judge_batch(batch[middle:], ask)
        if fault.kind == "too_long" and (shorter := batch[0].halved()):
            return judge_batch([shorter], ask)
        return [Unjudged(doc_id=item.passage.id, reason=fault.reason, retryable=fault.retryable) for item in batch]
    outcomes: list[Outcome] = [
        verdict.model_copy(update={"excerpted": True}) if batch[position].excerpted else verdict
        for position, own in verdicts.items()
        for verdict in own
    ]
    missing = [item for position, item in enumerate(batch) if position not in verdicts]
    return outcomes + (judge_batch(missing, ask) if missing else [])
