"""A run's queries on Dask workers. This is the coordinator's side; dask_worker.py is the workers'.

No API key travels in a task. Workers on this machine share the folder's SQLite files.
"""

import logging
import math
import socket
import threading
import time
import uuid
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from recap_audit.engines.llm.budget import InMemoryBudget
from recap_audit.errors import BudgetExceeded, Halted, SetupError
from recap_audit.graph.components import Recipe
from recap_audit.runs.executors import dask_worker
from recap_audit.runs.executors.base import ContextCheck, Identity, queries_at_once
from recap_audit.runs.storage.manifest import Fingerprints, Manifest
from recap_audit.runs.storage.store import Store
from recap_audit.runs.worker import Finished
from recap_audit.state.records import Query
from recap_audit.text.secrets import describe, without_secrets
from recap_audit.threads import CancelToken, start_thread

_CONNECT_SECONDS = 15
_SECONDS_WITHOUT_WORKERS = 60


class DaskExecutor:
    """Audits on the Dask cluster `client`, or on `workers` local processes."""

    def __init__(
        self,
        recipe: Recipe,
        client: Any,
        workers: int | None,
        store_url: str | None,
        progress: bool,
        budget: InMemoryBudget,
    ) -> None:
        if workers is not None and client is not None:
            raise SetupError("Give a number of workers or a Dask cluster, not both.")
        if workers is not None and workers < 1:
            raise SetupError(f"--workers must be 1 or more, not {workers}.")
        if any(sign in (url or "") for url in (recipe.base_url, recipe.source.base_url) for sign in "@?"):
            raise SetupError(
                "The base URL is sent to workers, so it can't hold credentials. Set the key there instead."
            )
        self._recipe, self._client, self._workers = recipe, client, workers
        self._store_url, self._progress, self._budget = store_url, progress, budget
        self._spec = dask_worker.WorkerSpec(uuid.uuid4().hex, recipe.model_dump_json(exclude_unset=True))
        self._cleanup = ExitStack()
        self._closed = threading.Event()
        self._pending: dict[Future[Finished], Any] = {}  # Dask drops a task when nobody holds its future
        self._threads = 0
        self.notes: set[str] = set()

    def identify(self, contexts: list[ContextCheck], stored: Fingerprints | None) -> Identity:
        self._spec = replace(self._spec, stored=stored.model_dump_json() if stored else None)
        self._connect(stored)
        replies = self._client.run(dask_worker.identify, self._spec, contexts, on_error="return")
        self._cleanup.callback(self._tell_workers_to_forget)
        identities = {worker: _identity_from(worker, reply) for worker, reply in sorted(replies.items())}
        (_, self._identity), *others = identities.items()
        for worker, identity in others:
            dask_worker.check_same(self._identity.manifest, identity.manifest, worker)
        if self._identity.calls_model and not self._store_url:
            hosts = self._client.run(socket.gethostname)
            if elsewhere := [worker for worker, host in hosts.items() if host != socket.gethostname()]:
                raise SetupError(
                    f"Worker {elsewhere[0]} is on another machine, so the run needs --store postgresql://..."
                )
        return self._identity

    def start(self, store: Store, manifest: Manifest, cancel: CancelToken) -> None:
        self._journal = store.journal
        self._spent_before = self._spent()
        cap = self._recipe.limits.max_cost
        if cap is not None:  # workers see only this run's spend, so take off what the Auditor spent elsewhere
            cap = min(cap, self._spent_before + max(0.0, cap - self._budget.spent))
        self._job = dask_worker.Job(
            spec=self._spec,
            manifest=manifest.model_dump_json(),
            expected=self._identity.manifest.model_dump_json(),
            session=store.session,
            folder=str(store.folder_path.resolve()),
            host=socket.gethostname(),
            max_cost=cap,
            store_url=self._store_url,
        )
        self._count_threads()
        start_thread(self._watch)

    def capacity(self) -> int:
        # One query running on each thread and one queued; the rest of the input stays on the coordinator.
        fed = max(1, 2 * self._threads)
        return min(fed, queries_at_once(True, True, self._identity.limits)) if self._identity.calls_model else fed

    def submit(self, query: Query) -> Future[Finished]:
        future: Future[Finished] = Future()
        task = self._client.submit(
            dask_worker.audit, self._job, query.model_dump_json(), key=f"audit-{uuid.uuid4().hex}"
        )
        self._pending[future] = task
        task.add_done_callback(partial(self._collect, future))
        return future

    def finish(self) -> None:
        self._budget.add(self._spent() - self._spent_before)

    def close(self) -> None:
        self._closed.set()
        self._pending.clear()
        self._cleanup.close()

    def _spent(self) -> float:
        return self._journal.spent() + self._journal.in_doubt()

    def _connect(self, stored: Fingerprints | None) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise SetupError('Workers need the cluster extra: pip install ".[cluster]" in the checkout.') from None
        if self._workers is not None:
            self._client = self._cleanup.enter_context(Client(self._local_cluster(stored), set_as_default=False))
            self._client.run(dask_worker.ignore_ctrl_c)
        elif isinstance(self._client, str):
            address = without_secrets(self._client)
            try:
                client = Client(self._client, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise SetupError(f"Can't reach the Dask scheduler at {address}: {describe(error)}") from None
            self._client = self._cleanup.enter_context(client)
        try:
            self._client.wait_for_workers(1, timeout=_SECONDS_WITHOUT_WORKERS)
        except TimeoutError:
            raise SetupError("The Dask cluster has no workers. Start one with: dask worker ADDRESS") from None

    def _local_cluster(self, stored: Fingerprints | None) -> Any:
        from distributed import LocalCluster

        recipe, workers = self._recipe, self._workers or 1
        if recipe.source.corpus:  # so that the index is built once, with its progress bar
            recipe.build(self._progress, stored=stored.retriever if stored else None)
        at_once = queries_at_once(bool(recipe.model or recipe.step_models), recipe.source.corpus is None, recipe.limits)
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=math.ceil(at_once / workers),
            processes=True,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
        return self._cleanup.enter_context(cluster)

    def _collect(self, future: Future[Finished], task: Any) -> None:
        try:
            outcome, notes = task.result()
        except BaseException as error:
            outcome, notes = Halted(f"The cluster lost a query ({describe(error)})."), ()
        if isinstance(outcome, BudgetExceeded) and self._job.max_cost != self._recipe.limits.max_cost:
            outcome = BudgetExceeded(f"{outcome} This Auditor's other audits and runs spent the rest of its cap.")
        self.notes.update(notes)
        self._resolve(future, outcome)

    def _resolve(self, future: Future[Finished], outcome: Finished | Exception) -> None:
        if self._pending.pop(future, None) is None:
            return
        if isinstance(outcome, Exception):
            future.set_exception(outcome)
        else:
            future.set_result(outcome)

    def _watch(self) -> None:
        """Follow workers as they come and go. Dask would wait forever for a lost one."""
        seen_at = time.monotonic()
        while not self._closed.wait(1):
            self._count_threads()
            if self._threads:
                seen_at = time.monotonic()
            elif time.monotonic() - seen_at > _SECONDS_WITHOUT_WORKERS:
                for future in list(self._pending):
                    self._resolve(future, Halted("The cluster has no workers left."))

    def _count_threads(self) -> None:
        try:
            self._threads = sum(self._client.nthreads().values())
        except Exception:  # the scheduler is gone; the watch gives up in time
            self._threads = 0

    def _tell_workers_to_forget(self) -> None:
        if self._workers is None and self._threads:
            with suppress(Exception):  # this only frees workers' memory, and must not hide why the run ended
                self._client.run(dask_worker.forget, self._spec.token, on_error="ignore")


def _identity_from(worker: str, reply: str | Exception) -> Identity:
    if isinstance(reply, str):
        return Identity.model_validate_json(reply)
    cause = str(reply) if isinstance(reply, SetupError) else f"{describe(reply)}. Is recap-audit installed there?"
    raise SetupError(f"Worker {worker} can't audit: {cause}")
