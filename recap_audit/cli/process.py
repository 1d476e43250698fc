"""Settings of the whole process. Only the `recap` command and its workers change them; the library never does."""

import gc
import io
import os
import sys
from typing import Any, TextIO

_ALLOCATIONS_PER_COLLECTION = 50_000  # the default, 700, stops every thread for 5% of a run
# At the default, 5 ms, a reply waits long behind threads that compute. At 1 ms, switching takes too much CPU time.
_SWITCH_SECONDS = 0.003


def tune_process() -> None:
    """Tune garbage collection, thread switching and BLAS. Call it before numpy is imported."""
    _tune_interpreter()
    # Our matrices are tiny, so BLAS threads only spin. Local workers inherit these variables.
    if "OMP_NUM_THREADS" not in os.environ:
        for name in ("OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
            os.environ.setdefault(name, "1")
    os.environ.setdefault("DASK_DISTRIBUTED__WORKER__PRELOAD", repr([__name__]))


def dask_setup(worker: Any) -> None:
    """Dask calls this in each worker that preloads this module."""
    _tune_interpreter()


def _tune_interpreter() -> None:
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION, 2, 2)  # old garbage must still go soon, or memory would grow
    sys.setswitchinterval(_SWITCH_SECONDS)


def ignore_closed_pipes() -> None:
    """Discard output once its reader has gone, as with `| head`, so that the command keeps its own exit code."""
    sys.stdout, sys.stderr = _tolerant(sys.stdout), _tolerant(sys.stderr)


class _Pipe(io.FileIO):
    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:
            return len(data)


def _tolerant(stream: TextIO) -> TextIO:
    if not isinstance(stream, io.TextIOWrapper) or stream.isatty():
        return stream
    stream.flush()
    return io.TextIOWrapper(
        io.BufferedWriter(_Pipe(stream.fileno(), "w", closefd=False)),
        stream.encoding,
        stream.errors,
        line_buffering=stream.line_buffering or stream.write_through,
    )
