"""A parsed document: its headings, terms, paragraphs, code and tables, in order."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

Kind = Literal["heading", "term", "text", "code", "table"]


class Block(NamedTuple):
    """A piece of a document that is kept whole where it fits in a chunk.

    Attributes:
        text: What a chunk shows of it.
        kind: A `term` is what a definition list defines. A `table` has its header in its first line.
        level: For a heading, 1 and up. For the others, how many definitions they are inside.
        page: The page of a PDF, from 1.
        tight: It follows the block above without an empty line, as a list's items do.
        label: What later chunks of a heading's section repeat, if that isn't `text`.
    """

    text: str
    kind: Kind = "text"
    level: int = 0
    page: int | None = None
    tight: bool = False
    label: str = ""


class Document(NamedTuple):
    """A file's `title` and `blocks`. A PDF has a number of `pages`, of which `blank_pages` hold no text."""

    title: str
    blocks: list[Block]
    pages: int = 0
    blank_pages: int = 0


def table_text(rows: Iterable[Sequence[str]]) -> str:
    """`rows` with a bar around each cell, so that an empty cell keeps the others under their headers."""
    cells = ([" ".join(cell.split()).replace("|", "\\|") for cell in row] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in cells if any(row))


def first_heading(blocks: Iterable[Block]) -> str:
    """The text of the first top-level heading among `blocks`, or ""."""
    return next((block.label or block.text for block in blocks if block.kind == "heading" and block.level == 1), "")
