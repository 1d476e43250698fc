"""The tracebacks of failed queries, for the run folder's errors.log."""

import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from recap_audit.errors import StepFailed
from recap_audit.text.cleaning import printable
from recap_audit.text.secrets import describe

_MOST_CAUSES = 5
_MOST_FRAMES = 60
_failures: ContextVar[list[BaseException]] = ContextVar("failures")


def format_traceback(error: BaseException) -> str:
    """Like Python's own, but with secrets removed from the messages, and without source lines, which may hold one."""
    parts = []
    for cause in reversed(list(_chain(error))):
        frames = list(traceback.walk_tb(cause.__traceback__))[-_MOST_FRAMES:]
        lines = [
            f'  File "{frame.f_code.co_filename}", line {line}, in {frame.f_code.co_name}' for frame, line in frames
        ]
        parts.append("\n".join(["Traceback (most recent call last):", *map(printable, [*lines, describe(cause)])]))
    return "\n\nThat error caused this one:\n\n".join(parts)


@contextmanager
def collected_failures() -> Iterator[list[BaseException]]:
    """The errors that `RecordsFailures` sees within this block, also on threads that it starts."""
    failures: list[BaseException] = []
    token = _failures.set(failures)
    try:
        yield failures
    finally:
        _failures.reset(token)


class RecordsFailures:
    """Stands in for the retriever or reader. A node keeps only a failure's message, and this keeps the exception."""

    def __init__(self, target: Any) -> None:
        self._target = target

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._target, name)
        if not callable(attribute):
            return attribute

        def call(*args: Any, **kwargs: Any) -> Any:
            try:
                return attribute(*args, **kwargs)
            except StepFailed as failure:
                _failures.get([]).append(failure.__cause__ or failure)
                raise

        return call


def _chain(error: BaseException) -> Iterable[BaseException]:
    cause: BaseException | None = error
    for _ in range(_MOST_CAUSES):
        if cause is None:
            return
        yield cause
        cause = cause.__cause__ or (None if cause.__suppress_context__ else cause.__context__)
