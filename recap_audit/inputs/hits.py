"""Search hits in the shapes that other libraries give them, as live objects or as the JSON of a log.

Elasticsearch, Qdrant, Pinecone, Chroma, Weaviate, Milvus, LlamaIndex, Haystack and OpenInference are read by
their field names, so none of them is imported.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypedDict

from recap_audit.inputs.columns import MISSING, follow, names, pick

_TEXT_NAMES = names("text page_content content contents chunk_text chunk passage body document snippet")
_IDS = ("node_id", "id_", "_id", "id", "uuid")
# Where a store keeps the fields that the user indexed: Elasticsearch, Qdrant, Pinecone's records, Weaviate, Milvus.
_PAYLOADS = ("_source", "payload", "fields", "properties", "entity")
_METADATA = ("metadata", "meta", "extra_info")
_ATTRIBUTES = (*_IDS, *_PAYLOADS, *_METADATA, "text", "page_content", "content", "document", "title", "source")
_LISTS = (
    *("documents", "docs", "context", "source_documents", "source_nodes", "nodes"),
    *("hits", "points", "matches", "objects", "results", "result"),
)
_MAX_WRAPPERS = 4


class Hit(TypedDict):
    """One hit. `id` and `text` are None where it has none; `metadata` holds its other fields, in one level."""

    id: Any
    text: str | None
    metadata: dict[str, Any]


def hit_fields(item: Any, text_key: str | None = None) -> Hit | None:
    """Read one hit.

    Args:
        item: A hit, as an object or a dict.
        text_key: The field that holds the text, if it has an unusual name. Dots lead into nested fields.

    Returns:
        None for anything else, and for a plain dict with its text at the top, which needs no unwrapping.
    """
    if item is None or isinstance(item, str | bytes | int | float | list):
        return None
    node = _get(item, "node")
    if node is not None and not isinstance(node, str | int | float | list):
        item = node
    elif isinstance(item, Mapping) and not text_key and _is_plain(item):
        return None
    fields = _fields(item)
    metadata = _metadata(fields)
    stored = _decoded(metadata.pop("_node_content", None))  # how LlamaIndex keeps a node in any vector store
    if text_key:
        found = (follow(place, text_key) for place in (metadata, fields))
        text = _as_text(next((value for value in found if value is not MISSING), None))
    else:
        text = _text_in(fields, stored, metadata)
    doc_id = next((fields[name] for name in _IDS if fields.get(name) is not None), None)
    if doc_id is None and text is None and not metadata:
        return None
    return Hit(id=doc_id, text=text, metadata={key: value for key, value in metadata.items() if value is not text})


def hit_list(result: Any, _depth: int = 0) -> list[Any] | None:
    """The hits inside a whole search response, or None if `result` is not one. A list of hits is returned as it is."""
    if isinstance(result, tuple) and len(result) == 2 and isinstance(result[0], list) and not _is_sequence(result[1]):
        return result[0]  # Qdrant's scroll: the points, and where to go on
    if _is_sequence(result):
        return list(result)
    if result is None or isinstance(result, str | bytes | int | float) or _depth > _MAX_WRAPPERS:
        return None
    if isinstance(result, Mapping) and isinstance(result.get("ids"), list) and result["ids"] and "documents" in result:
        return _chroma_rows(result)
    for name in _LISTS if isinstance(result, Mapping) else ("body", *_LISTS):  # Elasticsearch's client has `body`
        if (found := hit_list(_get(result, name), _depth + 1)) is not None:
            return found
    if isinstance(result, Mapping) and len(result) == 1:  # a Haystack pipeline names the component that answered
        [inner] = result.values()
        return hit_list(inner, _depth + 1) if isinstance(inner, Mapping) else None
    return None


def _is_sequence(value: Any) -> bool:
    if isinstance(value, str | bytes):
        return False
    return isinstance(value, Sequence | Iterator) or type(value).__name__ == "AttrList"  # of Elasticsearch's DSL


def _is_plain(item: Mapping[str, Any]) -> bool:
    text = pick(item, _TEXT_NAMES)
    return isinstance(text, str) and not item.keys() & {"id_", "meta", "extra_info"}


def _get(item: Any, name: str) -> Any:
    if isinstance(item, Mapping):
        return item.get(name)
    try:
        value = getattr(item, name, None)
    except (KeyError, ValueError):  # generated API models raise these for a field that was not sent
        return None
    return None if callable(value) else value


def _fields(item: Any) -> dict[str, Any]:
    if isinstance(item, Mapping):
        return {str(key).removeprefix("document."): value for key, value in item.items()}  # OpenInference's prefix
    meta = _get(item, "meta")
    if hasattr(item, "to_dict") and not isinstance(meta, Mapping) and _get(meta, "id") is not None:
        return {"_id": meta.id, "_source": item.to_dict()}  # Elasticsearch's DSL
    fields = {name: value for name in _ATTRIBUTES if (value := _get(item, name)) is not None}
    if "text" not in fields and callable(getattr(item, "get_content", None)):
        fields["text"] = item.get_content()
    return fields


def _metadata(fields: Mapping[str, Any]) -> dict[str, Any]:
    found = {name: fields[name] for name in fields if name not in (*_IDS, *_PAYLOADS, *_METADATA)}
    found = {name: value for name, value in found.items() if value is not None}
    for name in reversed(_PAYLOADS):
        found |= _decoded(fields.get(name))
    for name in _METADATA:
        found |= {**_decoded(found.pop(name, None)), **_decoded(fields.get(name))}
    return found


def _text_in(fields: Mapping[str, Any], stored: Mapping[str, Any], metadata: Mapping[str, Any]) -> str | None:
    """The first text that isn't empty: a store may keep an empty one in the node, and the real one beside it."""
    payloads = [_decoded(fields.get(name)) for name in _PAYLOADS]
    empty = None
    for place in (fields, *payloads, stored, metadata):
        for value in (pick(place, _TEXT_NAMES), place.get("text_resource"), place.get("text")):
            if text := _as_text(value):
                return text
            empty = text if empty is None else empty
    return empty


def _as_text(value: Any) -> str | None:
    """Text may come as {"text": ...}, or as a list of parts, as in Elasticsearch's `fields`."""
    parts = [part.get("text") if isinstance(part, Mapping) else part for part in _as_list(value)]
    return "\n".join(map(str, parts)) if parts and all(isinstance(part, str) for part in parts) else None


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _decoded(value: Any) -> Mapping[str, Any]:
    if isinstance(value, str) and value.startswith("{"):
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            return {}
    return value if isinstance(value, Mapping) else {}


def _chroma_rows(result: Mapping[str, Any]) -> list[Any]:
    """Chroma answers in columns: a list of them for each query, or flat ones from `get`."""
    nested = isinstance(result["ids"][0], list)

    def column(name: str) -> list[Any]:
        values = result.get(name) or []
        return list(values[0] if nested and values else values)

    ids = column("ids")
    texts, metadatas = (column(name) or [None] * len(ids) for name in ("documents", "metadatas"))
    if not len(ids) == len(texts) == len(metadatas):  # not Chroma's columns after all
        return texts
    return [
        {"id": doc_id, "text": text, "metadata": metadata or {}} if isinstance(text, str | None) else text
        for doc_id, text, metadata in zip(ids, texts, metadatas, strict=True)
    ]
