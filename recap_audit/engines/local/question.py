"""The query, taken apart once."""

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recap_audit.engines.local.documents import as_line
from recap_audit.text.lexicon import Word, content_words, look_up, meaning, meanings
from recap_audit.text.phrases import FUNCTION_WORDS, Phrase, has_capitals, phrases
from recap_audit.text.tokens import CJK, STOP_WORDS, words

MAX_CHARS = 2000
_CLAUSE_END = re.compile(r"[,;?，；。？]|\.\s|\s(?:and|or|while|but|whereas|compared|versus|vs|before|after|than)\s")
_UNSPACED_RUN = re.compile(f"[{CJK}]+")
_SIGNS = '?!.,;:"“”()？。，'
_MIN_CLAUSE_TERMS = 3
_MAX_CLAUSE_TERMS = 12


@dataclass(frozen=True, eq=False)
class Question:
    text: str
    cased: bool  # capitals mark its names
    words: list[Word]  # one for each distinct term
    column: dict[str, int]  # a term's place in `words`
    weights: NDArray[np.float64]  # each term's share of the question; they sum to 1
    word_vectors: NDArray[np.float32]
    vector: NDArray[np.float32]
    line: str
    follows: NDArray[np.bool_]  # whether one term comes right after another
    phrases: list[Phrase]
    names: dict[str, float]  # a name's line -> its share of the question
    clauses: list[str]
    clause_weights: NDArray[np.float64]  # terms by clauses; each clause sums to 1
    traits: dict[str, float]  # what the models know of the question as a whole
    memo: dict[Hashable, Any] = field(default_factory=dict)  # see `best_leads`

    def spelled(self, wanted: NDArray[np.bool_]) -> str:
        """The question's own words that hold the wanted terms."""
        columns = set(np.flatnonzero(wanted).tolist())
        return " ".join(piece for piece, own in self._pieces.items() if not columns.isdisjoint(own))

    @cached_property
    def _pieces(self) -> dict[str, list[int]]:
        pieces = [piece.strip(_SIGNS) for piece in _UNSPACED_RUN.sub(_spaced, self.text).split()]
        return {p: [self.column[w.term] for w in content_words(p) if w.term in self.column] for p in pieces}

    @cached_property
    def keywords(self) -> str:
        return self.spelled(self.weights > 0)


@lru_cache(maxsize=128)
def parse(query: str) -> Question:
    text = " ".join(query.split())[:MAX_CHARS]
    spellings = [word for word in words(text) if word not in STOP_WORDS]
    found = [look_up(word) for word in spellings]
    distinct = list({word.term: word for word in found}.values())
    column = {word.term: index for index, word in enumerate(distinct)}
    fillers = {look_up(word).term for word in spellings if word in FUNCTION_WORDS}
    rarity = np.array([0.5 if word.term in fillers else word.rarity for word in distinct])
    weights = rarity / max(rarity.sum(), 1e-9)
    follows = np.zeros((len(distinct), len(distinct)), dtype=bool)
    sequence = [column[word.term] for word in found]
    follows[sequence[:-1], sequence[1:]] = True

    def mask(part: str) -> NDArray[np.float64]:
        inside = {word.term for word in content_words(part)}
        return weights * np.array([word.term in inside for word in distinct])

    cased = has_capitals(text)
    own_phrases = phrases(text, cased)
    names = {
        as_line(inside): float(mask(phrase.text).sum())
        for phrase in own_phrases
        if phrase.kind == "name" and (inside := content_words(phrase.text))
    }
    clauses = _clauses(text)
    clause_weights = np.stack([mask(clause) for clause in clauses], axis=1)
    return Question(
        text=text,
        cased=cased,
        words=distinct,
        column=column,
        weights=weights,
        word_vectors=meanings([[word] for word in distinct]),
        vector=meaning(found),
        line=as_line(found),
        follows=follows,
        phrases=own_phrases,
        names=names,
        clauses=clauses,
        clause_weights=clause_weights / np.maximum(clause_weights.sum(axis=0), 1e-9),
        traits={
            "question_size": math.log(min(max(len(distinct), 3), 40)),
            "question_names": float(mask(" ".join(p.text for p in own_phrases if p.kind == "name")).sum()),
            "question_choice": float(bool(re.search(r"\b(or|both|same|common)\b", text.lower()))),
        },
    )


def _spaced(run: re.Match[str]) -> str:
    return f" {' '.join(phrase.text for phrase in phrases(run.group())) or run.group()} "


def _clauses(text: str) -> list[str]:
    """The parts of a question that could each be asked alone. A short one is its own only part."""
    clauses: list[str] = []
    pending = ""
    for part in _CLAUSE_END.split(text):
        pending = f"{pending} {part.strip()}".strip()
        size = len(content_words(pending))
        if size > _MAX_CLAUSE_TERMS and " " in pending:
            pieces = pending.split()
            step = math.ceil(len(pieces) / math.ceil(size / _MAX_CLAUSE_TERMS))
            clauses += [" ".join(pieces[start : start + step]) for start in range(0, len(pieces), step)]
        elif size >= _MIN_CLAUSE_TERMS:
            clauses.append(pending)
        else:
            continue
        pending = ""
    if clauses and pending:
        clauses[-1] += f" {pending}"
    return clauses or [text]
