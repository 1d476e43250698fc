"""A run folder, finished or not, opened for reading."""

import json
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

from pydantic import ValidationError
from pydantic_core import from_json

from recap_audit.errors import SetupError
from recap_audit.runs.storage.jsonl import read_lines
from recap_audit.runs.storage.manifest import FORMAT_VERSION, Manifest, Summary
from recap_audit.state import display
from recap_audit.state.records import Passage
from recap_audit.state.result import AuditResult

if TYPE_CHECKING:
    import pandas

MANIFEST, RESULTS, DOCUMENTS, REPORT = "run.json", "results.jsonl", "documents.jsonl", "report.html"
ERRORS = "errors.log"
T = TypeVar("T")


class Run:
    """The results of an audit of many queries, finished or not.

    Iterating reads one result at a time, and `results` holds them all. Both follow the folder as it grows.

    Args:
        path: The run folder, which was `out` or `--out` of the audit.

    Raises:
        SetupError: It is not a run folder, is damaged, or has a newer format.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._stamp = self._folder_stamp()
        self._manifest = read_manifest(self.path)
        self._cache: dict[str, Any] = {}
        self._document_offsets: dict[str, int] = {}

    @classmethod
    def just_saved(cls, path: Path) -> Self:
        """Open a run without counting its results again.

        Args:
            path: A run folder whose run.json the caller has just brought up to date.
        """
        run = cls(path)
        run._cache["summary"] = run._manifest.summary
        return run

    @property
    def manifest(self) -> Manifest:
        """The contents of run.json: the settings, fingerprints and notes."""
        self._refresh()
        return self._manifest

    def __iter__(self) -> Iterator[AuditResult]:
        offsets = self.result_offsets()
        if not offsets:
            return
        with (self.path / RESULTS).open("rb") as file:
            for query_id, offset in offsets.items():
                file.seek(offset)
                try:
                    yield AuditResult.model_validate_json(file.readline())
                except ValidationError as error:
                    problem = _first_problem(error)
                    raise SetupError(f"{self.path / RESULTS}: query {query_id} is damaged ({problem}).") from None

    def __len__(self) -> int:
        return len(self.result_offsets())

    def result_offsets(self) -> dict[str, int]:
        """The offset of each query's line in results.jsonl. For a query that was run again, its last line."""
        return line_offsets(self.path / RESULTS, "query_id")

    @property
    def results(self) -> list[AuditResult]:
        """Every result, each with the text of its served documents, evidence and contradictions."""
        return self._cached("results", lambda: [self._with_evidence(result) for result in self])

    @property
    def summary(self) -> Summary:
        """Counts and cost. They are counted from the results, since a killed run could not update run.json."""
        return self._cached("summary", self._count)

    @property
    def finished(self) -> bool:
        """Whether every query has a result, even a failed one."""
        return self.summary.unfinished == 0

    def documents(self, result: AuditResult, ids: Iterable[str] | None = None) -> dict[str, Passage]:
        """The documents that one query's audit saw, by id.

        Args:
            result: One of this run's results.
            ids: Only these documents. By default, all of them.
        """
        keys = result.document_keys
        wanted = {doc_id: keys[doc_id] for doc_id in (keys if ids is None else ids) if doc_id in keys}
        if not wanted:
            return {}
        offsets = self._document_offsets
        if not offsets.keys() >= set(wanted.values()):  # not read yet, or the file has grown
            offsets = self._document_offsets = line_offsets(self.path / DOCUMENTS, "key")
        if missing := [doc_id for doc_id, key in wanted.items() if key not in offsets]:
            raise SetupError(f"{self.path / DOCUMENTS} lacks document {missing[0]}. Copy the whole run folder.")
        with (self.path / DOCUMENTS).open("rb") as file:
            found = {}
            for doc_id, key in wanted.items():
                file.seek(offsets[key])
                found[doc_id] = Passage.model_validate_json(file.readline())
            return found

    def _with_evidence(self, result: AuditResult) -> AuditResult:
        kept = {*result.initial_ids, *result.evidence_ids, *result.contradictions}
        return result.model_copy(update={"documents": self.documents(result, sorted(kept))})

    def _count(self) -> Summary:
        saved = self._manifest.summary
        counted = Summary.of(self, saved.queries)
        return counted if saved.usage.calls < counted.usage.calls else counted.model_copy(update={"usage": saved.usage})

    def _cached(self, name: str, compute: Callable[[], T]) -> T:
        self._refresh()
        cache = self._cache
        if name not in cache:
            cache[name] = compute()
        return cast(T, cache[name])

    def _refresh(self) -> None:
        """Forget what was read if the folder has been written to since. If it is gone, keep what we have."""
        stamp = self._folder_stamp()
        if stamp != self._stamp and (self.path / MANIFEST).exists():
            self._manifest = read_manifest(self.path)
            self._stamp, self._cache, self._document_offsets = stamp, {}, {}

    def _folder_stamp(self) -> list[tuple[int, int, int]]:
        stamp = []
        for name in (MANIFEST, RESULTS):
            with suppress(OSError):
                status = (self.path / name).stat()
                stamp.append((status.st_ino, status.st_size, status.st_mtime_ns))
        return stamp

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each query. It needs pandas."""
        return display.run_frame(self)

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    def _repr_html_(self) -> str:
        manifest = self.manifest
        return display.run_html(str(self.path), self, self.summary.unfinished, manifest.engine, manifest.mixed)


def as_run(run: Run | str | Path) -> Run:
    return run if isinstance(run, Run) else Run(run)


def stored_manifest(folder: Path) -> Manifest | None:
    """The manifest of the run in `folder`, or None if there is no run yet."""
    return read_manifest(folder) if os.path.exists(folder / MANIFEST) else None  # noqa: PTH110  (it never raises)


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    try:
        data = json.loads(path.read_bytes())
        version = int(data["format_version"])
    except (FileNotFoundError, NotADirectoryError):
        raise SetupError(f"{folder} is not a run folder: it has no {MANIFEST}. Give the --out of an audit.") from None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise SetupError(f"{path} can't be read as a run's manifest: {error}") from None
    if version > FORMAT_VERSION:
        raise SetupError(
            f"{folder} has format version {version}, and this recap-audit reads up to {FORMAT_VERSION}. "
            "Upgrade recap-audit to open it."
        )
    try:
        return Manifest.model_validate(data)
    except ValidationError as error:
        raise SetupError(f"{path} is damaged ({_first_problem(error)}).") from None


def line_offsets(path: Path, field: str) -> dict[str, int]:
    offsets = {}
    for number, (offset, line) in enumerate(read_lines(path), 1):
        try:
            offsets[from_json(line)[field]] = offset
        except (ValueError, KeyError, TypeError):
            raise SetupError(f"{path}, line {number}, is damaged. Delete that line and resume the audit.") from None
    return offsets


def _first_problem(error: ValidationError) -> str:
    problem = error.errors()[0]
    return f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}"
