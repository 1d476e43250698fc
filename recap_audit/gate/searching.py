"""A run's queries, searched again with another retriever."""

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from langchain_core.runnables import RunnableConfig

from recap_audit.errors import StepFailed
from recap_audit.gate.pairing import is_usable
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.state.records import Passage
from recap_audit.state.result import AuditResult
from recap_audit.state.settings import Limits
from recap_audit.threads import ThreadPool

_BATCHES_AHEAD = 4


class Hits(NamedTuple):
    passages: list[Passage]
    seconds: float


@dataclass
class Searcher:
    """One retriever at one k. After more than `max_errors` errors it is not asked again: its server may be down."""

    adapter: RetrieverAdapter
    k: int | None
    max_errors: float
    limits: Limits
    config: RunnableConfig | None = None
    errors: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.threads = ThreadPool(self.limits.retriever_concurrency if self.adapter.may_spend else 1)

    @property
    def gave_up(self) -> bool:
        return len(self.errors) > self.max_errors

    def search(self, results: Sequence[AuditResult]) -> list[Hits | None]:
        """Each query's documents, in its own context. None if the search failed, or the query's audit had."""
        return self.threads.map(self._search, results)

    def _search(self, result: AuditResult) -> Hits | None:
        if not is_usable(result) or self.gave_up:
            return None
        began = time.perf_counter()
        try:
            passages = self.adapter.served(result.searched, self.k, context=result.context, config=self.config)
        except StepFailed as failure:
            self.errors.append(failure.reason)
            return None
        return Hits(passages, time.perf_counter() - began)


def batches(results: Iterable[AuditResult], limits: Limits) -> Iterator[list[AuditResult]]:
    """Enough queries at a time to keep the retriever and the model busy, and few enough to hold in memory."""
    rest = iter(results)
    while batch := list(islice(rest, max(_BATCHES_AHEAD * limits.retriever_concurrency, 2 * limits.concurrency))):
        yield batch
