"""Rows from JSONL, JSON, CSV, TSV, xlsx, Parquet, markup or plain text. The content decides more than the suffix."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from recap_audit.inputs.columns import fold
from recap_audit.inputs.formats.delimited import delimited_lines
from recap_audit.inputs.formats.encodings import TextFile, existing_file
from recap_audit.inputs.formats.grid import Row, named_rows
from recap_audit.inputs.formats.json_rows import is_json, json_rows
from recap_audit.inputs.formats.markup import markup_rows
from recap_audit.inputs.formats.parquet import is_parquet, parquet_rows
from recap_audit.inputs.formats.workbooks import is_workbook, workbook_lines

__all__ = ["Row", "read_rows"]


def read_rows(path: str | Path, expect: Iterable[str] = ()) -> Iterator[Row]:
    """Each row that isn't empty, of the file at `path`. A text file may be compressed with gzip.

    JSON, YAML and Parquet rows keep their keys and types. In the other formats cells are trimmed text, and `Query ID`
    becomes `query_id`. A bare line or string is the cell `text`. `expect` lists column names that the caller knows:
    they help to find the header below title rows, the separator, the sheet, and the rows inside a JSON object.
    """
    path = existing_file(path)
    known = frozenset(map(fold, expect))
    if is_workbook(path):
        return named_rows(workbook_lines(path, known), path, known)
    if is_parquet(path):
        return parquet_rows(path)
    file = TextFile(path)
    file.warn_if_guessed()
    if is_json(file):
        return json_rows(file, known)
    rows = markup_rows(file, known)
    return named_rows(delimited_lines(file, known), path, known) if rows is None else rows
