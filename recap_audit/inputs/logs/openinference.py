"""OpenInference spans: Phoenix's `get_spans_dataframe` and REST API, and OpenTelemetry's console and OTLP JSON."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from recap_audit.inputs.formats.grid import Row
from recap_audit.inputs.formats.literals import decoded
from recap_audit.inputs.formats.values import is_blank
from recap_audit.inputs.logs.traces import Span, scope_cells, span_text

NAME = "OpenInference spans"

_COLUMNS = ("attributes.input.value", "attributes.retrieval.documents", "input.value", "resourceSpans", "scopeSpans")
_SPAN_IDS = ("context", "context.span_id", "span_id", "spanId")
_LABELS = {
    "input": "attributes.input.value",
    "output": "attributes.output.value",
    "documents": "attributes.retrieval.documents",
}
_ITEM = re.compile(r"(\d{1,6})\.(.+)")


def matches(cells: Mapping[str, Any]) -> bool:
    """Whether a row with these `cells` is a span, or an OTLP batch of them."""
    if not cells.keys().isdisjoint(_COLUMNS):
        return True
    attributes = _attributes(cells.get("attributes"))
    is_span = not cells.keys().isdisjoint(_SPAN_IDS) and not cells.keys().isdisjoint(("span_kind", "parent_id"))
    return ("attributes" in cells and is_span) or not attributes.keys().isdisjoint(
        ("openinference.span.kind", "input.value")
    )


def spans(row: Row) -> Iterator[Span]:
    """The span in `row`, or each one of an OTLP batch."""
    return (_span(row, cells) for cells in _unbatched(row.cells))


def _unbatched(cells: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    inner = next((cells[key] for key in ("resourceSpans", "scopeSpans", "spans") if key in cells), None)
    if isinstance(inner, list):
        yield from (span for item in inner if isinstance(item, Mapping) for span in _unbatched(item))
    else:
        yield cells


def _span(row: Row, cells: Mapping[str, Any]) -> Span:
    fields = _dotted(
        {**cells, "context": decoded(cells.get("context")), "attributes": _attributes(cells.get("attributes"))}
    )
    fields = {key.removeprefix("attributes."): value for key, value in fields.items() if not is_blank(value)}

    def text(*keys: str) -> str:
        return next((found for key in keys if (found := span_text(fields.get(key)))), "")

    span_id = text("context.span_id", "span_id", "spanId")
    trace = text("context.trace_id", "trace_id", "traceId") or span_id
    documents = _items(fields, "retrieval.documents") or _items(fields, "reranker.output_documents")
    kind = text("openinference.span.kind", "span_kind").lower() or ("retriever" if documents else "")
    question = fields.get("input.value") or _items(fields, "llm.input_messages", "message.")
    reply = fields.get("output.value") or _items(fields, "llm.output_messages", "message.")
    plain = {**scope_cells(row), "id": trace, "input": question, "output": reply}
    return Span(
        row,
        {**plain, "documents": documents} if documents else plain,
        trace=trace,
        id=span_id,
        parent=text("parent_id", "parent_span_id", "parentSpanId"),
        kind=kind,
        name=text("tool.name", "name"),
        start=text("start_time", "start_time_unix_nano", "startTimeUnixNano"),
        input=question,
        output=documents or reply or ([] if kind == "retriever" and text("status_code") == "OK" else None),
        labels=_LABELS,
    )


def _attributes(value: Any) -> dict[str, Any]:
    """A span's attributes under dotted names. OTLP lists them as keys and typed values."""
    value = decoded(value)
    if isinstance(value, list):
        pairs = (pair for pair in value if isinstance(pair, Mapping) and isinstance(pair.get("value"), Mapping))
        value = {
            str(pair.get("key")): next((one for one in pair["value"].values() if one is not None), None)
            for pair in pairs
        }
    return _dotted(value) if isinstance(value, Mapping) else {}


def _dotted(tree: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        if isinstance(value, Mapping) and not str(key).endswith(("value", "metadata")):
            flat |= _dotted(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _items(fields: Mapping[str, Any], name: str, prefix: str = "document.") -> Any:
    """The list under `name`. It is either whole, or spread over attributes such as `name.0.document.content`."""
    whole = decoded(fields.get(name))
    spread: dict[int, dict[str, Any]] = defaultdict(dict)
    for key, value in fields.items():
        if key.startswith(name) and (item := _ITEM.fullmatch(key, len(name) + 1)):
            spread[int(item[1])][item[2]] = value
    items = [spread[place] for place in sorted(spread)] or whole
    if not isinstance(items, list) or not all(isinstance(item, Mapping) for item in items):
        return items
    return [{key.removeprefix(prefix): value for key, value in _dotted(item).items()} for item in items]
