"""Which queries of a log are kept, and under which ids, in memory that grows only with the number kept.

The whole file is read, but clashing ids and malformed documents are looked for only in rows that might be picked.
"""

import hashlib
import heapq
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from recap_audit.state.records import Passage, Turn

_MIN_KEPT = 50  # enough to tell real document ids from positions, even for a sample of one


def digest(*parts: Any, size: int = 6) -> str:
    """A stable hash of `parts`, which are JSON values, `size` bytes long."""
    return hashlib.blake2b(json.dumps(parts, sort_keys=True).encode(), digest_size=size).hexdigest()


@dataclass
class Serving:
    """One time that a question was served."""

    row: int
    answer: str | None = None
    documents: list[Passage] | None = None
    history: list[Turn] = field(default_factory=list)
    search_query: str | None = None
    columns: dict[str, str] = field(default_factory=dict)  # where each field was read from
    other_tools: list[str] = field(default_factory=list)  # tools that ran, but were not taken for retrievers
    unused: dict[str, str] = field(default_factory=dict)  # a column that went unused -> the field that it may hold
    empty_lists: list[str] = field(default_factory=list)  # columns that may hold documents in other rows

    @property
    def fingerprint(self) -> str:
        """What tells two servings of one question apart."""
        served = None if self.documents is None else [passage.key for passage in self.documents]
        conversation = [turn.text for turn in self.history] + ([self.search_query] if self.search_query else [])
        return digest(self.answer, served, *conversation, size=4)


@dataclass
class LoggedQuery:
    """One question, and each time that it was served."""

    id: str
    text: str
    context: dict[str, Any] | None
    row: int
    has_own_id: bool
    servings: dict[str, Serving] = field(default_factory=dict)  # by their run, or else by a digest of their log

    def serving_id(self, key: str) -> str:
        """The query id of the serving under `key`."""
        if len(self.servings) == 1 or (self.has_own_id and key == min(self.servings)):
            return self.id
        return f"{self.id}-run{key}" if self.has_own_id else f"{self.id}-{key}"


def derived_id(text: str, context: dict[str, Any] | None, history: Sequence[Turn] = ()) -> str:
    """The id of a query that has none, from its `text`, its retrieval `context` and the user's turns in `history`.

    What the application said has no part in it, so that two logs of the same questions pair up.
    """
    asked = [" ".join(turn.text.split()) for turn in history if turn.role == "user"]
    scope = f"-{digest(context, size=4)}" if context else ""
    return f"q-{digest(' '.join(text.split()))}{scope}" + (f"-h{digest(asked, size=4)}" if asked else "")


class Selection:
    """All questions, the first `limit`, or the `sample` whose ids hash lowest under the seed."""

    def __init__(self, limit: int | None, sample: int | None, seed: int) -> None:
        self.questions: dict[str, LoggedQuery] = {}
        self._limit, self._sample, self._seed = limit, sample, seed
        self._size = sample or limit
        self._worst_first: list[tuple[int, int, str]] = []
        self._arrivals = count()  # one row may hold many requests

    def admit(self, question: LoggedQuery) -> LoggedQuery | None:
        """The question that is kept under this one's id, if any is."""
        if question.id in self.questions:
            return self.questions[question.id]
        if self._size:
            heapq.heappush(self._worst_first, (-self._rank(question), -next(self._arrivals), question.id))
            if len(self._worst_first) > max(self._size, _MIN_KEPT):
                dropped = heapq.heappop(self._worst_first)[2]
                if dropped == question.id:
                    return None
                del self.questions[dropped]
        self.questions[question.id] = question
        return question

    def add(self, question: LoggedQuery, key: str, serving: Serving) -> None:
        """Keep `serving` under `key` among those of an admitted `question`."""
        question.servings[key] = serving
        # A popular question has thousands of servings. Two are always kept, since its ids depend on having several.
        remaining = max(2, self._sample - len(self.questions) + 1 if self._sample else self._limit or 0)
        if self._size and len(question.servings) > 2 * remaining:
            keys = sorted(question.servings) if self._sample else list(question.servings)
            question.servings = {kept: question.servings[kept] for kept in keys[:remaining]}

    def chosen(self) -> list[tuple[LoggedQuery, str]]:
        """In the file's order. A sample is in its own order, and repeats a question only when it has run out."""
        order = [
            ((place, self._rank(question)) if self._sample else (question.servings[key].row, 0), question, key)
            for question in self.questions.values()
            for place, key in enumerate(sorted(question.servings))
        ]
        order.sort(key=lambda entry: entry[0])
        return [(question, key) for _, question, key in order[: self._sample][: self._limit]]

    def _rank(self, question: LoggedQuery) -> int:
        return int(digest(self._seed, question.id, size=8), 16) if self._sample else question.row
