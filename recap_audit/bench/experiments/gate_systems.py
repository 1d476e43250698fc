"""The retrievers that the gate is tried on: one corpus, damaged, renamed or cut in several ways."""

import random
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from recap_audit.inputs.chunks import chunked
from recap_audit.retrievers.builtin import open_index
from recap_audit.retrievers.documents import to_passage
from recap_audit.state.records import Passage

CHUNK_CHARS = 400
_OVERLAP_CHARS = 80


@dataclass(frozen=True)
class System:
    search: str = "hybrid"
    k: int = 10
    lost: float = 0.0  # the share of documents missing from the index
    copy: int = 0  # seeds the loss, or tells a repeated audit from the first
    form: str = "whole"  # or "renamed", "chunks" (indexed as chunks) or "recut" (ranked whole, then cut)

    @property
    def name(self) -> str:
        return f"{self.search}-k{self.k}-{self.form}-lost{self.lost * 100:g}-{self.copy}"

    def build(self, corpus: list[Passage], progress: bool) -> tuple[Any, Callable[[str], str]]:
        """The retriever, and a function from its ids to the corpus's."""
        draw = random.Random(self.copy)
        passages = [passage for passage in corpus if draw.random() >= self.lost]
        original: dict[str, str] = {}
        if self.form == "renamed":  # each takes its neighbour's id, as positional ids do after an insertion
            moved = list(zip(passages, [*passages[1:], passages[0]], strict=True))
            original = {neighbour.id: passage.id for passage, neighbour in moved}
            passages = [passage.model_copy(update={"id": neighbour.id}) for passage, neighbour in moved]
        elif self.form == "chunks":
            cuts = [(whole, cut) for whole in passages for cut in chunked(whole, [(None, whole.text)], CHUNK_CHARS)]
            original, passages = {cut.id: whole.id for whole, cut in cuts}, [cut for _, cut in cuts]
        index = open_index(passages, search=self.search, k=self.k, progress=progress)
        if self.form != "recut":
            return index, lambda doc_id: original.get(doc_id, doc_id)

        def recut(query: str, k: int | None = None) -> list[Passage]:
            return [window for found in index.invoke(query, k=k) for window in _windows(to_passage(found))]

        return recut, lambda doc_id: doc_id.rpartition("@")[0]


def _windows(whole: Passage) -> Iterable[Passage]:
    """Overlapping, without the title, and cut in mid-word."""
    starts = range(0, max(1, len(whole.text) - _OVERLAP_CHARS), CHUNK_CHARS - _OVERLAP_CHARS)
    return (Passage(id=f"{whole.id}@{start}", text=whole.text[start : start + CHUNK_CHARS]) for start in starts)
