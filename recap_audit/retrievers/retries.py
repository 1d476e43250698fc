"""Calls to the user's retriever or reader: bounded, timed out, retried, and on the thread that they need.

Timeouts, dropped connections, 429, 5xx and unknown exceptions are retried. Other 4xx replies and errors such as
TypeError are not. A call that has timed out no longer counts as in flight. Resuming a run repeats a failed search,
unless its filter was rejected.
"""

import logging
import random
import re
import sqlite3
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from time import monotonic, sleep
from typing import Any, TypeVar

from langchain_core.runnables import Runnable, RunnableConfig

from recap_audit.errors import Halted, SetupError, StepFailed
from recap_audit.http_errors import causes, read_http_error
from recap_audit.text.secrets import describe
from recap_audit.threads import HomeThread, call_with_timeout, check_cancelled, wait_for

R = TypeVar("R")
MAX_WAIT = 60.0

logger = logging.getLogger(__name__)

_HOME_WAIT = 5.0  # seconds until we decide that the home thread isn't waiting for us
_TRANSIENT_CLASS = re.compile("Timeout|Connect|RateLimit|Unavailable|Network|Transport|Throttl|Overloaded")
_BAD_REQUEST_CLASS = re.compile("InvalidArgument|BadRequest|InvalidFilter|QueryError|Validation")
_BUGS = (
    *(TypeError, ValueError, LookupError, AttributeError, NameError, AssertionError, ArithmeticError),
    *(NotImplementedError, ImportError, FileNotFoundError, PermissionError),
)


def is_transient(error: BaseException) -> bool | None:
    """Whether trying again may help. None if `error` doesn't say."""
    if (transient := read_http_error(error).transient) is not None:
        return transient
    if any(_is_named(link, _TRANSIENT_CLASS) for link in causes(error)):
        return True
    return False if isinstance(error, _BUGS) or _is_named(error, _BAD_REQUEST_CLASS) else None


def is_bad_request(error: BaseException) -> bool:
    """Whether `error` turns down the arguments of a search, as opposed to its key, its address or its timing."""
    if (status := read_http_error(error).status) is not None:
        return status in (400, 413, 422) and not is_transient(error)
    return is_transient(error) is False and (
        isinstance(error, ValueError | TypeError) or _is_named(error, _BAD_REQUEST_CLASS)
    )


def _is_named(error: BaseException, pattern: re.Pattern[str]) -> bool:
    return any(pattern.search(kind.__name__) for kind in type(error).__mro__)


def _needs_own_thread(error: BaseException) -> bool:
    return any(
        isinstance(link, sqlite3.ProgrammingError)
        or (isinstance(link, AttributeError) and isinstance(link.obj, threading.local))
        or type(link).__name__ == "ThreadingViolationError"  # APSW
        or type(link).__module__ == "greenlet"
        for link in causes(error)
    )


@dataclass
class Caller:
    """Makes the calls to one retriever or reader. A call that fails for good raises StepFailed.

    Attributes:
        name: What messages call it.
        concurrency: The most calls in flight.
        timeout: Seconds for one try.
        retries: Further tries after a transient error.
        backoff: Seconds before the first retry; they double each time.
        retry_unknown: Also retry after an exception that doesn't say whether it is transient.
        asynchronous: Call `ainvoke` instead of `invoke`.
        inline: Call on the current thread, with no timeout. For our own code, which can't hang.
        same_thread: Call on the thread that made this object. It is set when a call shows the need.
    """

    name: str
    concurrency: int
    timeout: float
    retries: int
    backoff: float
    retry_unknown: bool = True
    asynchronous: bool = False
    inline: bool = False
    same_thread: bool = False
    _home: HomeThread = field(init=False, default_factory=HomeThread.current)
    _works_on_any_thread: bool = field(init=False, default=False)
    _slots: threading.Semaphore = field(init=False)

    def __post_init__(self) -> None:
        self._slots = threading.Semaphore(self.concurrency)

    def invoke(self, runnable: Runnable, value: Any, config: RunnableConfig | None) -> Any:
        """What `runnable` returns for `value`."""
        result = self._retried(lambda at_home: self._invoke(runnable, value, config, at_home))
        self._works_on_any_thread |= not self.same_thread
        return result

    def call(self, work: Callable[[], R]) -> R:
        """What `work` returns. For reading the user's store without a search."""
        return self._retried(lambda at_home: self._placed(work, at_home))

    def _invoke(self, runnable: Runnable, value: Any, config: RunnableConfig | None, at_home: bool) -> Any:
        if not self.asynchronous:
            try:
                return self._placed(lambda: runnable.invoke(value, config), at_home)
            except NotImplementedError:
                if not self.retry_unknown:
                    raise
        result = wait_for(lambda: runnable.ainvoke(value, config), self.timeout)
        self.asynchronous = True
        return result

    def _placed(self, work: Callable[[], R], at_home: bool) -> R:
        if not at_home:
            return work() if self.inline else call_with_timeout(work, self.timeout)
        if (finished := self._home.call(work, _HOME_WAIT)) is None:
            raise SetupError(
                f"The {self.name} works only on the thread that created it, and this audit runs on other threads. "
                "Create the Auditor and run it on that thread, or let any thread use the connection, "
                "as with sqlite3.connect(..., check_same_thread=False)."
            )
        return finished.result()

    def _retried(self, work: Callable[[bool], R]) -> R:
        tries, at_home = 0, False
        while True:
            at_home |= self.same_thread
            started = monotonic()
            try:
                with self._slots:
                    check_cancelled()
                    started = monotonic()
                    result = work(at_home)
                self.same_thread |= at_home and not self._works_on_any_thread
                return result
            except (SetupError, Halted):
                raise
            except Exception as error:
                if not (at_home or self.asynchronous) and _needs_own_thread(error):
                    at_home = True
                    continue
                tries += 1
                transient = is_transient(error)
                if tries > self.retries or not (self.retry_unknown if transient is None else transient):
                    raise StepFailed(self._reason(error, tries, monotonic() - started)) from error
                if transient is None and tries == self.retries and not self._works_on_any_thread:
                    at_home |= self._home.is_reachable  # a last try, in case the thread is what it objects to
                logger.debug("The %s failed, and is tried again: %s", self.name, describe(error))
                pause = self.backoff * 2 ** min(tries - 1, 20) * random.uniform(1, 1.25)
                sleep(min(MAX_WAIT, max(pause, read_http_error(error).retry_after or 0)))

    def _reason(self, error: Exception, tries: int, seconds: float) -> str:
        timed_out = isinstance(error, TimeoutError) and seconds >= self.timeout * 0.9
        cause = f"timed out after {self.timeout:g} s" if timed_out else describe(error)
        return f"the {self.name} failed{f' {tries} times' if tries > 1 else ''}: {cause}"
