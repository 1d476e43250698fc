"""Rows from JSONL, JSON, CSV, TSV, xlsx or plain text. The content decides the format, more than the suffix."""

import logging
from collections.abc import Iterable, Iterator
from pathlib import Path

from recap_audit.inputs.columns import fold
from recap_audit.inputs.formats.delimited import delimited_lines
from recap_audit.inputs.formats.encodings import TextFile, existing_file
from recap_audit.inputs.formats.grid import Row, named_rows
from recap_audit.inputs.formats.json_rows import is_json, json_rows
from recap_audit.inputs.formats.workbooks import is_workbook, workbook_lines

__all__ = ["Row", "read_rows"]


def read_rows(path: str | Path, expect: Iterable[str] = ()) -> Iterator[Row]:
    """Each row that isn't empty.

    JSON rows keep their keys and types. In the other formats cells are trimmed text, and `Query ID` becomes
    `query_id`. A bare line or string is the cell `text`. `expect` lists column names that the caller knows: they
    help to find the header below title rows, the separator, the sheet, and the rows inside a JSON object.
    """
    path = existing_file(path)
    known = frozenset(map(fold, expect))
    if is_workbook(path):
        return named_rows(workbook_lines(path, known), path, known)
    file = TextFile(path)
    if not file.encoding.startswith("utf"):
        logging.getLogger(__name__).warning(
            "%s is not Unicode, and is read as %s. If its text looks wrong, save it as UTF-8.", path, file.encoding
        )
    return json_rows(file, known) if is_json(file) else named_rows(delimited_lines(file, known), path, known)
