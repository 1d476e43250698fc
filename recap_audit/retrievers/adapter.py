"""Any retriever behind one interface: a query and a depth in, Passages out."""

import inspect
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from langchain_core.language_models import BaseLanguageModel
from langchain_core.runnables import Runnable, RunnableConfig
from langchain_core.runnables.config import ensure_config, get_callback_manager_for_config
from langchain_core.runnables.retry import RunnableRetry
from langchain_core.vectorstores import VectorStore

from recap_audit.errors import SetupError, StepFailed
from recap_audit.retrievers.context import Context, cleaned, conditions, contradicts, fields
from recap_audit.retrievers.documents import items_of, metadata_of, to_passage
from recap_audit.retrievers.fingerprints import fingerprint_of
from recap_audit.retrievers.functions import Signature
from recap_audit.retrievers.langchain.introspection import function_of, is_a, needs_async, takes_nothing, walk
from recap_audit.retrievers.langchain.lookup import find_by_id
from recap_audit.retrievers.langchain.overrides import SearchOverrides, with_overrides
from recap_audit.retrievers.retries import Caller
from recap_audit.state.records import Passage
from recap_audit.state.settings import Limits
from recap_audit.text.sameness import with_id
from recap_audit.threads import map_in_pool

_USUAL_METHODS = ("invoke", "ainvoke", "similarity_search", "asimilarity_search")
_FREE_CLASSES = ("BM25Retriever", "TFIDFRetriever", "EnsembleRetriever", "RunnableBinding", "RunnableRetry")


class RetrieverAdapter:
    """Wraps a BaseRetriever, a VectorStore, a Runnable from text to documents, or a function, sync or async."""

    def __init__(self, retriever: Any, *, id_key: str | None = None, limits: Limits = Limits()) -> None:  # noqa: B008
        self._retriever = _checked(retriever)
        self._id_key = id_key
        self._checked_fields: set[frozenset[str]] = set()
        parts = list(walk(self._retriever, through_code=False))
        self.may_spend: bool = not all(map(_is_free, parts))
        self.reranks: bool = any(is_a(part, "ContextualCompressionRetriever") for part in parts)
        self._caller = Caller(
            "retriever",
            limits.retriever_concurrency,
            limits.retriever_timeout,
            retries=0 if any(isinstance(part, RunnableRetry) for part in parts) else limits.retriever_retries,
            backoff=limits.backoff,
            asynchronous=needs_async(self._retriever),
            inline=is_a(retriever, "IndexRetriever") and not self.may_spend,
        )
        overrides = SearchOverrides(depth=1, context={})
        with_overrides(self._retriever, overrides)
        self.depth_note: str | None = (
            f"Probes may not reach the depth asked for: {'; '.join(dict.fromkeys(overrides.notes))}."
            if overrides.notes
            else None
        )

    def search(
        self, query: str, k: int | None, *, context: Context | None = None, config: RunnableConfig | None = None
    ) -> list[Passage]:
        """At most `k` documents; with None, exactly what the application retrieves. Raises StepFailed."""
        context = cleaned(context)
        if self._is_direct(context, config):
            return list(self._retriever.passages(query, k))
        result = self._caller.invoke(self._prepared(k, context, config), query, config)
        return self._passages(items_of(result), context)[:k]

    def search_many(
        self,
        queries: Sequence[str],
        k: int | None,
        *,
        context: Context | None = None,
        config: RunnableConfig | None = None,
    ) -> list[list[Passage] | StepFailed]:
        """A result or a failure for each query, in order."""

        def attempt(query: str) -> list[Passage] | StepFailed:
            try:
                return self.search(query, k, context=context, config=config)
            except StepFailed as failure:
                return failure

        if self._is_direct(context, config):
            return [list(self._retriever.passages(query, k)) for query in queries]
        if self._caller.inline or len(queries) < 2:
            return [attempt(query) for query in queries]
        pool = ThreadPoolExecutor(min(len(queries), self._caller.concurrency), "recap-search")
        try:
            return map_in_pool(pool, attempt, queries)
        finally:
            pool.shutdown(wait=False)

    def check_context(self, context: Context | None) -> None:
        """Raise SetupError if the context can't be applied. Runs no search."""
        context = cleaned(context)
        self._prepared(None, context, None)

    def lookup(self, ids: Sequence[str], context: Context | None = None) -> list[Passage]:
        """The documents with these ids, in this order, as far as the retriever's stores can find them."""
        context = cleaned(context)
        try:
            found = self._caller.call(lambda: find_by_id(self._retriever, ids, self._id_key, context))
        except StepFailed:
            return []
        return [found[doc_id] for doc_id in ids if doc_id in found]

    def fingerprint(self) -> dict[str, Any]:
        try:
            return self._caller.call(lambda: fingerprint_of(self._retriever))
        except StepFailed as failure:
            raise SetupError(f"Can't read the retriever's store ({failure.reason}). Check that it is up.") from failure

    def _is_direct(self, context: Context | None, config: RunnableConfig | None) -> bool:
        """The built-in index needs no round trip through Documents, unless a callback or tracer would hear of it."""
        if not self._caller.inline or context or self._id_key:
            return False
        return not get_callback_manager_for_config(ensure_config(config)).handlers

    def _prepared(self, k: int | None, context: Context, config: RunnableConfig | None) -> Runnable:
        if function := None if isinstance(self._retriever, Runnable) else self._retriever:
            if missing := [name for name in Signature(function).required() if name not in context]:
                raise SetupError(
                    f"The retriever function needs {', '.join(missing)}. "
                    "Give it in each query's context, or give the parameter a default."
                )
        elif k is None and not context:
            return self._retriever
        named = frozenset(fields(conditions(context)))
        prepared = with_overrides(
            self._retriever, SearchOverrides(k, context, config, check_fields=named not in self._checked_fields)
        )
        self._checked_fields.add(named)
        return prepared

    def _passages(self, items: list[Any], context: Context) -> list[Passage]:
        if context:
            items = [item for item in items if not contradicts(metadata_of(item), context)]
        passages = [with_id(to_passage(item, self._id_key)) for item in items]
        if self._id_key is not None:
            for item in items:
                if (metadata := metadata_of(item)).get(self._id_key) is None and not self._is_own_id(item):
                    raise SetupError(
                        f"A retrieved document has no metadata key {self._id_key!r}; its keys are: "
                        f"{', '.join(map(str, metadata)) or 'none'}. Name one of those as id_key, or leave id_key out."
                    )
        return passages

    def _is_own_id(self, item: Any) -> bool:
        return self._id_key == "id" and bool(getattr(item, "id", None))


def _checked(retriever: Any) -> Any:
    owner = getattr(retriever, "__self__", None) if inspect.ismethod(retriever) else None
    if isinstance(owner, Runnable | VectorStore) and retriever.__name__ in _USUAL_METHODS:
        retriever = owner  # the object itself lets us set more than its method does
    if isinstance(retriever, VectorStore):
        return retriever.as_retriever()
    if isinstance(retriever, Runnable) and not isinstance(retriever, BaseLanguageModel):
        return retriever
    if not isinstance(retriever, Runnable) and (function := function_of(retriever)):
        if takes_nothing(function):
            raise SetupError("The retriever function takes no query. If it builds the retriever, pass what it returns.")
        return function
    given = f"the class {retriever.__name__}" if isinstance(retriever, type) else type(retriever).__name__
    raise SetupError(
        f"Can't search with {given}. Give a LangChain retriever or vector store, "
        "a Runnable from text to documents, or a function that takes a query and returns documents."
    )


def _is_free(part: Any) -> bool:
    if is_a(part, "IndexRetriever"):
        return bool(part.index.is_free)
    if isinstance(part, VectorStore):
        return type(part).__name__ == "InMemoryVectorStore" and is_a(part.embeddings, "WordLlamaEmbeddings")
    return type(part).__name__ in (*_FREE_CLASSES, "VectorStoreRetriever")
