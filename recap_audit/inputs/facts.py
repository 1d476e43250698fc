"""An answer key: for each question, the facts that a good answer needs and the documents that state them.

It is for scoring only. An audit never reads it.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, ConfigDict, ValidationError

from recap_audit.errors import SetupError
from recap_audit.inputs.formats.literals import unpack
from recap_audit.inputs.formats.tables import read_rows
from recap_audit.inputs.formats.values import BadValue
from recap_audit.state.records import Passage, Record
from recap_audit.text.sameness import content_hash

_ID_COLUMNS = ("_id", "id", "query_id")


class Fact(Record):
    model_config = ConfigDict(coerce_numbers_to_str=True, str_strip_whitespace=True)

    fact: Annotated[str, BeforeValidator(lambda text: text or "")] = ""
    vital: bool  # no answer is good without it
    documents: frozenset[str]


class QuestionKey(Record):
    model_config = ConfigDict(coerce_numbers_to_str=True, str_strip_whitespace=True)

    facts: list[Fact]
    read: frozenset[str] | None = None  # the documents that its author read; another may be useful all the same


AnswerKey = Mapping[str, QuestionKey]


def read_facts(path: str | Path) -> dict[str, QuestionKey]:
    """By query id. Each row has an id, `facts` (each with `fact`, `vital` and `documents`), and optionally `read`."""
    key: dict[str, QuestionKey] = {}
    for number, cells in read_rows(path, (*_ID_COLUMNS, "facts", "read")):
        query_id = next((str(cells[name]).strip() for name in _ID_COLUMNS if cells.get(name) not in (None, "")), None)
        if query_id is None or "facts" not in cells:
            raise SetupError(f"{path}, row {number}: an answer key's row needs `_id` and `facts`.")
        if query_id in key:
            raise SetupError(f"{path}, row {number}: the query {query_id!r} is listed twice.")
        try:
            lists = {name: unpack(cells[name]) for name in ("facts", "read") if cells.get(name) not in (None, "")}
            key[query_id] = QuestionKey.model_validate(lists)
        except BadValue as error:
            raise SetupError(f"{path}, row {number}: {error}") from None
        except ValidationError as error:
            problem = error.errors()[0]
            place = ".".join(map(str, problem["loc"]))
            raise SetupError(f"{path}, row {number}, {place}: {problem['msg'].lower()}.") from None
    if not any(question.facts for question in key.values()):
        raise SetupError(f"{path} holds no fact.")
    return key


def with_copies(key: AnswerKey, passages: Iterable[Passage]) -> dict[str, QuestionKey]:
    """The key, with each document joined by those of `passages` that have the same text."""
    by_text: defaultdict[str, set[str]] = defaultdict(set)
    for passage in passages:
        if passage.text.strip():
            by_text[content_hash(passage.full_text)].add(passage.id)
    twins = {doc_id: ids for ids in by_text.values() if len(ids) > 1 for doc_id in ids}

    def joined(ids: frozenset[str]) -> frozenset[str]:
        return ids.union(*(twins.get(doc_id, ()) for doc_id in ids))

    return {
        query_id: QuestionKey(
            facts=[fact.model_copy(update={"documents": joined(fact.documents)}) for fact in question.facts],
            read=question.read and joined(question.read),
        )
        for query_id, question in key.items()
    }
