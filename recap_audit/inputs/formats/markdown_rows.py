"""Rows from a Markdown file: its tables, else its list of questions."""

import logging
import re
from collections.abc import Collection, Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

from recap_audit.inputs.formats.file_error import FileError
from recap_audit.inputs.formats.grid import TABLE_SUFFIXES, Line, Row, known_names, named_rows
from recap_audit.inputs.formats.prose import FRONT_MATTER, markdown_parser

_SUFFIXES = (".md", ".markdown", ".mdx")
_VERBATIM = ("code_block", "fence", "html_block")
_TABLE_RULE = re.compile(r"(?m)^(?=.*\|)[|: \t]*+-[-|: \t]*+$")
_ITEM = re.compile(r"\s*(?:[-*+]|\d{1,4}[.)]) +\S")
_HEADING = re.compile(r"#{2,6} .*|# .*[^?？\s]\s*")  # "# of seats?" is a question
_DECORATION = re.compile(r"(?:\[[ xX]\] +)?(\*{1,3}|)(.+)\1", re.DOTALL)
_QUESTION_END = re.compile(r"[?？][\"'”’)*]*$")


def is_markdown(start: str, suffix: str) -> bool:
    """Whether a file with this `start` and `suffix` is Markdown. In a text file, only its marks show that."""
    lines = [line for line in start.split("\n") if line.strip()][:50]
    if lines and lines[0].startswith("```"):  # pasted from a chat, so it may as well be CSV
        lines, suffix = lines[1:], ".txt" if suffix in _SUFFIXES else suffix
    if not lines:
        return False
    rule = _TABLE_RULE.search(start)
    is_in_a_cell = rule and (start.count('"', 0, rule.start()) % 2 or "\t" in lines[0].strip())
    if suffix in _SUFFIXES or (rule and not is_in_a_cell):
        return True
    if suffix in TABLE_SUFFIXES or any("\t" in line.strip() for line in lines):
        return False
    marked = [line for line in lines if _ITEM.match(line) or _HEADING.fullmatch(line)]
    return bool(_HEADING.fullmatch(lines[0]) and len(lines) > 1) or len(marked) > max(1, len(lines) / 2)


def markdown_rows(text: str, path: Path, expect: Collection[str]) -> Iterator[Row]:
    """The rows in `text`, from the file at `path`. `expect` holds the folded column names that the caller knows."""
    from markdown_it.tree import SyntaxTreeNode

    if front := FRONT_MATTER.match(text):
        text = "\n" * front[0].count("\n") + text[front.end() :]
    top = SyntaxTreeNode(markdown_parser().parse(text)).children
    nodes = [node for one in top for node in (one.children if one.type == "blockquote" else [one])]
    tables = [_table_lines(node) for node in nodes if node.type == "table"]
    places = {
        "a list": [row for node in nodes if node.type.endswith("_list") for row in _items(node)],
        "headings": [row for node in nodes if node.type == "heading" and _asks(row := _row(node))],
        "paragraphs": [row for node in nodes if node.type == "paragraph" for row in _lines(node)],
        "code or HTML": [row for node in nodes if node.type in _VERBATIM for row in _verbatim(node)],
    }
    asking = [name for name, rows in places.items() if any(map(_asks, rows))]
    if len(asking) + bool(tables) > 1:
        both = " and in ".join([*["a table"] * bool(tables), *asking])
        raise FileError(path, f"is Markdown with questions in {both}. Put them all in one list or table.")
    if tables:
        known = [table for table in tables if known_names(table[0][1], expect)]
        return (row for table in known or tables for row in named_rows(table, path, expect, has_header=True))
    chosen = asking[0] if asking else "a list" if places["a list"] else "paragraphs"
    if others := [row.number for name, rows in places.items() if name != chosen for row in rows]:
        logging.getLogger(__name__).warning(
            "%s is Markdown, and its rows are taken from %s. Other text was left out, first in line %d.",
            *(path, chosen, min(others)),
        )
    return iter(places[chosen])


def _asks(row: Row) -> bool:
    return bool(_QUESTION_END.search(row.cells["text"]))


def _plain(text: str) -> str:
    """Without a checkbox, or emphasis around the whole. Marks inside may be part of the question."""
    found = _DECORATION.fullmatch(" ".join(text.split()))
    return found[2] if found else ""


def _row(node: Any) -> Row:
    return Row(node.map[0] + 1, {"text": _plain(node.children[0].content)})


def _verbatim(node: Any) -> Iterator[Row]:
    lines = [] if node.content.startswith("<!--") else node.content.split("\n")
    return (Row(node.map[0] + 1 + number, {"text": line.strip()}) for number, line in enumerate(lines) if line.strip())


def _table_lines(table: Any) -> list[Line]:
    rows = (row for part in table.children for row in part.children)
    return [(row.map[0] + 1, [_plain(cell.children[0].content) for cell in row.children]) for row in rows]


def _items(items: Any) -> Iterator[Row]:
    """Under a question, a nested list holds its notes. Under anything else, it holds that group's questions."""
    for item in items.children:
        own = [row for node in item.children if node.type in ("paragraph", "heading") for row in _lines(node, True)]
        nested = [row for node in item.children if node.type.endswith("_list") for row in _items(node)]
        asked = [row for row in own if _asks(row)]
        yield from asked or nested or own[:1]


def _lines(paragraph: Any, wrapped: bool = False) -> Iterator[Row]:
    """A row for each line, unless the lines are one sentence that was `wrapped`, or look like one."""
    lines = paragraph.children[0].content.split("\n")
    wrapped = wrapped or bool(_QUESTION_END.search(lines[-1]))
    starts = [0]
    for number, line in enumerate(lines[1:], 1):
        goes_on = wrapped and not re.search(r"[.?!？。]\W*$", lines[number - 1][-10:])
        is_item = paragraph.parent.type == "list_item"
        starts.append(starts[-1] if goes_on and (is_item or line.strip()[:1].islower()) else number)
    for start, group in groupby(zip(starts, lines, strict=True), lambda pair: pair[0]):
        if text := _plain(" ".join(line for _, line in group)):
            yield Row(paragraph.map[0] + 1 + start, {"text": text})
