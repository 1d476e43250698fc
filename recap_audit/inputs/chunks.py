"""Cutting a document into passages that each make sense alone.

A chunk starts with its section's headings, and never ends in a heading or a term. Chunks don't overlap: text shared by
two would make one gap look like two pieces of evidence.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from recap_audit.inputs.formats.blocks import Block
from recap_audit.inputs.formats.prose import text_blocks
from recap_audit.state.records import Passage

CHUNKER_VERSION = 2  # raise it when a change alters any chunk, and keep the old code as chunker_v1.py does
DEFAULT_CHUNK_SIZE = 1000
MIN_CHUNK_SIZE = 50

Piece = tuple[int | None, str]  # a page and a text

_LINE, _WORD = re.compile(r"\n"), re.compile(r"[ ，、]")
_PROSE_BREAKS = (re.compile(r"(?<!\b\d)(?<!\b\d\d)(?<!e\.g)(?<!i\.e)[.!?][\"'”’)]?\s|[。！？]"), _LINE, _WORD)
_CODE_BREAKS = (re.compile(r"\n\n"), _LINE, _WORD)
_SPACE, _BLANK_LINES = re.compile(r"\s*"), re.compile(r"(?:[ \t]*\n)*")
_SENTENCE_END = re.compile(r"[.!。！][\"'”’)\]]*$")
_MAX_CAPTION = 80  # a line this short that ends no sentence introduces what follows


def chunked(whole: Passage, pages: Iterable[Piece], size: int) -> list[Passage]:
    """The plain or Markdown text of `pages` as parts of `whole`, of at most `size` characters each."""
    pieces = [
        piece
        for page, text in pages
        for piece in ([(page, text)] if len(text) <= size else split_blocks(text_blocks(text, page), size, whole.title))
    ]
    return numbered(whole, [piece for piece in pieces if piece[1]])


def numbered(whole: Passage, pieces: Sequence[Piece]) -> list[Passage]:
    """A copy of `whole` for each of `pieces`. Several get the ids `id#1`, `id#2` and so on."""
    return [
        whole.model_copy(update={"id": f"{whole.id}#{n}" if len(pieces) > 1 else whole.id, "text": text, "page": page})
        for n, (page, text) in enumerate(pieces, 1)
    ]


def split_blocks(blocks: Iterable[Block], size: int, title: str = "") -> list[Piece]:
    """Chunks of at most `size` characters, none across two pages. `title` is the document's."""
    packer = _Packer(size, title)
    for section in _sections(blocks):
        packer.add_section(section)
    packer.flush()
    return packer.pieces


def _is_label(block: Block) -> bool:
    return block.kind in ("heading", "term")


def _sections(blocks: Iterable[Block]) -> Iterator[list[Block]]:
    """Each run of headings and terms, with the text under it."""
    section: list[Block] = []
    for is_label, run in groupby(blocks, _is_label):
        if is_label and section:
            yield section
            section = []
        section += run
    if section:
        yield section


def _groups(section: list[Block], size: int) -> Iterator[list[Block]]:
    """Blocks that belong in one chunk: each piece of text, after whatever introduces it."""
    group: list[Block] = []
    length = 0
    for block, following in zip(section, [*section[1:], None], strict=True):
        group.append(block)
        length += len(block.text) + 2
        if following is None or length > (size * 0.75 if _is_label(block) else size):
            introduces = False
        elif _is_label(block):
            introduces = True
        else:
            is_caption = len(block.text) <= _MAX_CAPTION and not (block.tight or _SENTENCE_END.search(block.text))
            is_lead_in = block.text.endswith((":", "：")) and (length + len(following.text) <= size * 0.85)
            introduces = block.kind == "text" and block.page == following.page
            introduces &= is_lead_in or (is_caption and length <= size / 2)
        if not introduces:
            yield group
            group, length = [], 0


def _joined(blocks: Sequence[Block]) -> str:
    return "".join(("\n" if block.tight else "\n\n") * bool(n) + block.text for n, block in enumerate(blocks))


class _Packer:
    """Fills one chunk after another."""

    def __init__(self, size: int, title: str) -> None:
        self.pieces: list[Piece] = []
        self._size, self._title = size, title
        self._open: list[Block] = []  # the headings and terms that the next block is under
        self._text = ""
        self._page: int | None = None

    def add_section(self, section: list[Block]) -> None:
        """A section joins the one before only if all of it fits. A definition's text may run on into another."""
        if sum(len(block.text) + 2 for block in section) > self._size - len(self._text):
            self.flush()
        for group in _groups(section, self._size):
            self._add_group(group)

    def flush(self) -> None:
        if self._text.strip():
            self.pieces.append((self._page, self._text.rstrip()))
        self._text = ""

    def _add_group(self, group: list[Block]) -> None:
        last, text = group[-1], _joined(group)
        if last.page != self._page:
            self.flush()
            self._page = last.page
        self._close(group[0])
        context = self._context(continues=not _is_label(group[0]))
        if _is_label(group[0]) and len(context) + len(text) - len(last.text) > self._size * 0.75:
            context = ""  # its own heading and text come before its parents' headings
        for block in group:
            self._close(block)
            if _is_label(block):
                self._open.append(block)
        gap = "\n" if group[0].tight else "\n\n"
        if self._text and len(self._text) + len(gap) + len(text) <= self._size:
            self._text += gap + text
            return
        lead = len(text) - len(last.text)
        fits_alone = len(context) + len(text) <= self._size
        if fits_alone or self._size - len(self._text) - lead < self._size / 3:
            self.flush()
        self._cut(self._text + gap if self._text else context, text, lead, last)

    def _cut(self, start: str, text: str, lead: int, block: Block) -> None:
        """Add `text` after `start`. Its first `lead` characters introduce `block`, and must not end a chunk."""
        header = block.text.partition("\n")[0] + "\n" if block.kind == "table" else ""
        again = self._context(continues=True) + (header if len(header) <= self._size / 4 else "")
        keeps_lines = block.kind in ("code", "table") or block.text.startswith((" ", "\t"))
        position = 0
        while len(text) - position > (room := self._size - len(start)):
            earliest = position + room // 4
            if earliest <= lead + len(header) < position + room * 0.9:  # unless that leaves no room for a word
                earliest = lead + len(header) + 1
            end = _best_break(text, earliest, position + room, _CODE_BREAKS if keeps_lines else _PROSE_BREAKS)
            self._text = start + text[position:end]
            self.flush()
            skipped = (_BLANK_LINES if keeps_lines else _SPACE).match(text, end)
            start, position = again, skipped.end() if skipped else end
        self._text = start + text[position:] if position < len(text) else ""

    def _close(self, block: Block) -> None:
        """Leave the sections and definitions that end where `block` starts."""
        self._open = [
            label
            for label in self._open
            if (label.kind == "heading" and (block.kind != "heading" or label.level < block.level))
            or (label.kind == "term" and block.kind != "heading" and label.level < block.level)
        ]

    def _context(self, continues: bool) -> str:
        """The line that starts a chunk with the headings above it, innermost last, in at most a third of its size."""
        names = [" ".join((block.label or block.text).split()) for block in self._open]
        if names and self._title.startswith(names[0]) and (len(names) > 1 or not continues):
            del names[0]  # every chunk has the title anyway
        room = self._size // 3
        names = [
            name if len(name) <= _MAX_CAPTION or len(names) == 1 else _shortened(name, _MAX_CAPTION) for name in names
        ]
        while len(" > ".join(names)) > room and len(names) > continues:
            del names[0]
        return f"{_shortened(' > '.join(names), room)}\n\n" if names else ""


def _shortened(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1].rstrip() + "…"


def _best_break(text: str, earliest: int, latest: int, patterns: Sequence[re.Pattern[str]]) -> int:
    for pattern in patterns:
        if ends := [found.end() for found in pattern.finditer(text, earliest, latest)]:
            return ends[-1]
    return latest
