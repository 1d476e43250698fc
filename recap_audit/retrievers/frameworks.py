"""Retrievers of LlamaIndex and Haystack as Runnables. They are recognised by their methods, without an import."""

import copy
from collections.abc import Callable
from typing import Any

from langchain_core.runnables import Runnable, RunnableLambda

from recap_audit.errors import SetupError
from recap_audit.private_apis import attribute_names
from recap_audit.retrievers.context import Context, refusal
from recap_audit.retrievers.filter_dialects import haystack_filter, llamaindex_filter
from recap_audit.retrievers.langchain.introspection import DEPTH_NAMES, parameters

_SIZES = (*DEPTH_NAMES, "sparse_top_k", "hybrid_top_k")


def is_llamaindex(node: Any) -> bool:
    """Whether `node` is a retriever in LlamaIndex's style: an object whose `retrieve` takes only the query."""
    method = None if isinstance(node, Runnable | type) or callable(node) else getattr(node, "retrieve", None)
    return callable(method) and len(parameters(method)) == 1


def is_haystack(node: Any) -> bool:
    """Whether `node` is a Haystack component."""
    return hasattr(node, "__haystack_input__") and not isinstance(node, type)


def llamaindex_retriever(given: Any) -> Any:
    """The retriever of a LlamaIndex index. Anything else is returned as it is."""
    if not any(kind.__module__.startswith("llama_index.") for kind in type(given).__mro__):
        return given
    if hasattr(given, "query") and hasattr(given, "synthesize"):
        raise SetupError(
            "Can't search with a LlamaIndex query engine. Give its retriever, or, to include its postprocessors, "
            "a function of (query, k) that returns the nodes."
        )
    return given.as_retriever() if hasattr(given, "as_retriever") else given


def framework_runnable(node: Any, depth: int | None, context: Context, notes: list[str]) -> Runnable:
    """`node` at this `depth` and within this `context`. Where the depth can't be set, that is added to `notes`."""
    search = _haystack_search(node, depth, context, notes) if is_haystack(node) else None
    retrieve = search or _llamaindex_copy(node, depth, context, notes).retrieve
    return RunnableLambda(lambda query: retrieve(query), name=type(node).__name__)


def settings_of(node: Any) -> dict[str, Any]:
    """The attributes of `node`, by the names that its constructor gives them."""
    return {name: getattr(node, attribute) for name, attribute in attribute_names(node).items()}


def inner_retrievers(value: Any) -> list[Any]:
    """The LlamaIndex retrievers that an attribute's `value` is or holds."""
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else [value]
    return [part for part in parts if is_llamaindex(part)] if len(parts) < 1000 else []


def _llamaindex_copy(node: Any, depth: int | None, context: Context, notes: list[str]) -> Any:
    """A copy shares the index, so the user's retriever never changes."""
    names, settings = attribute_names(node), settings_of(node)
    sizes = {name: size for name in _SIZES if isinstance(size := settings.get(name), int)}
    update: dict[str, Any] = {name: max(size, depth or 0) for name, size in sizes.items()}
    holders = {name: value for name, value in settings.items() if inner_retrievers(value)}
    for name, value in holders.items():
        update[name] = _map(lambda part: _llamaindex_copy(part, depth, context, notes), value)
    if not (sizes or holders):
        notes.append(f"{type(node).__name__} has no setting similarity_top_k")
    if context and not holders:
        if "filters" not in settings or not type(node).__module__.startswith("llama_index."):
            raise refusal(context, f"{type(node).__name__} has no metadata filters")
        update["filters"] = llamaindex_filter(settings["filters"], context)
    changed = copy.copy(node)
    for name, value in update.items():
        object.__setattr__(changed, names[name], value)
    return changed


def _map(change: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _map(change, part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_map(change, part) for part in value]
    return change(value) if is_llamaindex(value) else value


def _haystack_search(node: Any, depth: int | None, context: Context, notes: list[str]) -> Callable[[str], Any]:
    accepted, name = parameters(node.run), type(node).__name__
    if "query" not in accepted:
        raise SetupError(
            f"{name} takes no text query. Give a function of (query, top_k) that runs your pipeline, embedder included."
        )
    options: dict[str, Any] = {}
    if "top_k" not in accepted:
        notes.append(f"{name} has no parameter top_k")
    elif depth:
        options["top_k"] = depth
    if context:
        if "filters" not in accepted:
            raise refusal(context, f"{name} has no parameter filters")
        options["filters"] = haystack_filter(settings_of(node).get("filters"), context)
    return lambda query: node.run(query=query, **options)
