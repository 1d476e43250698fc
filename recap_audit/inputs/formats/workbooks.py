"""Cells from an xlsx workbook, as the text that its CSV export would hold."""

import datetime
import logging
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from recap_audit.errors import SetupError
from recap_audit.inputs.columns import quoted
from recap_audit.inputs.formats.file_error import FileError
from recap_audit.inputs.formats.grid import HEAD_ROWS, Line, filled, known_names
from recap_audit.inputs.formats.values import as_text
from recap_audit.inputs.limits import MAX_SHEET_ROWS, MAX_WORKBOOK_BYTES

_ESCAPED_CONTROL = re.compile("_x(00[01][0-9A-Fa-f])_")


def is_workbook(path: Path) -> bool:
    """Whether the file at `path` is a zip archive, as a workbook is."""
    with path.open("rb") as raw:
        return raw.read(4) == b"PK\x03\x04"


def workbook_lines(path: Path, expect: Collection[str]) -> Iterator[Line]:
    """The cells of the workbook at `path`, from the sheet whose header has most of the names in `expect`."""
    import openpyxl

    try:
        _check_archive(path)
        with path.open("rb") as raw:
            with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which we don't read
                book = openpyxl.load_workbook(raw, read_only=True, data_only=True, keep_links=False)
            if (sheet := _choose_sheet(book, path, expect)) is not None:
                yield from _lines(sheet, path)
    except SetupError:
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or openpyxl layer, each in its own way
        raise FileError(path, f"is a damaged workbook ({type(error).__name__}). Save it again, or as CSV.") from None


def _check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        parts = archive.infolist()
    if any(part.filename.startswith("word/") for part in parts):
        raise FileError(path, "is a Word file. Name it .docx to search it as a corpus, or save its rows as plain text.")
    if not any(part.filename.startswith("xl/") for part in parts):
        raise FileError(path, "is an archive, but not an xlsx workbook. Unpack it, or save it as xlsx or CSV.")
    # zipfile never reads past a declared size, so a false one gains nothing.
    if sum(part.file_size for part in parts) > MAX_WORKBOOK_BYTES:
        raise FileError(path, f"unpacks to more than {MAX_WORKBOOK_BYTES:,} bytes, the limit. Save it as CSV.")


def _choose_sheet(book: Any, path: Path, expect: Collection[str]) -> Any:
    """The visible sheet whose header fits best, so that a cover sheet or notes do no harm."""
    fits = {}
    for sheet in book.worksheets:
        if sheet.sheet_state == "visible" and (head := list(islice(filled(_lines(sheet, path)), HEAD_ROWS))):
            fits[sheet] = max(known_names(cells, expect) for _, cells in head), len(head) > 1
    best = max(fits, key=fits.__getitem__, default=None)
    if best is not None and sum(hits > 0 for hits, _ in fits.values()) > 1:
        logging.getLogger(__name__).warning(
            "%s has several sheets with data; only %s is read. Save another as its own file.", path, quoted(best.title)
        )
    return best


def _lines(sheet: Any, path: Path) -> Iterator[Line]:
    sheet.reset_dimensions()  # some writers declare them wrongly
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if number > MAX_SHEET_ROWS:
            raise FileError(path, f"has more than {MAX_SHEET_ROWS:,} rows, the limit. Save it as CSV.")
        yield number, ["" if value is None else _text(value) for value in values]


def _text(value: Any) -> str:
    if isinstance(value, str):
        return _ESCAPED_CONTROL.sub(lambda escape: chr(int(escape[1], 16)), value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return as_text(value)
