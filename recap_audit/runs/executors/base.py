"""What audits a run's queries: the Executor protocol, and what every executor must agree on."""

import copy
import json
from collections.abc import Iterable
from concurrent.futures import Future
from typing import Any, Protocol

from recap_audit.graph.components import AuditComponents
from recap_audit.runs.storage.manifest import Fingerprints, Manifest
from recap_audit.runs.storage.store import Store
from recap_audit.runs.worker import Finished
from recap_audit.state.records import Query, Record
from recap_audit.state.settings import Limits
from recap_audit.threads import CancelToken
from recap_audit.version import __version__

ContextCheck = tuple[dict[str, Any], bool]  # a context, and whether the reader must work within it too


class Identity(Record):
    """The engine, settings and retriever that a process would audit with."""

    manifest: Manifest
    limits: Limits
    calls_model: bool
    others_may_spend: bool
    priced_as: dict[str, tuple[str, str | None]]  # step -> its model and provider

    @classmethod
    def of(cls, components: AuditComponents, contexts: Iterable[ContextCheck]) -> "Identity":
        for context, needs_answer in contexts:
            components.check_context(context, needs_answer)
        fingerprints = Fingerprints(
            engine=components.engine.fingerprint(components.settings),
            retriever=components.retriever.fingerprint(),
            reader=components.reader and components.reader.fingerprint(),
        )
        return cls(
            manifest=Manifest(
                package_version=__version__,
                engine=components.engine.name,
                settings=components.settings,
                chosen_settings=sorted(components.settings.model_fields_set),
                fingerprints=fingerprints,
                index=components.retriever.index_settings,
            ),
            limits=components.limits,
            calls_model=components.calls_model,
            others_may_spend=components.others_may_spend,
            priced_as={step: (pricing.model, pricing.provider) for step, pricing in components.pricing_by_step.items()},
        )

    @property
    def spends(self) -> bool:
        return self.calls_model or self.others_may_spend


class Executor(Protocol):
    """Audits the queries that the runner submits."""

    notes: set[str]  # fallbacks and warnings that concern the whole run

    def identify(self, contexts: list[ContextCheck], stored: Fingerprints | None) -> Identity:
        """Build and check everything, without a model call. `stored` is from the run being resumed, if any."""

    def start(self, store: Store, manifest: Manifest, cancel: CancelToken) -> None: ...

    def capacity(self) -> int:
        """How many queries to keep under way."""

    def submit(self, query: Query) -> Future[Finished]: ...

    def finish(self) -> None:
        """Called after the last query, while the store is still open."""

    def close(self) -> None: ...


def as_stored(components: AuditComponents, stored: Fingerprints | None) -> AuditComponents:
    """`components` with the chunking and the form of fingerprint that a stored run started with."""
    if stored is None:
        return components
    components = copy.copy(components)
    components.retriever = components.retriever.as_stored(stored.retriever)
    components.reader = components.reader and components.reader.as_stored(stored.reader)
    return components


def queries_at_once(calls_model: bool, waits_on_others: bool, limits: Limits) -> int:
    if calls_model:
        return 2 * limits.concurrency  # many steps make one call at a time, and a query also spends time retrieving
    return limits.retriever_concurrency if waits_on_others else 1  # pure computation gains nothing from threads


def distinct_contexts(queries: Iterable[Query]) -> list[ContextCheck]:
    checks = ((query.context or {}, query.answer is None) for query in queries)
    return list({json.dumps(check, sort_keys=True): check for check in checks}.values())
