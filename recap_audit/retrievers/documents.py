"""Documents in the shapes that retrievers return, to Passages and back."""

import sqlite3
from collections.abc import Mapping
from typing import Any

from langchain_core.documents import Document

from recap_audit.errors import SetupError, StepFailed
from recap_audit.inputs.hits import hit_fields, hit_list
from recap_audit.state.records import Passage
from recap_audit.text.cleaning import without_surrogates

_ID_KEYS = ("id", "_id", "chunk_id", "doc_id")
_TEXT_KEYS = ("text", "page_content", "content")
_OTHER_TEXT_KEYS = ("chunk_text", "chunk", "contents", "passage", "body")  # they count only beside an id


def to_passage(item: Any, id_key: str | None = None) -> Passage:
    """A Document, Passage, string, dict, another library's hit, or one of those with a score, as a Passage.

    Its id is the metadata value under `id_key`, else its own, else "".
    """
    item = unwrapped_hit(item)
    if isinstance(item, Passage):
        return _cleaned(item)
    metadata = metadata_of(item)
    if isinstance(item, Document):
        doc_id, text = item.id, item.page_content
    elif isinstance(item, str):
        doc_id, text = None, item
    elif isinstance(item, Mapping) and any(key in item for key in _TEXT_KEYS):
        doc_id, text = _own_id(item), _first(item, _TEXT_KEYS)
    else:
        raise SetupError(
            f"Can't read {_kind(item)} as a document. "
            'Give a LangChain Document, a string, or a dict with the key "text" (or declare its text_key).'
        )
    if id_key is not None and _text(metadata.get(id_key)):
        doc_id = metadata[id_key]
    return Passage(
        id=_text(doc_id),
        text=_text(text),
        title=_text(metadata.get("title")),
        source=_text(_first(metadata, ("source", "url", "file_path"))),
        page=_page(_first(metadata, ("page", "page_number"))),
    )


def unwrapped_hit(item: Any, text_key: str | None = None) -> Any:
    """Another library's hit as a Document, with its text from `text_key` if given. Anything else is left as it is."""
    item = _unscored(item)
    if isinstance(item, Document | Passage | str):
        return item
    if not text_key and isinstance(item, Mapping) and any(key in item for key in _TEXT_KEYS):
        text = _first(item, _TEXT_KEYS)
        if not isinstance(text, Mapping | list) and not ("id_" in item or item.keys() >= {"id", "content", "meta"}):
            return item
    if isinstance(item, sqlite3.Row):
        return unwrapped_hit(dict(item), text_key)
    if isinstance(item, Mapping) and not text_key and _own_id(item) is not None and not item.keys() & set(_TEXT_KEYS):
        text_key = next((key for key in _OTHER_TEXT_KEYS if isinstance(item.get(key), str)), None)
    if (hit := hit_fields(item, text_key)) is None:
        return item
    if hit["text"] is None:
        raise SetupError(
            f"A retrieved document has no text in a field that we know; its fields are: "
            f"{', '.join(map(str, list(hit['metadata'])[:20])) or 'none'}. Have the search return the text (as with "
            "include_metadata=True or with_payload=True), or name its field: declare(retriever, text_key=...)."
        )
    doc_id = _own_id(item) if hit["id"] is None and isinstance(item, Mapping) else hit["id"]
    metadata = {str(name): value for name, value in hit["metadata"].items()}
    for ours, theirs in (("source", "file_name"), ("page", "page_label")):  # LlamaIndex's names
        if theirs in metadata:
            metadata.setdefault(ours, metadata[theirs])
    return Document(id=_text(doc_id) or None, page_content=hit["text"], metadata=metadata)


def to_document(passage: Passage) -> Document:
    """`passage` as LangChain's class."""
    return Document(id=passage.id or None, page_content=passage.text, metadata=metadata_of(passage))


def metadata_of(item: Any) -> Mapping[str, Any]:
    """The metadata of a Document, Passage or dict. A dict's own fields count too."""
    item = _unscored(item)
    if isinstance(item, Document):
        return item.metadata
    if isinstance(item, Passage):
        fields = {"title": item.title, "source": item.source, "page": item.page}
        return {name: value for name, value in fields.items() if value not in ("", None)}
    if isinstance(item, Mapping):
        nested = item.get("metadata")
        return {**item, **nested} if isinstance(nested, Mapping) else item
    return {}


def items_of(result: Any) -> list[Any]:
    """The documents in what a retriever returned."""
    if result is None:  # often a swallowed error, so it fails this query and is not read as "nothing found"
        raise StepFailed("the retriever returned None, not a list of documents")
    if (items := hit_list(result)) is None:
        raise SetupError(
            f"The retriever returned {type(result).__name__}, not a list of documents. "
            "Pass the retriever itself, without the steps that format its documents or answer from them."
        )
    return items


def _own_id(item: Mapping[str, Any]) -> Any:
    if item.keys() >= {"doc_id", "chunk_id"} and not item.keys() & {"id", "_id"}:
        return f"{item['doc_id']}#{item['chunk_id']}"  # chunks are often numbered within their document
    return _first(item, _ID_KEYS)


def _kind(item: Any) -> str:
    if isinstance(item, Mapping):
        return f"a dict with the keys {', '.join(map(str, list(item)[:20])) or '(none)'}"
    return f"{type(item).__module__}.{type(item).__name__}".removeprefix("builtins.")


def _unscored(item: Any) -> Any:
    scored = isinstance(item, tuple | list) and len(item) == 2 and hasattr(item[1], "__float__")
    return item[0] if scored else item


def _first(fields: Mapping[str, Any], keys: tuple[str, ...]) -> Any:
    return next((fields[key] for key in keys if fields.get(key) is not None), None)


def _cleaned(passage: Passage) -> Passage:
    broken = {name: _text(value) for name, value in passage if isinstance(value, str) and _text(value) != value}
    return passage.model_copy(update=broken) if broken else passage


def _text(value: Any) -> str:
    return "" if value is None else without_surrogates(str(value))


def _page(value: Any) -> int | None:
    try:
        return int(value)
    except (TypeError, ValueError, OverflowError):
        return None
