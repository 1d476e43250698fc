"""A run folder, opened for writing by one process."""

import json
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout
from pydantic_core import from_json

from recap_audit.errors import SetupError
from recap_audit.runs.run import DOCUMENTS, MANIFEST, RESULTS, Run, line_offsets, read_manifest
from recap_audit.runs.storage.differences import differences, listed
from recap_audit.runs.storage.jsonl import append_lines, mend_last_line, read_lines, replace_file
from recap_audit.runs.storage.manifest import Manifest
from recap_audit.runs.worker import Finished

_LOCK = ".lock"


class Stored(NamedTuple):
    input_hash: str
    retryable: bool
    failed: bool


class Folder:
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

    def saved_manifest(self) -> Manifest | None:
        return read_manifest(self.path) if (self.path / MANIFEST).exists() else None

    def open(self, manifest: Manifest) -> None:
        self.manifest = manifest
        self.save()
        for name in (RESULTS, DOCUMENTS):
            mend_last_line(self.path / name)
        for draft in self.path.glob("*.tmp"):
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

    def put_in_order(self, query_ids: Sequence[str]) -> None:
        """One line a query, in the input's order, whichever finished first and however often it was run."""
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


def resumed(saved: Manifest | None, wanted: Manifest, has_work: bool, path: Path) -> Manifest:
    """The manifest to go on with. A folder that holds no work yet, say after a mistyped model, may start over."""
    if saved is None:
        return wanted.model_copy(update={"run_id": uuid.uuid4().hex[:16]})
    changed = manifest_differences(saved, wanted)
    if not changed:
        return saved
    if not has_work:
        return wanted.model_copy(update={"run_id": saved.run_id, "store": saved.store})
    raise SetupError(
        f"{path} can't be resumed, because it was begun otherwise ({changed}). Undo that, or use a new --out."
    )


def manifest_differences(old: Manifest, new: Manifest) -> str:
    return listed(differences(_identity(old), _identity(new)))


def _identity(manifest: Manifest) -> dict[str, Any]:
    # Through JSON, as the saved one has been. Prompts are compared by their hashes, in the engine's fingerprint.
    data = json.loads(manifest.model_dump_json(exclude={"settings": {"prompts"}}))
    return {"model": data["engine"], "settings": data["settings"], **data["fingerprints"]}


def _is_foreign(path: Path) -> bool:
    return not (path.name.startswith(".") or path.suffix == ".tmp")
