"""The sheet on which people rate documents: writing it, and reading it back however it was saved."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from recap_audit.analysis.exports import spreadsheet_safe
from recap_audit.errors import SetupError
from recap_audit.inputs.columns import fold, names, pick, quoted
from recap_audit.inputs.formats.tables import read_rows

RUBRIC = (
    "Read the query, the answer and the document. Rate new_info if the document holds a fact that matters to the "
    "query and that the answer lacks: a name, a number, a date, a correction or a needed clarification. Otherwise "
    "rate covered, also when the document is beside the point. Rate alone, and leave the item column as it is."
)
COLUMNS = ("item", "query", "answer", "document", "rating", "note")
_WIDTHS = (14, 40, 50, 90, 12, 30)
_MEANINGS = {
    **dict.fromkeys(names("new_info new new_information yes y true 1"), True),
    **dict.fromkeys(names("covered not_new irrelevant no false 0"), False),
}
_RATING_COLUMN = re.compile(r"rating.*|.*rating|(rater|annotator)\d+")
_NOT_XML = re.compile("[\ufffe\uffff]")


class Rating(NamedTuple):
    item: str
    rater: str
    is_new: bool | None  # None: left blank
    place: str  # for messages


def write_sheet(rows: Sequence[Sequence[str]], path: Path) -> None:
    """A workbook if the name ends in .xlsx, else CSV."""
    cells = [COLUMNS, *([_NOT_XML.sub(" ", str(spreadsheet_safe(text))) for text in (*row, "", "")] for row in rows)]
    data = _workbook(cells) if path.suffix.lower() == ".xlsx" else _csv(cells)
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with path.open("xb") as file:
            file.write(data)
    except FileExistsError:
        raise SetupError(f"{path} exists, and may hold someone's ratings. Choose another --out.") from None


def read_sheet(path: Path) -> Iterator[Rating]:
    """A rater is a file's rating column or, where there is a `rater` column, a name in it."""
    rows = list(read_rows(path, COLUMNS))
    columns = list(dict.fromkeys(name for row in rows for name in row.cells if _RATING_COLUMN.fullmatch(fold(name))))
    if not columns or not any(pick(row.cells, ["item"]) for row in rows):
        raise SetupError(f"{path} needs the columns item and rating, as `recap ratings export` wrote them.")
    for number, cells in rows:
        item, rater = str(pick(cells, ["item"]) or "").strip().lower(), pick(cells, ["rater", "annotator"])
        for column in columns:
            place, text = f"{path}, row {number}", "" if cells.get(column) is None else str(cells[column]).strip()
            word = fold(re.sub(r"[.,]0+$", "", text))
            if text and (word not in _MEANINGS or text.startswith("-")):
                raise SetupError(
                    f"{place}: {quoted(text)} is not a rating. Write new_info or covered, or leave it blank."
                )
            if item or text:
                yield Rating(item, fold(rater) if rater else f"{path} {column}", _MEANINGS.get(word), place)


def _csv(cells: Sequence[Sequence[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows(cells)
    return text.getvalue().encode("utf-8-sig")  # without the mark, Excel reads UTF-8 as a legacy code page


def _workbook(cells: Sequence[Sequence[str]]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.styles import Alignment
    from openpyxl.worksheet.datavalidation import DataValidation

    book = Workbook()
    sheet, guide = book.active, book.create_sheet("How to rate")
    sheet.title, sheet.freeze_panes, guide["A1"], guide.column_dimensions["A"].width = "Ratings", "A2", RUBRIC, 100
    for row in cells:
        sheet.append(list(row))
    for letter, width in zip("ABCDEF", _WIDTHS, strict=True):
        sheet.column_dimensions[letter].width = width
    for cell in (guide["A1"], *(cell for row in sheet.iter_rows() for cell in row)):
        cell.alignment = Alignment(wrap_text=True, vertical="top")
    sheet.add_data_validation(DataValidation("list", formula1='"new_info,covered"', sqref=f"E2:E{len(cells)}"))
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()
