"""The documents of one logged query, in whichever way they were written down."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from recap_audit.inputs.columns import MISSING, fold, follow, names, pick
from recap_audit.inputs.formats.literals import unpack
from recap_audit.inputs.formats.values import BadValue, as_id, as_text, is_blank
from recap_audit.state.records import Passage

TEXT_NAMES = names("text page_content contents content passage body chunk chunk_text paragraph_text document snippet")
ID_NAMES = names("id _id chunk_id passage_id doc_id document_id corpus_id pid node_id")
SOURCE_NAMES = names("source file_name file_path file path url")
PAGE_NAMES = names("page page_number")
_TITLE, _METADATA = names("title"), names("metadata meta")

_DEEPEVAL_SOURCE = re.compile(r"deepeval_source=(.*?),deepeval_context=(.*)", re.DOTALL)
_LOOKS_LIKE_ID = re.compile(r"[!-~]{1,200}(?<![.?!])")
_TABLE_RULE = re.compile(r"\| ?:?---")
_NUMBERED = re.compile(r"(\D*)(\d{1,4})\D?")


def read_documents(value: Any, column: str, id_key: str | None) -> list[Passage] | None:
    """None if the cell is blank. Blank items stay, as empty passages, so that a column of ids still lines up."""
    if _nothing(value):
        return None
    items = _as_list(value)
    if items is None:
        items = _split(value, fold(column)) if isinstance(value, str) else [value]
    while len(items) == 1 and (inner := _as_list(items[0])) is not None and not _is_scored(inner):
        items = inner  # a list that was wrapped, or printed, once more
    says_text = re.search("context|passage|text|content|chunk", fold(column))
    if not says_text and all(isinstance(item, str) for item in items):
        ids = (read_ids(value) if items == [value] else [as_id(item) for item in items]) or []
        if ids and all(map(_LOOKS_LIKE_ID.fullmatch, ids)):
            return [Passage(id=id_) for id_ in ids]
    return [_passage(item, id_key) for item in items]


def read_ids(value: Any) -> list[str] | None:
    if _nothing(value):
        return None
    items = _as_list(value)
    if items is None:
        separator = next((sign for sign in "\n|;," if isinstance(value, str) and sign in value), None)
        items = value.strip().strip(separator).split(separator) if separator else [value]
    return [as_id(item) for item in items]


def with_ids(passages: list[Passage] | None, ids: list[str] | None) -> list[Passage] | None:
    if ids and not passages:
        passages = [Passage() for _ in ids]
    if passages is None:
        return None if ids is None else []
    if ids:
        if len(ids) != len(passages):
            raise BadValue(f"it has {len(ids)} ids for {len(passages)} documents. Give one id for each document.")
        passages = [one.model_copy(update={"id": id_ or one.id}) for one, id_ in zip(passages, ids, strict=True)]
    return [passage for passage in passages if passage.id or passage.text or passage.title]


def ids_are_positions(logs: Sequence[tuple[str, list[Passage]]]) -> bool:
    """Whether ids only number each query's documents: they always count up, and one id has several texts.

    Each log comes with its retrieval context, because two tenants may well use one id for different texts.
    """
    texts: dict[tuple[str, str], str] = {}
    clash = False
    for context, passages in logs:
        matches = [_NUMBERED.fullmatch(passage.id) for passage in passages if passage.id]
        numbers = sorted(int(match[2]) for match in matches if match)
        if numbers not in (list(range(len(matches))), list(range(1, len(matches) + 1))):
            return False
        for passage in passages:
            if passage.id and passage.text:
                clash |= texts.setdefault((context, passage.id), passage.text) != passage.text
    return clash


def metadata_in(fields: Mapping[str, Any]) -> Mapping[str, Any]:
    try:
        metadata = unpack(pick(fields, _METADATA))
    except BadValue:  # the document is still good without it
        return {}
    return metadata if isinstance(metadata, Mapping) else {}


def page_number(value: Any) -> int | None:
    try:
        number = float(label(value).replace(",", "."))
    except ValueError:
        return None
    return int(number) if number.is_integer() and 0 <= number < 1e9 else None


def label(value: Any) -> str:
    """A title or a source. Anything but a plain value is some other field with the same name."""
    return "" if isinstance(value, Mapping | list) or is_blank(value) else as_text(value)


def _nothing(value: Any) -> bool:
    return is_blank(value) or (isinstance(value, str) and value.strip() in ("None", "N/A", "n/a", "NA", "-"))


def _as_list(value: Any) -> list[Any] | None:
    value = value.tolist() if hasattr(value, "tolist") else unpack(value)
    return list(value) if isinstance(value, list | tuple) else None


def _is_scored(pair: Sequence[Any]) -> bool:
    return len(pair) == 2 and isinstance(pair[1], int | float) and not isinstance(pair[0], int | float)


def _split(text: str, column: str) -> list[str]:
    """Texts joined by bars, as deepeval saves them. The bars of a Markdown table, or in a title, are left."""
    if _TABLE_RULE.search(text):
        return re.split(r"(?<=[^\s|:-])\|(?=[^\s:-])|(?<=\|)\|(?=[^\s|])", text)
    return re.split(r"(?<! )\||\|(?! )" if column.endswith("retrievalcontext") else r"\|+", text)


def _passage(item: Any, id_key: str | None) -> Passage:
    if isinstance(item, Passage):
        item = item.model_dump()
    elif hasattr(item, "page_content"):
        item = {"id": getattr(item, "id", None), "text": item.page_content, "metadata": getattr(item, "metadata", None)}
    elif isinstance(item, str):
        item = _from_text(item.strip())
    if isinstance(item, Mapping):
        return _from_fields(item, id_key)
    if isinstance(item, list | tuple):
        if not _is_scored(item):
            raise BadValue("it holds lists inside a list. Give one flat list of texts or documents.")
        return _passage(item[0], id_key)
    if isinstance(item, str):
        return Passage(text=as_text(item))
    if not is_blank(item) and not isinstance(item, int | float):
        raise BadValue(f"it holds a {type(item).__name__}. Give texts, LangChain Documents or objects with a 'text'.")
    return Passage(id=as_id(item))


def _from_text(text: str) -> Any:
    if text.startswith(("page_content='", 'page_content="')):  # str(Document), which escapes nothing
        body, marked_off, metadata = text.rpartition(" metadata={")
        return {"text": (body if marked_off else text)[len("page_content='") : -1], "metadata": "{" + metadata}
    if marked := _DEEPEVAL_SOURCE.fullmatch(text):
        return {"source": marked[1], "text": marked[2]}
    if text.startswith(("{", "Document(")):
        try:
            fields = unpack(text)
        except BadValue:  # a passage may itself be a piece of JSON
            return text
        if isinstance(fields, Mapping) and ("page_content" in fields or "text" in fields or "kwargs" in fields):
            return fields
    return text


def _from_fields(fields: Mapping[str, Any], id_key: str | None) -> Passage:
    for wrapper in ("kwargs", "node", "document"):  # LangChain's dumpd, LlamaIndex, rerankers
        if isinstance(fields.get(wrapper), Mapping):
            fields = fields[wrapper]
    metadata = metadata_in(fields)
    named = [follow(place, id_key) for place in (metadata, fields)] if id_key else []
    ids = (as_id(value) for value in (*named, pick(fields, ID_NAMES)) if value is not MISSING)
    both = {**metadata, **{key: value for key, value in fields.items() if value is not None}}
    passage = Passage(
        id=next(filter(None, ids), ""),
        text=as_text(pick(fields, TEXT_NAMES)),
        title=label(pick(both, _TITLE)),
        source=label(pick(both, SOURCE_NAMES)),
        page=page_number(pick(both, PAGE_NAMES)),
    )
    if any(fields.values()) and not passage.id and not any(fold(key) in TEXT_NAMES for key in fields):
        raise BadValue("a document has neither 'text' nor 'id'. Name its text with --column documents=COLUMN.FIELD.")
    return passage
