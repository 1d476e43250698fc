"""The headings, paragraphs, lists, tables and footnotes of a Word file, as they read with tracked changes accepted."""

import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from recap_audit.inputs.formats.blocks import Block, Document, first_heading, table_text
from recap_audit.inputs.formats.file_error import FileError
from recap_audit.inputs.formats.values import clean
from recap_audit.inputs.limits import MAX_DOCUMENT_BYTES

_W = "{http://schemas.openxmlformats.org/wordprocessingml/2006/main}"
_SIGNS = {f"{_W}tab": "\t", f"{_W}br": "\n", f"{_W}cr": "\n", f"{_W}noBreakHyphen": "-"}
_UNSEEN = (f"{_W}del", f"{_W}moveFrom", f"{_W}pPr", f"{_W}rPr", f"{_W}rt")
_NOTES = ("footnote", "endnote")
_MAX_SPAN = 64  # Word's limit on a table's columns


def word_document(raw: BinaryIO, path: Path) -> Document:
    """The document in the open file `raw`. `path` is for messages."""
    import docx

    if raw.read(4) == b"\xd0\xcf\x11\xe0":
        raise FileError(path, "is an old or password-protected Word file. Save it as docx, without a password.")
    try:
        with zipfile.ZipFile(raw) as archive:
            if (
                sum(part.file_size for part in archive.infolist() if "/media/" not in part.filename)
                > MAX_DOCUMENT_BYTES
            ):
                raise FileError(path, f"unpacks to more than {MAX_DOCUMENT_BYTES:,} bytes, the limit. Split it.")
            if sum(part.file_size for part in archive.infolist()) > 4 * MAX_DOCUMENT_BYTES:
                raise FileError(path, "holds too many or too large pictures. Split it.")
        reader = _Reader(docx.Document(raw))
        blocks = list(reader.blocks(reader.body))
    except FileError:
        raise
    except Exception as error:  # a damaged file fails in the zip, XML or python-docx layer, each in its own way
        raise FileError(path, f"is a damaged Word file ({type(error).__name__}). Save it again as docx.") from None
    return Document(first_heading(blocks[:3]), blocks)


def _value(element: Any, path: str) -> str | None:
    """The `w:val` of the element at `path`, whose steps are in Word's namespace."""
    found = None if element is None else element.find("/".join(_W + step for step in path.split("/")))
    return None if found is None else found.get(f"{_W}val", "")


def _children(parent: Any, *names: str) -> Iterator[Any]:
    """The children with these names, also from inside content controls and tracked insertions."""
    for child in parent:
        if child.tag in [_W + name for name in names]:
            yield child
        elif child.tag in (f"{_W}sdt", f"{_W}sdtContent", f"{_W}customXml", f"{_W}ins", f"{_W}moveTo"):
            yield from _children(child, *names)


class _Reader:
    def __init__(self, document: Any) -> None:
        from docx.oxml import parse_xml

        self.body = document.element.body
        self._styles = {style.get(f"{_W}styleId"): style for style in document.styles.element}
        related = {
            link.reltype.rpartition("/")[2]: link for link in document.part.rels.values() if not link.is_external
        }
        parts = {
            name: parse_xml(related[name].target_part.blob)
            for name in related.keys() & {"numbering", "footnotes", "endnotes"}
        }
        self._notes = {(kind, note.get(f"{_W}id")): note for kind in _NOTES for note in parts.get(f"{kind}s", ())}
        numbering = list(parts.get("numbering", ()))
        kinds = {one.get(f"{_W}abstractNumId"): one for one in numbering if one.tag == f"{_W}abstractNum"}
        self._lists = {one.get(f"{_W}numId"): kinds.get(_value(one, "abstractNumId")) for one in numbering}
        self._counts: dict[str, Counter[int]] = {}
        self._has_title = False

    def blocks(self, parent: Any) -> Iterator[Block]:
        in_list = False
        for element in _children(parent, "p", "tbl"):
            if element.tag == f"{_W}tbl":
                yield from self._table(element)
                in_list = False
                continue
            text, style = self._text(element), (self._property(element, "name") or "").lower()
            if not text.strip() or re.fullmatch(r"toc (\d|heading)", style):
                continue
            level, marker = self._heading_level(element, style), self._marker(element)
            if level:
                yield Block(" ".join(f"{marker.strip(' -')} {clean(text)}".split()), "heading", level)
            elif re.search("code|preformatted", style):
                yield Block(text.rstrip(), "code", tight=in_list)
            else:
                yield Block(marker + clean(text), tight=in_list and bool(marker))
            in_list = not level and bool(marker or re.search("code|preformatted", style))

    def _text(self, element: Any) -> str:
        parts = []
        for child in element:
            name = str(child.tag).rpartition("}")[2]
            if child.tag in _UNSEEN or name == "Fallback" or _value(child, "rPr/vanish") in ("", "1", "true"):
                continue  # a Fallback repeats a text box for older versions of Word
            if name == "t":
                parts.append(child.text or "")
            elif name.removesuffix("Reference") in _NOTES:
                note = self._notes.pop((name.removesuffix("Reference"), child.get(f"{_W}id")), None)
                parts.append("" if note is None else f" [{self._text(note).strip()}]")
            else:
                parts.append(_SIGNS.get(child.tag) or self._text(child) + "\n" * (name == "p"))
        return "".join(parts)

    def _property(self, paragraph: Any, path: str) -> str | None:
        """From the paragraph, else from its style, else from the styles that this is based on."""
        holder, style = paragraph, _value(paragraph, "pPr/pStyle")
        for _ in range(10):
            if (found := _value(holder, path)) is not None or style is None:
                return found
            holder = self._styles.get(style)
            style = _value(holder, "basedOn")
        return None

    def _heading_level(self, paragraph: Any, style: str) -> int | None:
        """A title is level 1, and Word's headings start below it."""
        name = style or (_value(paragraph, "pPr/pStyle") or "").lower()
        if name == "title":
            self._has_title = True
            return 1
        outline, named = self._property(paragraph, "pPr/outlineLvl"), re.fullmatch(r"heading ?(\d)", name)
        level = int(named[1]) if named else int(outline) + 1 if outline and outline in "012345678" else None
        return level and level + self._has_title

    def _marker(self, paragraph: Any) -> str:
        """The bullet or number of a list item, indented by its level."""
        list_id, level = self._property(paragraph, "pPr/numPr/numId"), self._property(paragraph, "pPr/numPr/ilvl")
        if list_id in (None, "0"):
            return ""
        depth, kind = min(int(level or 0), 8), self._lists.get(list_id)
        formats = [] if kind is None else kind.findall(f"{_W}lvl")
        if depth >= len(formats) or _value(formats[depth], "numFmt") in ("bullet", "none"):
            return "  " * depth + "- "
        counts = self._counts.setdefault(str(list_id), Counter())
        counts[depth] += 1
        for deeper in range(depth + 1, 9):
            del counts[deeper]

        def number(found: re.Match[str]) -> str:
            place = min(int(found[1]) - 1, depth)
            count = max(counts[place], 1) + int(_value(formats[place], "start") or 1) - 1
            is_letter = "Letter" in (_value(formats[place], "numFmt") or "") and 0 < count <= 26
            return chr(ord("a") + count - 1) if is_letter else str(count)

        return "  " * depth + re.sub(r"%([1-9])", number, _value(formats[depth], "lvlText") or "-") + " "

    def _table(self, table: Any) -> Iterator[Block]:
        grid = [list(_children(row, "tc")) for row in _children(table, "tr") if _value(row, "trPr/del") is None]
        if all(len(row) < 2 for row in grid):  # a box around text
            yield from (block for row in grid for cell in row for block in self.blocks(cell))
            return
        rows: list[list[str]] = []
        for cells in grid:
            skipped = _value(next(cells[0].iterancestors(f"{_W}tr")), "trPr/gridBefore") if cells else None
            row = [""] * min(int(skipped or 0), _MAX_SPAN)
            for cell in cells:
                merged = _value(cell, "tcPr/vMerge") in ("", "continue") and rows and len(row) < len(rows[-1])
                row.append(rows[-1][len(row)] if merged else clean(self._text(cell)))
                row += [""] * (min(int(_value(cell, "tcPr/gridSpan") or 1), _MAX_SPAN) - 1)
            rows.append(row)
        if text := table_text(rows):
            yield Block(text, "table")
