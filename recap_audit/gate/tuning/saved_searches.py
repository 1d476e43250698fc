"""An application's search results, kept until `tune` finishes, so that an interrupted one repeats no search."""

import json
import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from recap_audit.gate.searching import Hits, Searcher
from recap_audit.retrievers.fingerprints import digest
from recap_audit.runs.run import line_offsets
from recap_audit.runs.storage.jsonl import append_lines, mend_last_line
from recap_audit.state.records import Passage
from recap_audit.state.result import AuditResult

FILE = "tune-searches.jsonl"


class SavedSearches:
    """A file in the run's `folder`. It is removed at the end, since an index can change behind the same fingerprint."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE
        self._offsets = line_offsets(self._path, "key")
        self._is_writable = True
        self.reused = 0
        if self._offsets:
            with suppress(OSError):
                mend_last_line(self._path)

    def search(self, identity: str, searcher: Searcher, batch: Sequence[AuditResult]) -> list[Hits | None]:
        """As `searcher.search`. `identity` tells its retriever from any other."""
        if not searcher.adapter.may_spend:  # searching again is free, and quicker
            return searcher.search(batch)
        keys = {one.query_id: digest(identity, one.query_id, one.searched, one.context) for one in batch}
        found = {query_id: self._read(key) for query_id, key in keys.items() if key in self._offsets}
        self.reused += len(found)
        missing = [result for result in batch if result.query_id not in found]
        fresh = {one.query_id: hits for one, hits in zip(missing, searcher.search(missing), strict=True) if hits}
        self._write({keys[query_id]: hits for query_id, hits in fresh.items()})
        return [found.get(query_id) or fresh.get(query_id) for query_id in keys]

    def discard(self) -> None:
        with suppress(OSError):
            self._path.unlink(missing_ok=True)

    def _read(self, key: str) -> Hits:
        with self._path.open("rb") as file:
            file.seek(self._offsets[key])
            line = json.loads(file.readline())
        return Hits([Passage(**passage) for passage in line["passages"]], line["seconds"])

    def _write(self, found: dict[str, Hits]) -> None:
        lines = (
            json.dumps({"key": key, "seconds": hits.seconds, "passages": [one.model_dump() for one in hits.passages]})
            for key, hits in found.items()
        )
        try:
            if found and self._is_writable:
                append_lines(self._path, lines)
        except OSError as error:
            self._is_writable = False
            message = "Can't write %s (%s), so an interrupted tune would search again."
            logging.getLogger(__name__).warning(message, self._path, error.strerror)
