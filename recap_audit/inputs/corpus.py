"""A corpus as passages, from a table, a document or a folder of documents."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from recap_audit.errors import SetupError
from recap_audit.inputs import chunker_v1
from recap_audit.inputs.chunks import CHUNKER_VERSION, DEFAULT_CHUNK_SIZE, MIN_CHUNK_SIZE, chunked, numbered
from recap_audit.inputs.columns import MISSING, checked_mapping, fold, follow, header_names, listing, names, quoted
from recap_audit.inputs.folders import OnSkip, document_files, document_passages, folder_passages
from recap_audit.inputs.formats.compression import content_suffix
from recap_audit.inputs.formats.documents import SUFFIXES
from recap_audit.inputs.formats.encodings import TextFile, existing_file
from recap_audit.inputs.formats.markup import is_trec
from recap_audit.inputs.formats.tables import Row, read_rows
from recap_audit.inputs.formats.values import BadValue, as_id, as_text, is_blank
from recap_audit.inputs.logs.documents import (
    ID_NAMES,
    PAGE_NAMES,
    SOURCE_NAMES,
    TEXT_NAMES,
    label,
    metadata_in,
    page_number,
)
from recap_audit.state.records import Passage
from recap_audit.text.sameness import with_id

_NAMES = {"id": ID_NAMES, "text": TEXT_NAMES, "title": names("title"), "source": SOURCE_NAMES, "page": PAGE_NAMES}
_READERS: dict[str, Callable[[Any], Any]] = {
    "id": as_id,
    "text": as_text,
    "title": label,
    "source": label,
    "page": page_number,
}


def read_corpus(
    path: str | Path,
    *,
    chunk_size: int | None = None,
    columns: Mapping[str, str] | None = None,
    on_skip: OnSkip | None = None,
    chunker: int | None = None,
) -> Iterator[Passage]:
    """Passages with unique ids, one at a time. docs/corpus.md has the formats.

    Args:
        path: A table with a passage in each row, a document, or a folder of documents.
        chunk_size: The most characters in a chunk. Documents default to 1,000, and a table's rows stay whole.
        columns: The table's own names for `text`, `id`, `title`, `source` and `page`.
        on_skip: Called with each file that is left out, and the reason.
        chunker: The version of our parsing and chunking. The default is the newest.
    """
    if chunk_size is not None and chunk_size < MIN_CHUNK_SIZE:
        raise SetupError(f"The chunk size is {chunk_size}. Give at least {MIN_CHUNK_SIZE} characters.")
    if chunker is not None and not 1 <= chunker <= CHUNKER_VERSION:
        raise SetupError(f"There is no chunker {chunker}. This release has versions 1 to {CHUNKER_VERSION}.")
    return _passages(_located(path), chunk_size, checked_mapping(columns, _NAMES), on_skip, chunker)


def is_chunked(path: str | Path, chunk_size: int | None) -> bool:
    """Whether `read_corpus` cuts the corpus at `path` into chunks, as opposed to taking a table's rows whole."""
    path = _located(path)
    return bool(chunk_size) or path.is_dir() or _is_document(path)


def corpus_files(path: str | Path, chunker: int | None = None) -> list[Path]:
    """The files that `read_corpus` reads at `path` with this `chunker`, in its order."""
    path = _located(path)
    return list(document_files(path, lambda *_: None, chunker)) if path.is_dir() else [path]


def _located(path: str | Path) -> Path:
    path = Path(path).expanduser()
    path = next((path / name for name in ("corpus.jsonl", "corpus.jsonl.gz") if (path / name).is_file()), path)
    return path if path.is_dir() else existing_file(path)


def _passages(
    path: Path, size: int | None, columns: Mapping[str, str], on_skip: OnSkip | None, chunker: int | None
) -> Iterator[Passage]:
    first_skip = ""

    def skip(file: Path, reason: str) -> None:
        nonlocal first_skip
        first_skip = first_skip or f" Skipped {quoted(file.name)}: {reason.rstrip('.')}."
        if on_skip:
            on_skip(file, reason)

    if path.is_dir():
        passages = folder_passages(path, size or DEFAULT_CHUNK_SIZE, skip, chunker)
    elif _is_document(path):
        passages = iter(document_passages(path, path.name, size or DEFAULT_CHUNK_SIZE, skip, chunker))
    else:
        passages = _table(path, size, columns, skip, chunker)
    if (first := next(passages, None)) is None:
        raise SetupError(
            f"The corpus {path} is empty.{first_skip} Give a table with a 'text' column, "
            "or a folder of text, Markdown, HTML, PDF or Word files."
        )
    yield first
    yield from passages


def _is_document(path: Path) -> bool:
    """A .txt file may also be a table: TREC documents, or Excel's "Unicode Text", which is TSV."""
    if (suffix := content_suffix(path)) != ".txt":
        return suffix in SUFFIXES
    file = TextFile(path)
    header = file.read(1000).partition("\n")[0].split("\t")
    return not (is_trec(file) or (len(header) > 1 and any(fold(cell) in TEXT_NAMES for cell in header)))


def _row_chunks(whole: Passage, size: int | None, chunker: int | None) -> list[Passage]:
    if not (size and whole.text):
        return [whole]
    if chunker == 1:
        return numbered(whole, [(whole.page, text) for text in chunker_v1.split(whole.text, size)])
    return chunked(whole, [(whole.page, whole.text)], size)


def _table(
    path: Path, size: int | None, columns: Mapping[str, str], skip: OnSkip, chunker: int | None
) -> Iterator[Passage]:
    seen: dict[str, tuple[int, int]] = {}  # the row and a hash of the content, by id
    empty: list[int] = []
    unseen = dict(columns)
    for row in read_rows(path, {name for group in _NAMES.values() for name in group} | header_names(columns)):
        cells = _cells(row, columns, path)
        unseen = {ours: theirs for ours, theirs in unseen.items() if ours not in cells}
        given = _passage(cells, f"{path}, row {row.number}")
        if not given.text and not given.title:
            empty.append(row.number)
            continue
        whole = with_id(given)
        for passage in _row_chunks(whole, size, chunker):
            content = hash((whole.title, whole.text))
            if passage.id not in seen:
                seen[passage.id] = (row.number, content)
                yield passage
            elif given.id and seen[passage.id][1] != content:
                raise SetupError(
                    f"{path}, row {row.number}, column {quoted(cells['id'][0])}: the id {quoted(passage.id)} is "
                    f"already used in row {seen[passage.id][0]}, for another text. "
                    "Give each row its own id, or remove the column."
                )
    if seen and unseen:
        raise SetupError(f"{path} has no column {quoted(next(iter(unseen.values())))}. Correct --corpus-column.")
    if empty:
        skip(path, f"{len(empty)} of its rows had no text (the first is row {empty[0]})")


def _cells(row: Row, columns: Mapping[str, str], path: Path) -> dict[str, tuple[str, Any]]:
    """The user's column and its value, for each of our fields that the row has."""
    own = row.cells["kwargs"] if isinstance(row.cells.get("kwargs"), dict) else row.cells  # LangChain's dumpd
    by_name = {fold(key): (key, value) for key, value in own.items()}
    for key, value in metadata_in(own).items():  # an id there is often that of the chunk's parent
        if fold(key) not in TEXT_NAMES + ID_NAMES and is_blank(by_name.get(fold(key), ("", None))[1]):
            by_name[fold(key)] = (f"metadata.{key}", value)
    try:
        mapped = {ours: (theirs, follow(row.cells, theirs)) for ours, theirs in columns.items()}
    except BadValue as error:
        raise SetupError(f"{path}, row {row.number}: {error}") from None
    found = {ours: by_name[name] for ours, group in _NAMES.items() for name in reversed(group) if name in by_name}
    found = {ours: cell for ours, cell in (found | mapped).items() if cell[1] is not MISSING}
    if "text" not in found:
        raise SetupError(
            f"{path}, row {row.number}: there is no column {quoted(columns.get('text', 'text'))} among "
            f"{listing(row.cells)}. Rename the column that holds the text, or use --corpus-column text=YOUR_COLUMN."
        )
    return found


def _passage(cells: Mapping[str, tuple[str, Any]], place: str) -> Passage:
    fields = {}
    for ours, (column, value) in cells.items():
        try:
            fields[ours] = _READERS[ours](value)
        except BadValue as error:
            raise SetupError(f"{place}, column {quoted(column)}: {error}") from None
    return Passage(**fields)
