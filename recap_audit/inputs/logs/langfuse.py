"""Langfuse: traces or observations, from the UI's export, blob storage or the API."""

from collections.abc import Iterator, Mapping
from typing import Any

from recap_audit.inputs.columns import fold, names
from recap_audit.inputs.formats.grid import Row
from recap_audit.inputs.formats.literals import decoded
from recap_audit.inputs.logs.traces import Span, span_text

NAME = "Langfuse traces"

_TRACE_COLUMNS = names("name timestamp session_id project_id html_path observations parent_observation_id")
_OBSERVATION_TYPES = names("span generation event agent tool chain retriever evaluator embedding guardrail")


def matches(cells: Mapping[str, Any]) -> bool:
    """Whether a row with these `cells` is a trace or an observation."""
    columns = {fold(key) for key in cells}
    is_download = columns >= {"trace", "observations"}
    is_trace = "traceid" in columns or ("id" in columns and not columns.isdisjoint(_TRACE_COLUMNS))
    return is_download or (is_trace and columns >= {"input", "output"})


def spans(row: Row) -> Iterator[Span]:
    """The trace or observation in `row`, and the observations that a trace lists."""
    trace = row.cells.get("trace")
    top = trace if isinstance(trace, Mapping) else row.cells
    yield _span(row, top)
    observations = decoded(row.cells.get("observations") or top.get("observations"))
    for observation in observations if isinstance(observations, list) else ():
        if isinstance(observation, Mapping):  # a list of traces names its observations by id alone
            yield _span(row, {"trace_id": top.get("id"), **observation})


def _span(row: Row, cells: Mapping[str, Any]) -> Span:
    fields = {fold(key): value for key, value in cells.items()}
    own_id = span_text(fields.get("id"))
    kind = span_text(fields.get("type")).lower()
    is_observation = kind in _OBSERVATION_TYPES or "parentobservationid" in fields
    trace = (span_text(fields.get("traceid")) if is_observation else "") or own_id
    return Span(
        row,
        {**cells, "id": trace},
        trace=trace,
        id=own_id,
        parent=span_text(fields.get("parentobservationid")) or ("" if trace == own_id else trace),
        kind=kind,
        name=span_text(fields.get("name")),
        start=span_text(fields.get("starttime")),
        input=fields.get("input"),
        output=fields.get("output"),
    )
