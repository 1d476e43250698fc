"""Appending redacted records to a JSONL file that several processes share."""

import errno
import json
import os
from collections.abc import Callable, Mapping, Set
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from recap_audit.recorder.request import MAX_CHARS, TOO_LARGE, NotRecorded


def append_record(path: Path, record: dict[str, Any], redact: Callable[[str], str] | None) -> None:
    """Add `record` to the file at `path` as one line, with the time, and with each text passed through `redact`."""
    stamp = {"recorded_at": datetime.now(UTC).isoformat(timespec="seconds")}
    line = json.dumps(stamp | (_redacted(record, redact) if redact else record), ensure_ascii=False, default=_as_json)
    if len(line) > MAX_CHARS:
        raise NotRecorded(TOO_LARGE)
    _append(path, f"{line}\n".encode(errors="replace"))


def _redacted(value: Any, redact: Callable[[str], str]) -> Any:
    if isinstance(value, str):
        if not isinstance(text := redact(value), str):
            raise NotRecorded("redact did not return a text")
        return text
    if isinstance(value, dict):
        return {key: item if _is_speaker(key, item) else _redacted(item, redact) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_redacted(item, redact) for item in value]
    return value if value is None or isinstance(value, int | float) else _redacted(_as_json(value), redact)


def _is_speaker(key: str, value: Any) -> bool:
    return key == "role" and value in ("user", "assistant")


def _as_json(value: Any) -> Any:
    """A context may hold any value, such as a UUID."""
    return dict(value) if isinstance(value, Mapping) else list(value) if isinstance(value, Set) else str(value)


def _append(path: Path, line: bytes) -> None:
    """One write to a file that is open for appending, so that the lines of several processes never mix.

    The file is opened each time, so it may be rotated or deleted while the application runs.
    """
    flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)
    try:
        file = os.open(path, flags, 0o600)
    except FileNotFoundError:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = os.open(path, flags, 0o600)
    try:
        written = os.write(file, line)
        if written < len(line):  # the disk is full: blank out the part that was written, or it spoils the next line
            with path.open("r+b") as log:
                log.seek(os.lseek(file, 0, os.SEEK_CUR) - written)
                log.write(b" " * written)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    finally:
        os.close(file)
