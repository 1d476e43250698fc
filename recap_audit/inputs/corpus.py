"""A corpus as passages, from a table, a document or a folder of documents."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from recap_audit.errors import SetupError
from recap_audit.inputs.chunks import DEFAULT_CHUNK_SIZE, MIN_CHUNK_SIZE, chunked
from recap_audit.inputs.columns import MISSING, checked_mapping, fold, follow, header_names, listing, names, quoted
from recap_audit.inputs.formats.documents import SUFFIXES, read_document
from recap_audit.inputs.formats.encodings import TextFile, existing_file
from recap_audit.inputs.formats.tables import Row, read_rows
from recap_audit.inputs.formats.values import BadValue, as_id, as_text, is_blank, writable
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

OnSkip = Callable[[Path, str], None]

_NAMES = {"id": ID_NAMES, "text": TEXT_NAMES, "title": names("title"), "source": SOURCE_NAMES, "page": PAGE_NAMES}
_READERS: dict[str, Callable[[Any], Any]] = {
    "id": as_id,
    "text": as_text,
    "title": label,
    "source": label,
    "page": page_number,
}
_TABLES = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".xlsx")


def read_corpus(
    path: str | Path,
    *,
    chunk_size: int | None = None,
    columns: Mapping[str, str] | None = None,
    on_skip: OnSkip | None = None,
    chunker: int | None = None,
) -> Iterator[Passage]:
    """Passages with unique ids, one at a time. `chunk_size` is in characters. docs/inputs.md has the formats."""
    if chunk_size is not None and chunk_size < MIN_CHUNK_SIZE:
        raise SetupError(f"The chunk size is {chunk_size}. Give at least {MIN_CHUNK_SIZE} characters.")
    return _passages(_located(path), chunk_size, checked_mapping(columns, _NAMES), on_skip)


def is_chunked(path: str | Path, chunk_size: int | None) -> bool:
    """Whether `read_corpus` cuts the corpus at `path` into chunks, as opposed to taking a table's rows whole."""
    path = _located(path)
    return bool(chunk_size) or path.is_dir() or (path.suffix.lower() in SUFFIXES and not _is_table_saved_as_text(path))


def corpus_files(path: str | Path, chunker: int | None = None) -> list[Path]:
    """The files that `read_corpus` reads, in its order."""
    path = _located(path)
    return list(_walk(path, lambda *_: None, set())) if path.is_dir() else [path]


def _located(path: str | Path) -> Path:
    path = Path(path).expanduser()
    if (path / "corpus.jsonl").is_file():
        path /= "corpus.jsonl"
    return path if path.is_dir() else existing_file(path)


def _passages(path: Path, size: int | None, columns: Mapping[str, str], on_skip: OnSkip | None) -> Iterator[Passage]:
    first_skip = ""

    def skip(file: Path, reason: str) -> None:
        nonlocal first_skip
        first_skip = first_skip or f" Skipped {quoted(file.name)}: {reason.rstrip('.')}."
        if on_skip:
            on_skip(file, reason)

    if path.is_dir():
        passages = _folder(path, size or DEFAULT_CHUNK_SIZE, skip)
    elif path.suffix.lower() in SUFFIXES and not _is_table_saved_as_text(path):
        passages = iter(_document(path, path.name, size or DEFAULT_CHUNK_SIZE, skip))
    else:
        passages = _table(path, size, columns, skip)
    if (first := next(passages, None)) is None:
        raise SetupError(
            f"The corpus {path} is empty.{first_skip} Give a table with a 'text' column, "
            "or a folder of text, Markdown, HTML or PDF files."
        )
    yield first
    yield from passages


def _is_table_saved_as_text(path: Path) -> bool:
    """Excel's "Unicode Text" is a TSV file named .txt."""
    header = TextFile(path).read(1000).partition("\n")[0].split("\t") if path.suffix.lower() == ".txt" else []
    return len(header) > 1 and any(fold(cell) in TEXT_NAMES for cell in header)


def _folder(root: Path, size: int, skip: OnSkip) -> Iterator[Passage]:
    for file in _walk(root, skip, set()):
        try:
            yield from _document(file, file.relative_to(root).as_posix(), size, skip)
        except SetupError as error:
            skip(file, str(error).replace(str(file), "it", 1))


def _walk(folder: Path, skip: OnSkip, visited: set[Path]) -> Iterator[Path]:
    visited.add(folder.resolve())
    try:
        entries = [(entry, entry.is_dir()) for entry in sorted(folder.iterdir())]
    except OSError as error:
        skip(folder, f"it can't be read ({error.strerror})")
        return
    for entry, is_folder in entries:
        if entry.name.startswith((".", "~$", "__MACOSX")):
            skip(entry, "it is hidden or temporary")
        elif is_folder and entry.resolve() in visited:
            skip(entry, "it is a link to a folder that is already read")
        elif is_folder and any(entry.glob("run.json")) and any(entry.glob("results.jsonl")):
            skip(entry, "it is the run folder of an audit")
        elif is_folder:
            yield from _walk(entry, skip, visited)
        elif entry.suffix.lower() in _TABLES:
            skip(entry, "it is a table, which is read only when given as the corpus itself")
        elif entry.suffix.lower() not in SUFFIXES:
            skip(entry, "it is not a text, Markdown, HTML or PDF file")
        elif not entry.is_file():
            skip(entry, "it is a broken link or not a regular file")
        else:
            yield entry


def _document(file: Path, name: str, size: int, skip: OnSkip) -> list[Passage]:
    title, pages = read_document(file)
    if not name.isascii():  # bytes that aren't UTF-8 are spelled out, so that two such names stay apart
        name = writable(name.encode(errors="surrogateescape").decode(errors="backslashreplace"))
    passages = chunked(Passage(id=name, title=title, source=name), pages, size)
    blank = sum(1 for number, text in pages if number and not text)
    if not passages:
        skip(file, "it has no text" + ("; a scan needs OCR first" if blank else ""))
    elif blank:
        skip(file, f"{blank} of its {len(pages)} pages had no text (blank or scanned); the others were read")
    return passages


def _table(path: Path, size: int | None, columns: Mapping[str, str], skip: OnSkip) -> Iterator[Passage]:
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
        for passage in chunked(whole, [(whole.page, whole.text)], size) if size and whole.text else [whole]:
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
