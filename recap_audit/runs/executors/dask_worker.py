"""What runs on a Dask worker. It builds its retriever and model once a run, from its own environment."""

import asyncio
import signal
import socket
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path

from recap_audit.engines.llm.rate_limiter import InProcessRateLimiter
from recap_audit.errors import Halted, SetupError
from recap_audit.graph.components import AuditComponents, Recipe
from recap_audit.runs.executors.base import ContextCheck, Identity, as_stored
from recap_audit.runs.storage.databases import Postgres, Sqlite
from recap_audit.runs.storage.differences import listed
from recap_audit.runs.storage.journal import SqlJournal
from recap_audit.runs.storage.manifest import Fingerprints, Manifest
from recap_audit.runs.storage.resuming import changes_between
from recap_audit.runs.worker import Finished, Worker
from recap_audit.state.records import Query
from recap_audit.state.settings import Limits
from recap_audit.text.secrets import describe
from recap_audit.threads import CancelToken

_IDLE_SECONDS = 3600  # a killed coordinator never tells its workers to forget


@dataclass(frozen=True)
class WorkerSpec:
    token: str
    recipe: str  # JSON
    stored: str | None = None  # JSON: the fingerprints of the run being resumed


@dataclass(frozen=True)
class Job:
    spec: WorkerSpec
    manifest: str  # JSON: the run's
    expected: str  # JSON: the manifest that the first workers would have written
    session: str
    folder: str
    host: str
    max_cost: float | None
    store_url: str | None = field(repr=False)  # Dask logs a task's arguments


@dataclass
class _WorkerState:
    components: AuditComponents
    used_at: float = 0.0
    worker: Worker | None = None
    journal: SqlJournal | None = None
    notes: set[str] = field(default_factory=set)


_worker_states: dict[str, _WorkerState] = {}
_states_lock = threading.Lock()


async def identify(spec: WorkerSpec, contexts: list[ContextCheck]) -> str | Exception:
    def work() -> str | Exception:
        try:
            with _states_lock:
                return Identity.of(_worker_state(spec).components, contexts).model_dump_json()
        except Exception as error:
            return SetupError(str(error) if isinstance(error, SetupError) else describe(error))

    return await asyncio.to_thread(work)  # Dask runs this on the loop that sends the worker's heartbeats


def audit(job: Job, query: str) -> tuple[Finished | Exception, set[str]]:
    """Errors come back as values, so that Dask logs no traceback and no argument."""
    from distributed import get_worker

    try:
        with _states_lock:
            worker_state = _worker_state(job.spec)
            worker_state.worker = worker_state.worker or _worker(worker_state, job)
    except Exception as error:
        cause = str(error) if isinstance(error, SetupError) else describe(error)
        return SetupError(f"Worker {get_worker().address} can't audit: {cause}"), set()
    try:
        return worker_state.worker.audit(Query.model_validate_json(query)), set(worker_state.notes)
    except (Halted, SetupError) as error:
        return type(error)(str(error)), set(worker_state.notes)
    except Exception as error:
        return Halted(f"A worker can't save its work ({describe(error)})."), set(worker_state.notes)


def ignore_ctrl_c() -> None:
    """A terminal sends it to local workers too, but the coordinator shuts the run down cleanly."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def forget(token: str) -> None:
    worker_state = _worker_states.pop(token, None)
    if worker_state and worker_state.journal:
        worker_state.journal.database.close()


def check_same(wanted: Manifest, own: Manifest, worker: str) -> None:
    changes = changes_between(wanted, own)
    if changed := listed([*changes.by_user, *changes.by_upgrade]):
        raise SetupError(
            f"Worker {worker} differs from the other workers ({changed}). "
            "Give them all the same files and the same version of recap-audit."
        )


def _worker_state(spec: WorkerSpec) -> _WorkerState:
    if spec.token not in _worker_states:
        stored = Fingerprints.model_validate_json(spec.stored) if spec.stored else None
        components = Recipe.model_validate_json(spec.recipe).build(stored=stored.retriever if stored else None)
        _worker_states[spec.token] = _WorkerState(as_stored(components, stored))
    _worker_states[spec.token].used_at = now = time.monotonic()
    for token, state in list(_worker_states.items()):
        if now - state.used_at > _IDLE_SECONDS:
            forget(token)
    return _worker_states[spec.token]


def _worker(worker_state: _WorkerState, job: Job) -> Worker:
    manifest, identity = Manifest.model_validate_json(job.manifest), Identity.of(worker_state.components, [])
    # It may have joined after the run started.
    check_same(Manifest.model_validate_json(job.expected), identity.manifest, socket.gethostname())
    shares_folder = socket.gethostname() == job.host and Path(job.folder).is_dir()
    if identity.calls_model and not (job.store_url or shares_folder):
        raise SetupError("it can't reach the run folder. Give --store postgresql://...")
    worker_state.components.limits = identity.limits.model_copy(update={"max_cost": job.max_cost})
    cancel, rate_limiter = CancelToken(), None
    if identity.spends and (job.store_url or shares_folder):
        database = Postgres(job.store_url) if job.store_url else Sqlite(Path(job.folder))
        worker_state.journal = SqlJournal(database, manifest.run_id)
        rate_limiter = (
            _ClusterRateLimiter(worker_state.journal, job.session, identity.limits) if identity.calls_model else None
        )
    return Worker(worker_state.components, manifest, worker_state.journal, cancel, worker_state.notes.add, rate_limiter)


class _ClusterRateLimiter:
    """Limits for the whole cluster: a Dask semaphore for calls in flight, and the shared journal for their pace."""

    def __init__(self, journal: SqlJournal, session: str, limits: Limits) -> None:
        from distributed import Semaphore

        self._journal, self._session, self._limits = journal, session, limits
        # Slows this worker down when it is rate-limited.
        self._own = InProcessRateLimiter(Limits(concurrency=limits.concurrency))
        self._shared = Semaphore(limits.concurrency, name=f"recap-{session}")

    def acquire(self, tokens: int, timeout: float) -> bool:
        if not self._own.acquire(tokens, timeout):
            return False
        requests = self._limits.requests_per_minute
        gap = max(60 / requests if requests else 0, self._seconds_for(tokens))
        held = False
        try:
            held = self._shared.acquire()
            while wait := self._journal.take_turn(self._session, gap):
                time.sleep(min(wait, timeout))
            if wait is None:
                raise Halted("The coordinator stopped the run, or another took it over.")
        except BaseException:
            self._own.release()
            if held:
                self._shared.release()
            raise
        return True

    def release(self, extra_tokens: int = 0, rate_limited: bool = False, retry_after: float | None = None) -> None:
        try:
            if retry_after or self._seconds_for(extra_tokens) > 0:
                self._journal.delay_turns(max(0.0, self._seconds_for(extra_tokens)), retry_after or 0)
        finally:
            self._own.release(rate_limited=rate_limited)
            self._shared.release()

    def _seconds_for(self, tokens: int) -> float:
        return 60 * tokens / self._limits.tokens_per_minute if self._limits.tokens_per_minute else 0.0
