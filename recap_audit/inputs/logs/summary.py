"""What was understood of a file of queries, and what in it may have been overlooked."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from recap_audit.inputs.columns import fold, names, quoted
from recap_audit.inputs.formats.literals import decoded
from recap_audit.inputs.formats.values import is_blank
from recap_audit.inputs.logs.documents import holds_documents
from recap_audit.inputs.logs.rows import LogRow
from recap_audit.inputs.selection import Serving

_LIKELY = {
    "history": re.compile("history|turns|previousmessages|priormessages"),
    "documents": re.compile("context|document|docs|passage|chunk|source|nodes|retriev|citation|hits|evidence|snippet"),
    "answer": re.compile("answer|response|reply|output|completion|generat|predict|assistant"),
}
_NEVER_SERVED = re.compile(
    "expected|reference|ground|gold|truth|ideal|correct|relevant|^gt|aliases|reason|(?<!context)(id|type|time|at|by)$"
)
_SESSIONS = names("conversation_id session_id thread_id chat_id")
_NUMBER = re.compile(r"[-+\d.,e%]+|true|false", re.IGNORECASE)
_MAX_LISTED = 5


@dataclass(frozen=True)
class LogSummary:
    """`understood` says what was read and from where. Each of the `warnings` says what may be wrong with that."""

    understood: str
    warnings: list[str]


def note_unused(row: LogRow, serving: Serving) -> None:
    """Add to `serving` the columns of its `row` that were not read, though their name or content suggests a field."""
    used = {*serving.columns.values(), row.column("document_ids")}
    for name, (column, value) in row.flat.items():
        if column in used or is_blank(value) or column.startswith("context."):
            continue
        if value in ("[]", "{}") if isinstance(value, str) else isinstance(value, list) and not value:
            serving.empty_lists.append(column)
        elif name in _SESSIONS:
            serving.unused[column] = "session"
        elif serving.documents is None and not row.is_test_case:
            serving.unused |= dict(_likely_fields(column, decoded(value)))
        elif (field := _field_by_name(column, value)) and not (row.is_test_case and field == "documents"):
            serving.unused[column] = field


def summarise(source: str, tool: str, servings: Sequence[Serving], skipped: int, ignore_log: bool) -> LogSummary:
    """Describe what was read.

    Args:
        source: The file's name.
        tool: What kind of export it is, or "".
        servings: The queries that will be audited.
        skipped: How many rows or traces had no question.
        ignore_log: Whether answers and documents were left out on purpose.
    """
    having = {
        "answer": [one for one in servings if one.answer is not None],
        "documents": [one for one in servings if one.documents is not None],
        "history": [one for one in servings if one.history],
        "search_query": [one for one in servings if one.search_query],
    }
    documents = sum(len(one.documents or ()) for one in servings)
    counted = {
        "answer": _count(len(having["answer"]), "answer"),
        "documents": f"{_count(documents, 'document')} for {_count(len(having['documents']), 'query')}",
        "history": f"earlier turns for {_count(len(having['history']), 'query')}",
        "search_query": f"a standalone query for {len(having['search_query']):,}",
    }
    parts = [f"{_count(len(servings), 'query')} from {_columns(servings, 'query')}"]
    for field, found in having.items():
        if found:
            parts.append(f"{counted[field]} from {_columns(found, field)}")
        elif field in ("answer", "documents") and not ignore_log:
            parts.append("no answers" if field == "answer" else "no documents")
    understood = f"Read {source}{f' ({tool})' if tool else ''}: {'; '.join(parts)}."
    warnings = []
    if skipped:
        warnings.append(f"{source}: skipped {_count(skipped, 'row')} without a question (a trace counts as one row).")
    if ignore_log:
        return LogSummary(f"{understood} Logged answers and documents are ignored.", warnings)
    used = {column for field, found in having.items() for column in (one.columns.get(field) for one in found)}
    unused = {column: field for one in servings for column, field in one.unused.items() if column not in used}
    if spare := [column for column, field in unused.items() if having.get(field) and field != "history"]:
        understood += f" Not used: {_listed(spare)}."
    if tools := [tool for one in having["documents"] for tool in one.other_tools]:
        understood += f" Tools that were not taken for retrievers: {_listed(tools)}."
    return LogSummary(understood, warnings + [f"{source}: {text}" for text in _doubts(servings, having, unused)])


def _doubts(
    servings: Sequence[Serving], having: Mapping[str, list[Serving]], unused: Mapping[str, str]
) -> Iterator[str]:
    for field, what in (("answer", "answers"), ("documents", "served documents"), ("history", "earlier turns")):
        likely = [column for column, held in unused.items() if held == field]
        if likely and not having[field]:
            yield (
                f"no {what} were found, and {_listed(likely)} went unused. "
                f"If that is where they are, give --column {field}={likely[0]}."
            )
    if bare := [one for one in having["answer"] if one.documents is None]:
        yield (
            f"{len(bare):,} of {_count(len(servings), 'query')} came with a logged answer but no documents. Those are "
            "retrieved afresh, and may not be what the answer was written from. Name them with "
            "--column documents=YOUR_COLUMN, or answer afresh too with --ignore-log."
        )
    if guessed := [one for one in having["history"] if one.documents is None and not one.search_query]:
        yield (
            f"{len(guessed):,} of {_count(len(servings), 'query')} came after earlier turns, but the log doesn't say "
            "what the application searched for. The audit makes its own search from the conversation, which may find "
            "other documents. If the log has that search, give --column search_query=YOUR_COLUMN."
        )
    if tools := [tool for one in servings if one.documents is None for tool in one.other_tools]:
        yield f"what the tools {_listed(tools)} returned was not taken for retrieved documents."
    sessions = [column for column, held in unused.items() if held == "session"]
    if sessions and not having["history"] and not having["search_query"]:
        yield (
            f"{quoted(sessions[0])} suggests conversations, but no row holds its earlier turns, so each question is "
            "audited alone. If the log has them, give --column history=YOUR_COLUMN."
        )


def _likely_fields(column: str, value: Any) -> Iterator[tuple[str, str]]:
    """By its name, or by holding documents, even one level down as in `metadata.docs`."""
    if isinstance(value, Mapping):
        for key, inner in value.items():
            if holds_documents(inner, or_texts=True) and not _NEVER_SERVED.search(fold(key)):
                yield f"{column}.{key}", "documents"
    elif field := _field_by_name(column, value):
        yield column, field
    elif holds_documents(value, or_texts=True) and not _NEVER_SERVED.search(fold(column)):
        yield column, "documents"


def _field_by_name(column: str, value: Any) -> str:
    is_text = isinstance(value, str) and not _NUMBER.fullmatch(value) and not value.startswith("{")
    field = _suggested_field(column) if is_text or isinstance(value, list) else ""
    return (
        "" if field == "documents" and is_text and " " not in value and value.isascii() and "[" not in value else field
    )


@lru_cache(maxsize=1024)
def _suggested_field(column: str) -> str:
    name = fold(column)
    if _NEVER_SERVED.search(name) or name.endswith(("input", "question", "query")):
        return ""
    return next((field for field, pattern in _LIKELY.items() if pattern.search(name)), "")


def _columns(servings: Iterable[Serving], field: str) -> str:
    return _listed(one.columns.get(field, "") for one in servings).replace("'retriever spans'", "retriever spans")


def _listed(items: Iterable[str]) -> str:
    common = [quoted(item) for item, _ in Counter(items).most_common()]
    return ", ".join(common[:_MAX_LISTED]) + (", …" if len(common) > _MAX_LISTED else "")


def _count(number: int, noun: str) -> str:
    plural = "queries" if noun == "query" else f"{noun}s"
    return f"{number:,} {noun if number == 1 else plural}"
