"""The query, parsed once. Nothing here depends on its letter case."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recap_audit.text.lexicon import Word, content_words, look_up, meaning, meanings
from recap_audit.text.phrases import FUNCTION_WORDS, phrases
from recap_audit.text.question_parts import question_parts
from recap_audit.text.tokens import CJK, STOP_WORDS, words

MAX_CHARS = 2000
_UNSPACED_RUN = re.compile(f"[{CJK}]+")
_SIGNS = '?!.,;:"“”()？。，'
_FILLER_RARITY = 0.5


@dataclass(frozen=True, eq=False)
class Question:
    """A query's terms, with the weight and the meaning of each."""

    text: str
    line: str  # its words between spaces, so that `in` finds whole phrases
    words: list[Word]  # one for each distinct term
    column: dict[str, int]  # a term's position in `words`
    rarities: NDArray[np.float64]  # of each term
    weights: NDArray[np.float64]  # each term's share of those; they sum to 1
    word_vectors: NDArray[np.float32]
    vector: NDArray[np.float32]
    follows: NDArray[np.bool_]  # whether one term comes right after another
    parts: list[str]  # the separate things that it asks; none if it asks one thing
    memo: dict[Hashable, Any] = field(default_factory=dict)  # see `bridges.bridge_phrases`

    def spelled(self, wanted: NDArray[np.bool_]) -> str:
        """The question's own words that hold the `wanted` terms."""
        columns = set(np.flatnonzero(wanted).tolist())
        return " ".join(piece for piece, own in self._pieces.items() if not columns.isdisjoint(own))

    def replacing(self, unwanted: NDArray[np.bool_], phrase: str = "") -> str:
        """The question with `phrase` in place of its words that hold the `unwanted` terms."""
        pieces = []
        for piece in self.text.split():
            if (columns := self._columns(piece)) and unwanted[columns].all():
                piece, phrase = phrase, ""
            pieces.append(piece)
        return " ".join(filter(None, [*pieces, phrase]))

    @cached_property
    def keywords(self) -> str:
        """The question without its stop words."""
        return self.spelled(self.weights > 0)

    @cached_property
    def _pieces(self) -> dict[str, list[int]]:
        pieces = [piece.strip(_SIGNS) for piece in _UNSPACED_RUN.sub(_spaced, self.text).split()]
        return {piece: self._columns(piece) for piece in pieces}

    def _columns(self, piece: str) -> list[int]:
        return [self.column[word.term] for word in content_words(piece) if word.term in self.column]


@lru_cache(maxsize=128)
def parse(query: str) -> Question:
    """The parsed form of `query`, of which the first 2,000 characters count."""
    text = " ".join(query.split())[:MAX_CHARS]
    spellings = [word for word in words(text) if word not in STOP_WORDS]
    found = [look_up(word) for word in spellings]
    distinct = list({word.term: word for word in found}.values())
    column = {word.term: index for index, word in enumerate(distinct)}
    fillers = {look_up(word).term for word in spellings if word in FUNCTION_WORDS}
    rarity = np.array([_FILLER_RARITY if word.term in fillers else word.rarity for word in distinct])
    weights = rarity / max(rarity.sum(), 1e-9)
    follows = np.zeros((len(distinct), len(distinct)), dtype=bool)
    sequence = [column[word.term] for word in found]
    follows[sequence[:-1], sequence[1:]] = True
    return Question(
        text=text,
        line=f" {' '.join(words(text))} ",
        words=distinct,
        column=column,
        rarities=rarity,
        weights=weights,
        word_vectors=meanings([[word] for word in distinct]),
        vector=meaning(found),
        follows=follows,
        parts=question_parts(text),
    )


def _spaced(run: re.Match[str]) -> str:
    return f" {' '.join(phrase.text for phrase in phrases(run.group())) or run.group()} "
