"""How each document of a set matches the question."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from statistics import fmean
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recap_audit.engines.local.documents import ParsedDocument
from recap_audit.engines.local.question import Question
from recap_audit.engines.local.weights import Features, Floats
from recap_audit.text.embeddings import model

RIVALS = 10  # a document is measured against this many of the set's best
_PRIOR_DOCUMENTS = 5  # steadies the statistics of a small set
_REAL_PART = 0.15  # of a question
_MANY_NAMES = 0.2  # of all words


class Matches:
    """Where each term of `question` stands in `documents`. A table has a row for each document, or each sentence."""

    def __init__(self, question: Question, documents: Sequence[ParsedDocument]) -> None:
        self.question, self.documents = question, documents
        sentence_counts = [len(document.sentences) for document in documents]
        self.first_sentence = np.cumsum([0, *sentence_counts])[:-1]
        self.sizes = np.array([len(document.keys) for document in documents])
        self.vectors = np.stack([document.vector for document in documents])

        sentence_sizes = [size for document in documents for size in document.sentence_sizes]
        at, columns = _find_terms(question, np.concatenate([document.keys for document in documents]))
        rows = np.searchsorted(np.cumsum(sentence_sizes), at, side="right")
        owners = np.repeat(np.arange(len(documents)), sentence_counts)
        self.in_sentence = np.zeros((len(sentence_sizes), len(question.words)), dtype=bool)
        self.in_sentence[rows, columns] = True
        self.counts = np.zeros((len(documents), len(question.words)))
        np.add.at(self.counts, (owners[rows], columns), 1)
        self.has = self.counts > 0
        self.coverage = self.has @ question.weights

        adjacent = np.flatnonzero((np.diff(at) == 1) & question.follows[columns[:-1], columns[1:]])
        self.in_phrase = np.zeros_like(self.has)
        self.in_phrase[owners[rows[adjacent]], columns[adjacent]] = True
        self.in_phrase[owners[rows[adjacent]], columns[adjacent + 1]] = True

        is_heading = np.array([flag for document in documents for flag in document.is_heading])
        self.in_heading = np.maximum.reduceat(self.in_sentence & is_heading[:, None], self.first_sentence)
        self.nearly_has = np.maximum(self.has, _synonyms(question, documents))
        self.in_subject = np.zeros_like(self.has)
        self.subject_asked = np.array([self._mark_subject(row) for row in range(len(documents))])

    def best_sentence(self, weights: Floats) -> Floats:
        """For each document, the most of the terms' `weights` that one sentence holds."""
        return np.maximum.reduceat(self.in_sentence @ weights, self.first_sentence)

    def sentence_scores(self, row: int, weights: Floats) -> Floats:
        """For each sentence of the document in `row`, how much of the terms' `weights` it holds."""
        start = self.first_sentence[row]
        return self.in_sentence[start : start + len(self.documents[row].sentences)] @ weights

    def beyond_subject(self, row: int) -> Floats:
        """The terms' weights within the document in `row`: one that only names its subject counts for less."""
        return self.question.weights * np.where(self.in_subject[row], 0.3, 1)

    @cached_property
    def frequency(self) -> Floats:
        """Each term's count in each document, saturated as in BM25."""
        damping = 1.2 * (0.25 + 0.75 * self.sizes / max(float(np.median(self.sizes)), 1.0))
        return self.counts / (self.counts + damping[:, None])

    @cached_property
    def order(self) -> NDArray[np.intp]:
        """The rows, best first, by a rough match that needs no fitted weights."""
        rough = self.frequency @ self.question.weights + 0.5 * self.vectors @ self.question.vector
        return np.argsort(-rough, kind="stable")

    @cached_property
    def names(self) -> float:
        """From 0 to 1: how full of names the best documents are. A manual is near 0, and an encyclopedia near 1."""
        return min(1.0, fmean(self.documents[row].name_share for row in self.order[:RIVALS]) / _MANY_NAMES)

    @cached_property
    def wholeness(self) -> Floats:
        """1 for a document that has the whole question, in some words; 0 for one that lacks a real part of it."""
        return np.clip(1 - (1 - self.nearly_has) @ self.question.weights / _REAL_PART, 0, 1)

    @cached_property
    def is_named(self) -> NDArray[np.bool_]:
        """Whether the question spells out each document's subject."""
        return np.array([bool(one.subject) and one.subject_words in self.question.line for one in self.documents])

    @cached_property
    def features(self) -> Features:
        """The inputs of the `match` model. None depends on a rank, or on whether a document was served."""
        weights, rarities = self.question.weights, self.question.rarities
        count, rivals = len(self.documents), self.order[:RIVALS]
        is_rival = np.isin(np.arange(count), rivals)[:, None]

        def scarcity(table: NDArray[Any], others_count: float = 0.1) -> Floats:
            """1 where no other document has the term, near 0 where many do. Rivals count the most."""
            holders = table[rivals].sum(axis=0) - table * is_rival
            others = table.sum(axis=0) - table - holders
            return table / (1 + holders * RIVALS / max(len(rivals), 4) / 2 + others * others_count)

        # Terms that the whole set shares tell its documents apart least.
        holders = self.has.sum(axis=0)
        telling = np.log((count + 1 + _PRIOR_DOCUMENTS) / (holders + 0.5)) * (holders > 0) * np.sqrt(weights)
        telling /= max(telling.sum(), 1e-9)
        keywords, heading = self.frequency @ telling, self.in_heading @ telling
        background = self.vectors[self.order[:60]]
        centred = self.vectors - background.sum(axis=0) / (len(background) + _PRIOR_DOCUMENTS)
        subjects = Counter(one.subject_line for one in self.documents)
        namesakes = np.array([subjects[one.subject_line] for one in self.documents])
        return {
            "place": np.log1p(np.argsort(self.order)),
            "keywords": keywords / max(keywords.max(), 0.05),
            "sentence": self.best_sentence(weights),
            "heading": heading - np.sort(heading)[-RIVALS:].mean(),
            "scarce_terms": scarcity(self.has) @ weights,
            "scarce_phrases": scarcity(self.in_phrase) @ weights,
            "subject_asked": self.subject_asked,
            "similarity": centred @ self.question.vector / np.maximum(np.linalg.norm(centred, axis=1), 1e-6),
            # A concept is often put in other words. A name is not, and one is enough however long the question.
            "scarce_synonyms": np.sqrt(scarcity(self.nearly_has, 0) * ~self.has @ weights) * (1 - self.names),
            "scarce_name": (scarcity(self.has, 0.3) * rarities).max(axis=1, initial=0) * self.names,
            "subject_named": self.is_named * np.minimum(self.in_subject @ rarities, 10) / namesakes**0.5 * self.names,
            "names": self.names,
            "set_size": math.log(min(max(count, 4), 60)),
        }

    def _mark_subject(self, row: int) -> float:
        """The share of the document's subject that the question holds."""
        asked = total = 0.0
        for word in self.documents[row].subject:
            total += word.rarity
            if word.term in self.question.column:
                asked += word.rarity
                self.in_subject[row, self.question.column[word.term]] = True
        return asked / total if total else 0.0


def _find_terms(question: Question, keys: NDArray[np.int64]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The positions in `keys` that hold a term of the question, and which term each holds."""
    wanted = np.array([word.key for word in question.words], dtype=np.int64)
    maybe = np.zeros(4096, dtype=bool)
    maybe[wanted & 4095] = True
    near = np.flatnonzero(maybe[keys & 4095])
    hits, columns = np.nonzero(keys[near, None] == wanted)
    return near[hits], columns


def _synonyms(question: Question, documents: Sequence[ParsedDocument]) -> Floats:
    """From 0 to 1: how close each document comes to each term, as "married" does to "spouse"."""
    tokens, places = np.unique(np.concatenate([document.common_tokens for document in documents]), return_inverse=True)
    vectors = model()[1][tokens]
    cosines = (vectors @ question.word_vectors.T) / np.sqrt(np.einsum("ij,ij->i", vectors, vectors) + 1e-9)[:, None]
    starts = np.cumsum([0, *(len(document.common_tokens) for document in documents)])[:-1]
    return np.clip((np.maximum.reduceat(cosines[places], starts) - 0.2) / 0.6, 0, 1)
