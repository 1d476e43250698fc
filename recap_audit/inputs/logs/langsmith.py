"""LangSmith run exports, where a query is a trace: its root run asks and answers, and a child run retrieves."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

from recap_audit.inputs.formats.grid import Row
from recap_audit.inputs.formats.values import is_blank


def is_run(row: Row) -> bool:
    return "run_type" in row.cells and (
        "parent_run_id" in row.cells or "trace_id" in row.cells or "child_runs" in row.cells
    )


def trace_id(row: Row) -> str:
    return str(row.cells.get("trace_id") or _parent(row) or _run_id(row))


def query_runs(rows: Callable[[], Iterable[Row]]) -> Iterator[Row]:
    """The root runs; or, in an export without them, the retriever runs; or else every run."""
    tests: list[Callable[[Row], bool]] = [lambda row: not _parent(row), _is_retriever, lambda row: True]
    for wanted in tests:
        found = False
        for row in filter(wanted, rows()):
            found = True
            yield Row(row.number, {**row.cells, "id": _run_id(row)})
        if found:
            return


def retriever_runs(rows: Iterable[Row], langsmith: Collection[str]) -> dict[str, list[Row]]:
    """Each trace's outermost retriever runs. Those inside an ensemble or a reranker are not what was served."""
    found: dict[str, list[Row]] = defaultdict(list)
    for row in rows:
        if trace_id(row) in langsmith:
            found[trace_id(row)] += _outermost(row)
    for runs in found.values():
        ids = {_run_id(run) for run in runs} - {""}
        runs[:] = [run for run in runs if not ids.intersection(_ancestors(run))]
        runs.sort(key=lambda run: str(run.cells.get("dotted_order") or run.cells.get("start_time") or ""))
    return found


def _outermost(row: Row) -> list[Row]:
    if _is_retriever(row):
        return [row]
    children = row.cells.get("child_runs")
    nested = [child for child in children if isinstance(child, dict)] if isinstance(children, list) else []
    return [run for child in nested for run in _outermost(Row(row.number, child))]


def _ancestors(row: Row) -> list[str]:
    steps = str(row.cells.get("dotted_order") or "").split(".")[:-1]  # each is a time, "Z" and a run's id
    return [_parent(row), *(step.partition("Z")[2] for step in steps)]


def _is_retriever(row: Row) -> bool:
    return row.cells.get("run_type") == "retriever"


def _run_id(row: Row) -> str:
    return _text(row.cells.get("id")) or _text(row.cells.get("run_id"))


def _parent(row: Row) -> str:
    return _text(row.cells.get("parent_run_id"))


def _text(value: Any) -> str:
    return "" if is_blank(value) or value == "None" else str(value)
