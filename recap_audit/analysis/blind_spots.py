"""What is missed again and again. Each count is of queries, so one query can't make a blind spot."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Generic, TypeVar

from recap_audit.state.records import Passage
from recap_audit.state.result import AuditResult
from recap_audit.text.tokens import terms

T = TypeVar("T")

_HOLDS_A_DIGIT = re.compile(r"\b[^\W\d]*\d\w*")


class Recurring(Generic[T]):
    """Counts by key, with the first example of each.

    Past `capacity` keys the rarer half is forgotten, counts become lower bounds, and `exact` turns False.
    """

    def __init__(self, capacity: int = 50_000) -> None:
        self.exact = True
        self._capacity = capacity
        self._counts: Counter[Hashable] = Counter()
        self._examples: dict[Hashable, T] = {}

    def add(self, key: Hashable, example: T, count: int = 1) -> None:
        """Add `count` to `key`, and keep `example` if it is the key's first."""
        if key not in self._counts and len(self._counts) >= self._capacity:
            self._counts = Counter(dict(self._counts.most_common(self._capacity // 2)))
            self._examples = {kept: self._examples[kept] for kept in self._counts}
            self.exact = False
        self._counts[key] += count
        self._examples.setdefault(key, example)

    def top(self, limit: int, at_least: int = 1) -> list[tuple[T, int]]:
        """The examples of the `limit` commonest keys, with their counts, leaving out counts under `at_least`."""
        return [(self._examples[key], count) for key, count in self._counts.most_common(limit) if count >= at_least]

    def __len__(self) -> int:
        return len(self._counts)


def pattern_of(message: str) -> str:
    """The same for messages that differ only in their numbers or request ids."""
    return _HOLDS_A_DIGIT.sub("#", message)


class BlindSpots:
    """Documents, sources and topics, by the number of queries that missed them. Minor gaps and leads don't count."""

    def __init__(self) -> None:
        self.documents: Recurring[tuple[str, str]] = Recurring()  # the example is a query's id and the document's
        self.sources: Recurring[str] = Recurring()
        self.topics: Recurring[str] = Recurring()

    def add(self, result: AuditResult, missed: Mapping[str, Passage]) -> None:
        """Count one `result`, whose headline misses have the evidence `missed`, by id."""
        for doc_id in missed:
            self.documents.add(result.document_keys[doc_id], (result.query_id, doc_id))
        for source in dict.fromkeys(document.source for document in missed.values() if document.source):
            self.sources.add(source, source)
        for wording, label in {_wording(gap.label): gap.label for gap in reversed(result.headline_gaps)}.items():
            self.topics.add(wording, label)

    @property
    def exact(self) -> bool:
        """False once the counts are lower bounds."""
        return self.documents.exact and self.sources.exact and self.topics.exact


def _wording(label: str) -> str:
    """The same for labels that differ only in case, word order, endings or small words."""
    return " ".join(sorted(set(terms(label)))) or label
