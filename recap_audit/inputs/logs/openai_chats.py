"""OpenAI-style chats: a list of `messages`, a request with its response, or a line of a batch file."""

from collections.abc import Iterator, Mapping
from typing import Any

from recap_audit.inputs.formats.grid import Row
from recap_audit.inputs.formats.literals import decoded
from recap_audit.inputs.logs.chat_messages import read_messages
from recap_audit.inputs.logs.traces import Span

NAME = "chats"


def matches(cells: Mapping[str, Any]) -> bool:
    """Whether a row with these `cells` is a chat."""
    return read_messages(decoded(_request(cells).get("messages"))) is not None


def spans(row: Row) -> Iterator[Span]:
    """The chat in `row`, with the request and the response taken out of their envelopes."""
    cells = dict(row.cells)
    if "body" in cells or "request" in cells:
        cells["request"] = _request(cells)
    if "choices" in cells:
        cells.setdefault("response", {"choices": decoded(cells["choices"])})
    if isinstance(response := decoded(cells.get("response")), Mapping):
        cells["response"] = response.get("body", response)
    if cells.keys() >= {"custom_id", "body"}:
        cells.setdefault("id", cells["custom_id"])
    yield Span(row, cells)


def _request(cells: Mapping[str, Any]) -> Mapping[str, Any]:
    for envelope in ("request", "body"):
        if isinstance(inner := decoded(cells.get(envelope)), Mapping):
            cells = inner
    return cells
