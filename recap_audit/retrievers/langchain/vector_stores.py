"""A view of the user's vector store that searches at our depth and within the context."""

import inspect
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from langchain_core.vectorstores import InMemoryVectorStore, VectorStore

from recap_audit.private_apis import faiss_filter
from recap_audit.retrievers.context import Context, all_of, clauses, conditions, merged, predicate, refusal
from recap_audit.retrievers.documents import metadata_of
from recap_audit.retrievers.filter_dialects import is_qdrant_filter, odata_filter, qdrant_filter
from recap_audit.retrievers.langchain.introspection import is_a, parameters

_AND_DIALECT = ("Chroma", "PineconeVectorStore", "Pinecone", "PGVector", "PGVectorStore", "AstraDBVectorStore")
_SEARCH = re.compile(r"a?(search|(similarity|max_marginal_relevance|hybrid|vector|semantic_hybrid)_search\w*)")
DEFAULT_K, _DEFAULT_FETCH_K = 4, 20
_MAX_FETCHED = 10_000


class StoreView:
    """Stands in for a store in a copy of its retriever.

    It amends each search as it is made, so it also sees a filter that was bound, configured or written by a model.

    Args:
        store: The user's store.
        depth: How many documents to ask for. None leaves each search's own k.
        context: The query's filter, tenant or user.
        parent_key: The metadata key of a chunk's parent, if the depth counts parents.
        served: Leave `fetch_k` as the application has it, even where that starves a filter.
    """

    def __init__(
        self, store: VectorStore, depth: int | None, context: Context, parent_key: str | None, served: bool
    ) -> None:
        self._store, self._depth, self._context = store, depth, context
        self._parent_key, self._served = parent_key, served

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._store)  # for isinstance, and the store's name in traces

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._store, name)
        if name == "as_retriever":
            return lambda **options: found(**options).model_copy(update={"vectorstore": self})
        if not _SEARCH.fullmatch(name):
            return found

        def search(*args: Any, **options: Any) -> Any:
            options.update(zip(list(parameters(found))[1:], args[1:], strict=False))
            diverse = "marginal" in name or options.get("search_type") == "mmr"
            options = scoped(self._store, options, self._context)
            run = self._fill_async if inspect.iscoroutinefunction(found) else self._fill
            return run(lambda k: found(*args[:1], **self._at_depth(options, k, diverse)))

        return search

    def _at_depth(self, options: dict[str, Any], k: int | None, diverse: bool) -> dict[str, Any]:
        own = options.get("k", DEFAULT_K)
        if k is not None and k > own:  # never lower: a reranker further out needs its usual candidates
            options = {**options, "k": k}
            if (diverse or "fetch_k" in options) and not self._served:
                options["fetch_k"] = k + max(0, options.get("fetch_k", _DEFAULT_FETCH_K) - own)
        if self._served or not (options.get("filter") and is_a(self._store, "FAISS")):
            return options
        # FAISS filters only the `fetch_k` nearest, so a filtered probe would come back short.
        wanted = 10 * options.get("k", DEFAULT_K) if diverse else _MAX_FETCHED
        return {**options, "fetch_k": max(options.get("fetch_k", _DEFAULT_FETCH_K), wanted)}

    def _fill(self, search: Callable[[int | None], Any]) -> Any:
        k = self._first_depth()
        while deeper := self._deeper(k, found := search(k)):
            k = deeper
        return found

    async def _fill_async(self, search: Callable[[int | None], Any]) -> Any:
        k = self._first_depth()
        while deeper := self._deeper(k, found := await search(k)):
            k = deeper
        return found

    def _first_depth(self) -> int | None:
        return self._depth * 3 if self._depth and self._parent_key else self._depth

    def _deeper(self, k: int | None, found: list[Any]) -> int | None:
        """Many chunks share a parent, so ask for more until there are enough parents or no more chunks."""
        if not (self._parent_key and self._depth and k) or len(found) < k or k >= _MAX_FETCHED:
            return None
        parents = {metadata_of(item).get(self._parent_key) for item in found}
        return min(k * 4, _MAX_FETCHED) if len(parents) < self._depth else None


def metadata_part(store: VectorStore, context: Context) -> Context:
    """The keys that become a metadata filter. The others are parameters of the store's search, like `namespace`."""
    named = _search_parameters(store).keys() - {"filter", "query", "k"}
    named |= {"tenant"} if is_a(store, "WeaviateVectorStore") else set()
    return {key: value for key, value in context.items() if key not in named}


def scoped(store: VectorStore, options: dict[str, Any], context: Context) -> dict[str, Any]:
    """Search options that keep the store's own restrictions and add the context's."""
    rest = metadata_part(store, context) if context else {}
    options = dict(options)
    for key in context.keys() - rest.keys():
        if (options.get(key) or getattr(store, f"_{key}", None) or context[key]) != context[key]:
            raise refusal([key], f"the retriever is fixed to another {key}")
        options[key] = context[key]
    if rest and is_a(store, "AzureSearch"):
        options["filters"] = odata_filter(options.get("filters"), rest)
    elif rest:
        options["filter"] = _filter(store, options.get("filter"), rest)
    return options


def _filter(store: Any, own: Any, context: Context) -> Any:
    name = type(store).__name__
    if isinstance(store, InMemoryVectorStore):
        given = context.get("filter")
        tests = [test for test in (own, given if callable(given) else None) if test]
        allowed = predicate({key: value for key, value in context.items() if not callable(value)})
        return lambda document: allowed(document.metadata) and all(test(document) for test in tests)
    if is_a(store, "FAISS"):
        return _faiss_test(store, own, context)
    if is_a(store, "QdrantVectorStore"):
        return qdrant_filter(own, context, store.metadata_payload_key)
    if is_a(store, *_AND_DIALECT):
        filters = [one for one in (own, *conditions(context)) if one]
        if not all(isinstance(one, dict) for one in filters):
            raise refusal(context, f"{name} needs the filter as a dict")
        return all_of(clauses(filters))
    parameter = _search_parameters(store).get("filter")
    if parameter is None:
        raise refusal(context, f"the search of {name} has no `filter` parameter")
    joined = merged(own, context, name)
    if isinstance(joined, dict) and not _takes_dict(parameter):
        raise refusal(context, f"{name} has a filter type of its own")
    return joined


def _faiss_test(store: Any, own: Any, context: Context) -> Callable[[dict[str, Any]], bool]:
    """A filter that FAISS can read means what it would mean in the application. We read the rest."""
    tests = [faiss_filter(store, own)] if own else []
    with suppress(ValueError):  # an operator that only we know
        if "filter" in context and (given := faiss_filter(store, context["filter"])):
            tests.append(given)
            context = {key: value for key, value in context.items() if key != "filter"}
    if None in tests:
        raise refusal(context, "we can't join it with the filter of this version of FAISS")
    tests.append(predicate(context))
    return lambda metadata: all(test(metadata) for test in tests if test)


def absent_in_qdrant(store: Any, names: Iterable[str], context: Context) -> str | None:
    """One of these metadata field `names` that no point of a Qdrant `store` has, if it can tell."""
    from qdrant_client import models

    def has_points(where: Any) -> bool:
        return bool(store.client.scroll(store.collection_name, where, limit=1, with_payload=False)[0])

    if "filter" in context and is_qdrant_filter(context["filter"]):
        names = set(names) & context.keys()
    with suppress(Exception):  # if the store is down, or won't filter on that field, the search will say so
        for name in sorted(names):
            empty = models.IsEmptyCondition(is_empty=models.PayloadField(key=f"{store.metadata_payload_key}.{name}"))
            if not has_points(models.Filter(must_not=[empty])) and has_points(None):
                return name
    return None


def _search_parameters(store: VectorStore) -> dict[str, inspect.Parameter]:
    return {**parameters(store.similarity_search_with_score), **parameters(store.similarity_search)}


def _takes_dict(parameter: inspect.Parameter) -> bool:
    if parameter.annotation is parameter.empty:
        return True
    outer = re.sub(r"(?i)(list|sequence|callable)\[.*\]", "", str(parameter.annotation))
    return bool(re.search(r"(?i)dict|mapping|\bany\b", outer))
