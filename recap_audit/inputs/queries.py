"""Queries, and what production served for them. logs/ has one file for each tool whose export is read."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from recap_audit.errors import SetupError
from recap_audit.inputs.columns import checked_mapping, fold, header_names, quoted
from recap_audit.inputs.formats.literals import decoded
from recap_audit.inputs.formats.tables import Row, read_rows
from recap_audit.inputs.formats.values import as_data
from recap_audit.inputs.logs.chat_messages import is_message
from recap_audit.inputs.logs.names import NAMES
from recap_audit.inputs.logs.reading import LogReader, LogSource
from recap_audit.inputs.logs.release_0_1 import ReleasedReader, without_conversations
from recap_audit.inputs.logs.summary import LogSummary
from recap_audit.state.records import Query

_log = logging.getLogger(__name__)


class _QueryList(list[Query]):
    """A list that remembers where its queries came from, for `understood` and `as_release_0_1`."""

    def __init__(self, queries: Iterable[Query], source: LogSource, summary: LogSummary) -> None:
        super().__init__(queries)
        self.source, self.summary = source, summary
        self.as_read = tuple(self)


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
    """Read a file of queries, or a log. What was understood is logged at level INFO, and any doubt as a warning.

    Documents may be texts, objects with `text` and `id`, LangChain Documents, LlamaIndex nodes or search hits. A cell
    may hold JSON, a list printed by Python or NumPy, or texts joined by `|`. Under `documents`, single words are ids. A
    document's `source` is not taken for its id.

    A spreadsheet's id 7.0 is read as 7, and a pandas index is no id. An empty query in a table is an error, and so is
    one id for two queries. A trace without a question is skipped and counted.

    Args:
        path: The file, or a BEIR folder. docs/inputs.md lists the formats.
        columns: Your own column, or dotted path, for any of the fields id, query, history, search_query, answer,
            documents, document_ids and context.
        limit: Take only this many queries, from the start.
        sample: Take this many queries at random, whatever the order of rows. A larger sample contains a smaller one.
            Without ids, a frequent question is no likelier to be picked.
        seed: Fixes which queries `sample` takes.
        ignore_log: Leave out the logged answers and documents. Ids and contexts stay.
        id_key: The metadata key that identifies a document.

    Raises:
        SetupError: If the file can't be read, or holds no query.
    """
    for flag, number in (("--limit", limit), ("--sample", sample)):
        if number is not None and number < 1:
            raise SetupError(f"{flag} is {number}. Give 1 or more, or leave it out.")
    mapping = checked_mapping(columns, NAMES.fields)
    if Path(path, "queries.jsonl").is_file():
        path = Path(path, "queries.jsonl")
    rows = partial(_file_rows, path, header_names(mapping))
    source = LogSource(rows, str(path), f"{path}, row", mapping, id_key, ignore_log, limit, sample, seed, Path(path))
    queries, summary = LogReader(source).read()
    if not queries:
        raise SetupError(f"{path} holds no query. Add one a line, or give another file.")
    _report(summary)
    return _QueryList(queries, source, summary)


def as_queries(items: Iterable[str | Mapping[str, Any] | Query], id_key: str | None = None) -> list[Query]:
    """Read queries from Python values, by the same rules as from a file.

    Args:
        items: Strings, dicts or `Query` objects, a single one of those, a DataFrame, or a dict of columns.
        id_key: The metadata key that identifies a document.
    """
    if isinstance(items, _QueryList) and tuple(items) == items.as_read:
        return items
    items = _as_rows(items)
    rows = [Row(number, _cells(item, number)) for number, item in enumerate(items, 1)]
    source = LogSource(partial(_listed_rows, rows), "the queries", "Query", id_key=id_key)
    queries, summary = LogReader(source).read()
    if not queries:
        raise SetupError("There is no query to audit. Give at least one.")
    # A Query has been checked, but needs no interpreting: it keeps its values.
    typed = {item.id: item for item in items if isinstance(item, Query)}
    queries = [Query(**as_data(typed[one.id].model_dump())) if one.id in typed else one for one in queries]
    if typed:
        return queries
    _report(summary)
    return _QueryList(queries, source, summary)


def understood(queries: Sequence[Query]) -> str:
    """One line on `queries`, as `read_queries` returned them: how many answers and documents, from which columns."""
    return queries.summary.understood if isinstance(queries, _QueryList) else f"Read {len(queries):,} queries."


def as_release_0_1(queries: Sequence[Query]) -> list[Query]:
    """The ids and inputs that release 0.1 gave the same file, for resuming a run that it began.

    Args:
        queries: What `read_queries` or `as_queries` returned. Any other list only loses its conversations.
    """
    if isinstance(queries, _QueryList) and tuple(queries) == queries.as_read:
        with suppress(SetupError):  # that release refused the file, so the run began with another
            return ReleasedReader(queries.source).read()[0]
    return without_conversations(queries)


def _report(summary: LogSummary) -> None:
    _log.info("%s", summary.understood)
    for warning in summary.warnings:
        _log.warning("%s", warning)


def _file_rows(path: str | Path, mapped: set[str], known: frozenset[str]) -> Iterator[Row]:
    return read_rows(path, known | mapped)


def _listed_rows(rows: list[Row], known: frozenset[str]) -> Iterator[Row]:
    return iter(rows)


def _as_rows(items: Any) -> list[Any]:
    if hasattr(items, "columns") and hasattr(items, "index") and hasattr(items, "to_dict"):  # pandas
        in_index = {"context.span_id", "document_position"}.intersection(items.index.names).difference(items.columns)
        return list((items.reset_index(list(in_index)) if in_index else items).to_dict("records"))
    for method in ("to_dicts", "to_pylist"):  # Polars and Arrow
        if hasattr(items, method):
            return list(getattr(items, method)())
    if isinstance(items, Mapping):
        return _from_columns(items) or [dict(items)]
    return [items] if isinstance(items, str | Query) else list(items)


def _from_columns(table: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The rows of a dict of columns, which is told from a single query by holding a list of questions."""
    columns = {key: cells for key, value in table.items() if isinstance(cells := _as_column(value), list)}
    by_name = {fold(key): key for key in table}
    questions = columns.get(next((by_name[name] for name in NAMES.fields["query"] if name in by_name), ""))
    if not questions or is_message(questions) or any(map(is_message, questions)):
        return []
    if len(questions) == 1 and any(len(columns.get(key, ())) != 1 for key in table):
        return []
    if odd := next((key for key, cells in columns.items() if len(cells) != len(questions)), None):
        raise SetupError(
            f"The column {quoted(odd)} has {len(columns[odd])} values for {len(questions)} queries. "
            "Give each column a value for every query."
        )
    return [{**table, **dict(zip(columns, cells, strict=True))} for cells in zip(*columns.values(), strict=True)]


def _as_column(value: Any) -> Any:
    return None if isinstance(value, str) else list(value) if isinstance(value, tuple) else decoded(value)


def _cells(item: object, number: int) -> dict[str, Any]:
    if isinstance(item, str):
        return {"query": item}
    if isinstance(item, Query):  # its text is taken as it is, even if it looks like JSON
        return {**dict(item), "query": [item.query]}
    if isinstance(item, Mapping):
        return dict(item)
    if isinstance(item, list) and any(map(is_message, item)):
        return {"messages": item}
    raise SetupError(f"Query {number} is a {type(item).__name__}. Give a string, a dict or a Query.")
