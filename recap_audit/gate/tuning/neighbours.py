"""Serving each hit together with the chunks before and after it."""

from collections.abc import Iterator, Sequence

from recap_audit.analysis.same_page import are_neighbours, share_a_page
from recap_audit.retrievers.context import Context, cleaned, contradicts
from recap_audit.retrievers.documents import to_document
from recap_audit.retrievers.index.retriever import Index
from recap_audit.state.records import Passage

_SAMPLED = 200  # rows that show what all documents share, and whether any has a neighbour


class Neighbours:
    """Neighbours are adjacent rows of `index` whose ids or metadata say that they come from one page."""

    def __init__(self, index: Index) -> None:
        self._index = index
        self._rows = range(0, len(index.passages), max(1, len(index.passages) // _SAMPLED))
        self._sample = [index.passages[row] for row in self._rows]
        self._sample_ids = [passage.id for passage in self._sample]

    @property
    def exist(self) -> bool:
        """Whether the corpus seems to hold any."""
        return any(next(self._beside(row, 1, 1), None) for row in self._rows)

    def around(self, hits: Sequence[Passage], count: int, context: Context | None) -> list[Passage]:
        """Each of `hits` amid up to `count` chunks on either side, without repeats, and only within `context`."""
        found, context = {}, cleaned(context)
        for hit in hits:
            row = self._index.rows_by_id[hit.id]
            for passage in (*reversed(list(self._beside(row, -1, count))), hit, *self._beside(row, 1, count)):
                if passage is hit or not (context and contradicts(to_document(passage).metadata, context)):
                    found[passage.id] = passage
        return list(found.values())

    def _beside(self, row: int, step: int, count: int) -> Iterator[Passage]:
        passages = self._index.passages
        for at in range(row + step, row + step * (count + 1), step):
            if not 0 <= at < len(passages):
                return
            pair = passages[at - step], passages[at]
            if not (are_neighbours(*pair, self._sample_ids) or share_a_page(*pair, self._sample)):
                return
            yield pair[1]
