"""What one row of a query file says, under the column names that people use."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from recap_audit.errors import SetupError
from recap_audit.inputs.columns import MISSING, fold, follow, listing, names, pick, quoted
from recap_audit.inputs.formats.literals import decoded, json_string, unpack
from recap_audit.inputs.formats.values import BadValue, as_data, as_id, as_text, is_blank
from recap_audit.inputs.logs.chat_messages import (
    Message,
    content_text,
    is_message,
    is_reply,
    is_text_block,
    read_messages,
)
from recap_audit.inputs.logs.conversations import Conversation, without_reasoning
from recap_audit.inputs.logs.documents import (
    holds_documents,
    holds_langchain_documents,
    read_documents,
    read_ids,
    with_ids,
)
from recap_audit.inputs.logs.names import MAYBE_DOCUMENTS, NAMES
from recap_audit.inputs.logs.traces import Span
from recap_audit.state.records import Passage

T = TypeVar("T")

_SCOPES = names("filter tenant")
_LIKE_SCOPES = names("tenant_id user user_id namespace org_id organization_id workspace_id")
_TRACING_IDS = ("trace_id", "span_id", "trace_state")  # OpenTelemetry keeps these in a `context` of its own
_ONE_PASSAGE = names("passage passage_text chunk chunk_text document document_text doc_text")
_OPEN_RAG_EVAL = names("passage_id generated_answer query_run")
_BENCHMARK = names("supporting_facts evidence_list question_decomposition answer_aliases")
_DEEPEVAL = names("actual_output expected_output retrieval_context")
_VERDICTS = names("pass passed fail failed ok success error true false correct incorrect skipped")
_FIRST_KEY = re.compile(r"""\[?\s*\{\s*['"](\w+)['"]\s*:""")


class LogRow:
    """Reads each field on demand, so that rows left out of a sample cost little.

    Args:
        span: The row, and what it says under the usual names.
        origin: How a message names the row, before its number.
        columns: The user's own column for some fields.
        id_key: The metadata key that identifies a document.
    """

    names = NAMES
    reads_hits = True

    def __init__(self, span: Span, origin: str, columns: Mapping[str, str], id_key: str | None) -> None:
        self.number = span.row.number
        self.id_key = id_key
        self.flat: dict[str, tuple[str, Any]] = {}  # a folded name -> the column as the file spells it, and its value
        self._cells = span.row.cells
        self._origin = origin
        self._columns = columns
        self._found: dict[str, tuple[str, Any]] = {}
        self._messages: dict[str, list[Message] | None] = {}
        self._labels = span.labels
        self._flatten(span.cells, "", "")

    def _flatten(self, cells: Mapping[str, Any], name: str, label: str) -> None:
        """`{"inputs": {"question": …}}`, `inputs.question` and `input_question` all become one kind of name."""
        for key, value in cells.items():
            folded = name + fold(key)
            column = f"{label}.{key}" if label else self._labels.get(key, str(key))
            if folded in self.names.containers:
                value = self._opened(value)
                if isinstance(value, Mapping) and not is_reply(value):
                    self._flatten(value, folded, column)
                    continue
            if folded not in self.flat or is_blank(self.flat[folded][1]):
                self.flat[folded] = (column, value)

    def _opened(self, value: Any) -> Any:
        """A container's content. Of a decorated function's `args` and `kwargs`, the named ones and the first text."""
        value = decoded(json_string(value))
        if isinstance(value, Mapping) and value.keys() == {"args", "kwargs"} and isinstance(value["kwargs"], Mapping):
            given = value["args"] if isinstance(value["args"], list) else []
            first: Any = next((one for one in given if isinstance(one, str | Mapping) or read_messages(one)), {})
            return {**(first if isinstance(first, Mapping) else {"input": first}), **value["kwargs"]}
        return value

    def error(self, field: str, problem: str) -> SetupError:
        """An error that names this row, the column of `field`, and the `problem`."""
        column = self.column(field)
        return SetupError(f"{self._origin} {self.number}{f', column {quoted(column)}' if column else ''}: {problem}")

    def has(self, field: str) -> bool:
        """Whether there is a column for `field`, even a blank one."""
        return self.cell(field)[1] is not MISSING

    def is_mapped(self, field: str) -> bool:
        """Whether the user named the column for `field`."""
        return field in self._columns

    def column(self, field: str) -> str:
        """The column that `field` is read from, or ""."""
        return self.cell(field)[0]

    def read(self, field: str, reader: Callable[[Any], T]) -> T:
        """What `reader` makes of the cell of `field`, which is None if there is no such column."""
        value = self.cell(field)[1]
        try:
            return reader(None if value is MISSING else value)
        except BadValue as error:
            raise self.error(field, str(error)) from None

    def messages(self, column: str, value: Any) -> list[Message] | None:
        """The chat messages in `value`, which is the cell of `column`. None if it holds something else."""
        if column not in self._messages:
            self._messages[column] = read_messages(decoded(value))
        return self._messages[column]

    def plain_text(self, name: str) -> str:
        """The column `name`, which only some tool writes, such as `query_run`."""
        value = self.flat.get(fold(name), ("", None))[1]
        return "" if isinstance(value, Mapping | list) else as_id(value)

    @property
    def is_one_passage(self) -> bool:
        """Whether the file has a row for each retrieved passage, as those of open-rag-eval and Phoenix have."""
        if "documentposition" in self.flat:
            return True
        if self.is_mapped("documents"):
            return fold(self._columns["documents"]) in _ONE_PASSAGE
        return "passage" in self.flat and self._any(_OPEN_RAG_EVAL)

    @property
    def is_test_case(self) -> bool:
        """Whether the row is from a benchmark or from deepeval, where `context` is ground truth."""
        return self._any(_BENCHMARK + _DEEPEVAL)

    @property
    def has_plain_question(self) -> bool:
        """Whether the question is a text that can't be JSON."""
        value = self.cell("query")[1]
        return isinstance(value, str) and value.lstrip()[:1] not in ("", "{", "[", '"')

    def query(self, among_plain: bool = False) -> str:
        """The question: a text, or the user's last message. `among_plain` questions, JSON is what a user pasted."""
        if not self.has("query"):
            wanted = f"column {quoted(self._columns['query'])}" if self.is_mapped("query") else "query column"
            columns = listing(self._cells if self.is_mapped("query") else dict(self.flat.values()))
            raise SetupError(
                f"{self._origin} {self.number}: there is no {wanted} among {columns}. "
                "Call it 'query', or name it with --column query=YOUR_COLUMN."
            )
        try:
            return self.read("query", self._question)
        except SetupError:
            if among_plain and isinstance(self.cell("query")[1], str):
                return self.read("query", as_text)
            raise

    def log(self, served: list[Passage] | None = None) -> tuple[str | None, list[Passage] | None]:
        """The answer and the documents that the row's columns hold, unless the `served` ones are known already."""
        if self.is_one_passage and self.plain_text("passage_id") == "ERROR":  # the call failed, so nothing was served
            return None, None
        documents = self._documents() if served is None else served
        if not self.is_mapped("answer") and self._answer_is_expected_one(documents):
            return None, documents
        answer = self.read("answer", lambda value: "" if is_blank(value) else self._answer(value))
        return (None if answer in ("", "API_ERROR") else answer), documents

    def context(self) -> dict[str, Any] | None:
        """The retrieval context: the filter, tenant or user that goes with every search."""
        context: dict[str, Any] = {name: self.read(name, _setting) for name in _SCOPES if name in self.flat}
        if self.is_mapped("context"):
            name = self._columns["context"].rpartition(".")[2]
            value = self.read("context", _setting)
            context |= value if isinstance(value, dict) and fold(name) != "filter" else {name: value}
        else:
            context |= self.read("context", _object_only)
            for label, _ in self.flat.values():  # as pandas flattens an object
                if label.startswith("context.") and not label[8:9].isdigit():
                    *parents, last = label.split(".")[1:]
                    if (setting := self.read(fold(label), _setting)) is not None:
                        _branch(context, parents)[last] = setting
            context = {name: value for name, value in context.items() if name not in _TRACING_IDS}
        return {name: value for name, value in context.items() if value is not None and value != {}} or None

    def unapplied_scopes(self) -> list[str]:
        """Columns that may say who can see what, but give this row no context."""
        cells = ((name, *self.flat[name]) for name in ("tenant", *_LIKE_SCOPES) if name in self.flat)
        return [label for name, label, value in cells if is_blank(value) == (name == "tenant")]

    def raw_log(self) -> str:
        """The logged cells as they stand, to tell apart two rows that can't be read."""
        return repr([self.cell(field)[1] for field in ("answer", "documents", "document_ids") if self.has(field)])

    def _question(self, value: Any) -> str:
        messages = self.messages(self.column("query"), value)
        if messages is None:
            value = self._content(value, "query")
        if messages := messages or read_messages(value):
            return Conversation.of(messages).question
        if isinstance(value, Mapping):
            path = f"{self.column('query')}.{next(iter(value), 'KEY')}"
            raise BadValue(f"it holds an object. Name the question inside it, as in --column query={path}.")
        return _one_text(value)

    def _answer(self, value: Any) -> str:
        messages = self.messages(self.column("answer"), value)
        if messages is None:
            value = self._content(value, "answer")
        if messages := messages or read_messages(value):
            value = Conversation.of(messages).answer
        elif isinstance(value, Mapping):  # a structured answer
            value = "\n".join(f"{key}: {part}" for key, part in value.items() if not is_blank(part))
        elif isinstance(value, list) and value and all(isinstance(block, Mapping) for block in value):
            value = content_text(value)
        return without_reasoning(_one_text(value))

    def _content(self, value: Any, field: str) -> Any:
        """A cell with its JSON decoded, and the part of an object that holds `field` taken out."""
        value = decoded(value)
        if isinstance(value, str) and (key := _FIRST_KEY.match(value)):
            if fold(key[1]) in (*self.names.fields[field], "args", "role", "content", "type"):
                return unpack(value)  # it says that the cell was cut off
        elif isinstance(value, Mapping) and not is_message(value):
            inner = pick(value, (*self.names.fields[field], "content", "text"))
            return value if inner is None else self._content(inner, field)
        return value

    def _documents(self) -> list[Passage] | None:
        if self.is_one_passage:
            text, id_ = self.read("documents", as_text), self.read("document_ids", as_id)
            return [Passage(id=id_, text=text)] if text or id_ else None
        if not self.is_mapped("documents") and "evolutiontype" in self.flat and not self.has("answer"):
            return None  # a ragas test set: its contexts are those that the question was written from
        column = self.column("documents")
        passages = self.read("documents", lambda value: read_documents(value, column, self.id_key, self.reads_hits))
        return self.read("document_ids", lambda value: with_ids(passages, read_ids(value)))

    def _answer_is_expected_one(self, documents: list[Passage] | None) -> bool:
        """In a benchmark's own file, or a LangSmith example that didn't come from a run, `answer` is the gold one."""
        label = fold(self.column("answer"))
        example = "datasetid" in self.flat and not self.plain_text("source_run_id") and not self.plain_text("run_type")
        if documents is None and example and label.startswith("output"):
            return True
        return label == "answer" and documents is None and self._any(_BENCHMARK)

    def _any(self, wanted: Iterable[str]) -> bool:
        return any(name in self.flat for name in wanted)

    def cell(self, field: str) -> tuple[str, Any]:
        """The column that holds `field` and its value, which is MISSING if there is no such column."""
        if field not in self._found:
            self._found[field] = self._mapped_cell(field) if self.is_mapped(field) else self._named_cell(field)
        return self._found[field]

    def _mapped_cell(self, field: str) -> tuple[str, Any]:
        path = self._columns[field]
        try:
            return path, follow(self._cells, path)
        except BadValue as error:
            raise SetupError(f"{self._origin} {self.number}, column {quoted(path)}: {error}") from None

    def _named_cell(self, field: str) -> tuple[str, Any]:
        wanted = self.names.fields.get(field, (field,))
        if field in ("documents", "document_ids") and self.is_one_passage:
            is_text = field == "documents"
            wanted = names("passage document reference" if is_text else "passage_id chunk_id doc_id document_id")
        for name in filter(self.flat.__contains__, wanted):
            if field != "answer" or self._may_be_answer(name, self.flat[name][1]):
                return self.flat[name]
        vague = (*MAYBE_DOCUMENTS, "outputsoutput", "output", "outputs", "response") if field == "documents" else ()
        return next(
            (self.flat[name] for name in vague if name in self.flat and self._holds_served(name)), ("", MISSING)
        )

    def _may_be_answer(self, name: str, value: Any) -> bool:
        if name.endswith("messages"):
            return True
        is_verdict = name.endswith("result") and isinstance(value, str | bool) and fold(str(value)[:12]) in _VERDICTS
        is_list = isinstance(value, list) and (not value or (holds_documents(value) and not is_text_block(value[0])))
        return not (is_verdict or holds_langchain_documents(value) or is_list)

    def _holds_served(self, name: str) -> bool:
        """Whether a column with a vague name holds what was served. Texts count only beside a logged answer."""
        value = self.flat[name][1]
        if holds_langchain_documents(value):
            return "actualoutput" not in self.flat
        if name not in MAYBE_DOCUMENTS:
            return not self._may_be_answer(name, value) and holds_documents(value)
        return not self.is_test_case and holds_documents(value, or_texts=self.has("answer"))


def _one_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        if len(value) > 1:
            raise BadValue("it holds a list where one text is expected. Pick one with --column NAME=COLUMN.0.")
        return content_text(value)
    return as_text(value)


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
