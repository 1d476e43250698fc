"""Audits a run's queries on threads of this process."""

from concurrent.futures import Future

from langchain_core.runnables import RunnableConfig

from recap_audit.graph.components import AuditComponents
from recap_audit.runs.executors.base import ContextCheck, Identity, as_stored, queries_at_once
from recap_audit.runs.storage.manifest import Fingerprints, Manifest
from recap_audit.runs.storage.store import Store
from recap_audit.runs.worker import Finished, Worker
from recap_audit.state.records import Query
from recap_audit.threads import CancelToken, start_thread


class ThreadExecutor:
    def __init__(self, components: AuditComponents, config: RunnableConfig | None = None) -> None:
        self._components, self._config = components, config
        self.notes: set[str] = set()

    def identify(self, contexts: list[ContextCheck], stored: Fingerprints | None) -> Identity:
        self._components = as_stored(self._components, stored)
        self._identity = Identity.of(self._components, contexts)
        return self._identity

    def start(self, store: Store, manifest: Manifest, cancel: CancelToken) -> None:
        journal = store.journal if self._identity.spends else None
        self._worker = Worker(self._components, manifest, journal, cancel, self.notes.add, config=self._config)

    def capacity(self) -> int:
        return queries_at_once(self._identity.calls_model, self._identity.others_may_spend, self._identity.limits)

    def submit(self, query: Query) -> Future[Finished]:
        return start_thread(lambda: self._worker.audit(query))

    def finish(self) -> None:
        pass

    def close(self) -> None:
        pass
