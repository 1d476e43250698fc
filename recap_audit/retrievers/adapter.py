"""Any retriever behind one interface: a query and a depth in, Passages out."""

import copy
import json
import logging
from collections.abc import Mapping, Sequence
from typing import Any

from langchain_core.runnables import Runnable, RunnableConfig
from langchain_core.runnables.config import ensure_config, get_callback_manager_for_config
from langchain_core.runnables.retry import RunnableRetry

from recap_audit.errors import SetupError, StepFailed
from recap_audit.retrievers import builtin
from recap_audit.retrievers.context import Context, cleaned, conditions, contradicts, fields
from recap_audit.retrievers.declaration import split
from recap_audit.retrievers.depth_limit import DepthLimit
from recap_audit.retrievers.documents import items_of, metadata_of, to_passage, unwrapped_hit
from recap_audit.retrievers.fingerprints import Fingerprinter
from recap_audit.retrievers.functions import Signature
from recap_audit.retrievers.kinds import has_filter, is_free, searchable
from recap_audit.retrievers.langchain.introspection import (
    is_a,
    needs_async,
    walk,
)
from recap_audit.retrievers.langchain.lookup import find_by_id
from recap_audit.retrievers.langchain.overrides import SearchOverrides, with_overrides
from recap_audit.retrievers.own_k import own_k
from recap_audit.retrievers.retries import Caller, is_bad_request
from recap_audit.state.records import Passage
from recap_audit.state.settings import Limits
from recap_audit.text.sameness import with_id
from recap_audit.threads import ThreadPool


class RetrieverAdapter:
    """Searches the user's retriever at any depth and within a context, without changing it.

    Args:
        retriever: A LangChain retriever, vector store or Runnable, a LlamaIndex or Haystack retriever, or a function
            from a query to documents, sync or async. It may be wrapped in `declare`.
        id_key: The metadata key that identifies a document.
        limits: Its `retriever_` fields bound, time out and retry the searches.

    Attributes:
        own_k: How many documents the application asks for, or None if that can't be seen.
        may_spend: Whether a search may make paid calls.
        reranks: Whether a reranker or compressor sees every result.
    """

    def __init__(self, retriever: Any, *, id_key: str | None = None, limits: Limits = Limits()) -> None:  # noqa: B008
        retriever, self._declared = split(retriever)
        self._retriever = searchable(retriever)
        self._id_key = id_key
        self._fingerprinter = Fingerprinter(version=self._declared.version)
        self._depth_limit = DepthLimit(self._declared.max_depth)
        self._checked_fields: set[frozenset[str]] = set()
        self._accepted_contexts: set[str] = set()
        self._has_warned_of_leak = False
        parts = list(walk(self._retriever, through_code=False))
        self._has_own_filter = any(map(has_filter, parts))
        for part in list(walk(self._retriever))[1:]:
            builtin.ensure_ready(part)
        self.own_k: int | None = own_k(self._retriever, self._declared)
        self.may_spend: bool = not all(map(is_free, parts))
        self.reranks: bool = any(is_a(part, "ContextualCompressionRetriever") for part in parts)
        self._caller = Caller(
            "retriever",
            limits.retriever_concurrency,
            limits.retriever_timeout,
            retries=0 if any(isinstance(part, RunnableRetry) for part in parts) else limits.retriever_retries,
            backoff=limits.backoff,
            asynchronous=needs_async(self._retriever),
            inline=is_a(retriever, "IndexRetriever") and not self.may_spend,
            same_thread=self._declared.same_thread,
        )
        overrides = SearchOverrides(depth=1, context={}, declared=self._declared)
        with_overrides(self._retriever, overrides)
        self._depth_notes = list(dict.fromkeys(overrides.notes))
        if self._declared.depth and not overrides.depth_names & {self._declared.depth}:
            raise SetupError(
                f"The retriever has no keyword or field {self._declared.depth!r}. Correct declare(depth=)."
            )

    @property
    def depth_note(self) -> str | None:
        """Why a search may return fewer documents than we ask for, or None."""
        limit = self._depth_limit.limit
        notes = [*self._depth_notes, *([f"the retriever allows a depth of {limit} at most"] if limit else [])]
        return f"Probes may not reach the depth asked for: {'; '.join(notes)}." if notes else None

    @property
    def index_settings(self) -> dict[str, Any] | None:
        """For the built-in index, the fields of a RetrieverSource that open it again. None for any other retriever."""
        return builtin.index_settings(self._retriever)

    def served(
        self, query: str, k: int | None = None, *, context: Context | None = None, config: RunnableConfig | None = None
    ) -> list[Passage]:
        """Exactly what the application would get, with its filter's faults. Raises StepFailed.

        Args:
            query: The text to search for.
            k: How many documents the application asks for. None leaves the retriever's own setting.
            context: The query's filter, tenant or user.
            config: Callbacks and tags for the search.
        """
        return self._search(query, k, self._cleaned(context), config, served=True)

    def search(
        self, query: str, k: int | None, *, context: Context | None = None, config: RunnableConfig | None = None
    ) -> list[Passage]:
        """The best `k` documents within the context, or as many as the service allows. Raises StepFailed.

        The arguments are those of `served`, and without a `k` so is the result.
        """
        scope = self._cleaned(context)
        if k is None:
            return self._search(query, None, scope, config, served=True)
        return self._depth_limit.search(lambda depth: self._search(query, depth, scope, config, served=False), k)

    def search_many(
        self,
        queries: Sequence[str],
        k: int | None,
        *,
        context: Context | None = None,
        config: RunnableConfig | None = None,
    ) -> list[list[Passage] | StepFailed]:
        """Like `search`, for several `queries` at once: a result or a failure for each, in order."""

        def attempt(query: str) -> list[Passage] | StepFailed:
            try:
                return self.search(query, k, context=context, config=config)
            except StepFailed as failure:
                return failure

        if self._is_direct(context, config) and not self._declared.max_depth:
            return [list(self._retriever.passages(query, k)) for query in queries]
        if self._caller.inline or self._caller.same_thread or len(queries) < 2:
            return [attempt(query) for query in queries]
        return ThreadPool(self._caller.concurrency).map(attempt, queries)

    def check_context(self, context: Context | None) -> None:
        """Raise SetupError if `context` can't be applied. Runs no search."""
        self._prepared(None, self._cleaned(context), None, served=False)

    def lookup(self, ids: Sequence[str], context: Context | None = None) -> list[Passage]:
        """The documents with these `ids` within `context`, in this order, as far as the stores can find them."""
        scope = self._cleaned(context)
        try:
            found = self._caller.call(lambda: find_by_id(self._retriever, ids, self._id_key, scope))
        except StepFailed:
            return []
        return [found[doc_id] for doc_id in ids if doc_id in found]

    def fingerprint(self) -> dict[str, Any]:
        """What identifies the retriever across processes, as JSON without secrets."""
        try:
            return self._caller.call(lambda: self._fingerprinter.of(self._retriever))
        except StepFailed as failure:
            raise SetupError(f"Can't read the retriever's store ({failure.reason}). Check that it is up.") from failure

    def as_stored(self, fingerprint: Mapping[str, Any] | None) -> "RetrieverAdapter":
        """This retriever as an earlier release saw it, if that gives a stored run's `fingerprint`. Else this adapter.

        The built-in index then has the chunks that the run began with, and a function has its old fingerprint.
        """
        stored = copy.copy(self)
        if builtin.index_settings(self._retriever) is not None:
            stored._retriever = builtin.as_stored(self._retriever, fingerprint)
            return self if stored._retriever is self._retriever else stored
        if not fingerprint or self.fingerprint() == fingerprint:
            return self
        stored._fingerprinter = Fingerprinter(released=True)
        return stored if stored.fingerprint() == fingerprint else self

    def _cleaned(self, context: Context | None) -> Context:
        return self._declared.renamed(cleaned(context))

    def _search(
        self, query: str, k: int | None, context: Context, config: RunnableConfig | None, served: bool
    ) -> list[Passage]:
        if self._is_direct(context, config):
            return list(self._retriever.passages(query, k))
        builtin.ensure_ready(self._retriever)  # building an index may take longer than a search is allowed
        context_key = json.dumps(context, sort_keys=True, default=str)
        try:
            result = self._caller.invoke(self._prepared(k, context, config, served), query, config)
        except StepFailed as failure:
            cause = failure.__cause__
            is_new_filter = (context or self._has_own_filter) and context_key not in self._accepted_contexts
            if is_new_filter and cause and is_bad_request(cause):
                raise _rejected_filter(failure, context) from cause
            raise
        self._accepted_contexts.add(context_key)
        items = [unwrapped_hit(item, self._declared.text_key) for item in items_of(result)]
        return self._passages(self._within(context, items, served))[:k]

    def _is_direct(self, context: Context | None, config: RunnableConfig | None) -> bool:
        """The built-in index needs no round trip through Documents, unless a callback or tracer would hear of it."""
        if not self._caller.inline or context or self._id_key:
            return False
        return not get_callback_manager_for_config(ensure_config(config)).handlers

    def _prepared(self, k: int | None, context: Context, config: RunnableConfig | None, served: bool) -> Runnable:
        if isinstance(self._retriever, Runnable) and k is None and not context:
            return self._retriever
        if (signature := self._signature()) and (
            missing := [one for one in signature.required() if one not in context]
        ):
            raise SetupError(
                f"The retriever function needs {', '.join(missing)}. "
                "Give it in each query's context, or give the parameter a default."
            )
        named = frozenset(fields(conditions(context)))
        check_fields = named not in self._checked_fields
        overrides = SearchOverrides(k, context, config, self._declared, served=served, check_fields=check_fields)
        prepared = with_overrides(self._retriever, overrides)
        self._checked_fields.add(named)
        return prepared

    def _signature(self) -> Signature | None:
        is_function = callable(self._retriever) and not isinstance(self._retriever, Runnable)
        return Signature(self._retriever, self._declared) if is_function else None

    def _within(self, context: Context, items: list[Any], served: bool) -> list[Any]:
        """Drops what contradicts the context, unless the application's own function chose to serve it."""
        kept = [item for item in items if not contradicts(metadata_of(item), context)] if context else items
        signature = self._signature() if served and len(kept) < len(items) else None
        if signature is None or not context.keys() <= signature.named.keys() | self._declared.keywords:
            return kept
        if not self._has_warned_of_leak:
            self._has_warned_of_leak = True
            logging.getLogger(__name__).warning(
                "The retriever served documents whose metadata contradicts the query's %s. They are audited as "
                "served, since the application would get them. Check its filter.",
                ", ".join(context),
            )
        return items

    def _passages(self, items: list[Any]) -> list[Passage]:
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


def _rejected_filter(failure: StepFailed, context: Context) -> StepFailed:
    named = ", ".join(sorted(set(map(str, fields(conditions(context)))))) or "the retriever's own"
    return StepFailed(
        f"{failure.reason.rstrip('.')}. No search with this filter ({named}) has succeeded, so the store most likely "
        "rejects it: check that its schema has those fields, with the same types, and can filter on them",
        retryable=False,
    )
