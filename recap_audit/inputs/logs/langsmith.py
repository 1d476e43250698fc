"""LangSmith: exported runs, as a row for each run or with children nested under `child_runs`."""

from collections.abc import Iterator, Mapping
from typing import Any

from recap_audit.inputs.formats.grid import Row
from recap_audit.inputs.formats.literals import decoded
from recap_audit.inputs.logs.traces import Span, span_text

NAME = "LangSmith runs"


def matches(cells: Mapping[str, Any]) -> bool:
    """Whether a row with these `cells` is a run."""
    return "run_type" in cells and not cells.keys().isdisjoint(("parent_run_id", "trace_id", "child_runs"))


def spans(row: Row) -> Iterator[Span]:
    """The run in `row`, and those nested in it."""
    return _spans(row, row.cells, "", "")


def _spans(row: Row, run: Mapping[str, Any], trace: str, parent: str) -> Iterator[Span]:
    own_id = span_text(run.get("id")) or span_text(run.get("run_id"))
    run_id = own_id or f"{row.number}-{id(run)}"
    parent = parent or span_text(run.get("parent_run_id"))
    order = span_text(run.get("dotted_order"))  # for each ancestor and then the run: a time, "Z" and the run's id
    *ancestors, _ = (step.partition("Z")[2] for step in order.split("."))
    trace = trace or span_text(run.get("trace_id")) or next(iter(ancestors), "") or parent or run_id
    yield Span(
        row,
        {**run, "id": own_id},
        trace=trace,
        id=run_id,
        parent=parent,
        kind=span_text(run.get("run_type")),
        name=span_text(run.get("name")),
        start=order or span_text(run.get("start_time")),
        input=_side(run, "inputs", "input"),
        output=_side(run, "outputs", "output"),
        ancestors=tuple(ancestors),
    )
    children = run.get("child_runs")
    for child in children if isinstance(children, list) else ():
        if isinstance(child, Mapping):
            yield from _spans(row, child, trace, run_id)


def _side(run: Mapping[str, Any], name: str, wrapper: str) -> Any:
    """A run's inputs or outputs. pandas may have spread them over columns, and a lone value is under `wrapper`."""
    spread = {key.partition(".")[2]: value for key, value in run.items() if key.startswith(f"{name}.") and value}
    value = decoded(run.get(name)) or spread or None
    return value[wrapper] if isinstance(value, Mapping) and value.keys() == {wrapper} else value
