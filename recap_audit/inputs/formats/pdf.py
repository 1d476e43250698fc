"""The text of a PDF, with its headings, and with the words that were hyphenated at a line's end joined again."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from math import hypot
from pathlib import Path
from typing import Any, BinaryIO

from recap_audit.inputs.formats.blocks import Block, Document
from recap_audit.inputs.formats.file_error import FileError
from recap_audit.inputs.formats.values import clean

_LIGATURES = str.maketrans({"ﬀ": "ff", "ﬁ": "fi", "ﬂ": "fl", "ﬃ": "ffi", "ﬄ": "ffl"})
_WORD = re.compile(r"[^\W\d_]+(?:-[^\W\d_]+)*")
_BREAK = re.compile(r"(?<![\w-])((?:\w++-)*)([^\W\d_]++)( ?)([-‐\xad]) *\n *([^\W\d_]++)(?=(-\w)?)")
_PAGE_END = re.compile(r"[^\W\d_][-‐\xad]$")
# Where the document itself doesn't show a word's spelling, these mark the hyphen as part of it.
_COMPOUND_STARTS = frozenset(["self", "well", "third"])
_COMPOUND_ENDS = frozenset(
    ["based", "known", "specific", "party", "term", "level", "only", "free", "friendly", "related", "defined", "aware"]
)
_SUFFIXES = frozenset(["ish", "less", "ness", "ly", "being"])
_CONJUNCTIONS = frozenset(["and", "or", "und", "oder"])  # as in "pre- and post-war"
_HEADING_SCALE = 1.12
_MAX_HEADING = 120


def pdf_document(raw: BinaryIO, path: Path) -> Document:
    """The document in the open file `raw`. `path` is for messages."""
    import pypdf

    try:
        with pypdf.PdfReader(raw) as reader:
            read = [_read_page(page) for page in reader.pages]
    except (pypdf.errors.FileNotDecryptedError, pypdf.errors.DependencyError):
        raise FileError(path, "is encrypted. Save a copy without a password.") from None
    except Exception as error:  # pypdf raises almost anything on a damaged file
        raise FileError(path, f"is a damaged PDF ({type(error).__name__}). Export it again.") from None
    levels = _heading_levels([sizes for _, sizes in read])
    texts = join_hyphenated(_without_margins([text for text, _ in read], levels))
    blocks = [block for number, text in enumerate(texts, 1) for block in _blocks(text, number, levels[number - 1])]
    return Document("", blocks, len(read), sum(not text for text, _ in read))


def join_hyphenated(pages: list[str]) -> list[str]:
    """`pages` with each word that a line break parts made whole. A hyphen that belongs to the word stays."""
    spellings = Counter(word.lower() for page in pages for word in _WORD.findall(page))

    def join(found: re.Match[str]) -> str:
        earlier, start, space, hyphen, end, goes_on = found.groups()
        solid, compound = spellings[(start + end).lower()], spellings[f"{start}-{end}".lower()]
        if (space and not solid) or (end in _CONJUNCTIONS and not solid):
            return found[0]
        if hyphen == "\xad" or solid != compound:
            keep = hyphen != "\xad" and compound > solid
        else:
            keep = bool(earlier or (goes_on and len(start) > 3 and spellings[start.lower()] > 1))
            keep |= end[0].isupper() != (start.isupper() and len(start) > 1) or len(start) < 2
            keep |= end in _COMPOUND_ENDS or (start.lower() in _COMPOUND_STARTS and end not in _SUFFIXES)
        return f"{earlier}{start}{'-' if keep else ''}{end}"

    pages = list(pages)
    for number, page in enumerate(pages[:-1]):
        if (
            _PAGE_END.search(page[-2:])
            and (rest := re.match(r"[^\W\d_]\S*", pages[number + 1]))
            and rest[0][0].islower()
        ):
            pages[number : number + 2] = [f"{page}\n{rest[0]}", pages[number + 1][rest.end() :].lstrip()]
    return [_BREAK.sub(join, _BREAK.sub(join, page)).replace("\xad", "") for page in pages]


def _read_page(page: Any) -> tuple[str, dict[str, float]]:
    """The page's text, and the smallest font size in each of its lines."""
    lines: list[list[tuple[str, float]]] = [[]]

    def note(text: str, matrix: list[float], text_matrix: list[float], font: Any, size: float | None) -> None:
        size = round((size or 0) * hypot(*text_matrix[2:4]) * hypot(*matrix[2:4]), 1)
        first, *others = text.split("\n")
        lines[-1].append((first, size))
        lines.extend([(other, size)] for other in others)

    text = _cleaned(page.extract_text(visitor_text=note))
    return text, {
        line: min(size for part, size in parts if part.strip())
        for parts in lines
        if (line := _cleaned("".join(part for part, _ in parts)))
    }


def _without_margins(pages: list[str], headings: list[dict[str, int]]) -> list[str]:
    """`pages` without page numbers and running headers, which would part a word or a heading from what follows."""
    lines = [page.split("\n") for page in pages]
    ends = Counter(_unnumbered(line) for page in lines if len(page) > 3 for line in {page[0], page[-1]})
    for page, levels in zip(lines, headings, strict=True):
        for end in (0, -1) if len(page) > 3 else ():
            text = _unnumbered(page[end])
            if ends[text] >= 3 and page[end].strip() not in levels and len(text) < 100 and not text.endswith("."):
                del page[end]
    return ["\n".join(page).strip() for page in lines]


def _unnumbered(line: str) -> str:
    return re.sub(r"(?i)^\W*(page )?\d+( of \d+)?\b|\b(page )?\d+( of \d+)?\W*$", "", line[:200]).strip(" -–|")


def _cleaned(text: str) -> str:
    return clean(text).translate(_LIGATURES)


def _heading_levels(pages: list[dict[str, float]]) -> list[dict[str, int]]:
    """For each page, the lines whose font is larger than the body's, with their rank by size."""
    used: Counter[float] = Counter()
    for line, size in (pair for page in pages for pair in page.items()):
        used[size] += len(line)
    body = max(used, key=used.__getitem__, default=0)
    larger = sorted(
        (size for size in used if size > body * _HEADING_SCALE and used[size] < used[body] / 4), reverse=True
    )
    levels = {size: rank for rank, size in enumerate(larger, 1)}
    return [
        {line: levels[size] for line, size in page.items() if size in levels and _may_be_heading(line)}
        for page in pages
    ]


def _may_be_heading(line: str) -> bool:
    return len(line) <= _MAX_HEADING and bool(_WORD.search(line)) and not line.endswith((".", ",", ";"))


def _blocks(text: str, page: int, levels: dict[str, int]) -> Iterator[Block]:
    for level, lines in groupby(text.split("\n"), lambda line: levels.get(line.strip())):
        if level:
            yield Block(" ".join(map(str.strip, lines)), "heading", level, page)
        elif body := "\n".join(lines).strip():
            yield Block(body, page=page)
