"""The passages of a document, or of every document in a folder."""

from collections.abc import Callable, Iterator
from pathlib import Path

from recap_audit.inputs import chunker_v1
from recap_audit.inputs.chunks import numbered, split_blocks
from recap_audit.inputs.formats.compression import content_suffix
from recap_audit.inputs.formats.documents import SUFFIXES, check_size, read_document
from recap_audit.inputs.formats.file_error import FileError
from recap_audit.inputs.formats.values import writable
from recap_audit.state.records import Passage

OnSkip = Callable[[Path, str], None]

_TABLES = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".xlsx", ".parquet", ".trec")


def document_files(root: Path, skip: OnSkip, chunker: int | None) -> Iterator[Path]:
    """The files under `root` that this version of the `chunker` reads, in order. `skip` hears of the others."""
    return _walk(root, skip, chunker, set())


def folder_passages(root: Path, size: int, skip: OnSkip, chunker: int | None) -> Iterator[Passage]:
    """The chunks of every document under `root`. The other arguments are those of `document_passages`."""
    for file in document_files(root, skip, chunker):
        try:
            yield from document_passages(file, file.relative_to(root).as_posix(), size, skip, chunker)
        except FileError as error:
            skip(file, f"it {error.problem}")


def document_passages(file: Path, name: str, size: int, skip: OnSkip, chunker: int | None) -> list[Passage]:
    """The chunks of one document. Raises FileError if it can't be read.

    Args:
        file: The document.
        name: Its id and source.
        size: The most characters in a chunk.
        skip: Called if the file, or some of its pages, had no text.
        chunker: The version of our parsing and chunking, or None for the newest.
    """
    if chunker == 1 and file.suffix.lower() in chunker_v1.SUFFIXES:
        check_size(file)
        title, texts = chunker_v1.read_document(file)
        pieces = [(page, piece) for page, text in texts for piece in chunker_v1.split(text, size)]
        pages, blank = len(texts), sum(1 for page, text in texts if page and not text)
    else:
        title, blocks, pages, blank = read_document(file)
        pieces = split_blocks(blocks, size, title)
    if not pieces:
        skip(file, "it has no text; a scan needs OCR first" if blank else "it has no text, or only navigation")
    elif blank:
        skip(file, f"{blank} of its {pages} pages had no text (blank or scanned); the others were read")
    if not name.isascii():  # bytes that aren't UTF-8 are spelled out, so that two such names stay apart
        name = writable(name.encode(errors="surrogateescape").decode(errors="backslashreplace"))
    return numbered(Passage(id=name, title=title, source=name), pieces)


def _walk(folder: Path, skip: OnSkip, chunker: int | None, visited: set[Path]) -> Iterator[Path]:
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
            yield from _walk(entry, skip, chunker, visited)
        elif content_suffix(entry) in _TABLES:
            skip(entry, "it is a table, which is read only when given as the corpus itself")
        elif content_suffix(entry) not in SUFFIXES:
            skip(entry, "it is not a text, Markdown, HTML, PDF or docx file")
        elif chunker == 1 and entry.suffix.lower() not in chunker_v1.SUFFIXES:
            skip(entry, "chunker 1 reads no docx or gzip files")
        elif not entry.is_file():
            skip(entry, "it is a broken link or not a regular file")
        else:
            yield entry
