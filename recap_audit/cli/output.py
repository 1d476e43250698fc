"""Messages for a person, and the library's log records, on standard error."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from recap_audit.text.cleaning import printable

_library = logging.getLogger("recap_audit")


def say(message: str) -> None:
    """Print `message` without control characters, since it may quote the user's text."""
    print(printable(message), file=sys.stderr)


@contextmanager
def showing_logs() -> Iterator[None]:
    """Print the library's warnings, and with `verbose_logs` all of its records."""
    handler, propagate = _LogHandler(), _library.propagate
    _library.addHandler(handler)
    _library.propagate = False  # the user's retriever module may have set up logging of its own
    try:
        yield
    finally:
        _library.removeHandler(handler)
        _library.propagate = propagate


@contextmanager
def verbose_logs() -> Iterator[None]:
    """Only our own logger is made verbose: HTTP clients' debug logs hold headers and whole prompts."""
    level = _library.level
    _library.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        _library.setLevel(level)


class _LogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            say(_verbose_line(record) if _library.level == logging.DEBUG else record.getMessage())
        except Exception:
            self.handleError(record)


def _verbose_line(record: logging.LogRecord) -> str:
    from recap_audit.text.secrets import without_secrets

    time = logging.Formatter().formatTime(record, "%H:%M:%S")
    return f"{time} {record.levelname:<7} {without_secrets(record.getMessage())}"
