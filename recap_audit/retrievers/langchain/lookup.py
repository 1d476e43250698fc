"""The text behind a log that holds only ids."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from langchain_core.documents import Document
from langchain_core.vectorstores import VectorStore

from recap_audit.errors import SetupError
from recap_audit.retrievers.context import Context, predicate
from recap_audit.retrievers.documents import to_passage
from recap_audit.retrievers.langchain.introspection import is_a, stored_documents, walk
from recap_audit.state.records import Passage


def find_by_id(retriever: Any, ids: Sequence[str], id_key: str | None, context: Context) -> dict[str, Passage]:
    """Stores fetch by id without a filter, so a document counts only if its metadata proves it within the context."""
    try:
        allowed = predicate(context)
    except SetupError:
        return {}
    wanted = set(ids)
    found: dict[str, Passage] = {}
    for part in walk(retriever):
        for document in _candidates(part, list(wanted - found.keys()), id_key):
            passage = to_passage(document, id_key)
            if passage.id in wanted and allowed(document.metadata):
                found.setdefault(passage.id, passage)
    return found


def _candidates(part: Any, ids: list[str], id_key: str | None) -> Iterable[Document]:
    if not ids:
        return []
    if is_a(part, "IndexRetriever"):
        return part.get_by_ids(ids)
    if is_a(part, "MultiVectorRetriever"):
        stored = zip(ids, part.docstore.mget(ids), strict=True)
        return [one.model_copy(update={"id": one.id or key}) for key, one in stored if isinstance(one, Document)]
    if isinstance(part, VectorStore) and id_key is None:
        with suppress(NotImplementedError):
            return part.get_by_ids(ids)
    return stored_documents(part) or []
