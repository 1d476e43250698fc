"""Queries, and what production served for them."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

from recap_audit.errors import SetupError
from recap_audit.inputs.columns import checked_mapping, header_names, listing, quoted
from recap_audit.inputs.formats.tables import Row, read_rows
from recap_audit.inputs.formats.values import as_data
from recap_audit.inputs.logs import langsmith as langsmith
from recap_audit.inputs.logs.documents import ids_are_positions
from recap_audit.inputs.logs.rows import KNOWN, NAMES, LogRow
from recap_audit.inputs.selection import LoggedQuery, Selection, Serving, derived_id, digest
from recap_audit.state.records import Passage, Query

_CITATION_MARK = re.compile(r"\[\d{1,4}\]")


def read_queries(
    path: str | Path,
    *,
    columns: Mapping[str, str] | None = None,
    limit: int | None = None,
    sample: int | None = None,
    seed: int = 0,
    ignore_log: bool = False,
    id_key: str | None = None,
) -> list[Query]:
    """The queries in a file, or in a BEIR folder. docs/inputs.md has the formats and the rules for ids."""
    for flag, number in (("--limit", limit), ("--sample", sample)):
        if number is not None and number < 1:
            raise SetupError(f"{flag} is {number}. Give 1 or more, or leave it out.")
    mapping = checked_mapping(columns, NAMES)
    if Path(path, "queries.jsonl").is_file():
        path = Path(path, "queries.jsonl")
    log = _Log(f"{path}, row", mapping, id_key, ignore_log, Selection(limit, sample, seed))
    queries = log.read(lambda: read_rows(path, KNOWN | header_names(mapping)))
    if not queries:
        raise SetupError(f"{path} holds no query. Add one a line, or give another file.")
    return queries


def as_queries(items: Iterable[str | Mapping[str, Any] | Query], id_key: str | None = None) -> list[Query]:
    """Queries from Python values, by the same rules as from a file. A DataFrame gives its rows."""
    if isinstance(items, str | Mapping | Query):
        items = [items]
    elif hasattr(items, "columns") and hasattr(items, "to_dict"):
        items = items.to_dict("records")
    items = list(items)
    rows = [Row(number, _cells(item, number)) for number, item in enumerate(items, 1)]
    queries = _Log("Query", {}, id_key, False, Selection(None, None, 0)).read(lambda: iter(rows))
    if not queries:
        raise SetupError("There is no query to audit. Give at least one.")
    # A Query has been checked, but needs no interpreting: it keeps its values.
    typed = {item.id: item for item in items if isinstance(item, Query)}
    return [Query(**as_data(typed[one.id].model_dump())) if one.id in typed else one for one in queries]


def _cells(item: object, number: int) -> dict[str, Any]:
    if isinstance(item, str):
        return {"query": item}
    if isinstance(item, Query | Mapping):
        return dict(item)
    raise SetupError(f"Query {number} is a {type(item).__name__}. Give a string, a dict or a Query.")


class _Log:
    def __init__(
        self, origin: str, columns: Mapping[str, str], id_key: str | None, ignore_log: bool, selection: Selection
    ) -> None:
        self._origin = origin
        self._columns = columns
        self._id_key = id_key
        self._ignore_log = ignore_log
        self._selection = selection
        self._warned = False
        self._above: tuple[str, str, str] = ("", "", "")  # the id, query and run of the row before

    def read(self, rows: Callable[[], Iterator[Row]]) -> list[Query]:
        rest = rows()
        if (first := next(rest, None)) is None:
            return []
        in_traces = langsmith.is_run(first)
        unseen = dict(self._columns)
        for row in langsmith.query_runs(rows) if in_traces else chain([first], rest):
            fields = self._fields(row)
            unseen = {ours: theirs for ours, theirs in unseen.items() if not fields.has(ours)}
            self._take(fields, langsmith.trace_id(row) if in_traces else "")
        for ours, theirs in unseen.items():
            raise SetupError(
                f"{self._origin} {first.number}: there is no column {quoted(theirs)} among {listing(first.cells)}, "
                f"nor in a later row. Correct --column {ours}=…"
            )
        if in_traces and not self._ignore_log:
            self._add_retriever_runs(rows())
        return self._queries()

    def _fields(self, row: Row) -> LogRow:
        return LogRow(row, self._origin, self._columns, self._id_key)

    def _take(self, row: LogRow, trace: str) -> None:
        own_id, text, run = row.id(), row.query(), row.as_plain_query("query_run")
        if row.is_one_passage and not text and own_id in ("", self._above[0]):  # written once, as in merged cells
            own_id, text = self._above[:2]
        run = run or (self._above[2] if row.is_one_passage and (own_id, text) == self._above[:2] else "1")
        self._above = own_id, text, run
        if not text:
            raise row.error("query", "the query is empty. Fill it in, or remove the row.")
        context = row.context()
        if context is None and not self._warned and (unapplied := row.unapplied_scopes()):
            self._warned = True
            logging.getLogger(__name__).warning(
                "%s %d has no retrieval context, so its probes search everything. "
                "If %s limits what a query may see, fill it in and name it with --column context=COLUMN.",
                *(self._origin, row.number, quoted(unapplied[0])),
            )
        new = LoggedQuery(own_id or derived_id(text, context), text, context, row.number, bool(own_id))
        if (question := self._selection.admit(new)) is None:
            return
        if question.text.split() != text.split() or question.context != context:
            raise self._clash(row, question, quoted(question.text) if question.text != text else "another context")
        serving, fingerprint = self._serving(row, trace)
        key = run if own_id or row.is_one_passage else fingerprint
        if (earlier := question.servings.get(key)) is None:
            self._selection.add(question, key, serving)
        elif row.is_one_passage:
            self._join(earlier, serving, row)
        elif (earlier.answer, earlier.documents) != (serving.answer, serving.documents) and not self._ignore_log:
            raise self._clash(row, question, "the same question with another answer or other documents")

    def _serving(self, row: LogRow, trace: str) -> tuple[Serving, str]:
        try:
            answer, documents = row.log()
        except SetupError:
            if not self._ignore_log:
                raise
            return Serving(row.number), digest(row.raw_log(), size=4)
        served = None if documents is None else [passage.key for passage in documents]
        return Serving(row.number, answer, documents, trace), digest(answer, served, size=4)

    def _join(self, earlier: Serving, more: Serving, row: LogRow) -> None:
        if earlier.answer and more.answer and earlier.answer != more.answer and not self._ignore_log:
            raise row.error(
                "answer",
                f"row {earlier.row} has another answer to this query. Tell them apart in a 'query_run' column.",
            )
        earlier.answer = earlier.answer or more.answer
        if earlier.documents is None:
            earlier.documents = more.documents
        else:
            earlier.documents += more.documents or []

    def _clash(self, row: LogRow, question: LoggedQuery, other: str) -> SetupError:
        return row.error(
            "id",
            f"the id {quoted(question.id)} is already used in row {question.row}, for {other}. "
            "Give each query its own id, or remove the column.",
        )

    def _add_retriever_runs(self, rows: Iterable[Row]) -> None:
        servings = (
            serving for question in self._selection.questions.values() for serving in question.servings.values()
        )
        waiting = {serving.trace: serving for serving in servings if serving.documents is None}
        for trace, runs in langsmith.retriever_runs(rows, waiting).items():
            logs = [LogRow(run, self._origin, {}, self._id_key).log()[1] for run in runs]
            if any(log is not None for log in logs):
                waiting[trace].documents = [passage for log in logs for passage in log or []]

    def _queries(self) -> list[Query]:
        questions = self._selection.questions.values()
        positional = ids_are_positions(
            [(digest(one.context), serving.documents or []) for one in questions for serving in one.servings.values()]
        )
        queries = []
        for question, key in self._selection.chosen():
            serving = Serving(0) if self._ignore_log else question.servings[key]
            queries.append(
                Query(
                    id=question.serving_id(key),
                    query=question.text,
                    answer=serving.answer,
                    documents=None if serving.documents is None else _tidy(serving.documents, positional),
                    context=question.context,
                )
            )
        return queries


def _tidy(passages: list[Passage], positional: bool) -> list[Passage]:
    """Each passage once. Ids that are only positions give the order, and are then dropped."""
    if positional or all(_CITATION_MARK.fullmatch(passage.id) and passage.text for passage in passages):
        ranked = sorted(passages, key=lambda passage: (len(passage.id), passage.id))
        passages = [passage.model_copy(update={"id": ""}) for passage in ranked if passage.text]
    return list(dict.fromkeys(passages))
