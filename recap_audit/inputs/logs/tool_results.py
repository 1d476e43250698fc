"""Which of an agent's tools retrieved, and the documents that they returned.

A tool's single text is split into documents at blank lines.
"""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from recap_audit.inputs.columns import names, pick
from recap_audit.inputs.formats.literals import decoded
from recap_audit.inputs.formats.values import BadValue, as_text
from recap_audit.inputs.hits import hit_list
from recap_audit.inputs.logs.chat_messages import content_text, is_message, is_text_block, read_messages
from recap_audit.inputs.logs.documents import TEXT_NAMES, holds_documents, read_documents, split_joined
from recap_audit.state.records import Passage
from recap_audit.text.conversation import completes

_RETRIEVAL_WORDS = re.compile(
    r"search|retriev|rerank|knowledge|vector|context|(?<![a-z])(kb|rag|faqs?|docs?|document\w*|manuals?)(?![a-z])"
)
_LOOK_UP_WORDS = re.compile(r"look.?up|find|query|article|polic|help|wiki|corpus|index|passage|^$")
_FAILURE = re.compile(r"\s*(error|exception|traceback)\b[^\n:]{0,40}:", re.IGNORECASE)
_NOTHING_FOUND = re.compile(r"no (\w+ )?(results?|documents?|matches|hits)( were)?( found)?\W*", re.IGNORECASE)
_PASSAGE_CHARS = 200
_OTHER_SOURCES = re.compile(r"(?<![a-z])(web|internet|google|bing|sql)(?![a-z])|websearch|tavily|duckduckgo")
_QUERY_ARGUMENTS = names("query question q search_query search_term search_text keywords query_str str_or_query_bundle")


class ToolResult(NamedTuple):
    """One call of a tool. `output` is None if the call failed."""

    tool: str
    arguments: Any
    output: Any


@dataclass
class Retrievals:
    """All that was retrieved for one request. `documents` stays None until a retrieval is seen."""

    documents: list[Passage] | None = None
    searches: list[str] = field(default_factory=list)
    other_tools: list[str] = field(default_factory=list)

    def add(self, arguments: Any, documents: Iterable[Passage]) -> None:
        """Add one search: what it was called with, and the documents that it returned."""
        self.documents = [*(self.documents or ()), *(one for one in documents if one.id or one.text or one.title)]
        if search := _search_text(arguments):
            self.searches.append(search)

    def add_tool(self, result: ToolResult, id_key: str | None) -> None:
        """Add a tool's result if it is a retrieval. `id_key` names the metadata key that identifies a document."""
        documents = _documents(result, id_key)
        if documents is not None:
            self.add(result.arguments, documents)
        elif result.tool and result.output is not None:
            self.other_tools.append(result.tool)

    def standalone_query(self, question: str, has_history: bool) -> str | None:
        """The first search, if `question` is a follow-up. An agent's keywords don't replace a whole question."""
        search = next(iter(self.searches), question)
        return search if search != question and (has_history or completes(search, question)) else None


def is_retrieval_name(name: str) -> bool:
    """Whether a tool or span called `name` sounds as if it searches documents."""
    return bool(_RETRIEVAL_WORDS.search(_words(name)))


def logged_steps(steps: Any) -> list[ToolResult]:
    """The tools' results in `steps`, which are the `intermediate_steps` of a LangChain agent."""
    results = []
    steps = decoded(steps)
    for step in steps if isinstance(steps, list | tuple) else ():
        if isinstance(step, list | tuple) and len(step) == 2:
            action = (
                step[0].get("kwargs", step[0]) if isinstance(step[0], Mapping) else getattr(step[0], "__dict__", {})
            )
            results.append(ToolResult(str(action.get("tool", "")), action.get("tool_input"), step[1]))
    return results


def _documents(result: ToolResult, id_key: str | None) -> list[Passage] | None:
    output = decoded(result.output)
    if is_message(output):  # a tracer logs the ToolMessage that a tool returns
        output = decoded(next((message.data for message in read_messages(output) or ()), None))
    if isinstance(output, list) and output and all(is_text_block(block) for block in output):
        output = decoded("\n\n".join(content_text(block) for block in output))
    if output is None or _OTHER_SOURCES.search(_words(result.tool)):
        return None
    text = as_text(output) if isinstance(output, str) else ""
    if len(text) < 2 * _PASSAGE_CHARS and _FAILURE.match(text):
        return None
    hits = hit_list(output)
    if hits is None and isinstance(output, Mapping):
        if output.get("error"):
            return None
        hits = _only_list(output)
    if not _is_retrieval(result, text, hits):
        return None
    if _NOTHING_FOUND.fullmatch(text):
        return []
    if hits is None and isinstance(output, Mapping):
        texts = [value for value in output.values() if isinstance(value, str)]
        output, hits = (texts[0], None) if len(texts) == len(output) == 1 else (None, [output])
    if hits is None:
        return [Passage(text=text) for text in split_joined(as_text(output))]
    with suppress(BadValue):  # a search of orders or flights has no documents
        return read_documents(hits, "passages", id_key)
    return None


def _only_list(output: Mapping[str, Any]) -> list[Any] | None:
    """The documents in a tool's own envelope, such as {"count": 2, "chunks": [...]}."""
    if pick(output, TEXT_NAMES) is not None:  # one document, which may list its tags or links
        return None
    lists = [value for value in output.values() if isinstance(value, list)]
    found = [one for one in lists if holds_documents(one, or_texts=True)] or lists
    return found[0] if len(found) == 1 and (not found[0] or holds_documents(found[0], or_texts=True)) else None


def _is_retrieval(result: ToolResult, text: str, hits: list[Any] | None) -> bool:
    """In doubt it is: a stray text among the served documents does less harm than a served one that looks missed."""
    arguments = decoded(result.arguments)
    takes_query = isinstance(arguments, Mapping) and isinstance(pick(arguments, _QUERY_ARGUMENTS), str)
    if takes_query or is_retrieval_name(result.tool) or holds_documents(hits) or len(text) >= _PASSAGE_CHARS:
        return True
    return bool(_LOOK_UP_WORDS.search(_words(result.tool))) and holds_documents(hits or [text], or_texts=True)


def _words(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()


def _search_text(arguments: Any) -> str:
    arguments = decoded(arguments)
    if isinstance(arguments, Mapping):
        texts = [value for value in arguments.values() if isinstance(value, str)]
        arguments = pick(arguments, _QUERY_ARGUMENTS) or (texts[0] if len(texts) == 1 else None)
    return as_text(arguments) if isinstance(arguments, str) else ""
