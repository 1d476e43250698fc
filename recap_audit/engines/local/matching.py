"""How each of a set of documents matches the question by itself."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from recap_audit.engines.local.documents import ParsedDocument
from recap_audit.engines.local.network import Features, Floats
from recap_audit.engines.local.question import Question
from recap_audit.text.embeddings import model

RIVALS = 10  # a document is measured against this many others


class Matches:
    """Which of the question's terms stand where. Every table has a row for each document, or for each sentence."""

    def __init__(self, question: Question, readings: Sequence[ParsedDocument]) -> None:
        self.question, self.readings = question, readings
        sentence_counts = [len(reading.sentences) for reading in readings]
        self.first_sentence = np.cumsum([0, *sentence_counts])[:-1]
        self.sizes = np.array([len(reading.keys) for reading in readings])
        self.vectors = np.stack([reading.vector for reading in readings])

        sentence_sizes = [size for reading in readings for size in reading.sentence_sizes]
        at, columns = _find_terms(question, np.concatenate([reading.keys for reading in readings]))
        rows = np.searchsorted(np.cumsum(sentence_sizes), at, side="right")
        owners = np.repeat(np.arange(len(readings)), sentence_counts)
        self.in_sentence = np.zeros((len(sentence_sizes), len(question.words)), dtype=bool)
        self.in_sentence[rows, columns] = True
        self.counts = np.zeros((len(readings), len(question.words)))
        np.add.at(self.counts, (owners[rows], columns), 1)
        self.has = self.counts > 0
        self.coverage = self.has @ question.weights

        adjacent = np.flatnonzero((np.diff(at) == 1) & question.follows[columns[:-1], columns[1:]])
        self.in_phrase = np.zeros_like(self.has)
        self.in_phrase[owners[rows[adjacent]], columns[adjacent]] = True
        self.in_phrase[owners[rows[adjacent]], columns[adjacent + 1]] = True

        # A sentence often leans on the one before it, and on the title, for its subject.
        self.in_window = self.in_sentence | self.in_sentence[self.first_sentence[owners]]
        self.in_window[1:] |= self.in_sentence[:-1] & (owners[1:] == owners[:-1])[:, None]

        self.nearly_has = np.maximum(self.has, _synonyms(question, readings))
        self.in_subject = np.zeros_like(self.has)
        self.subject_asked = np.array([self._mark_subject(row) for row in range(len(readings))])
        self.has_name = np.array([[name in r.line for name in question.names] for r in readings], dtype=bool)

    def best_sentence(self, weights: Floats) -> Floats:
        return np.maximum.reduceat(self.in_sentence @ weights, self.first_sentence)

    def best_window(self, weights: Floats) -> Floats:
        return np.maximum.reduceat(self.in_window @ weights, self.first_sentence)

    def sentence_scores(self, row: int, weights: Floats) -> Floats:
        start = self.first_sentence[row]
        return self.in_sentence[start : start + len(self.readings[row].sentences)] @ weights

    def _mark_subject(self, row: int) -> float:
        """The share of the document's subject that the question holds."""
        asked = total = 0.0
        for word in self.readings[row].subject:
            total += word.rarity
            if word.term in self.question.column:
                asked += word.rarity
                self.in_subject[row, self.question.column[word.term]] = True
        return asked / total if total else 0.0


def direct_features(matches: Matches, served: int) -> Features:
    """The first `served` documents are D0. No feature knows a rank, so another retriever's order changes nothing."""
    question, weights = matches.question, matches.question.weights
    others = served + np.argsort(-matches.coverage[served:], kind="stable")
    rivals = np.concatenate([np.arange(served), others[: max(0, RIVALS - served)]])
    is_rival = np.isin(np.arange(len(matches.readings)), rivals)[:, None]

    def scarcity(table: NDArray[np.bool_]) -> Floats:
        """Near 1 where no other rival has it, near 0 where all do."""
        holders = table[rivals].sum(axis=0) - (table & is_rival)
        return table / (1 + holders * RIVALS / max(len(rivals), 4) / 2)

    # Terms that all rivals share tell them apart least.
    telling = weights * (1.25 - matches.has[rivals].mean(axis=0)) * np.where(matches.has[rivals].any(axis=0), 1, 0.5)
    telling /= max(telling.sum(), 1e-9)
    typical_size = max(float(np.median(matches.sizes[rivals])), 1.0)
    damping = 1.2 * (0.25 + 0.75 * matches.sizes / typical_size)
    saturated = matches.counts / (matches.counts + damping[:, None])
    name_weights = np.array(list(question.names.values()))
    by_clause = matches.best_window(question.clause_weights)
    compared = {
        "coverage": matches.coverage,
        "near_coverage": matches.nearly_has @ weights,
        "frequency": saturated @ weights,
        "telling_frequency": saturated @ telling,
        "sentence": matches.best_sentence(weights),
        "window": matches.best_window(telling),
        "phrases": matches.in_phrase @ weights,
        "subject": matches.in_subject @ weights,
        "similarity": matches.vectors @ question.vector,
        "name": (matches.has_name * name_weights).max(axis=1, initial=0),
    }
    subject_named = [len(r.subject) > 0 and r.subject_line in question.line for r in matches.readings]
    return {
        **compared,
        **{f"{name}_behind": np.minimum(values - values[rivals].max(), 0.1) for name, values in compared.items()},
        "frequency_ahead": compared["frequency"] - compared["frequency"][rivals].mean(),
        "scarce_terms": scarcity(matches.has) @ weights,
        "scarce_phrases": scarcity(matches.in_phrase) @ weights,
        "scarce_name": (scarcity(matches.has_name) * np.sqrt(name_weights)).max(axis=1, initial=0),
        "scarce_subject": scarcity(matches.in_subject) @ weights,
        "clause": by_clause.max(axis=1),
        "clause_behind": np.minimum((by_clause - by_clause[rivals].max(axis=0)).max(axis=1), 0.1),
        "subject_asked": matches.subject_asked,
        "subject_named": np.array(subject_named),
        "subject_is_name": np.array([reading.subject_line in question.names for reading in matches.readings]),
        "name_share": float(np.mean([matches.readings[row].name_share for row in rivals])),
        "size": np.log(np.clip(matches.sizes, 20, 1500)),
        **question.traits,
    }


def _find_terms(question: Question, keys: NDArray[np.int64]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The positions in `keys` that hold a term of the question, and which term each holds."""
    wanted = np.array([hash(word.term) for word in question.words], dtype=np.int64)
    maybe = np.zeros(4096, dtype=bool)
    maybe[wanted & 4095] = True
    near = np.flatnonzero(maybe[keys & 4095])
    hits, columns = np.nonzero(keys[near, None] == wanted)
    return near[hits], columns


def _synonyms(question: Question, readings: Sequence[ParsedDocument]) -> Floats:
    """From 0 to 1: how close each document comes to each term, as "married" does to "spouse"."""
    tokens, places = np.unique(np.concatenate([reading.common_tokens for reading in readings]), return_inverse=True)
    vectors = model()[1][tokens]
    cosines = (vectors @ question.word_vectors.T) / np.sqrt(np.einsum("ij,ij->i", vectors, vectors) + 1e-9)[:, None]
    starts = np.cumsum([0, *(len(reading.common_tokens) for reading in readings)])[:-1]
    return np.clip((np.maximum.reduceat(cosines[places], starts) - 0.2) / 0.6, 0, 1)
