"""The main content of a web page as blocks, with its code's indentation, its lists and its tables' cells."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from recap_audit.inputs.formats.blocks import Block, Document, Kind, first_heading, table_text
from recap_audit.inputs.formats.file_error import FileError
from recap_audit.inputs.formats.html_navigation import NAVIGATION, main_content
from recap_audit.inputs.formats.values import clean

_HEADINGS = {f"h{level}": level for level in range(1, 7)}
_BLOCKS = frozenset(
    [
        "p",
        "div",
        "section",
        "article",
        "main",
        "header",
        "footer",
        "aside",
        "blockquote",
        "ul",
        "ol",
        "dl",
        "hr",
        "figure",
        "figcaption",
        "address",
        "form",
        "fieldset",
        "table",
        "tr",
        "td",
        "th",
        "caption",
        "center",
        "body",
        "legend",
    ]
)
_END_OF_PAGE = re.compile(r"(?i)</(?:body|html)\s*>")  # browsers show what comes after it, and the parser would not
_ICON = re.compile("[\ue000-\uf8ff\u200b\xad]")
_WRAPPERS = ("font", "span", "b", "i", "center", "div")  # old pages never close these
_MAX_DEPTH = 200
_MAX_CELL = 1500  # a longer cell means that the table only lays out the page
_MAX_SPAN = 100


def html_document(source: str, path: Path) -> Document:
    """The page with this `source`. `path` is for messages."""
    from lxml import etree

    parser = etree.HTMLParser(encoding="utf-8", remove_comments=True, remove_pis=True, huge_tree=True)
    root = etree.fromstring(_END_OF_PAGE.sub("", source).replace("\0", "").encode(errors="replace") + b" ", parser)
    if root is None:
        return Document("", [])
    title = " ".join(clean(root.findtext("head/title") or root.findtext("body/title") or "").split())
    if _depth(root) > _MAX_DEPTH:
        etree.strip_tags(root, *_WRAPPERS[:-1])
    if _depth(root) > _MAX_DEPTH:
        for wrapper in root.iter("div"):
            wrapper.insert(0, etree.Element("br"))
            wrapper[0].tail, wrapper.text = wrapper.text, None
        etree.strip_tags(root, "div")
    if _depth(root) > _MAX_DEPTH or any(error.level_name == "FATAL" for error in parser.error_log):
        raise FileError(path, "is HTML that is nested too deeply to read. Save it again from a browser.")
    writer = _Writer()
    for element in main_content(root):
        writer.write(element)
    blocks = writer.finish()
    return Document(title or first_heading(blocks), blocks)


def _depth(root: Any) -> int:
    level, depth = [root], 0
    while level and depth <= _MAX_DEPTH:
        level, depth = [child for element in level for child in element], depth + 1
    return depth


class _Writer:
    """Walks the page in order and collects its blocks."""

    def __init__(self) -> None:
        self._blocks: list[Block | None] = []  # None stands where navigation was
        self._parts: list[str] = []
        self._definitions = 0
        self._indent = ""
        self._marker = ""  # the bullet or number that the next block starts with
        self._in_list = False

    def finish(self) -> list[Block]:
        """The blocks, without the headings that had only navigation under them."""
        self._end_paragraph()
        kept: list[Block] = []
        emptied = False
        for block in [*self._blocks, Block("", "heading", 0)]:
            if block is not None and block.kind == "heading":
                while emptied and kept and kept[-1].kind == "heading" and kept[-1].level >= block.level:
                    kept.pop()
            emptied = block is None
            kept += [block] if block and block.text else []
        return kept

    def write(self, element: Any) -> None:
        tag = element.tag
        if tag == NAVIGATION:
            self._end_paragraph()
            self._blocks.append(None)
        elif tag in _HEADINGS:
            self._add(_inline(element), "heading", _HEADINGS[tag])
        elif tag in ("dt", "summary"):
            self._term(_inline(element))
        elif tag == "pre":
            self._add(_preformatted(element), "code", self._definitions)
        elif tag == "table" and (rows := _data_rows(element)):
            self._add(
                _inline(element.find("caption")) if element.find("caption") is not None else "",
                "text",
                self._definitions,
            )
            self._add(table_text(rows), "table", self._definitions)
        elif tag in ("ul", "ol"):
            self._list(element)
        elif tag == "del":  # or else an old price would read as today's
            return
        elif tag == "br":
            self._parts.append("\n")
        elif tag in ("dd", "details"):
            self._definition(element)
        elif tag in _BLOCKS or tag == "li":
            self._end_paragraph()
            self._contents(element)
            self._end_paragraph()
        else:
            if tag == "sup" and re.fullmatch(r"[-−]?\d+", element.text or ""):
                self._parts.append("^")  # or else 10 squared would read as 102
            elif tag in ("button", "label"):
                self._parts.append(" ")
            self._contents(element)

    def _contents(self, element: Any) -> None:
        self._text(element.text)
        for child in element:
            self.write(child)
            self._text(child.tail)

    def _text(self, text: str | None) -> None:
        if text:
            self._parts.append(re.sub(r"\s+", " ", text))

    def _list(self, element: Any) -> None:
        self._end_paragraph()
        outer, start = self._indent, element.get("start", "")
        number = int(start) if start.isdecimal() and len(start) < 9 else 1
        self._text(element.text)
        for child in element:
            if child.tag == "li":
                self._end_paragraph()
                bullet = f"{number}. " if element.tag == "ol" else "- "
                self._marker, self._indent, number = outer + bullet, outer + " " * len(bullet), number + 1
            self.write(child)
            self._text(child.tail)
        self._end_paragraph()
        self._indent, self._marker, self._in_list = outer, "", self._in_list and bool(outer)

    def _definition(self, element: Any) -> None:
        self._end_paragraph()
        if (summary := element.find("summary")) is not None:
            self._term(_inline(summary))
            summary.clear(keep_tail=True)
        self._definitions += 1
        self._contents(element)
        self._end_paragraph()
        self._definitions -= 1

    def _term(self, text: str) -> None:
        self._end_paragraph()
        last = self._blocks[-1] if self._blocks else None
        if text and last and last.kind == "term" and last.level == self._definitions and len(last.text) < _MAX_CELL:
            self._blocks[-1] = last._replace(text=f"{last.text}\n{text}")  # several names for one definition
        else:
            self._add(text, "term", self._definitions)

    def _end_paragraph(self) -> None:
        if self._parts:
            text, self._parts = "".join(self._parts), []
            lines = "\n".join(" ".join(line.split()) for line in clean(_ICON.sub("", text)).split("\n"))
            for paragraph in re.split(r"\n{2,}", lines):
                self._add(paragraph, "text", self._definitions)

    def _add(self, text: str, kind: Kind, level: int) -> None:
        self._end_paragraph()
        if not text.strip():
            return
        last = self._blocks[-1] if self._blocks else None
        tight = self._in_list or (last is not None and last.kind == "term" and last.level < level and kind != "heading")
        if kind in ("text", "term"):
            text = (self._marker or self._indent) + text
        self._blocks.append(Block(text, kind, level, tight=tight))
        self._marker, self._in_list = "", bool(self._indent)


def _inline(element: Any) -> str:
    """The text of a heading, term or cell, on one line."""
    if not len(element):
        return " ".join(clean(_ICON.sub("", element.text or "")).split())
    writer = _Writer()
    writer._contents(element)
    return " ".join(" ".join(block.text for block in writer.finish()).split())


def _preformatted(element: Any) -> str:
    def parts(parent: Any) -> Iterator[str]:
        yield "\n" if parent.tag == "br" else parent.text or ""
        for child in parent:
            yield from parts(child)
            ends_line = child.tag in ("div", "p", "li") and not (child.tail or "").startswith("\n")
            yield "\n" if ends_line and child.find(".//br") is None else ""
            yield child.tail or ""

    lines = clean(f".{''.join(parts(element))}")[1:].split("\n")  # the dot keeps the first line's indentation
    return "\n".join(line.rstrip() for line in lines).strip("\n")


def _data_rows(table: Any) -> list[list[str]] | None:
    """The cells of a table of data. None for one that only lays out the page."""
    grid = [row.xpath("td | th") for row in table.xpath("tr | thead/tr | tbody/tr | tfoot/tr")]
    cells = [cell for row in grid for cell in row]
    if (
        table.get("role") == "presentation"
        or all(len(row) < 2 for row in grid)
        or len(cells) < len(table.xpath(".//td"))
    ):
        return None
    if table.xpath(".//h1 | .//h2 | .//td//h3") or any("\n" in _preformatted(code) for code in table.iter("pre")):
        return None
    rows: list[list[str]] = []
    above: dict[int, tuple[str, int]] = {}  # by column: a text that spans rows, and the last row that it covers
    for number, row_cells in enumerate(grid):
        row: list[str] = []
        for cell in [*row_cells, None]:
            while above.get(len(row), ("", -1))[1] >= number:
                row.append(above[len(row)][0])
            if cell is not None:
                if len(text := _inline(cell) or _icon_names(cell)) > _MAX_CELL or len(row) > 2 * _MAX_SPAN:
                    return None
                for part in [text, *[""] * (_span(cell, "colspan") - 1)]:
                    above[len(row)] = (part, number + _span(cell, "rowspan") - 1)
                    row.append(part)
        rows.append(row)
    return rows


def _icon_names(cell: Any) -> str:
    """A table of features often says yes or no with a picture alone."""
    return " ".join(clean(" ".join(cell.xpath(".//img/@alt | .//@aria-label"))).split())


def _span(cell: Any, name: str) -> int:
    value = cell.get(name, "").strip()
    return min(max(int(value), 1), _MAX_SPAN) if value.isdecimal() and len(value) < 9 else 1
