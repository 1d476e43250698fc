"""The built-in index as a LangChain retriever."""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any

from langchain_core.callbacks import CallbackManagerForRetrieverRun
from langchain_core.documents import Document
from langchain_core.retrievers import BaseRetriever
from langchain_core.runnables.config import run_in_executor
from pydantic import InstanceOf

from recap_audit.retrievers.context import predicate
from recap_audit.retrievers.documents import to_document, to_passage
from recap_audit.retrievers.index.passages import PassageFile
from recap_audit.retrievers.index.ranking import Ranker, Rows
from recap_audit.state.records import Passage


@dataclass(eq=False, repr=False)
class Index:
    """A corpus with its ranking function.

    Attributes:
        passages: The corpus, in its own order.
        build: Builds or loads the ranking function. It is called once.
        fingerprint: What identifies the corpus, the search and the embedder.
        is_free: Whether searching costs no money.
        options: What it was opened with.
    """

    passages: PassageFile
    build: Callable[[], Ranker]
    fingerprint: dict[str, Any]
    is_free: bool
    options: Any
    _ranker: Ranker | None = field(init=False, default=None)
    _lock: Any = field(init=False, default_factory=threading.Lock)

    def ensure_built(self) -> Ranker:
        """The ranking function."""
        if self._ranker is None:
            with self._lock:
                self._ranker = self._ranker or self.build()
        return self._ranker

    def rank(self, query: str, k: int) -> Rows:
        """The rows of the best `k` passages for `query`."""
        return self.ensure_built()(query, k)

    @cached_property
    def rows_by_id(self) -> dict[str, int]:
        """Each passage's row."""
        return {passage.id: row for row, passage in enumerate(self.passages)}


class IndexRetriever(BaseRetriever):
    """Returns the best `k` passages of `index`. `invoke` also takes the keywords `k` and `filter`."""

    index: InstanceOf[Index]
    k: int = 10

    def _get_relevant_documents(
        self,
        query: str,
        *,
        run_manager: CallbackManagerForRetrieverRun,
        k: int | None = None,
        filter: dict[str, Any] | None = None,
    ) -> list[Document]:
        k = self.k if k is None else k
        documents: Iterator[Document] = map(
            to_document, self.passages(query, len(self.index.passages) if filter else k)
        )
        if filter:
            allowed = predicate({"filter": filter})
            documents = (document for document in documents if allowed(document.metadata))
        return list(islice(documents, k))

    def passages(self, query: str, k: int | None = None) -> Iterator[Passage]:
        """The best `k` passages for `query`, without the round trip through Documents."""
        rows = self.index.rank(to_passage(query).text, self.k if k is None else k)
        return (self.index.passages[row] for row in rows.tolist())

    async def _aget_relevant_documents(self, query: str, *, run_manager: Any, **options: Any) -> list[Document]:
        search = self._get_relevant_documents
        return await run_in_executor(None, search, query, run_manager=run_manager.get_sync(), **options)

    def get_by_ids(self, ids: Sequence[str]) -> list[Document]:
        """The documents with these `ids`. Unknown ones are left out."""
        rows = self.index.rows_by_id
        return [to_document(self.index.passages[rows[doc_id]]) for doc_id in ids if doc_id in rows]
