"""Phoenix: the tables that its helpers make for evaluation. Its spans are read by openinference.py.

`get_retrieved_documents` gives a row for each document. `get_input_output_context` gives a row for each request, with
the documents joined into one text. Older versions call the documents' column `reference` in both.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from recap_audit.inputs.formats.grid import Row
from recap_audit.inputs.formats.values import is_blank
from recap_audit.inputs.logs.documents import split_joined
from recap_audit.inputs.logs.traces import Span, span_text

NAME = "a Phoenix table"


def matches(cells: Mapping[str, Any]) -> bool:
    """Whether a row with these `cells` is from one of those tables."""
    return "input" in cells and not cells.keys().isdisjoint(("context.span_id", "context.trace_id"))


def spans(row: Row) -> Iterator[Span]:
    """The request in `row`, or the one document of a request that it holds."""
    cells = {"id": span_text(row.cells.get("context.span_id") or row.cells.get("context.trace_id")), **row.cells}
    joined = next((name for name in ("context", "reference") if isinstance(cells.get(name), str)), "")
    if joined and "document_position" not in cells:
        text = cells.pop(joined)
        cells.setdefault("contexts", None if is_blank(text) else split_joined(text))
    yield Span(row, cells, labels={"contexts": joined or "contexts"})
