"""A corpus parsed into a file of passages, which is reused until the corpus or the parsing code changes."""

import json
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from recap_audit import inputs
from recap_audit.errors import SetupError
from recap_audit.inputs.chunks import CHUNKER_VERSION
from recap_audit.inputs.corpus import corpus_files, is_chunked, read_corpus
from recap_audit.inputs.folders import OnSkip
from recap_audit.retrievers.fingerprints import digest
from recap_audit.retrievers.index.folders import ensure_built, file_hashes, progress_bar
from recap_audit.retrievers.index.passages import PassageFile, corpus_hash, lines_of, write_passages

_SKIPPED = "skipped-files.json"
_RELEASED_SKIPPED = "skipped.json"  # so it marks a corpus that release 0.1.0 parsed


@dataclass(frozen=True)
class Corpus:
    """A corpus on disk and how it is read. The fields are arguments of `open_corpus`."""

    path: Path
    chunk_size: int | None
    columns: Mapping[str, str]
    chunker: int | None

    @cached_property
    def is_chunked(self) -> bool:
        """Whether we cut it into passages, as opposed to taking a table's rows."""
        return is_chunked(self.path, self.chunk_size)

    @property
    def may_be_rechunked(self) -> bool:
        """Whether it is chunked, and the user left the chunker's version to us."""
        return self.chunker is None and self.is_chunked

    def parse(self, root: Path, progress: bool = False, on_skip: OnSkip | None = None) -> PassageFile:
        """Its passages, cached under `root`. `on_skip` hears of each skipped file, also when the cache is used."""
        skipped: list[tuple[str, str]] = []

        def write(draft: Path) -> None:
            passages = read_corpus(
                self.path,
                chunk_size=self.chunk_size,
                columns=self.columns,
                on_skip=lambda file, reason: skipped.append((str(file), reason)),
                chunker=self.chunker,
            )
            with progress_bar("Reading the corpus", None, progress) as advance:
                write_passages(draft, _counted(lines_of(passages), advance))
            (draft / _SKIPPED).write_text(json.dumps(skipped))

        try:
            folder = ensure_built(root / "files" / self._cache_key(), write)
            skipped[:] = json.loads((folder / _SKIPPED).read_text())
        finally:
            for file, reason in skipped if on_skip else ():
                on_skip(Path(file), reason)  # type: ignore[misc]
        return PassageFile(folder)

    def hash(self, root: Path) -> str | None:
        """The hash of its passages, or None if this chunker can't read it."""
        try:
            return self.parse(root).hash
        except SetupError as error:
            logging.getLogger(__name__).debug("Chunker %s can't read the corpus: %s", self.chunker, error)
            return None

    def _cache_key(self) -> str:
        """Everything that decides what the files are parsed into, the code that parses them included."""
        files = corpus_files(self.path, self.chunker)
        # A file that will be skipped counts too, so that the user hears of it.
        is_folder = self.is_chunked and self.path.is_dir() and is_chunked(self.path, None)
        folders = {self.path, *(file.parent for file in files)} if is_folder else ()
        listed = sorted(str(entry) for folder in folders for entry in folder.glob("*"))
        code = sorted(Path(inputs.__file__).parent.rglob("*.py"))
        options = [self.chunk_size, dict(self.columns), self.chunker or CHUNKER_VERSION]
        return digest(listed, [str(file) for file in files], file_hashes([*files, *code]), options)


def stored_passages(passages: Iterable[Any], root: Path) -> PassageFile:
    """`passages` that were given in memory, as a file under `root`."""
    lines = list(lines_of(passages))
    return PassageFile(ensure_built(root / corpus_hash(lines) / "passages", lambda draft: write_passages(draft, lines)))


def released_index_exists(root: Path, passages: PassageFile) -> bool:
    """Whether `root` has no index of `passages` yet, but seems to have one of the same files from release 0.1.0."""
    if (root / passages.hash).exists():
        return False
    first = passages[0].id.partition("#")[0]
    for marker in root.glob(f"files/*/{_RELEASED_SKIPPED}"):
        with suppress(OSError, ValueError):
            if PassageFile(marker.parent)[0].id.partition("#")[0] == first:
                return True
    return False


def _counted(lines: Iterable[bytes], advance: Callable[[int], None]) -> Iterator[bytes]:
    for line in lines:
        advance(1)
        yield line
