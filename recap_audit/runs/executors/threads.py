"""Who audits a run's queries: threads of this process here, Dask workers in cluster.py."""

import json
from collections.abc import Iterable
from concurrent.futures import Future
from typing import Any, Protocol

from langchain_core.runnables import RunnableConfig

from recap_audit.graph.components import Parts
from recap_audit.runs.storage.manifest import Fingerprints, Manifest
from recap_audit.runs.storage.store import Store
from recap_audit.runs.worker import Finished, Worker
from recap_audit.state.records import Query, Record
from recap_audit.state.settings import Limits
from recap_audit.threads import Stop, start_thread

ContextCheck = tuple[dict[str, Any], bool]  # a context, and whether the reader must work within it too


class Identity(Record):
    """What a process would audit with."""

    manifest: Manifest
    limits: Limits
    calls_model: bool
    others_may_spend: bool
    priced_as: dict[str, tuple[str, str | None]]  # step -> its model and provider

    @classmethod
    def of(cls, parts: Parts, contexts: Iterable[ContextCheck]) -> "Identity":
        for context, needs_answer in contexts:
            parts.check_context(context, needs_answer)
        fingerprints = Fingerprints(
            engine=parts.engine.fingerprint(parts.settings),
            retriever=parts.retriever.fingerprint(),
            reader=parts.reader and parts.reader.fingerprint(),
        )
        return cls(
            manifest=Manifest(engine=parts.engine.name, settings=parts.settings, fingerprints=fingerprints),
            limits=parts.limits,
            calls_model=parts.calls_model,
            others_may_spend=parts.others_may_spend,
            priced_as={step: (tariff.model, tariff.provider) for step, tariff in parts.tariffs.items()},
        )

    @property
    def spends(self) -> bool:
        return self.calls_model or self.others_may_spend


class Crew(Protocol):
    notes: set[str]

    def identify(self, contexts: list[ContextCheck]) -> Identity:
        """Build and check everything, paying for nothing."""

    def start(self, store: Store, manifest: Manifest, stop: Stop) -> None: ...

    def room(self) -> int:
        """How many queries to keep under way."""

    def submit(self, query: Query) -> Future[Finished]: ...

    def close(self) -> None: ...


class Threads:
    def __init__(self, parts: Parts, config: RunnableConfig | None = None) -> None:
        self._parts, self._config = parts, config
        self.notes: set[str] = set()

    def identify(self, contexts: list[ContextCheck]) -> Identity:
        self._identity = Identity.of(self._parts, contexts)
        return self._identity

    def start(self, store: Store, manifest: Manifest, stop: Stop) -> None:
        journal = store.journal if self._identity.spends else None
        self._worker = Worker(self._parts, manifest.run_id, journal, stop, self.notes.add, config=self._config)

    def room(self) -> int:
        return queries_at_once(self._identity.calls_model, self._identity.others_may_spend, self._identity.limits)

    def submit(self, query: Query) -> Future[Finished]:
        return start_thread(lambda: self._worker.audit(query))

    def close(self) -> None:
        pass


def queries_at_once(calls_model: bool, waits_on_others: bool, limits: Limits) -> int:
    if calls_model:
        return 2 * limits.concurrency  # many steps make one call at a time, and a query also spends time retrieving
    return limits.retriever_concurrency if waits_on_others else 1  # pure computation gains nothing from threads


def distinct_contexts(queries: Iterable[Query]) -> list[ContextCheck]:
    checks = ((query.context or {}, query.answer is None) for query in queries)
    return list({json.dumps(check, sort_keys=True): check for check in checks}.values())
