"""Our own `Recorder`: one request a line, under the usual column names."""

from collections.abc import Iterator, Mapping
from typing import Any

from recap_audit.inputs.formats.grid import Row
from recap_audit.inputs.logs.traces import Span

NAME = "recorded requests"


def matches(cells: Mapping[str, Any]) -> bool:
    """Whether a row with these `cells` was recorded."""
    return "recorded_at" in cells and isinstance(cells.get("query"), str)


def spans(row: Row) -> Iterator[Span]:
    """The request in `row`. Its question goes in a list, so that JSON which a user pasted stays text."""
    yield Span(row, {**row.cells, "query": [row.cells["query"]]})
