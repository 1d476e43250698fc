"""Asking for verdicts on many documents, so that one bad document costs only itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from recap_audit.engines.llm.errors import BAD_REPLY, PERMANENT, Fault
from recap_audit.state.records import Outcome, Passage, Unjudged, Verdict
from recap_audit.text.excerpts import excerpt
from recap_audit.text.tokens import estimate_tokens

MAX_BATCH = 25  # documents; models lose count in longer lists
_SHORTEST_EXCERPT = 48  # tokens


@dataclass(frozen=True)
class Item:
    """A document as it will be sent."""

    passage: Passage
    focus: str  # what its relevant parts are about
    excerpted: bool = False

    @property
    def tokens(self) -> int:
        return estimate_tokens(self.passage.full_text)

    def within(self, tokens: int) -> "Item":
        text = excerpt(self.passage.text, self.focus, tokens) if tokens else self.passage.text
        return self if text == self.passage.text else replace(self, passage=self._with(text), excerpted=True)

    def halved(self) -> "Item | None":
        half = estimate_tokens(self.passage.text) // 2
        return self.within(half) if half >= _SHORTEST_EXCERPT else None

    def _with(self, text: str) -> Passage:
        return self.passage.model_copy(update={"text": text})


# Sends one request. The verdicts that came back, by 0-based position; at least one.
SendBatch = Callable[[Sequence[Item]], dict[int, Verdict]]


def in_batches(items: Sequence[Item], max_tokens: int) -> list[list[Item]]:
    """In order. With `max_tokens` 0, each document goes alone."""
    batches: list[list[Item]] = []
    size = 0
    for item in items:
        if not batches or not max_tokens or size + item.tokens > max_tokens or len(batches[-1]) == MAX_BATCH:
            batches.append([])
            size = 0
        batches[-1].append(item)
        size += item.tokens
    return batches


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
        for position, verdict in verdicts.items()
    ]
    missing = [item for position, item in enumerate(batch) if position not in verdicts]
    return outcomes + (judge_batch(missing, ask) if missing else [])
