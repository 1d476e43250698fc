"""What runs on a Dask worker. It builds its retriever and model once a run, from its own environment."""

import asyncio
import signal
import socket
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path

from recap_audit.engines.llm.rate_limiter import Limiter
from recap_audit.errors import Halted, SetupError
from recap_audit.graph.components import Parts, Recipe
from recap_audit.runs.executors.threads import ContextCheck, Identity
from recap_audit.runs.storage.databases import Postgres, Sqlite
from recap_audit.runs.storage.folder import manifest_differences
from recap_audit.runs.storage.journal import SqlJournal
from recap_audit.runs.storage.manifest import Manifest
from recap_audit.runs.worker import Finished, Worker
from recap_audit.state.records import Query
from recap_audit.state.settings import Limits
from recap_audit.text.secrets import describe
from recap_audit.threads import Stop

_IDLE_SECONDS = 3600  # a killed coordinator never tells its workers to forget


@dataclass(frozen=True)
class Order:
    token: str
    recipe: str  # JSON


@dataclass(frozen=True)
class Job:
    order: Order
    manifest: str  # JSON
    session: str
    folder: str
    host: str
    store_url: str | None = field(repr=False)  # Dask logs a task's arguments


@dataclass
class _Seat:
    parts: Parts
    used_at: float = 0.0
    worker: Worker | None = None
    journal: SqlJournal | None = None
    notes: set[str] = field(default_factory=set)


_seats: dict[str, _Seat] = {}
_seats_lock = threading.Lock()


async def identify(order: Order, contexts: list[ContextCheck]) -> str | Exception:
    def work() -> str | Exception:
        try:
            with _seats_lock:
                return Identity.of(_seat(order).parts, contexts).model_dump_json()
        except Exception as error:
            return SetupError(str(error) if isinstance(error, SetupError) else describe(error))

    return await asyncio.to_thread(work)  # Dask runs this on the loop that sends the worker's heartbeats


def audit(job: Job, query: str) -> tuple[Finished | Exception, set[str]]:
    """Errors come back as values, so that Dask logs no traceback and no argument."""
    from distributed import get_worker

    try:
        with _seats_lock:
            seat = _seat(job.order)
            seat.worker = seat.worker or _worker(seat, job)
    except Exception as error:
        cause = str(error) if isinstance(error, SetupError) else describe(error)
        return SetupError(f"Worker {get_worker().address} can't audit: {cause}"), set()
    try:
        return seat.worker.audit(Query.model_validate_json(query)), set(seat.notes)
    except (Halted, SetupError) as error:
        return type(error)(str(error)), set(seat.notes)
    except Exception as error:
        return Halted(f"A worker can't save its work ({describe(error)})."), set(seat.notes)


def ignore_ctrl_c() -> None:
    """A terminal sends it to local workers too, but the coordinator ends the run in good order."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def forget(token: str) -> None:
    seat = _seats.pop(token, None)
    if seat and seat.journal:
        seat.journal.database.close()


def check_same(wanted: Manifest, own: Manifest, worker: str) -> None:
    if changed := manifest_differences(wanted, own):
        raise SetupError(f"Worker {worker} would audit otherwise than the rest ({changed}). Give all the same files.")


def _seat(order: Order) -> _Seat:
    if order.token not in _seats:
        _seats[order.token] = _Seat(Recipe.model_validate_json(order.recipe).build())
    _seats[order.token].used_at = now = time.monotonic()
    for token in [token for token, seat in list(_seats.items()) if now - seat.used_at > _IDLE_SECONDS]:
        forget(token)
    return _seats[order.token]


def _worker(seat: _Seat, job: Job) -> Worker:
    manifest, identity = Manifest.model_validate_json(job.manifest), Identity.of(seat.parts, [])
    check_same(manifest, identity.manifest, socket.gethostname())  # it may have joined after the run began
    shares_folder = socket.gethostname() == job.host and Path(job.folder).is_dir()
    if identity.calls_model and not (job.store_url or shares_folder):
        raise SetupError("it can't reach the run folder. Give --store postgresql://...")
    stop, slots = Stop(), None
    if identity.spends and (job.store_url or shares_folder):
        database = Postgres(job.store_url) if job.store_url else Sqlite(Path(job.folder))
        seat.journal = SqlJournal(database, manifest.run_id)
        slots = _ClusterSlots(seat.journal, job.session, identity.limits) if identity.calls_model else None
    return Worker(seat.parts, manifest.run_id, seat.journal, stop, seat.notes.add, slots)


class _ClusterSlots:
    """Limits for the whole cluster: a Dask semaphore for calls in flight, and the shared journal for their pace."""

    def __init__(self, journal: SqlJournal, session: str, limits: Limits) -> None:
        from distributed import Semaphore

        self._journal, self._session, self._limits = journal, session, limits
        self._own = Limiter(Limits(concurrency=limits.concurrency))  # slows this worker down when it is refused
        self._shared = Semaphore(limits.concurrency, name=f"recap-{session}")

    def acquire(self, tokens: int, patience: float) -> bool:
        if not self._own.acquire(tokens, patience):
            return False
        requests = self._limits.requests_per_minute
        gap = max(60 / requests if requests else 0, self._seconds_for(tokens))
        held = False
        try:
            held = self._shared.acquire()
            while wait := self._journal.take_turn(self._session, gap):
                time.sleep(min(wait, patience))
            if wait is None:
                raise Halted("The coordinator stopped the run, or another took it over.")
        except BaseException:
            self._own.release()
            if held:
                self._shared.release()
            raise
        return True

    def release(self, extra_tokens: int = 0, refused: bool = False, retry_after: float | None = None) -> None:
        try:
            if retry_after or self._seconds_for(extra_tokens) > 0:
                self._journal.delay_turns(max(0.0, self._seconds_for(extra_tokens)), retry_after or 0)
        finally:
            self._own.release(refused=refused)
            self._shared.release()

    def _seconds_for(self, tokens: int) -> float:
        return 60 * tokens / self._limits.tokens_per_minute if self._limits.tokens_per_minute else 0.0
