"""What is seen of one live request, and the record that is made of it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from langchain_core.documents import Document
from langchain_core.messages import BaseMessage
from pydantic import BaseModel

from recap_audit.errors import SetupError
from recap_audit.inputs.formats.grid import Row
from recap_audit.inputs.logs.conversations import without_reasoning
from recap_audit.inputs.logs.rows import LogRow
from recap_audit.inputs.logs.servings import LoggedRequest
from recap_audit.inputs.logs.tool_results import Retrievals, ToolResult
from recap_audit.inputs.logs.traces import Span
from recap_audit.retrievers.documents import to_passage
from recap_audit.state.records import Passage

MAX_CHARS = 1_000_000
MAX_TURNS = 20
_MAX_MESSAGES = 3 * MAX_TURNS  # with room for tool calls and their results
TOO_LARGE = f"it is over the limit of {MAX_CHARS:,} characters"
_KEPT_METADATA = ("title", "source", "url", "file_path", "page", "page_number")
_HISTORY_KEYS = ("chat_history", "history")


class NotRecorded(Exception):
    """A request can't be recorded. The message says why, and quotes nothing of the request."""


class _Search(NamedTuple):
    order: int
    query: str
    documents: list[dict[str, Any]]


class LiveRequest:
    """One sampled request that is under way.

    Args:
        inputs: What the application was called with.
        context_keys: The names of the retrieval context to look for.
        id_key: The metadata key that identifies a document.
    """

    def __init__(self, inputs: Any, context_keys: Sequence[str], id_key: str | None) -> None:
        self.inputs = inputs
        self.missing_keys = list(context_keys)
        self.last_search_failed = False
        self._id_key = id_key
        self._context: dict[str, Any] = {}
        self._history: list[Any] | None = None
        self._searches: list[_Search] = []
        self._last_documents: list[Document] | None = None
        self._chars = 0

    def note_context(self, *places: Any) -> None:
        """Take each context key that is still missing from the first of `places` that has it."""
        for place in map(_plain, places):
            if isinstance(place, Mapping):
                self._context |= {key: place[key] for key in self.missing_keys if place.get(key) is not None}
                self.missing_keys = [key for key in self.missing_keys if key not in self._context]

    def note_inputs(self, inputs: Any) -> None:
        """Look at a step's `inputs`. A chain with a memory of its own hands the earlier turns only to an inner step."""
        if self._history is None and isinstance(inputs, dict):
            for key in _HISTORY_KEYS:
                if turns := inputs.get(key):
                    self._history = list(turns[-_MAX_MESSAGES:]) if isinstance(turns, list | tuple) else [turns]

    def note_outputs(self, outputs: Any) -> None:
        """Look at a step's `outputs`. A plain function may search a store without any retriever."""
        if isinstance(outputs, list) and outputs and isinstance(outputs[0], Document):
            self._last_documents = list(outputs)

    def add_search(self, order: int, query: Any, documents: Sequence[Any]) -> None:
        """Keep the `documents` that a retriever returned for `query`. `order` says when it began."""
        self.last_search_failed = False
        self._keep(order, query, [self._fields(document) for document in documents])

    def add_tool(self, order: int, result: ToolResult) -> bool:
        """Keep a tool's `result` if it is a retrieval, and say whether it was. `order` says when the call began."""
        found = Retrievals()
        found.add_tool(result, self._id_key)
        if found.documents is not None:
            self._keep(order, next(iter(found.searches), None), [_passage_fields(one) for one in found.documents])
        return found.documents is not None

    def record(self, outputs: Any) -> dict[str, Any]:
        """The fields of the log's line, now that the request has ended with `outputs`."""
        if self.last_search_failed:  # an audit would blame the ranking for an outage
            raise NotRecorded("its search failed")
        searches = sorted(self._searches, key=lambda search: search.order)
        documents = [document for search in searches for document in search.documents] if searches else None
        if documents is None and self._last_documents:
            documents = [self._fields(document) for document in self._last_documents]
        found = Retrievals(None if documents is None else [], [search.query for search in searches if search.query])
        inputs, outputs = _plain(self.inputs), _plain(outputs)
        repeated = len(_messages(outputs)) > len(_messages(inputs))  # a graph's output begins with its input
        cells = {
            "inputs": _recent(inputs, 2 if repeated else _MAX_MESSAGES),
            "outputs": _recent(outputs, _MAX_MESSAGES),
        }
        if self._history:
            cells["history"] = self._history
        row = LogRow(Span(Row(0, cells), cells), "Request", {}, self._id_key)
        question = self._question(row, inputs, found)
        serving = LoggedRequest(row, question).serving(found)
        if documents is None and serving.documents is not None:  # the output holds them
            documents = [_passage_fields(passage) for passage in serving.documents]
        record = {
            "query": question,
            "history": [{"role": turn.role, "content": turn.text} for turn in serving.history[-MAX_TURNS:]] or None,
            "search_query": serving.search_query,
            "context": self._context or None,
            "answer": serving.answer or _only_new_text(outputs, inputs, found.searches),
            "documents": documents and list({(one.get("id"), one.get("text")): one for one in documents}.values()),
        }
        return {name: value for name, value in record.items() if value is not None}

    def _fields(self, document: Any) -> dict[str, Any]:
        """What is written of a document. A LangChain one takes a short cut, as this is much of a request's cost."""
        if type(document) is not Document:
            return _passage_fields(to_passage(document, self._id_key))
        metadata = document.metadata
        own_id = metadata.get(self._id_key) if self._id_key else None
        fields = {"id": document.id if own_id in (None, "") else str(own_id), "text": document.page_content}
        fields.update({key: metadata[key] for key in _KEPT_METADATA if key in metadata})
        return {key: value for key, value in fields.items() if isinstance(value, str | int | float)}

    def _keep(self, order: int, query: Any, documents: list[dict[str, Any]]) -> None:
        self._chars += 100 + sum(100 + len(document.get("text", "")) for document in documents)
        if self._chars > MAX_CHARS:  # half a record would make the other half look missed
            raise NotRecorded(TOO_LARGE)
        self._searches.append(_Search(order, query.strip() if isinstance(query, str) else "", documents))

    def _question(self, row: LogRow, inputs: Any, found: Retrievals) -> str:
        """Under a usual name; or else the input's only text; or else what was searched for."""
        with suppress(SetupError):
            if question := row.query():
                return question
        given = inputs.items() if isinstance(inputs, Mapping) else [("", inputs)]
        texts = [value.strip() for key, value in given if isinstance(value, str) and key not in self._context]
        if not (question := texts[0] if len(texts) == 1 else next(iter(found.searches), "")):
            raise NotRecorded("no question was found in its input; call it 'question'")
        return question


def _passage_fields(passage: Passage) -> dict[str, Any]:
    return passage.model_dump(exclude_defaults=True)


def _only_new_text(outputs: Any, inputs: Any, searches: Sequence[str]) -> str | None:
    """The answer under an unusual name: the one sentence in a state that was neither given nor searched for."""
    if not isinstance(outputs, dict) or "messages" in outputs:
        return None
    old = [*searches, *(inputs.values() if isinstance(inputs, dict) else [inputs])]
    texts = {value for key, value in outputs.items() if isinstance(value, str) and " " in value and key != "context"}
    texts -= {text for text in old if isinstance(text, str)}
    return without_reasoning(texts.pop()) if len(texts) == 1 else None


def _messages(state: Any) -> list[Any]:
    messages = state.get("messages") if isinstance(state, dict) else None
    return messages if isinstance(messages, list) else []


def _recent(state: Any, count: int) -> Any:
    """A graph's state with only its last messages, as those of a long thread take time to read."""
    return {**state, "messages": _messages(state)[-count:]} if len(_messages(state)) > count else state


def _plain(value: Any) -> Any:
    """A graph's state or a structured answer as a dict, if it is a pydantic model or a dataclass."""
    if isinstance(value, BaseModel) and not isinstance(value, BaseMessage):
        return dict(value)
    fields = getattr(value, "__dataclass_fields__", None)
    return value if fields is None else {name: getattr(value, name) for name in fields}
