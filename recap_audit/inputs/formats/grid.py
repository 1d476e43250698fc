"""From a grid of cells to named rows: which row is the header, and what each column is called."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from recap_audit.errors import SetupError
from recap_audit.inputs.columns import fold, quoted
from recap_audit.inputs.formats.compression import content_suffix

HEAD_ROWS = 30  # the header is among this many rows that aren't empty
Line = tuple[int, list[str]]

TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".xlsx", ".xlsm")

_FENCE = re.compile(r"```\w*")
_WHOLE_NUMBER = re.compile(r"\d+\.0")


class Row(NamedTuple):
    """`number` is the row as a spreadsheet shows it, the line of a JSONL file, or the place in a JSON list."""

    number: int
    cells: dict[str, Any]


def known_names(cells: Iterable[str], expect: Collection[str]) -> int:
    """How many of the folded names in `expect` are among `cells`."""
    return len({fold(cell) for cell in cells if len(cell) < 100}.intersection(expect))


def filled(lines: Iterable[Line]) -> Iterator[Line]:
    """Trimmed, without empty rows, or the fences of a table that was pasted from a chat."""
    for number, cells in lines:
        cells = [cell.strip() for cell in cells]
        if any(cells) and not _FENCE.fullmatch(cells[0]):
            yield number, cells


def _find_header(head: Sequence[Line], expect: Collection[str], is_table: bool) -> int | None:
    """The header's place among the first rows, below any titles. None if the rows begin at once."""
    rows = [[cell for cell in cells if cell] for _, cells in head]
    widest = max(map(len, rows))
    asked = (place for place, cells in enumerate(rows) if len(cells) == widest and cells[-1].endswith(("?", "？")))
    candidates = range(next(asked, len(rows) - 1) + 1)  # a header is never below a question
    # A title such as "Questions" may be a known name too, so the fuller row wins a tie.
    best = max(candidates, key=lambda place: (known_names(rows[place], expect), len(rows[place]) > 1))
    if known_names(rows[best], expect):
        return best
    first = next((place for place, cells in enumerate(rows) if len(cells) > 1 and len(cells) >= widest / 2), 0)
    if widest > 2:
        return first
    return None if _is_data(rows[first]) or (widest == 1 and not is_table) else first


def _is_data(cells: list[str]) -> bool:
    numbered = len(cells) > 1 and re.fullmatch(r"\S*\d", cells[0])
    return bool(numbered) or len(cells[-1].split()) > 3 or cells[-1].endswith(("?", "？", "。"))


def named_rows(lines: Iterable[Line], path: Path, expect: Collection[str], has_header: bool = False) -> Iterator[Row]:
    """`lines` from the file at `path` as rows. Unless it `has_header`, the names in `expect` help to find one."""
    rest = filled(lines)
    head = list(islice(rest, HEAD_ROWS))
    if not head:
        return
    place = 0 if has_header else _find_header(head, expect, content_suffix(path) in TABLE_SUFFIXES)
    header = _implied_header(head, path) if place is None else head[place][1]
    keys = [re.sub(r"[\s-]+", "_", cell.lower()) for cell in header]
    wanted = dict.fromkeys((key for key in keys if key and (not expect or fold(key) in expect)), "")
    for number, cells in chain(head[0 if place is None else place + 1 :], rest):
        if cells == header and place is not None:  # exports that were joined into one file
            continue
        if any(cells[len(keys) :]):
            raise SetupError(
                f"{path}, row {number}, column {len(keys) + 1}: the row has more cells than the header has names. "
                "Put quotes round text that holds the separator, or name the column."
            )
        row: dict[str, Any] = {}
        for key, cell in zip(keys, cells, strict=False):
            if key.endswith("id") and _WHOLE_NUMBER.fullmatch(cell):  # pandas writes 7.0 in a column with blanks
                cell = cell[:-2]
            if key and row.setdefault(key, cell) != cell and fold(key) in expect:
                raise SetupError(f"{path}, row {number}: two columns named {quoted(key)} differ. Rename one of them.")
        if any(row.values()):
            yield Row(number, row if len(cells) >= len(keys) else wanted | row)


def _implied_header(head: Sequence[Line], path: Path) -> list[str]:
    """Without a header, rows are a text, or an id and a text."""
    used = sorted({place for _, cells in head for place, cell in enumerate(cells) if cell})
    if len(used) > 2 or (len(used) == 2 and any(" " in cells[used[0]] for _, cells in head if cells[used[0] :])):
        raise SetupError(f"{path}, row {head[0][0]}: there is no header. Add a first row that names the columns.")
    titles = dict(zip(reversed(used), ("text", "id"), strict=False))
    return [titles.get(place, "") for place in range(used[-1] + 1)]
