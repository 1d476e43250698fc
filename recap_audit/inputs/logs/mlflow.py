"""MLflow: the table that `search_traces` returns, or the JSON of `Trace.to_json`, from MLflow 2 or 3."""

from collections.abc import Iterator, Mapping
from typing import Any

from recap_audit.inputs.formats.grid import Row
from recap_audit.inputs.formats.literals import decoded, json_string
from recap_audit.inputs.logs.traces import Span, scope_cells, span_text

NAME = "MLflow traces"

_TABLE_COLUMNS = ("spans", "trace", "trace_metadata", "request_metadata", "request_time", "timestamp_ms")


def matches(cells: Mapping[str, Any]) -> bool:
    """Whether a row with these `cells` is a trace, or one span of a trace."""
    in_table = "request" in cells and not cells.keys().isdisjoint(_TABLE_COLUMNS)
    return in_table or cells.keys() >= {"info", "data"} or "mlflow.traceRequestId" in _object(cells.get("attributes"))


def spans(row: Row) -> Iterator[Span]:
    """The spans in `row`. A trace that was exported without them gives its request and response."""
    whole = _object(row.cells.get("trace")) or row.cells
    fields = {**_object(whole.get("info")), **_object(whole.get("data")), **row.cells}
    trace = span_text(fields.get("trace_id") or fields.get("request_id"))
    listed = (
        [row.cells] if "attributes" in row.cells else _object(whole.get("data")).get("spans") or fields.get("spans")
    )
    listed = decoded(listed)
    found = (
        [_span(row, span, trace) for span in listed if isinstance(span, Mapping)] if isinstance(listed, list) else []
    )
    yield from found
    if "attributes" not in row.cells and not any(span.input is not None and not span.parent for span in found):
        cells = {"id": trace, **row.cells, "request": fields.get("request"), "response": fields.get("response")}
        yield Span(row, cells, trace=found[0].trace if found else "")


def _span(row: Row, span: Mapping[str, Any], trace: str) -> Span:
    attributes = _object(span.get("attributes"))

    def attribute(name: str, field: str = "") -> Any:  # each attribute is JSON inside a string
        value = attributes.get(f"mlflow.{name}", span.get(field))
        return None if value == "null" else decoded(json_string(value))

    trace = span_text(attribute("traceRequestId")) or trace
    request, response = attribute("spanInputs", "inputs"), attribute("spanOutputs", "outputs")
    return Span(
        row,
        {**scope_cells(row), "id": trace, "request": request, "response": response},
        trace=trace or f"row {row.number}",
        id=span_text(span.get("span_id") or _object(span.get("context")).get("span_id")),
        parent=span_text(span.get("parent_span_id") or span.get("parent_id")),
        kind=span_text(attribute("spanType", "span_type")).lower(),
        name=span_text(span.get("name")),
        start=span_text(span.get("start_time_unix_nano") or span.get("start_time")),
        input=request,
        output=response,
    )


def _object(value: Any) -> Mapping[str, Any]:
    value = decoded(value)
    return value if isinstance(value, Mapping) else {}
