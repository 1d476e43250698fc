"""What one row of a query file says, under the column names of the tools that people use."""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from recap_audit.errors import SetupError
from recap_audit.inputs.columns import MISSING, fold, follow, listing, names, quoted
from recap_audit.inputs.formats.grid import Row
from recap_audit.inputs.formats.literals import unpack
from recap_audit.inputs.formats.values import BadValue, as_data, as_id, as_text, is_blank
from recap_audit.inputs.logs.chat_messages import ASSISTANT, USER, is_message, spoken_text
from recap_audit.inputs.logs.documents import read_documents, read_ids, with_ids
from recap_audit.state.records import Passage

T = TypeVar("T")

_INPUTS = names("inputs input inputs.input inputs.inputs")
_OUTPUTS = names("outputs output outputs.output outputs.outputs")
_CONTAINERS = frozenset(_INPUTS + _OUTPUTS)


def _within(containers: tuple[str, ...], spaced: str, bare: bool = True) -> tuple[str, ...]:
    return tuple(prefix + name for prefix in (("",) if bare else ()) + containers for name in names(spaced))


# The first name found wins. So `response` comes before `answer`, which beside it is usually the expected one.
NAMES = {
    "id": names("query_id question_id qid id _id"),
    "query": _within(_INPUTS, "query question user_input user_query user_question query_text question_text input")
    + _within(_INPUTS, "prompt text messages")
    + names("inputs queries questions"),
    "answer": _within(_OUTPUTS, "actual_output generated_answer response model_answer rag_answer prediction answer")
    + _within(_OUTPUTS, "result generation output")
    + _within(_OUTPUTS, "text content messages", bare=False)
    + names("outputs"),
    "documents": _within(
        _OUTPUTS,
        "retrieved_contexts retrieval_context retrieved_context retrieved_documents retrieved_docs retrieved_passages "
        "retrieved_chunks source_documents documents contexts docs passages",
    )
    + _within(_OUTPUTS, "context", bare=False),
    "document_ids": _within(
        _OUTPUTS,
        "retrieved_context_ids retrieved_ids retrieved_doc_ids retrieved_document_ids document_ids doc_ids context_ids",
    ),
    "context": names("context"),
}
KNOWN = frozenset(name for group in NAMES.values() for name in group) | set(names("passage passage_id filter tenant"))
_SCOPES = names("filter tenant")
_LIKE_SCOPES = names("tenant_id user user_id namespace org_id organization_id workspace_id")
_ONE_PASSAGE = names("passage passage_text chunk chunk_text document document_text doc_text")
_OPEN_RAG_EVAL = names("passage_id generated_answer query_run")
_BENCHMARK = names("supporting_facts evidence_list question_decomposition answer_aliases")
_PRINTED_MESSAGES = re.compile(r"""\[?\s*(\{\s*['"](content|role|type|lc)['"]|(Human|AI|System)Message\()""")


class LogRow:
    """Reads each part on demand, so that rows left out of a sample cost little."""

    def __init__(self, row: Row, origin: str, columns: Mapping[str, str], id_key: str | None) -> None:
        self.number = row.number
        self._cells = row.cells
        self._origin = origin
        self._columns = columns
        self._id_key = id_key
        self._flat: dict[str, tuple[str, Any]] = {}
        self._flatten(row.cells, "", "")

    def _flatten(self, cells: Mapping[str, Any], name: str, label: str) -> None:
        """`{"inputs": {"question": …}}`, `inputs.question` and `input_question` all become one kind of name."""
        for key, value in cells.items():
            folded = name + fold(key)
            if folded in _CONTAINERS:
                with suppress(BadValue):  # a question may begin like an object
                    inner = unpack(value)
                    if isinstance(inner, Mapping) and not is_message(inner):
                        self._flatten(inner, folded, f"{label}{key}.")
                        continue
            if folded not in self._flat or is_blank(self._flat[folded][1]):
                self._flat[folded] = (f"{label}{key}", value)

    def error(self, field: str, problem: str) -> SetupError:
        column = self._cell(field)[0]
        return SetupError(f"{self._origin} {self.number}{f', column {quoted(column)}' if column else ''}: {problem}")

    def has(self, field: str) -> bool:
        return self._cell(field)[1] is not MISSING

    def as_plain_query(self, name: str) -> str:
        """A column that only some tool writes, such as `query_run`."""
        value = self._flat.get(fold(name), ("", None))[1]
        return "" if isinstance(value, Mapping | list) else as_id(value)

    @property
    def is_one_passage(self) -> bool:
        """Whether the file has a row for each retrieved passage, as open-rag-eval's has."""
        if "documents" in self._columns:
            return fold(self._columns["documents"]) in _ONE_PASSAGE
        return "passage" in self._flat and self._any(_OPEN_RAG_EVAL)

    def id(self) -> str:
        return self._read("id", as_id)

    def query(self) -> str:
        if not self.has("query"):
            wanted = f"column {quoted(self._columns['query'])}" if "query" in self._columns else "query column"
            raise SetupError(
                f"{self._origin} {self.number}: there is no {wanted} among {listing(self._cells)}. "
                "Call it 'query', or name it with --column query=YOUR_COLUMN."
            )
        return self._read("query", lambda value: _speech(value, USER))

    def log(self) -> tuple[str | None, list[Passage] | None]:
        """The answer and the documents that production served."""
        if (
            self.is_one_passage and self.as_plain_query("passage_id") == "ERROR"
        ):  # the call failed, so nothing was served
            return None, None
        documents = self._documents()
        if "answer" not in self._columns and self._answer_is_expected_one(documents):
            return None, documents
        answer = self._read("answer", lambda value: "" if is_blank(value) else _speech(value, ASSISTANT))
        return (None if answer in ("", "API_ERROR") else answer), documents

    def context(self) -> dict[str, Any] | None:
        context: dict[str, Any] = {name: self._read(name, _setting) for name in _SCOPES if name in self._flat}
        if "context" in self._columns:
            name = self._columns["context"].rpartition(".")[2]
            value = self._read("context", _setting)
            context |= value if isinstance(value, dict) and fold(name) != "filter" else {name: value}
        else:
            context |= self._read("context", _object_only)
            for label, _ in self._flat.values():  # as pandas flattens an object
                if label.startswith("context.") and not label[8:9].isdigit():
                    *parents, last = label.split(".")[1:]
                    if (setting := self._read(fold(label), _setting)) is not None:
                        _branch(context, parents)[last] = setting
        return {name: value for name, value in context.items() if value is not None and value != {}} or None

    def unapplied_scopes(self) -> list[str]:
        """Columns that may say who can see what, but give this row no context."""
        cells = ((name, *self._flat[name]) for name in ("tenant", *_LIKE_SCOPES) if name in self._flat)
        return [label for name, label, value in cells if is_blank(value) == (name == "tenant")]

    def raw_log(self) -> str:
        return repr([self._cell(field)[1] for field in ("answer", "documents", "document_ids") if self.has(field)])

    def _documents(self) -> list[Passage] | None:
        column = self._cell("documents")[0]
        if self.is_one_passage:
            text, id_ = self._read("documents", as_text), self._read("document_ids", as_id)
            return [Passage(id=id_, text=text)] if text or id_ else None
        if "documents" not in self._columns and "evolutiontype" in self._flat and not self.has("answer"):
            return None  # a ragas test set: its contexts are those that the question was written from
        passages = self._read("documents", lambda value: read_documents(value, column, self._id_key))
        return self._read("document_ids", lambda value: with_ids(passages, read_ids(value)))

    def _answer_is_expected_one(self, documents: list[Passage] | None) -> bool:
        """In a benchmark's own file, or a LangSmith example that didn't come from a run, `answer` is the gold one."""
        label = fold(self._cell("answer")[0])
        example = (
            "datasetid" in self._flat
            and not self.as_plain_query("source_run_id")
            and not self.as_plain_query("run_type")
        )
        if documents is None and example and label.startswith("output"):
            return True
        return label == "answer" and documents is None and self._any(_BENCHMARK)

    def _any(self, wanted: Iterable[str]) -> bool:
        return any(name in self._flat for name in wanted)

    def _cell(self, field: str) -> tuple[str, Any]:
        if field in self._columns:
            try:
                return self._columns[field], follow(self._cells, self._columns[field])
            except BadValue as error:
                raise SetupError(
                    f"{self._origin} {self.number}, column {quoted(self._columns[field])}: {error}"
                ) from None
        wanted = NAMES.get(field, (field,))
        if field in ("documents", "document_ids") and self.is_one_passage:
            wanted = names("passage" if field == "documents" else "passage_id chunk_id doc_id document_id")
        for name in wanted:
            if name in self._flat and not (field == "answer" and _holds_documents(self._flat[name][1])):
                return self._flat[name]
        if field == "documents":  # a bare `context` is often ground truth, unless a chain wrote Documents there
            for name in ("context", "outputsoutput", "output", "outputs"):
                if name in self._flat and _holds_documents(self._flat[name][1]) and "actualoutput" not in self._flat:
                    return self._flat[name]
        return "", MISSING

    def _read(self, field: str, reader: Callable[[Any], T]) -> T:
        value = self._cell(field)[1]
        try:
            return reader(None if value is MISSING else value)
        except BadValue as error:
            raise self.error(field, str(error)) from None


def _speech(value: Any, roles: tuple[str, ...]) -> str:
    if isinstance(value, str) and _PRINTED_MESSAGES.match(value):
        with suppress(BadValue):
            return spoken_text(unpack(value), roles)
    return spoken_text(value, roles)


def _holds_documents(value: Any) -> bool:
    if isinstance(value, str):
        return value.startswith("[") and ("page_content" in value or "pageContent" in value)
    first = value[0] if isinstance(value, list | tuple) and value else None
    if isinstance(first, Mapping):
        first = first.get("kwargs", first)
        return isinstance(first, Mapping) and ("page_content" in first or "pageContent" in first)
    return hasattr(first, "page_content")


def _setting(value: Any) -> Any:
    return None if is_blank(value) else as_data(unpack(value))


def _object_only(value: Any) -> dict[str, Any]:
    if isinstance(value, str) and value.lstrip().startswith("{"):
        value = unpack(value)
    return as_data(value) if isinstance(value, Mapping) else {}


def _branch(tree: dict[str, Any], keys: list[str]) -> dict[str, Any]:
    for key in keys:
        if not isinstance(tree.get(key), dict):
            tree[key] = {}
        tree = tree[key]
    return tree
