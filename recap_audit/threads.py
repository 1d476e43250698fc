"""The audit is synchronous code on threads. These helpers add a pool, timeouts, cancellation and async calls."""

import asyncio
import contextvars
import copy
import heapq
import itertools
import os
import threading
import time
import weakref
from collections.abc import Awaitable, Callable, Iterable
from concurrent.futures import ALL_COMPLETED, FIRST_COMPLETED, Future, InvalidStateError, wait
from contextlib import suppress
from functools import cache, partial
from queue import Empty, SimpleQueue
from typing import Any, TypeVar, cast

from recap_audit.errors import Halted

T = TypeVar("T")
R = TypeVar("R")

# Async clients are often bound to the loop that made them, so their calls go back to the caller's loop.
_callers_loop: contextvars.ContextVar[asyncio.AbstractEventLoop | None] = contextvars.ContextVar("loop", default=None)
_cancelled: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("cancelled", default=None)
_callers_thread: contextvars.ContextVar[threading.Thread | None] = contextvars.ContextVar("thread", default=None)
_loop_lock = threading.Lock()
_this_thread = threading.local()

_IDLE_SECONDS = 2
_idle_threads: list[SimpleQueue[Callable[[], None]]] = []
_pools: "weakref.WeakSet[ThreadPool]" = weakref.WeakSet()


def start_thread(work: Callable[[], R]) -> Future[R]:
    """Run `work` on a daemon thread, so that a call which hangs can't keep the process alive."""
    future: Future[R] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    try:
        inbox = _idle_threads.pop()
    except IndexError:
        inbox = SimpleQueue()
        threading.Thread(target=_serve, args=(inbox,), daemon=True).start()
    inbox.put(partial(contextvars.copy_context().run, run))
    return future


def _serve(inbox: SimpleQueue[Callable[[], None]]) -> None:
    """Stay a while for more work: starting a thread for each model call would cost a tenth of our CPU time."""
    while True:
        try:
            inbox.get(timeout=_IDLE_SECONDS)()
        except Empty:
            with suppress(ValueError):  # unless it was taken just now, and work is on its way
                _idle_threads.remove(inbox)
                return
        else:
            _idle_threads.append(inbox)


def call_with_timeout(work: Callable[[], R], seconds: float) -> R:
    """Raise TimeoutError after `seconds`. The call itself can't be stopped; it is left behind."""
    return start_thread(work).result(seconds)


async def to_thread(work: Callable[[], R]) -> R:
    """Await synchronous `work` without blocking the running loop. Its `wait_for` calls run on that loop."""
    loop, cancelled, thread = asyncio.get_running_loop(), threading.Event(), threading.current_thread()

    def run() -> R:
        _callers_loop.set(loop)
        _callers_thread.set(thread)
        _cancelled.set(cancelled)
        return work()

    try:
        return await asyncio.wrap_future(start_thread(run))
    except asyncio.CancelledError:
        cancelled.set()
        raise


def check_cancelled() -> None:
    """A thread can't be cancelled, so work that costs money asks first whether anyone still awaits it."""
    if (cancelled := _cancelled.get()) and cancelled.is_set():
        raise Halted("It was cancelled.")


def wait_for(make: Callable[[], Awaitable[R]], seconds: float | None = None) -> R:
    """Run async code from synchronous code, also where this thread has a running loop, as in Jupyter."""

    async def run() -> R:
        return await asyncio.wait_for(make(), seconds)

    with _loop_lock:
        loop = _callers_loop.get() or _background_loop()
    return asyncio.run_coroutine_threadsafe(run(), loop).result()


@cache
def _background_loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True, name="recap-loop").start()
    return loop


class HomeThread:
    """A thread that runs work for other threads whenever it waits in `wait_and_serve`.

    Some objects, such as a sqlite3 connection, work only on the thread that made them.
    """

    def __init__(self) -> None:
        self._thread = threading.current_thread()
        self._jobs: SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = SimpleQueue()
        self._bell: Future[None] = Future()  # done when a job has arrived
        self._waiting = False

    @staticmethod
    def current() -> "HomeThread":
        """The one for the calling thread."""
        if not hasattr(_this_thread, "home"):
            _this_thread.home = HomeThread()
        return _this_thread.home

    @property
    def is_reachable(self) -> bool:
        """Whether it would take work right now."""
        return self._waiting or self._thread is threading.current_thread() or self._loop() is not None

    def call(self, work: Callable[[], R], seconds: float) -> Future[R] | None:
        """Run `work` there, and return its finished future. None if the thread took no work for `seconds`."""
        future: Future[R] = Future()
        self._jobs.put((future, partial(contextvars.copy_context().run, work)))
        if self._thread is threading.current_thread():
            self._serve()
        elif loop := self._loop():
            loop.call_soon_threadsafe(self._serve)
        with suppress(InvalidStateError):
            self._bell.set_result(None)
        while not wait([future], seconds).done:
            if not self.is_reachable and future.cancel():
                return None
        return future

    def _loop(self) -> asyncio.AbstractEventLoop | None:
        return _callers_loop.get() if _callers_thread.get() is self._thread else None

    def _serve(self) -> None:
        self._bell = Future()
        while not self._jobs.empty():  # only this thread takes from it
            future, work = self._jobs.get()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work())
                except Exception as error:
                    future.set_exception(error)
                except BaseException:
                    future.set_exception(Halted("It was interrupted."))
                    raise


def wait_and_serve(
    futures: Iterable[Future[R]], seconds: float | None = None, return_when: str = ALL_COMPLETED
) -> tuple[set[Future[R]], set[Future[R]]]:
    """Like `concurrent.futures.wait`, but meanwhile this thread runs what is sent to its HomeThread."""
    home: HomeThread | None = getattr(_this_thread, "home", None)
    if home is None:
        return wait(futures, seconds, return_when)
    futures = list(futures)
    deadline = None if seconds is None else time.monotonic() + seconds
    was_waiting, home._waiting = home._waiting, True
    try:
        for group in [[future] for future in futures] if return_when == ALL_COMPLETED else [futures]:
            while group and not any(future.done() for future in group):
                home._serve()
                left = None if deadline is None else deadline - time.monotonic()
                if left is not None and left <= 0:
                    break
                wait([*group, cast(Future[R], home._bell)], left, FIRST_COMPLETED)
    finally:
        home._waiting = was_waiting
    return wait(futures, 0)


class CancelToken:
    """Ends a whole run: the first error that is set is raised wherever work would begin or wait."""

    def __init__(self) -> None:
        self.error: Exception | None = None
        self._event = threading.Event()

    def set(self, error: Exception) -> None:
        self.error = self.error or error
        self._event.set()

    def check(self) -> None:
        if self.error:
            raise copy.copy(self.error)  # one instance raised on many threads would collect all their tracebacks

    def sleep(self, seconds: float) -> None:
        self._event.wait(seconds)
        self.check()


class ThreadPool:
    """Runs at most `threads` calls at once. It borrows the threads of `start_thread`, so it needs no closing."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._order = itertools.count()
        self._reset()
        _pools.add(self)

    def map(self, work: Callable[[T], R], items: Iterable[T], rank: int = 0) -> list[R]:
        """Results in the order of `items`. After an error or Ctrl-C, no further item starts.

        Among callers that share the pool, the lowest `rank` is served first.
        """
        errors: list[BaseException] = []

        def run(item: T, future: Future[R]) -> None:
            try:
                if errors:
                    future.set_exception(errors[0])
                else:
                    future.set_result(work(item))
            except BaseException as error:
                errors.append(error)
                future.set_exception(error)

        futures: list[Future[R]] = []
        try:
            for item in items:
                futures.append(Future())
                self._submit(rank, partial(contextvars.copy_context().run, run, item, futures[-1]))
            wait_and_serve(futures)
        except BaseException as error:
            errors.append(error)
            raise
        return [future.result() for future in futures]

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._waiting: list[tuple[int, int, Callable[[], None]]] = []
        self._busy = 0

    def _submit(self, rank: int, task: Callable[[], None]) -> None:
        with self._lock:
            heapq.heappush(self._waiting, (rank, next(self._order), task))
            if self._busy < self._threads:
                start_thread(self._drain)
                self._busy += 1

    def _drain(self) -> None:
        while True:
            with self._lock:
                if not self._waiting:
                    self._busy -= 1
                    return
                task = heapq.heappop(self._waiting)[2]
            task()


def _after_fork() -> None:
    """A child process has none of its parent's threads, so anything handed to them would wait forever."""
    global _loop_lock
    _loop_lock = threading.Lock()
    _idle_threads.clear()
    _background_loop.cache_clear()
    _callers_loop.set(None)
    for pool in _pools:
        pool._reset()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
