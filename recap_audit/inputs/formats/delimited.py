"""Cells from CSV, TSV and plain text."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from itertools import islice

from recap_audit.errors import SetupError
from recap_audit.inputs.formats.encodings import TextFile
from recap_audit.inputs.formats.grid import HEAD_ROWS, TABLE_SUFFIXES, Line, filled, known_names
from recap_audit.inputs.limits import MAX_ROW_CHARS

_SNIFF_CHARS = 200_000
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


def delimited_lines(file: TextFile, expect: Collection[str]) -> Iterator[Line]:
    """The cells of each line of `file`. The column names in `expect` help to find the separator."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARS))
    is_table = file.suffix in TABLE_SUFFIXES
    separator = _separator(file.read(_SNIFF_CHARS), expect, is_table)
    if separator is None and not is_table:
        return ((number, [line]) for number, line in enumerate(file.lines(), 1))
    if separator in (None, "\t") and not _quotes_are_regular(file, separator or "\0"):
        # Such files are often written with no quoting at all, so a quote is part of the text.
        return ((number, line.split(separator) if separator else [line]) for number, line in enumerate(file.lines(), 1))
    return _records(file, separator or "\0")


def _separator(start: str, expect: Collection[str], is_table: bool) -> str | None:
    """None means one column, in which commas are only commas."""
    if declared := _SEPARATOR_LINE.fullmatch(start.partition("\n")[0]):
        return declared[1]
    heads = {separator: _head(start, separator) for separator in "\t,;|\0"}
    scores = {separator: _score(head, expect) for separator, head in heads.items()}
    best = max("\t,;|", key=scores.__getitem__)
    hits, regular, _ = scores[best]
    if hits and (is_table or best == "\t" or hits > 1):
        return best
    if any(known_names(cells, expect) for cells in heads["\0"][:3]):
        return None
    if best == "\t":
        return best if regular > 0.6 else None
    # In a list of questions that has no header, a comma is followed by a space.
    return best if is_table and regular > 0.6 and re.search(rf"{re.escape(best)}(?! )", start[:2000]) else None


def _head(start: str, separator: str) -> list[list[str]]:
    records = csv.reader(io.StringIO(start), delimiter=separator, skipinitialspace=True)
    return [cells for _, cells in islice(filled(enumerate(records)), HEAD_ROWS)]


def _score(head: list[list[str]], expect: Collection[str]) -> tuple[int, float, int]:
    """The known names in the likeliest header, the share of rows that have the usual width, and that width."""
    split = [cells for cells in head if len(cells) > 1]
    widths = [len(cells) for cells in split]
    width = max(widths, key=widths.count, default=0)
    short = (cells for cells in split if max(len(cell.split()) for cell in cells) <= 6)
    hits = max((known_names(cells, expect) for cells in short), default=0)
    below_titles = len(head) - head.index(split[0]) if len(split) > 1 else len(head)
    return hits, widths.count(width) / max(below_titles, 1), width


def _quotes_are_regular(file: TextFile, separator: str) -> bool:
    try:
        for _ in csv.reader(file.lines(), delimiter=separator, strict=True):
            pass
    except csv.Error:
        return False
    return True


def _records(file: TextFile, separator: str) -> Iterator[Line]:
    taken: list[str] = []

    def lines() -> Iterator[str]:
        for line in file.lines():
            taken.append(line)
            yield line

    # Strict, or else one stray quote would silently swallow the rows below it.
    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True, strict=True)
    number = 0
    while True:
        number += 1
        taken.clear()
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error:
            if sum(map(len, taken)) > MAX_ROW_CHARS:
                raise SetupError(
                    f"{file.path}, row {number}: a cell is over the limit of {MAX_ROW_CHARS:,} characters. "
                    "Close its quote, or split it."
                ) from None
            if len(taken) > 1 or taken[0].count('"') % 2:
                raise SetupError(
                    f"{file.path}, row {number}: a quote opens a cell and doesn't close it. "
                    'Close it, and write a quote inside a cell as "".'
                ) from None
            cells = next(csv.reader(taken, delimiter=separator, skipinitialspace=True))
        if number > 1 or not _SEPARATOR_LINE.fullmatch(taken[0]):
            yield number, cells
