"""The indexes over a dataset's corpus, and their flat rankings."""

from collections.abc import Collection, Sequence
from functools import cache, cached_property
from typing import Any

from recap_audit.bench.experiments.rm3 import Rm3
from recap_audit.errors import SetupError
from recap_audit.retrievers.builtin import SEARCHES, open_corpus
from recap_audit.retrievers.documents import to_passage
from recap_audit.retrievers.index.passages import PassageFile
from recap_audit.retrievers.source import RetrieverSource, load_embeddings
from recap_audit.state.records import Passage

BASELINES = ("bm25", "dense", "hybrid", "rm3")


class Searches:
    def __init__(self, source: RetrieverSource, baselines: Sequence[str] = BASELINES, progress: bool = False) -> None:
        if unknown := set(baselines) - {*SEARCHES, "rm3"}:
            raise SetupError(f"There is no baseline {min(unknown)!r}. Choose from {', '.join(SEARCHES)} and rm3.")
        self.own = source.search
        self.baselines = list(dict.fromkeys([*baselines, self.own]))
        self.skipped: set[str] = set()  # why parts of the corpus were not indexed
        self._source, self._progress = source, progress
        self.retriever = cache(self._open)
        self.ranking = cache(self._ranking)

    @cached_property
    def passages(self) -> PassageFile:
        passages: PassageFile = self.retriever("bm25").index.passages
        return passages

    def by_id(self, ids: Collection[str]) -> dict[str, Passage]:
        """Those that the corpus has."""
        rows = self.retriever("bm25").index.rows_by_id
        return {doc_id: self.passages[rows[doc_id]] for doc_id in sorted(ids) if doc_id in rows}

    def top(self, search: str, query: str, k: int) -> list[Passage]:
        if search == "rm3":
            return [self.passages[row] for row in self._rm3.rank(query, k).tolist()]
        return [to_passage(document) for document in self.retriever(search).model_copy(update={"k": k}).invoke(query)]

    def _open(self, search: str) -> Any:
        return open_corpus(
            self._source.corpus or "",
            search=search,
            embeddings=self._embeddings if search in ("dense", "hybrid") else None,
            index_dir=self._source.index_dir,
            progress=self._progress,
            on_skip=lambda path, reason: self.skipped.add(f"Skipped in {path.name}: {reason.rstrip('.')}."),
        )

    @cached_property
    def _embeddings(self) -> Any:
        return load_embeddings(self._source.embedder)

    def _ranking(self, search: str, query: str, depth: int) -> list[str]:
        return [passage.id for passage in self.top(search, query, depth)]

    @cached_property
    def _rm3(self) -> Rm3:
        return Rm3(self.passages)


def recall(ranking: Sequence[str], gold: Collection[str]) -> float:
    return len(set(ranking).intersection(gold)) / len(gold)
