"""The documents of one logged query, in whichever way they were written down."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from recap_audit.inputs.columns import MISSING, fold, follow, names, pick, quoted
from recap_audit.inputs.formats.literals import decoded, unpack
from recap_audit.inputs.formats.values import BadValue, as_id, as_text, is_blank
from recap_audit.inputs.hits import hit_fields, hit_list
from recap_audit.state.records import Passage

TEXT_NAMES = names("text page_content contents content passage body chunk chunk_text paragraph_text document snippet")
ID_NAMES = names("id _id chunk_id passage_id doc_id document_id corpus_id pid node_id")
SOURCE_NAMES = names("source file_name file_path file path url")
PAGE_NAMES = names("page page_number")
_TITLE, _METADATA = names("title"), names("metadata meta")

_DEEPEVAL_SOURCE = re.compile(r"deepeval_source=(.*?),deepeval_context=(.*)", re.DOTALL)
_LOOKS_LIKE_ID = re.compile(r"[!-~]{1,200}(?<![.?!])")
_TABLE_RULE = re.compile(r"\| ?:?---")
_LABELLED_SOURCE = re.compile(r"(?:^|\n\n)Source: [^\n]*\nContent: ")  # as in LangChain's tutorials
_PARAGRAPH_BREAK = re.compile(r"\n\s*\n(?:-{3,}\n\s*)?|\n-{3,}\n")
_MAX_HEADING_CHARS = 60
_NUMBERED = re.compile(r"(\D*)(\d{1,4})\D?")


def read_documents(value: Any, column: str, id_key: str | None, hits: bool = True) -> list[Passage] | None:
    """The documents in one cell. Blank items stay, as empty passages, so that a column of ids still lines up.

    Args:
        value: The cell.
        column: Its column's name, which tells a list of ids from a list of one-word texts.
        id_key: The metadata key that identifies a document.
        hits: Whether to look inside search engines' hits and responses.

    Returns:
        None if the cell is blank.
    """
    if _nothing(value):
        return None
    value = decoded(value) if hits else value
    items = _as_list(value)
    if items is None and hits and isinstance(value, Mapping):
        items = hit_list(value)
    if items is None:
        items = _split(value, fold(column)) if isinstance(value, str) else [value]
    while len(items) == 1 and (inner := _as_list(items[0])) is not None and not _is_scored(inner):
        items = inner  # a list that was wrapped, or printed, once more
    says_text = re.search("context|passage|text|content|chunk", fold(column))
    if not says_text and all(isinstance(item, str) for item in items):
        ids = (read_ids(value) if items == [value] else [as_id(item) for item in items]) or []
        if ids and all(map(_LOOKS_LIKE_ID.fullmatch, ids)):
            return [Passage(id=id_) for id_ in ids]
    return [_passage(_unwrapped(item) if hits else item, id_key) for item in items]


def holds_langchain_documents(value: Any) -> bool:
    """Whether the cell `value` is a list of LangChain Documents: live, serialised or printed."""
    if isinstance(value, str):
        return value.startswith("[") and ("page_content" in value or "pageContent" in value)
    first = value[0] if isinstance(value, list | tuple) and value else None
    if isinstance(first, Mapping):
        first = first.get("kwargs", first)
        return isinstance(first, Mapping) and ("page_content" in first or "pageContent" in first)
    return hasattr(first, "page_content")


def holds_documents(value: Any, or_texts: bool = False) -> bool:
    """Whether the cell `value` lists documents with their text. With `or_texts`, a list of sentences counts too."""
    items = hit_list(decoded(value))
    if not items:
        return False
    first = items[0][0] if isinstance(items[0], list | tuple) and _is_scored(items[0]) else items[0]
    if isinstance(first, str):
        return or_texts and any(_is_prose(item) for item in items)
    try:
        is_message = isinstance(first, Mapping) and ("role" in first or "additional_kwargs" in first)
        return not is_message and bool(_passage(_unwrapped(first), None).text)
    except BadValue:
        return False


def split_joined(text: str) -> list[str]:
    """The passages in a `text` that joins them with blank lines. A heading stays with the paragraph below it."""
    if _LABELLED_SOURCE.match(text):
        return [part.strip() for part in _LABELLED_SOURCE.split(text) if part.strip()]
    passages, heading = [], ""
    for part in filter(None, map(str.strip, _PARAGRAPH_BREAK.split(text))):
        if len(part) <= _MAX_HEADING_CHARS and not part.endswith(tuple('.!?。！？"”)')):
            heading += part + "\n\n"
        else:
            passages.append(heading + part)
            heading = ""
    return [*passages, heading.strip()] if heading else passages


def read_ids(value: Any) -> list[str] | None:
    """The ids in the cell `value`: a list, or a text that joins them. None if it is blank."""
    if _nothing(value):
        return None
    items = _as_list(value)
    if items is None:
        separator = next((sign for sign in "\n|;," if isinstance(value, str) and sign in value), None)
        items = value.strip().strip(separator).split(separator) if separator else [value]
    return [as_id(item) for item in items]


def with_ids(passages: list[Passage] | None, ids: list[str] | None) -> list[Passage] | None:
    """The `passages` under the `ids` of a parallel column, without the blank ones. Either may be missing."""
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
    """The metadata object among a document's `fields`, or an empty one."""
    try:
        metadata = unpack(pick(fields, _METADATA))
    except BadValue:  # the document is still good without it
        return {}
    return metadata if isinstance(metadata, Mapping) else {}


def page_number(value: Any) -> int | None:
    """`value` as a page number, if it is one."""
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


def _is_prose(item: Any) -> bool:
    """Not a link, a file's name or a short title."""
    return isinstance(item, str) and (len(item.split()) > 5 or item.rstrip().endswith(tuple(".!?。！？")))


def _unwrapped(item: Any) -> Any:
    """A search engine's hit as a plain document. Anything else comes back as it is."""
    is_langchain = hasattr(item, "page_content") or (isinstance(item, Mapping) and "kwargs" in item)
    hit = None if is_langchain or isinstance(item, Passage | tuple) else hit_fields(item)
    if hit is None:
        return item
    if hit["text"] is not None:
        return {**hit, "id": hit["id"] if hit["id"] is not None else pick(hit["metadata"], ID_NAMES)}
    prose = (name for name, value in hit["metadata"].items() if _is_prose(value) and fold(name) not in _TITLE)
    if (name := next(prose, None)) and pick(hit["metadata"], TEXT_NAMES) is None:
        raise BadValue(
            f"a document has no 'text', but has {quoted(name)}. Name its text with --column documents=COLUMN.FIELD."
        )
    return item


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
