"""A run folder, opened for writing by one process."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout
from pydantic_core import from_json

from recap_audit.errors import SetupError
from recap_audit.runs.run import DOCUMENTS, ERRORS, MANIFEST, REPORT, RESULTS, Run, line_offsets
from recap_audit.runs.storage.jsonl import append_lines, mend_last_line, read_lines, replace_file
from recap_audit.runs.storage.manifest import Manifest
from recap_audit.runs.worker import Finished

_LOCK = ".lock"
_OUR_DRAFT = re.compile(rf"({'|'.join(map(re.escape, (MANIFEST, RESULTS, REPORT)))})\.\d+\.tmp")  # from replace_file


class Stored(NamedTuple):
    """What resuming needs to know of a query that has a result."""

    input_hash: str
    retryable: bool
    failed: bool


class Folder:
    """Holds the folder's lock until `release`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            if path.is_dir() and not (path / MANIFEST).exists() and any(map(_is_foreign, path.iterdir())):
                raise SetupError(f"{path} holds other files and is not a run folder. Choose a new or empty --out.")
            path.mkdir(parents=True, exist_ok=True)
            self._lock = FileLock(path / _LOCK, thread_local=False)  # the system frees it if the process dies
            self._lock.acquire(timeout=0)
        except Timeout:
            raise SetupError(f"Another process is writing to {path}. Wait for it, or choose another --out.") from None
        except OSError as error:
            raise SetupError(f"Can't write to the run folder {path}: {error.strerror}.") from None

    def release(self) -> None:
        self._lock.release()

    def open(self, manifest: Manifest) -> None:
        self.manifest = manifest
        self.save()
        for name in (RESULTS, DOCUMENTS):
            mend_last_line(self.path / name)
        for draft in self.path.glob("*.tmp"):
            if _OUR_DRAFT.fullmatch(draft.name):  # left by a killed process
                draft.unlink()
        self._document_keys = {int(key, 16) for key in line_offsets(self.path / DOCUMENTS, "key")}

    def stored(self) -> dict[str, Stored]:
        """What is known of each query that has a result."""
        line_offsets(self.path / RESULTS, "query_id")  # refuses a damaged file
        records = (from_json(line) for _, line in read_lines(self.path / RESULTS))
        return {
            record["query_id"]: Stored(
                record.get("input_hash", ""), record.get("retryable", False), record["status"] == "failed"
            )
            for record in records
        }

    def add(self, finished: Finished, durable: bool) -> None:
        """Documents first, so that no result ever points at text that is missing."""
        new = {
            int(key, 16): line for key, line in finished.documents.items() if int(key, 16) not in self._document_keys
        }
        append_lines(self.path / DOCUMENTS, new.values(), durable)
        self._document_keys.update(new)
        append_lines(self.path / RESULTS, [finished.line], durable)

    def add_traceback(self, query_id: str, traceback: str) -> None:
        append_lines(self.path / ERRORS, [f"Query {query_id!r} failed.", traceback, ""])

    def put_in_order(self, query_ids: Sequence[str]) -> None:
        """Rewrite results.jsonl with one line for each query, in the input's order."""
        offsets = Run(self.path).result_offsets()
        order = [offsets[query_id] for query_id in dict.fromkeys([*query_ids, *offsets]) if query_id in offsets]

        def lines() -> Iterator[bytes]:
            with (self.path / RESULTS).open("rb") as file:
                for offset in order:
                    file.seek(offset)
                    yield file.readline()

        if order != [offset for offset, _ in read_lines(self.path / RESULTS)]:
            replace_file(self.path / RESULTS, lines())

    def save(self, **changes: Any) -> None:
        self.manifest = self.manifest.model_copy(update=changes)
        replace_file(self.path / MANIFEST, [self.manifest.model_dump_json(indent=2).encode(), b"\n"])


def _is_foreign(path: Path) -> bool:
    return not (path.name.startswith(".") or path.suffix == ".tmp")
