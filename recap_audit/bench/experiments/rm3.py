"""RM3 on BM25: search, add the best words of the top documents to the query, and search again.

The settings are the paper's. A new term is never a number.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from recap_audit.retrievers.index.keywords import bm25_class, search_terms
from recap_audit.retrievers.index.passages import PassageFile, searched_text
from recap_audit.retrievers.index.ranking import Rows, best

FEEDBACK_DOCUMENTS = 10
NEW_TERMS = 20
QUERY_WEIGHT = 0.5
MIN_DOCUMENTS = 5  # a new term must stand in this many documents,
MAX_SHARE = 0.5  # and in no more than this share of them


class Rm3:
    def __init__(self, passages: PassageFile) -> None:
        self._passages = passages
        documents = [self._terms(row) or [""] for row in range(len(passages))]
        self._spread = Counter(term for terms in documents for term in set(terms))
        self._bm25 = bm25_class()()
        self._bm25.index(documents, show_progress=False)

    def rank(self, query: str, k: int) -> Rows:
        return best(self._scores(self.expanded(query)), k, above=0)

    def expanded(self, query: str) -> dict[str, float]:
        """The weight of each term."""
        own = _shares(Counter(term for term in search_terms(query) if term in self._spread), QUERY_WEIGHT)
        scores = self._scores(own)
        relevance: dict[str, float] = {}
        for row in best(scores, FEEDBACK_DOCUMENTS, above=0).tolist():
            for term, share in _shares(Counter(self._terms(row)), float(scores[row])).items():
                relevance[term] = relevance.get(term, 0.0) + share
        allowed = [term for term in relevance if term not in own and self._may_expand(term)]
        chosen = sorted(allowed, key=lambda term: (-relevance[term], term))[:NEW_TERMS]
        return own | _shares({term: relevance[term] for term in chosen}, 1 - QUERY_WEIGHT)

    def _may_expand(self, term: str) -> bool:
        return not term.isdigit() and MIN_DOCUMENTS <= self._spread[term] <= MAX_SHARE * len(self._passages)

    def _scores(self, weights: dict[str, float]) -> NDArray[np.float64]:
        scores = np.zeros(len(self._passages))
        for term, weight in weights.items():
            scores += weight * self._bm25.get_scores([term])
        return scores

    def _terms(self, row: int) -> list[str]:
        return search_terms(searched_text(self._passages[row]))


def _shares(amounts: Mapping[str, float], total: float) -> dict[str, float]:
    whole = sum(amounts.values())
    return {term: total * amount / whole for term, amount in amounts.items()}
