"""A copy of the user's retriever that searches at a given depth and within a context. The original never changes."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from langchain_core.retrievers import BaseRetriever
from langchain_core.runnables import Runnable, RunnableConfig, RunnableSequence
from langchain_core.runnables.base import RunnableBindingBase
from langchain_core.runnables.config import merge_configs
from langchain_core.runnables.configurable import DynamicRunnable
from langchain_core.vectorstores import VectorStore
from pydantic import BaseModel

from recap_audit.errors import SetupError
from recap_audit.private_apis import search_method
from recap_audit.retrievers.context import Context, conditions, fields, merged, predicate, refusal
from recap_audit.retrievers.declaration import Declaration
from recap_audit.retrievers.frameworks import framework_runnable, is_haystack, is_llamaindex
from recap_audit.retrievers.functions import Signature, as_runnable
from recap_audit.retrievers.langchain.chain_inputs import keys_read
from recap_audit.retrievers.langchain.introspection import (
    depth_fields,
    fields_of,
    function_of,
    is_a,
    is_data,
    retrieves,
    stored_documents,
)
from recap_audit.retrievers.langchain.vector_stores import StoreView, absent_in_qdrant, metadata_part, scoped
from recap_audit.retrievers.langchain.wrappers import RestrictedScorer, WithKeywords, interleaved

_INNER_RETRIEVERS = ("retriever", "retrievers", "base_retriever", "runnable", "fallbacks")


@dataclass(frozen=True)
class SearchOverrides:
    """How one search differs from the application's own.

    Attributes:
        depth: How many documents to ask for. None leaves the retriever's own setting.
        context: The query's filter, tenant or user.
        config: The config of the call, which may choose a configurable alternative.
        declared: What the user said about the retriever.
        served: Search as the application would, without making up for a filter that starves it.
        check_fields: Also check that some document has the fields that the context names.
        in_input: Keys of the context that a reader also gets in its input.
        notes: Filled with the places where the depth could not be set.
        depth_names: Filled with the keywords and fields through which it could.
    """

    depth: int | None
    context: Context
    config: RunnableConfig | None = None
    declared: Declaration = field(default_factory=Declaration)
    served: bool = False
    check_fields: bool = False
    in_input: frozenset[str] = frozenset()
    notes: list[str] = field(default_factory=list)
    depth_names: set[str | None] = field(default_factory=set)

    def without(self, keys: Iterable[str]) -> "SearchOverrides":
        """The same overrides without these `keys` in the context."""
        taken = set(keys)
        return replace(self, context={key: value for key, value in self.context.items() if key not in taken})


def with_overrides(node: Any, overrides: SearchOverrides) -> Runnable:
    """A copy of `node` with the `overrides`. Raises SetupError if a part that retrieves can't take the context."""
    if is_llamaindex(node) or is_haystack(node):
        return framework_runnable(node, overrides.depth, overrides.context, overrides.notes)
    if isinstance(node, DynamicRunnable):
        return _configurable(node, overrides)
    if isinstance(node, RunnableBindingBase):
        return _binding(node, overrides)
    if isinstance(node, RunnableSequence):
        return _sequence(node, overrides)
    if isinstance(node, BaseModel) and isinstance(node, Runnable):
        return _model(node, overrides)
    if function := function_of(node):
        signature = Signature(function, overrides.declared)
        overrides.depth_names.add(signature.depth_name)
        overrides = (
            overrides.without(overrides.in_input.intersection(keys_read(function))) if overrides.in_input else overrides
        )
        if not signature.depth_name:
            overrides.notes.append(f"{signature.name} has no parameter k")
        if isinstance(node, Runnable) and not (overrides.context or signature.depth_name):
            return node
        return as_runnable(
            function, overrides.depth, overrides.context, getattr(node, "name", None), overrides.declared
        )
    return _by_keywords(node, overrides, sized=False)


def _configurable(node: DynamicRunnable, overrides: SearchOverrides) -> Runnable:
    taken = {spec.id for spec in node.config_specs} & overrides.context.keys() - {"filter"}
    config = merge_configs(overrides.config, {"configurable": {key: overrides.context[key] for key in taken}})
    try:
        chosen, config = node.prepare(config)
    except (ValueError, KeyError) as error:
        raise SetupError(f"The retriever can't be configured with {sorted(config['configurable'])}.") from error
    inner = with_overrides(chosen, replace(overrides.without(taken), config=config))
    return inner.with_config(node.config) if node.config else inner


def _binding(node: RunnableBindingBase, overrides: SearchOverrides) -> Runnable:
    inner = with_overrides(node.bound, replace(overrides, config=merge_configs(node.config, overrides.config)))
    return node.model_copy(update={"bound": inner})


def _sequence(node: RunnableSequence, overrides: SearchOverrides) -> Runnable:
    steps = list(node.steps)
    searching = [index for index, step in enumerate(steps) if retrieves(step)]
    if not searching:  # it searches in code that we can't see into, most likely the function that takes a k
        functions = ((index, function_of(step)) for index, step in enumerate(steps))
        sized = (index for index, one in functions if one and Signature(one, overrides.declared).depth_name)
        searching = [next(sized, 0)]
    for index in searching:
        steps[index] = with_overrides(steps[index], overrides)
    if searching[-1] < len(steps) - 1:
        overrides.notes.append("a step after the retriever may cut its results")
    return node.model_copy(update={"first": steps[0], "middle": steps[1:-1], "last": steps[-1]})


def _model(node: Any, overrides: SearchOverrides) -> Runnable:
    """A container: tune the parts that it searches with."""
    if isinstance(node, BaseRetriever):
        return _retriever(node, overrides)
    inner = _parts(node, overrides)
    return node.model_copy(update=inner) if inner else _by_keywords(node, overrides, sized=False)


def _retriever(node: Any, overrides: SearchOverrides) -> Runnable:
    """Each key of the context goes to the first that takes it: a field, a named keyword, the parts inside."""
    own, signature = fields_of(node), _signature(node, overrides)
    if is_a(node, "BM25Retriever", "IndexRetriever"):
        _check_fields(node, overrides.context, overrides)
    if is_a(node, "BM25Retriever") and overrides.context:
        update, rest = (
            {"vectorizer": RestrictedScorer(node.vectorizer, predicate(overrides.context))},
            overrides.without(overrides.context),
        )
    else:
        update = _context_fields(node, overrides.context)
        rest = overrides.without(overrides.context if "filter" in update else update)
    inner = _parts(node, rest.without(key for key in rest.context if key != "filter" and key in signature.named))
    if "base_compressor" in own:
        update["base_compressor"] = _compressor(own["base_compressor"], overrides)
    copy = node.model_copy(update=_deepened(node, overrides) | update | inner)
    if is_a(node, "MultiQueryRetriever") and overrides.depth:
        return interleaved(copy)
    if inner:
        rest = rest.without(key for key in rest.context if key == "filter" or key not in signature.named)
    return _by_keywords(copy, rest, sized=bool(inner or depth_fields(node, overrides.declared.depth)))


def _parts(node: Any, overrides: SearchOverrides) -> dict[str, Any]:
    own = fields_of(node)
    return {name: part for name, value in own.items() if (part := _part(node, name, value, overrides)) is not value}


def _part(node: Any, name: str, value: Any, overrides: SearchOverrides) -> Any:
    """The field's value with every searching part tuned; the same object if it has none."""
    if isinstance(value, VectorStore):
        scoped(value, getattr(node, "search_kwargs", {}), overrides.context)  # refuse now, not in mid-call
        _check_fields(value, metadata_part(value, overrides.context) if overrides.context else {}, overrides)
        overrides.depth_names.add("k")
        parent_key = node.id_key if is_a(node, "MultiVectorRetriever") else None
        return StoreView(value, overrides.depth, overrides.context, parent_key, overrides.served)
    if isinstance(value, Runnable):
        return with_overrides(value, overrides) if name in _INNER_RETRIEVERS or retrieves(value) else value
    if isinstance(value, list | tuple | dict) and not is_data(value):
        old = list(value.values() if isinstance(value, dict) else value)
        new = [_part(node, name, item, overrides) for item in old]
        if any(one is not other for one, other in zip(old, new, strict=True)):
            return dict(zip(value, new, strict=True)) if isinstance(value, dict) else type(value)(new)
    return value


def _deepened(node: Any, overrides: SearchOverrides) -> dict[str, Any]:
    """Never lower: a reranker further out needs its usual candidates, and the adapter cuts the result."""
    depth, sizes = overrides.depth, depth_fields(node, overrides.declared.depth)
    overrides.depth_names.update(sizes)
    short = [name for name, size in sizes.items() if depth and size < depth]
    return {name: {**node.search_kwargs, "k": depth} if name == "search_kwargs" else depth for name in short}


def _context_fields(node: BaseRetriever, context: Context) -> dict[str, Any]:
    """The context's keys that the retriever has fields for. With a `filter` field, it takes all the others too."""
    own = {name: value for name, value in fields_of(node).items() if name not in BaseRetriever.model_fields}
    update = {key: value for key, value in context.items() if key in own and key != "filter"}
    for key, value in update.items():
        if key in node.model_fields_set and own[key] not in (None, "", value):
            raise refusal([key], f"the retriever is fixed to another {key}")
    rest = {key: value for key, value in context.items() if key not in update}
    if rest and "filter" in own:
        update["filter"] = merged(own["filter"], rest, type(node).__name__)
    return update


def _compressor(compressor: Any, overrides: SearchOverrides) -> Any:
    own = fields_of(compressor)
    if isinstance(compressor, BaseModel) and "transformers" in own:
        return compressor.model_copy(
            update={"transformers": [_compressor(one, overrides) for one in own["transformers"]]}
        )
    if isinstance(compressor, BaseModel) and depth_fields(compressor):
        return compressor.model_copy(update=_deepened(compressor, overrides))
    overrides.notes.append(f"{type(compressor).__name__} may drop results")
    return compressor


def _signature(node: Any, overrides: SearchOverrides, sized: bool = False) -> Signature:
    """Where a field or an inner part takes the depth, the declared name is not also passed through `**kwargs`."""
    declared = replace(overrides.declared, depth=None) if sized else overrides.declared
    signature = Signature((isinstance(node, BaseRetriever) and search_method(node)) or node.invoke, declared)
    signature.name = type(node).__name__
    return signature


def _by_keywords(node: Runnable, overrides: SearchOverrides, sized: bool) -> Runnable:
    """The last resort: keyword arguments that the node's search method names."""
    signature = _signature(node, overrides, sized)
    overrides.depth_names.add(signature.depth_name)
    if not (sized or signature.depth_name):
        overrides.notes.append(f"{signature.name} has no setting k")
    if not (signature.arguments(overrides.depth, overrides.context, {}) or overrides.context):
        return node
    return WithKeywords(
        node, lambda bound: signature.arguments(overrides.depth, overrides.context, bound), overrides.context
    )


def _check_fields(holder: Any, context: Context, overrides: SearchOverrides) -> None:
    """A filter on a field that no document has finds nothing, which would read as "nothing was missed"."""
    missing = set(fields(conditions(context))) if overrides.check_fields else set()
    missing -= {"$not"}  # FAISS's own operator
    if missing and is_a(holder, "QdrantVectorStore"):
        if absent := absent_in_qdrant(holder, missing, overrides.context):
            raise refusal(context, f"no document in Qdrant has the metadata field {absent!r}")
        return
    documents = stored_documents(holder) if missing else None
    empty = True
    try:
        for document in documents or ():
            empty = False
            missing -= document.metadata.keys()
            if not missing:
                return
    except Exception:  # the store is down; the search will say so, with retries
        return
    if not empty and is_a(holder, "IndexRetriever"):
        why = "it keeps only title, source and page, so give your own retriever in place of a corpus"
        raise refusal(context, f"the built-in index has no metadata field {min(missing)!r}; {why}")
    if not empty:
        raise refusal(context, f"no document in {type(holder).__name__} has the metadata field {min(missing)!r}")
