"""Reads a log as release 0.1 did, so that a run which it began resumes with the same ids and inputs.

Stored runs depend on these rules, so they never change. That release knew fewer column names and no tool but
LangSmith. It dropped earlier turns, kept reasoning, and didn't decode JSON or look inside search engines' hits. It read
markup line by line, so a list's bullets and numbers were part of its questions.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from recap_audit.inputs.columns import header_names, names
from recap_audit.inputs.formats.delimited import delimited_lines
from recap_audit.inputs.formats.encodings import TextFile
from recap_audit.inputs.formats.grid import Row, named_rows
from recap_audit.inputs.formats.json_rows import is_json
from recap_audit.inputs.formats.literals import unpack
from recap_audit.inputs.formats.parquet import is_parquet
from recap_audit.inputs.formats.values import BadValue, as_text
from recap_audit.inputs.formats.workbooks import is_workbook
from recap_audit.inputs.logs import langsmith
from recap_audit.inputs.logs.chat_messages import read_messages
from recap_audit.inputs.logs.documents import holds_langchain_documents
from recap_audit.inputs.logs.names import NAMES, ColumnNames, within
from recap_audit.inputs.logs.reading import LogReader
from recap_audit.inputs.logs.rows import LogRow
from recap_audit.inputs.logs.servings import LoggedRequest
from recap_audit.inputs.logs.tool_results import Retrievals
from recap_audit.inputs.logs.traces import Span
from recap_audit.inputs.selection import Serving
from recap_audit.state.records import Query

_INPUTS = names("inputs input inputs.input inputs.inputs")
_OUTPUTS = names("outputs output outputs.output outputs.outputs")
_NAMES = ColumnNames(
    {
        "id": names("query_id question_id qid id _id"),
        "query": within(_INPUTS, "query question user_input user_query user_question query_text question_text input")
        + within(_INPUTS, "prompt text messages")
        + names("inputs queries questions"),
        "answer": within(_OUTPUTS, "actual_output generated_answer response model_answer rag_answer prediction answer")
        + within(_OUTPUTS, "result generation output")
        + within(_OUTPUTS, "text content messages", bare=False)
        + names("outputs"),
        "documents": within(
            _OUTPUTS,
            "retrieved_contexts retrieval_context retrieved_context retrieved_documents retrieved_docs "
            "retrieved_passages retrieved_chunks source_documents documents contexts docs passages",
        )
        + within(_OUTPUTS, "context", bare=False),
        "document_ids": NAMES.fields["document_ids"],
        "context": names("context"),
    },
    frozenset(_INPUTS + _OUTPUTS),
)
_PRINTED_MESSAGES = re.compile(r"""\[?\s*(\{\s*['"](content|role|type|lc)['"]|(Human|AI|System)Message\()""")
_HISTORY_SUFFIX = re.compile(r"^(q-[0-9a-f]{12}(?:-[0-9a-f]{8})?)-h[0-9a-f]{8}(?:-[0-9a-f]{8})?$")


class _Row(LogRow):
    names = _NAMES
    reads_hits = False

    def _opened(self, value: Any) -> Any:
        with suppress(BadValue):
            inner = unpack(value)
            if isinstance(inner, Mapping) and not inner.keys() & {"content", "kwargs"}:
                return inner
        return value

    def _question(self, value: Any) -> str:
        return _last_words(value, "user")

    def _answer(self, value: Any) -> str:
        return _last_words(value, "assistant")

    def _may_be_answer(self, name: str, value: Any) -> bool:
        return not holds_langchain_documents(value)

    def _holds_served(self, name: str) -> bool:
        is_known = name in ("context", "outputsoutput", "output", "outputs") and "actualoutput" not in self.flat
        return is_known and holds_langchain_documents(self.flat[name][1])


class _Request(LoggedRequest):
    def __init__(self, row: LogRow, question: str, steps: Sequence[Span] = ()) -> None:
        self._row, self.history = row, []
        self._steps = [step for step in steps if step.kind == "retriever"]

    def serving(self, retrievals: Retrievals | None = None) -> Serving:
        answer, documents = self._row.log()
        return Serving(self._row.number, answer, self._span_retrievals().documents if documents is None else documents)


class ReleasedReader(LogReader):
    """A `LogReader` with the rules of release 0.1."""

    row_type = _Row
    request_type = _Request
    readers = (langsmith,)

    def _rows(self) -> Iterator[Row]:
        path = self._source.path
        if path is None or is_workbook(path) or is_parquet(path) or is_json(file := TextFile(path)):
            return self._source.rows(_NAMES.known)
        known = _NAMES.known | header_names(self._source.columns)
        return named_rows(delimited_lines(file, known), path, known)


def without_conversations(queries: Sequence[Query]) -> list[Query]:
    """The nearest to release 0.1 that `queries` allow without their file: chats that end alike are one query again."""
    bare: dict[str, Any] = {"history": [], "search_query": None}
    renamed = (query.model_copy(update={"id": _HISTORY_SUFFIX.sub(r"\1", query.id), **bare}) for query in queries)
    first: dict[str, Query] = {}
    for query in renamed:
        first.setdefault(query.id, query)
    return list(first.values())


def _last_words(value: Any, role: str) -> str:
    if isinstance(value, str) and _PRINTED_MESSAGES.match(value):
        with suppress(BadValue):
            value = unpack(value)
    if isinstance(value, Mapping):
        value = [{**value, "role": role}]
    messages = read_messages(value) or (read_messages([(role, *value)]) if isinstance(value, list) else None)
    if messages is None:
        return as_text(value)
    return next((message.text for message in reversed(messages) if message.role in (role, "")), "")
