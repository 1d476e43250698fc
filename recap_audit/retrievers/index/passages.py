"""The corpus on disk. A passage is decoded when a search returns it, so opening an index reads none."""

import hashlib
import json
import mmap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from recap_audit.errors import SetupError
from recap_audit.retrievers.documents import to_passage
from recap_audit.state.records import Passage
from recap_audit.text.sameness import with_id


def searched_text(passage: Passage) -> str:
    """The title counts even where the text repeats it: it says what the document is about."""
    return f"{passage.title} {passage.text}".strip()


def lines_of(passages: Iterable[Any]) -> Iterator[bytes]:
    """Each of `passages` as a line of JSON. Raises SetupError if none has text."""
    any_text = False
    for item in passages:
        passage = with_id(to_passage(item))
        any_text = any_text or bool(passage.full_text.strip())
        yield passage.model_dump_json(exclude_defaults=True).encode() + b"\n"
    if not any_text:
        raise SetupError("The corpus has no text to search. Check its path, and which column holds the text.")


def corpus_hash(lines: Iterable[bytes]) -> str:
    """What identifies the corpus with these `lines`."""
    hashed = hashlib.sha256()
    for line in lines:
        hashed.update(line)
    return hashed.hexdigest()[:24]


def write_passages(folder: Path, lines: Iterable[bytes]) -> None:
    """Save `lines` in `folder`, for PassageFile to read."""
    offsets = [0]
    with (folder / "passages.jsonl").open("wb") as file:

        def written() -> Iterator[bytes]:
            for line in lines:
                offsets.append(offsets[-1] + file.write(line))
                yield line

        (folder / "corpus.json").write_text(json.dumps({"hash": corpus_hash(written())}))
    np.save(folder / "offsets.npy", np.array(offsets, dtype=np.int64))


class PassageFile:
    """The passages that `write_passages` saved in `folder`, by row."""

    def __init__(self, folder: Path) -> None:
        self.hash: str = json.loads((folder / "corpus.json").read_text())["hash"]
        self._offsets = np.load(folder / "offsets.npy")
        with (folder / "passages.jsonl").open("rb") as file:
            self._data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def __getitem__(self, row: int) -> Passage:
        return Passage.model_validate_json(self._data[self._offsets[row] : self._offsets[row + 1]])

    def __iter__(self) -> Iterator[Passage]:
        return map(self.__getitem__, range(len(self)))
