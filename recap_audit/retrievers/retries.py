"""Calls to the user's retriever or reader: bounded, timed out and retried."""

import random
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from time import sleep
from typing import Any, TypeVar

from langchain_core.runnables import Runnable, RunnableConfig

from recap_audit.errors import Halted, SetupError, StepFailed
from recap_audit.text.secrets import describe
from recap_audit.threads import call_with_timeout, check_cancelled, wait_for

_PASSING_NAME = re.compile("Timeout|Connect|RateLimit|Unavailable|Network|Transport|Throttl|Overloaded")
_BUGS = (
    *(TypeError, ValueError, LookupError, AttributeError, NameError, AssertionError, ArithmeticError),
    *(NotImplementedError, ImportError, FileNotFoundError, PermissionError),
)


def is_transient(error: BaseException) -> bool | None:
    """Whether trying again may help. None if the exception doesn't say."""
    status = status_of(error)
    if status is not None:
        out_of_credit = getattr(error, "code", None) == "insufficient_quota"
        return (status in (408, 409, 425, 429) or status >= 500) and not out_of_credit
    if any(_PASSING_NAME.search(kind.__name__) for kind in type(error).__mro__):
        return True
    cause = error.__cause__
    if cause is not None and cause is not error and is_transient(cause):
        return True
    return False if isinstance(error, _BUGS) else None


def status_of(error: BaseException) -> int | None:
    """The HTTP status, wherever the client library keeps it."""
    for holder in (error, getattr(error, "response", None)):
        for name in ("status_code", "status", "code"):
            value = getattr(holder, name, None)
            if isinstance(value, int) and 400 <= value < 600:
                return value
    return None


def retry_after(error: BaseException) -> float:
    """The seconds that the server asked us to wait, or 0."""
    headers = getattr(getattr(error, "response", None), "headers", None) or getattr(error, "headers", None) or {}
    try:
        return float(headers.get("retry-after") or headers.get("Retry-After") or 0)
    except (AttributeError, TypeError, ValueError):
        return 0.0


R = TypeVar("R")
MAX_WAIT = 60.0


@dataclass
class Caller:
    name: str
    concurrency: int
    timeout: float
    retries: int
    backoff: float
    retry_unknown: bool = True  # also after an exception that doesn't say whether it will pass
    asynchronous: bool = False
    inline: bool = False  # our own code in this process can't hang, so it needs no thread to time it
    _rate_limiter: threading.Semaphore = field(init=False)

    def __post_init__(self) -> None:
        self._rate_limiter = threading.Semaphore(self.concurrency)

    def invoke(self, runnable: Runnable, value: Any, config: RunnableConfig | None) -> Any:
        return self._retried(lambda: self._invoke(runnable, value, config))

    def call(self, work: Callable[[], R]) -> R:
        return self._retried(lambda: self._timed(work))

    def _invoke(self, runnable: Runnable, value: Any, config: RunnableConfig | None) -> Any:
        if not self.asynchronous:
            try:
                return self._timed(lambda: runnable.invoke(value, config))
            except NotImplementedError:
                if not self.retry_unknown:
                    raise
        result = wait_for(lambda: runnable.ainvoke(value, config), self.timeout)
        self.asynchronous = True
        return result

    def _timed(self, work: Callable[[], R]) -> R:
        return work() if self.inline else call_with_timeout(work, self.timeout)

    def _retried(self, work: Callable[[], R]) -> R:
        tries = 0
        while True:
            tries += 1
            try:
                with self._rate_limiter:
                    check_cancelled()
                    return work()
            except (SetupError, Halted):
                raise
            except Exception as error:
                passing = is_transient(error)
                if tries > self.retries or not (self.retry_unknown if passing is None else passing):
                    raise StepFailed(self._reason(error, tries)) from error  # it may be mended before a resume
                pause = self.backoff * 2 ** min(tries - 1, 20) * random.uniform(1, 1.25)
                sleep(min(MAX_WAIT, max(pause, retry_after(error))))

    def _reason(self, error: Exception, tries: int) -> str:
        timed_out = type(error) is TimeoutError and not str(error)
        cause = f"timed out after {self.timeout:g} s" if timed_out else describe(error)
        return f"the {self.name} failed{f' {tries} times' if tries > 1 else ''}: {cause}"
