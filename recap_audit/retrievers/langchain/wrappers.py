"""Parts that go into the copy of a retriever where it has no setting for what we need."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from langchain_core.documents import Document
from langchain_core.runnables import Runnable, RunnableConfig, RunnableLambda
from langchain_core.runnables.config import merge_configs

from recap_audit.private_apis import inherits_async_search
from recap_audit.retrievers.context import Context


def interleaved(multi_query: Any) -> Runnable:
    """MultiQueryRetriever lists one rewrite's results after another's, so a cut would keep only the first's."""
    best: dict[str, int] = {}

    def note_ranks(documents: list[Document]) -> list[Document]:
        for rank, document in enumerate(documents):
            best[document.page_content] = min(rank, best.get(document.page_content, rank))
        return documents

    def by_best_rank(documents: list[Document], **_: Any) -> list[Document]:
        return sorted(documents, key=lambda document: best.get(document.page_content, 0))

    noting = multi_query.model_copy(update={"retriever": multi_query.retriever | RunnableLambda(note_ranks)})
    return noting | RunnableLambda(by_best_rank)


@dataclass
class RestrictedScorer:
    """Stands in for BM25Retriever's scorer, which has no filter of its own."""

    scorer: Any
    allowed: Callable[[Mapping[str, Any]], bool]

    def get_top_n(self, query: list[str], documents: list[Document], n: int) -> list[Document]:
        """The best `n` of the allowed `documents` for the terms in `query`."""
        ranked = self.scorer.get_top_n(query, documents, n=len(documents))
        return [document for document in ranked if self.allowed(document.metadata)][:n]


class WithKeywords(Runnable):
    """Like `bind`, but it amends the keywords that an outer `bind` passes, where `bind` would lose to them."""

    def __init__(self, node: Runnable, amend: Callable[[dict[str, Any]], dict[str, Any]], context: Context) -> None:
        self._node, self._amend = node, amend
        self._config: RunnableConfig = {"configurable": dict(context)}

    def invoke(self, input: Any, config: RunnableConfig | None = None, **bound: Any) -> Any:
        """The node's result for `input`, with the context in `config` and the `bound` keywords amended."""
        return self._node.invoke(input, merge_configs(config, self._config), **self._amend(bound))

    async def ainvoke(self, input: Any, config: RunnableConfig | None = None, **bound: Any) -> Any:
        """Like `invoke`."""
        if inherits_async_search(self._node):
            return await super().ainvoke(input, config, **bound)  # LangChain's default async search takes no keywords
        return await self._node.ainvoke(input, merge_configs(config, self._config), **self._amend(bound))
