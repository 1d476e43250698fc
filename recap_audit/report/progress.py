"""A run's progress on standard error: a bar in a terminal, an occasional line in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from recap_audit.runs.runner import Progress

_SECONDS_BETWEEN_LINES = 15


@contextmanager
def progress_display() -> Iterator[Callable[[Progress], None]]:
    """Yields the function to call with each Progress."""
    meter = _Meter()
    if not sys.stderr.isatty():
        yield meter.log
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (bars.TextColumn("Auditing"), bars.BarColumn(), bars.TextColumn("{task.description}"))
    display = bars.Progress(*columns, console=Console(stderr=True), redirect_stdout=False, redirect_stderr=False)
    task = display.add_task("")

    def show(progress: Progress) -> None:
        display.update(task, completed=progress.done, total=progress.total, description=meter.describe(progress))
        display.start()

    try:
        yield show
    finally:
        if display.live.is_started:
            display.stop()


class _Meter:
    def __init__(self) -> None:
        self._first: tuple[float, int] | None = None
        self._logged: tuple[float, int] = (float("-inf"), -1)

    def describe(self, progress: Progress) -> str:
        self._first = self._first or (time.monotonic(), progress.done)
        began, done_before = self._first
        words = [f"{progress.done}/{progress.total} queries"]
        if progress.failed:
            words.append(f"{progress.failed} failed")
        words.append("cost unknown" if progress.spent is None else f"${progress.spent:.2f} spent")
        if done_before < progress.done < progress.total:
            left = round((time.monotonic() - began) / (progress.done - done_before) * (progress.total - progress.done))
            words.append(f"{left // 3600}:{left // 60 % 60:02}:{left % 60:02} left")
        return ", ".join(words)

    def log(self, progress: Progress) -> None:
        line = self.describe(progress)
        when, done = self._logged
        if time.monotonic() - when >= _SECONDS_BETWEEN_LINES or done < progress.done == progress.total:
            print(f"Auditing: {line}", file=sys.stderr, flush=True)
            self._logged = (time.monotonic(), progress.done)
