"""LlamaIndex: responses with their `source_nodes`, evaluation results, and a saved chat store."""

from collections.abc import Iterator, Mapping
from typing import Any

from recap_audit.inputs.formats.grid import Row
from recap_audit.inputs.formats.literals import decoded
from recap_audit.inputs.hits import hit_list
from recap_audit.inputs.logs.traces import Span

NAME = "LlamaIndex outputs"


def matches(cells: Mapping[str, Any]) -> bool:
    """Whether a row with these `cells` holds a response, a chat store, or the results of `BatchEvalRunner`."""
    return "source_nodes" in _response(cells) or _is_chat_store(cells) or _is_batch(cells)


def spans(row: Row) -> Iterator[Span]:
    """Each request in `row`."""
    if _is_chat_store(row.cells):
        yield from (Span(row, {"id": key, "messages": chat}) for key, chat in row.cells["store"].items())
    elif _is_batch(row.cells):  # each evaluator lists the same requests, but only some keep the contexts
        for results in zip(*row.cells.values(), strict=False):
            yield Span(row, {key: value for result in results for key, value in result.items() if value is not None})
    else:
        response = _response(row.cells)
        from_tools = _tool_nodes(response) if decoded(response["source_nodes"]) == [] else None
        cells = row.cells if response is row.cells else {**row.cells, "response": response}
        yield Span(row, {**cells, "source_nodes": from_tools} if from_tools else cells)


def _response(cells: Mapping[str, Any]) -> Mapping[str, Any]:
    response = decoded(cells.get("response"))
    if hasattr(response, "source_nodes"):  # a live Response, given from Python
        return {"response": str(response), "source_nodes": response.source_nodes}
    return response if isinstance(response, Mapping) and "source_nodes" in response else cells


def _tool_nodes(response: Mapping[str, Any]) -> list[Any]:
    """An agent leaves what a retriever tool returned in `sources`, and not in `source_nodes`."""
    sources = decoded(response.get("sources"))
    outputs = (
        [one.get("raw_output") for one in sources if isinstance(one, Mapping)] if isinstance(sources, list) else []
    )
    return [hit for output in outputs for hit in hit_list(output) or () if isinstance(hit, Mapping) and "node" in hit]


def _is_chat_store(cells: Mapping[str, Any]) -> bool:
    return cells.get("class_name") == "SimpleChatStore" and isinstance(cells.get("store"), Mapping)


def _is_batch(cells: Mapping[str, Any]) -> bool:
    return all(
        isinstance(results, list) and results and all(isinstance(one, Mapping) and "passing" in one for one in results)
        for results in cells.values()
    )
