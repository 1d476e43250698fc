"""From the rows of a file to its queries: each once, under its id, and only those that were asked for."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from pathlib import Path

from recap_audit.errors import SetupError
from recap_audit.inputs.columns import listing, quoted
from recap_audit.inputs.formats.grid import Row
from recap_audit.inputs.formats.literals import json_string
from recap_audit.inputs.formats.values import as_id
from recap_audit.inputs.logs import exports
from recap_audit.inputs.logs.documents import ids_are_positions
from recap_audit.inputs.logs.rows import LogRow
from recap_audit.inputs.logs.servings import LoggedRequest
from recap_audit.inputs.logs.summary import LogSummary, note_unused, summarise
from recap_audit.inputs.logs.traces import Span, TracedRequest, requests, traces
from recap_audit.inputs.selection import LoggedQuery, Selection, Serving, derived_id, digest
from recap_audit.state.records import Passage, Query

_CITATION_MARK = re.compile(r"\[\d{1,4}\]")
_ROWS_TO_RECOGNISE = 10


@dataclass(frozen=True)
class LogSource:
    """Where rows come from, and how to read them. The options are those of `read_queries`.

    `rows` takes the column names to look out for, and may be called several times. `name` is how a message names the
    whole, and `origin` how it names a row, before its number.
    """

    rows: Callable[[frozenset[str]], Iterator[Row]]
    name: str
    origin: str
    columns: Mapping[str, str] = field(default_factory=dict)
    id_key: str | None = None
    ignore_log: bool = False
    limit: int | None = None
    sample: int | None = None
    seed: int = 0
    path: Path | None = None  # None for rows given from Python


class LogReader:
    """Reads one `source`, once."""

    row_type = LogRow
    request_type = LoggedRequest
    readers = exports.READERS

    def __init__(self, source: LogSource) -> None:
        self._source = source
        self._selection = Selection(source.limit, source.sample, source.seed)
        self._skipped = 0
        self._is_plain = False  # whether the file writes its questions as plain text
        self._warnings: list[str] = []
        self._above: tuple[str, str, str] = ("", "", "")  # the id, query and run of the row before

    def read(self) -> tuple[list[Query], LogSummary]:
        """The queries, of which there may be none, and what was understood."""
        source = self._source
        rest = self._rows()
        head = list(islice(rest, _ROWS_TO_RECOGNISE))
        reader = exports.reader_for(head, self.readers)
        plain = sum(self._row(Span(row, row.cells)).has_plain_question for row in head) if reader is None else 0
        self._is_plain = 2 * plain >= len(head)
        passes = chain([chain(head, rest)], iter(self._rows, None))
        unseen = dict(source.columns)
        first: Span | None = None
        for spans in traces(lambda: exports.spans(next(passes), reader)):
            first = first or min(spans, key=lambda span: bool(span.parent))
            for span in spans if unseen else ():
                unseen = {ours: theirs for ours, theirs in unseen.items() if not self._row(span).has(ours)}
            found = requests(spans, self._has_question) if reader else [TracedRequest(spans[0])]
            self._skipped += not found
            for request in found:
                self._take(request)
        for ours, theirs in unseen.items() if head else ():
            raise SetupError(
                f"{source.origin} {head[0].number}: there is no column {quoted(theirs)} among "
                f"{listing(head[0].cells)}, nor in a later row. Correct --column {ours}=…"
            )
        if first and not self._selection.questions:
            self._take(TracedRequest(first))  # raises the reason why it has no question
        queries, servings = self._queries()
        summary = summarise(source.name, reader.NAME if reader else "", servings, self._skipped, source.ignore_log)
        return queries, replace(summary, warnings=self._warnings + summary.warnings)

    def _rows(self) -> Iterator[Row]:
        return map(_without_json_quotes, self._source.rows(self.row_type.names.known | exports.HEADER_NAMES))

    def _row(self, span: Span) -> LogRow:
        return self.row_type(span, self._source.origin, self._source.columns, self._source.id_key)

    def _has_question(self, span: Span) -> bool:
        with suppress(SetupError):
            return bool(self._row(span).query())
        return False

    def _take(self, request: TracedRequest) -> None:
        row = self._row(request.span)
        own_id, text, run = row.read("id", as_id), row.query(self._is_plain), row.plain_text("query_run")
        if row.is_one_passage and not text and own_id in ("", self._above[0]):  # written once, as in merged cells
            own_id, text = self._above[:2]
        run = run or (self._above[2] if row.is_one_passage and (own_id, text) == self._above[:2] else "1")
        self._above = own_id, text, run
        if not text:
            raise row.error("query", "the query is empty. Fill it in, or remove the row.")
        context = row.context()
        if context is None and not self._warnings and (unapplied := row.unapplied_scopes()):
            self._warnings.append(
                f"{self._source.origin} {row.number} has no retrieval context, so its probes search everything. "
                f"If {quoted(unapplied[0])} limits what a query may see, fill it in and name it with "
                "--column context=COLUMN."
            )
        logged = self.request_type(row, text, request.steps)
        new = LoggedQuery(own_id or derived_id(text, context, logged.history), text, context, row.number, bool(own_id))
        if (question := self._selection.admit(new)) is None:
            return
        if question.text.split() != text.split() or question.context != context:
            raise _clash(row, question, quoted(question.text) if question.text != text else "another context")
        serving, fingerprint = self._serving(row, logged)
        key = run if own_id or row.is_one_passage else fingerprint
        if (earlier := question.servings.get(key)) is None:
            self._selection.add(question, key, serving)
        elif row.is_one_passage:
            self._join(earlier, serving, row)
        elif earlier.history != serving.history:
            raise _clash(row, question, "the same question in another conversation")
        elif (earlier.answer, earlier.documents) != (serving.answer, serving.documents) and not self._source.ignore_log:
            raise _clash(row, question, "the same question with another answer or other documents")

    def _serving(self, row: LogRow, logged: LoggedRequest) -> tuple[Serving, str]:
        try:
            serving = logged.serving()
        except SetupError:
            if not self._source.ignore_log:
                raise
            bare = Serving(row.number, history=logged.history, columns={"query": row.column("query")})
            return bare, digest(row.raw_log(), size=4)
        note_unused(row, serving)
        return serving, serving.fingerprint

    def _join(self, earlier: Serving, more: Serving, row: LogRow) -> None:
        if earlier.answer and more.answer and earlier.answer != more.answer and not self._source.ignore_log:
            raise row.error(
                "answer",
                f"row {earlier.row} has another answer to this query. Tell them apart in a 'query_run' column.",
            )
        earlier.answer = earlier.answer or more.answer
        if earlier.documents is None:
            earlier.documents = more.documents
        else:
            earlier.documents += more.documents or []

    def _queries(self) -> tuple[list[Query], list[Serving]]:
        kept = [(one, serving) for one in self._selection.questions.values() for serving in one.servings.values()]
        positional = ids_are_positions([(digest(one.context), serving.documents or []) for one, serving in kept])
        document_columns = {serving.columns.get("documents") for _, serving in kept if serving.documents}
        queries, servings = [], []
        for question, key in self._selection.chosen():
            serving = question.servings[key]
            if self._source.ignore_log:
                serving.answer = serving.documents = None
            elif serving.documents is not None:
                serving.documents = _tidy(serving.documents, positional)
            elif column := next((name for name in serving.empty_lists if name in document_columns), None):
                serving.documents, serving.columns["documents"] = [], column
            servings.append(serving)
            queries.append(
                Query(
                    id=question.serving_id(key),
                    query=question.text,
                    answer=serving.answer,
                    documents=serving.documents,
                    context=question.context,
                    history=serving.history,
                    search_query=serving.search_query,
                )
            )
        return queries, servings


def _without_json_quotes(row: Row) -> Row:
    """Langfuse and some databases write every text cell as a JSON string. One such cell alone is just a quotation."""
    texts = {key: value for key, value in row.cells.items() if isinstance(value, str) and value.startswith('"')}
    opened = {key: inner for key, value in texts.items() if (inner := json_string(value)) is not value}
    return Row(row.number, row.cells | opened) if len(opened) > 1 else row


def _clash(row: LogRow, question: LoggedQuery, other: str) -> SetupError:
    return row.error(
        "id",
        f"the id {quoted(question.id)} is already used in row {question.row}, for {other}. "
        "Give each query its own id, or remove the column.",
    )


def _tidy(passages: Sequence[Passage], positional: bool) -> list[Passage]:
    """Each passage once. Ids that are only positions give the order, and are then dropped."""
    if positional or all(_CITATION_MARK.fullmatch(passage.id) and passage.text for passage in passages):
        ranked = sorted(passages, key=lambda passage: (len(passage.id), passage.id))
        passages = [passage.model_copy(update={"id": ""}) for passage in ranked if passage.text]
    return list(dict.fromkeys(passages))
