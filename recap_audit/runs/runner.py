"""Many queries into one run folder, resuming whatever it already holds."""

import logging
import signal
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from recap_audit.engines.llm.pricing import ModelPricing
from recap_audit.errors import Halted, SetupError
from recap_audit.inputs.queries import as_release_0_1
from recap_audit.runs.executors.base import Executor, Identity, distinct_contexts
from recap_audit.runs.run import ERRORS, Run, stored_manifest
from recap_audit.runs.signals import caught_signals
from recap_audit.runs.storage.databases import check_address, is_storage_error
from recap_audit.runs.storage.folder import Folder, Stored
from recap_audit.runs.storage.manifest import Summary
from recap_audit.runs.storage.resuming import StoredWork, manifest_to_continue
from recap_audit.runs.storage.store import Store, check_store, connect, has_paid
from recap_audit.runs.worker import Finished, input_hash
from recap_audit.state.records import Query
from recap_audit.text.secrets import describe
from recap_audit.threads import CancelToken, wait_and_serve

_log = logging.getLogger(__name__)

_FAILURES_IN_A_ROW = 8
_GRACE_SECONDS = 5.0  # after a signal, for replies that are on their way
OTHERS_MAY_SPEND = "Costs and the cap cover our own model calls. Your retriever, embedder or reader may spend too."


@dataclass(frozen=True)
class Progress:
    done: int
    total: int
    failed: int
    spent: float | None  # None when a price is unknown


def run_queries(
    executor: Executor,
    queries: Sequence[Query],
    out: Path,
    store_url: str | None = None,
    on_progress: Callable[[Progress], None] = lambda progress: None,
    on_saved: Callable[[Run], object] = lambda run: None,
    cancel: CancelToken | None = None,
) -> Run:
    """Audit `queries` into the folder `out`. Raises Halted if it stops unfinished.

    `on_saved` is called either way, while the folder is still locked.
    """
    earlier = stored_manifest(out)
    if earlier and earlier.package_version is None:
        queries = as_release_0_1(queries)  # it keeps the query ids that it started with
    hashes = {query.id: input_hash(query) for query in queries}
    if store_url:
        check_address(store_url)
    with ExitStack() as stack:
        stack.callback(executor.close)
        identity = executor.identify(distinct_contexts(queries), earlier.fingerprints if earlier else None)
        if remote := connect(store_url):
            stack.callback(remote.close)
        folder = Folder(out)
        stack.callback(folder.release)
        try:
            saved, stored = stored_manifest(out), folder.stored()
            if identity.calls_model:
                check_store(saved, remote, out)
            work = StoredWork(
                any_work=bool(stored) or (saved is not None and has_paid(saved, out, remote)),
                any_findings=not all(result.failed for result in stored.values()),
                more_to_audit=bool(_to_audit(queries, stored)),
            )
            manifest = manifest_to_continue(saved, identity.manifest, work, out)
            _check_same_queries(stored, hashes, out)
            total = len(hashes.keys() | stored.keys())
            summary = manifest.summary.model_copy(update={"queries": total, "unfinished": total - len(stored)})
            folder.open(manifest.model_copy(update={"summary": summary, "halted": None}))
            store = Store(folder, remote, store_url)
            stack.callback(store.close)
            session = _Session(executor, identity, folder, store, cancel or CancelToken(), hashes, stored)
            session.work(queries, on_progress)
            run = session.save(total)
            on_saved(run)
        except Exception as error:
            if is_storage_error(error):
                raise Halted(
                    f"Can't save the run ({describe(error)}). Free some disk space, or check the store."
                ) from None
            raise
    if session.interrupted:
        raise KeyboardInterrupt
    if session.cancel.error:
        raise session.cancel.error
    return run


class _Session:
    """One invocation's work on a run: it submits queries and saves their results."""

    def __init__(
        self,
        executor: Executor,
        identity: Identity,
        folder: Folder,
        store: Store,
        cancel: CancelToken,
        hashes: dict[str, str],
        stored: dict[str, Stored],
    ) -> None:
        self._executor, self._identity, self._folder, self._store = executor, identity, folder, store
        self._hashes, self._stored = hashes, stored
        self.cancel = cancel
        self.interrupted = False
        self._done = self._failed = self._failures_in_a_row = 0

    def work(self, queries: Sequence[Query], on_progress: Callable[[Progress], None]) -> None:
        waiting = deque(_to_audit(queries, self._stored))
        finished_before = len(queries) - len(waiting)
        _log.info("%s: %d queries to audit, %d already done.", self._folder.path, len(waiting), finished_before)
        priced = self._prepare()
        running: set[Future[Finished]] = set()
        give_up_at = float("inf")
        stopping = False
        with caught_signals() as signals:
            while (running or (waiting and not self.cancel.error)) and time.monotonic() < give_up_at:
                while waiting and not self.cancel.error and not signals and len(running) < self._capacity():
                    running.add(self._executor.submit(waiting.popleft()))
                spent = self._store.journal.spent() if priced else None
                on_progress(Progress(finished_before + self._done, len(queries), self._failed, spent))
                done, running = wait_and_serve(running, 0.25, FIRST_COMPLETED)
                for future in done:
                    self._collect(future)
                if signals and give_up_at == float("inf"):
                    self.cancel.set(Halted("It was interrupted."))
                    self.interrupted = signals[0] == signal.SIGINT
                    give_up_at = time.monotonic() + _GRACE_SECONDS
                if self.cancel.error and not stopping:
                    stopping = True
                    self._store.journal.end(self._store.session)
        spent = self._store.journal.spent() if priced else None
        on_progress(Progress(finished_before + self._done, len(queries), self._failed, spent))

    def save(self, total: int) -> Run:
        self._folder.put_in_order(list(self._hashes))
        usage = self._store.journal.usage()
        self._executor.finish()
        self._store.copy_back()
        notes = [*self._folder.manifest.notes, *sorted(self._executor.notes)]
        if self._identity.others_may_spend and self._identity.calls_model:
            notes.append(OTHERS_MAY_SPEND)
        self._folder.save(
            summary=Summary.of(Run(self._folder.path), total, usage if usage.calls else None),
            halted=str(self.cancel.error) if self.cancel.error else None,
            notes=list(dict.fromkeys(notes)),
        )
        return Run.just_saved(self._folder.path)

    def _prepare(self) -> bool:
        """Clear finished queries' leftovers and start the executor. Returns whether every model has a price."""
        journal = self._store.journal
        for query_id in journal.queries_with_replies() & self._stored.keys():
            if not self._stored[query_id].retryable:
                self._store.forget(query_id, self._stored[query_id].input_hash, keep_replies=False)
        prices = self._identity.limits.prices
        pricing_by_step = {step: ModelPricing(*model, prices) for step, model in self._identity.priced_as.items()}
        journal.price_unpriced(lambda step, *tokens: pricing_by_step[step].cost(*tokens))
        self._executor.start(self._store, self._folder.manifest, self.cancel)
        return all(pricing.known for pricing in pricing_by_step.values())

    def _capacity(self) -> int:
        # Under a cap, start slowly: the money should buy whole queries, not the beginnings of many.
        capped = self._identity.calls_model and self._identity.limits.max_cost is not None
        return min(self._executor.capacity(), 1 + 2 * self._done) if capped else self._executor.capacity()

    def _collect(self, future: Future[Finished]) -> None:
        try:
            finished = future.result()
            earlier = self._stored.get(finished.query_id)
            failed_retry = bool(finished.error and earlier and not earlier.failed)  # the earlier result is kept
            if not failed_retry:
                self._folder.add(finished, durable=self._identity.calls_model)
            if finished.traceback:
                self._folder.add_traceback(finished.query_id, finished.traceback)
                _log.debug("Query %r failed. Its traceback is in %s.", finished.query_id, self._folder.path / ERRORS)
            if self._identity.spends:
                self._store.forget(
                    finished.query_id, self._hashes[finished.query_id], finished.retryable or failed_retry
                )
        except (Halted, SetupError) as error:
            self.cancel.set(error)
            return
        except Exception as error:
            cause = "Can't save the run" if is_storage_error(error) else "A worker failed"
            self.cancel.set(Halted(f"{cause} ({describe(error)})."))
            return
        _log.debug(
            "Query %r is done%s.", finished.query_id, f", with an error: {finished.error}" if finished.error else ""
        )
        self._done += 1
        self._failed += finished.error is not None
        if not (finished.error and finished.retryable):
            self._failures_in_a_row = 0
        elif finished.query_id not in self._stored:  # queries that failed before may well fail again
            self._failures_in_a_row += 1
            if self._failures_in_a_row >= _FAILURES_IN_A_ROW:
                self.cancel.set(
                    Halted(f"{_FAILURES_IN_A_ROW} queries in a row failed; the last with: {finished.error}")
                )


def _to_audit(queries: Sequence[Query], stored: dict[str, Stored]) -> list[Query]:
    """New queries first, then those that failed for a transient cause."""
    again = [query for query in queries if query.id in stored and stored[query.id].retryable]
    return [query for query in queries if query.id not in stored] + again


def _check_same_queries(stored: dict[str, Stored], hashes: dict[str, str], out: Path) -> None:
    for query_id, hashed_input in hashes.items():
        if query_id in stored and stored[query_id].input_hash not in ("", hashed_input):
            raise SetupError(
                f"{out} can't be resumed: query {query_id} was audited with a different text, log or context "
                "(was --ignore-log changed?). Undo that, or use a new --out."
            )
