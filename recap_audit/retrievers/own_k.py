"""How many documents a retriever asks for when the audit sets no depth."""

from collections.abc import Mapping
from typing import Any

from langchain_core.runnables import RunnableSequence, RunnableWithFallbacks
from langchain_core.runnables.base import RunnableBindingBase
from langchain_core.vectorstores import VectorStoreRetriever

from recap_audit.retrievers.declaration import Declaration
from recap_audit.retrievers.frameworks import is_haystack, is_llamaindex, settings_of
from recap_audit.retrievers.functions import Signature
from recap_audit.retrievers.langchain.introspection import DEPTH_NAMES, depth_fields, fields_of, function_of, retrieves
from recap_audit.retrievers.langchain.vector_stores import DEFAULT_K


def own_k(node: Any, declared: Declaration) -> int | None:
    """The k of the outermost part of `node`. None where no one number says it, as in an ensemble."""
    if isinstance(node, RunnableBindingBase):
        return _first_size(node.kwargs) or own_k(node.bound, declared)
    if isinstance(node, RunnableWithFallbacks):
        return own_k(node.runnable, declared)
    if isinstance(node, RunnableSequence):
        return own_k(node.last, declared) if retrieves(node.last) else None
    if isinstance(node, VectorStoreRetriever):
        return node.search_kwargs.get("k", DEFAULT_K)
    if is_llamaindex(node) or is_haystack(node):
        return _first_size(settings_of(node))
    if function := function_of(node):
        return Signature(function, declared).own_k
    if compressor := fields_of(node).get("base_compressor"):
        return _first_size(fields_of((fields_of(compressor).get("transformers") or [compressor])[-1]))
    return next(iter(depth_fields(node, declared.depth).values()), None) or None


def _first_size(settings: Mapping[str, Any]) -> int | None:
    return next((settings[name] for name in DEPTH_NAMES if isinstance(settings.get(name), int)), None)
