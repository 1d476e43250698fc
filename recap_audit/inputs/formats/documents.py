"""A text, Markdown, HTML, PDF or Word file as blocks. Any of them may be compressed with gzip."""

import io
import re
from pathlib import Path

from recap_audit.inputs.formats.blocks import Document
from recap_audit.inputs.formats.compression import content_size, content_suffix, open_bytes
from recap_audit.inputs.formats.encodings import TextFile, existing_file
from recap_audit.inputs.formats.file_error import FileError
from recap_audit.inputs.formats.html import html_document
from recap_audit.inputs.formats.pdf import pdf_document
from recap_audit.inputs.formats.prose import markdown_document, plain_blocks, text_blocks
from recap_audit.inputs.formats.values import clean
from recap_audit.inputs.formats.word import word_document
from recap_audit.inputs.limits import MAX_DOCUMENT_BYTES

_MARKDOWN = (".md", ".markdown", ".mdx")
_HTML = (".html", ".htm", ".xhtml")
SUFFIXES = (".txt", ".text", ".rst", *_MARKDOWN, *_HTML, ".pdf", ".docx")

_DECLARED = re.compile(rb"""(?:charset|encoding)\s*=\s*["']?([\w-]+)""", re.IGNORECASE)


def check_size(path: Path) -> None:
    """Raise FileError if the document at `path` is too large to read."""
    if content_size(existing_file(path)) > MAX_DOCUMENT_BYTES:
        raise FileError(path, f"is over the limit of {MAX_DOCUMENT_BYTES:,} bytes for a document. Split it.")


def read_document(path: Path) -> Document:
    """The title and blocks of the file at `path`. Raises FileError if it can't be read."""
    check_size(path)
    suffix = content_suffix(path)
    with open_bytes(path) as raw:
        if suffix in (".pdf", ".docx"):
            return (pdf_document if suffix == ".pdf" else word_document)(io.BytesIO(raw.read()), path)
        declared = _DECLARED.search(raw.read(2048)) if suffix in _HTML else None
    file = TextFile(path, declared[1].decode() if declared else None)
    file.warn_if_guessed()
    if suffix in _HTML:
        return html_document(file.read(), path)
    text = clean("\n".join(line.rstrip() for line in file.read().split("\n")))
    if suffix in _MARKDOWN:
        return markdown_document(text)
    return Document("", list(plain_blocks(text)) if suffix == ".rst" else text_blocks(text))
