"""JSON-lines files that survive a kill or a full disk."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path


def read_lines(path: Path) -> Iterator[tuple[int, bytes]]:
    """Each whole line with its offset. A last line that a crash cut short is left out."""
    if not path.exists():
        return
    with path.open("rb") as file:
        offset = 0
        for line in file:
            if line.strip() and (line.endswith(b"\n") or _is_json(line)):
                yield offset, line
            offset += len(line)


def mend_last_line(path: Path) -> None:
    """Drop an incomplete last line, or end one that only lacks its line break, so that appending is safe."""
    end, last = 0, b"\n"
    for offset, last in read_lines(path):
        end = offset + len(last)
    with path.open("ab") as file:
        file.truncate(end)
        if not last.endswith(b"\n"):
            file.write(b"\n")


def append_lines(path: Path, lines: Iterable[str], durable: bool = False) -> None:
    """Write all of the lines or none. With `durable`, they also survive a power cut."""
    data = memoryview("".join(line + "\n" for line in lines).encode())
    with path.open("ab", buffering=0) as file:
        start = file.tell()
        try:
            while data:
                data = data[file.write(data) :]
            if durable:
                os.fsync(file.fileno())
        except OSError:
            file.truncate(start)
            raise


def replace_file(path: Path, chunks: Iterable[bytes]) -> None:
    """Replace atomically: a reader sees the old content or the new."""
    draft = path.with_name(f"{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _is_json(line: bytes) -> bool:
    from pydantic_core import from_json

    try:
        from_json(line)
    except ValueError:
        return False
    return True
