"""What can be told of a word without a corpus.

A tokenizer's pieces are numbered from common to rare, and rare words take several. That gives a word's rarity, and
whether it is usually written with a capital.
"""

import hashlib
import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from recap_audit.text.embeddings import model
from recap_audit.text.tokens import STOP_WORDS, stem, words

_MAX_WORD_CHARS = 40


class Word(NamedTuple):
    """A word's search term, and what its spelling tells of it."""

    term: str
    key: int  # a hash of the term, the same in every process
    rarity: float  # about 1 for "new", 6 for "Okafor"; it follows inverse document frequency
    tokens: tuple[int, ...]
    capitalised: bool  # usually written with a capital, however it is written here
    proper: bool  # could be a name: capitalised, or very rare


def content_words(text: str) -> list[Word]:
    """The words of `text` that are not stop words."""
    return [look_up(word) for word in words(text) if word not in STOP_WORDS]


@lru_cache(maxsize=100_000)
def look_up(word: str) -> Word:
    """What is known of `word`, which must be in lower case and without accents, as `words` gives it."""
    term = stem(word)
    key = int.from_bytes(hashlib.blake2b(term.encode(errors="replace"), digest_size=7).digest())
    lower, capital = _pieces(word), _pieces(word.title())
    if word.isdigit():
        return Word(term, key, min(4.0, 0.5 + 0.75 * len(word)), lower, False, False)
    usual = min(lower, capital, key=_cost)
    root = usual if term == word else min(usual, _pieces(term), key=_cost)
    first = math.log(max(root[0], 300)) if len(root) == 1 else 10.4
    rarity = 0.62 * first - 2.8 + 1.05 * (len(root) > 1) + 0.8 * (len(root) > 2) + 0.45 * (len(usual) > 1)
    capitalised = len(capital) < len(lower) or (len(lower) == 1 and usual != lower)
    return Word(term, key, rarity, usual, capitalised, usual != lower or len(root) > 2)


def meaning(found: Iterable[Word]) -> NDArray[np.float32]:
    """One unit vector for all the words; zeros for none."""
    rows = model()[1].take([token for word in found for token in word.tokens], axis=0)
    vector = np.ones(len(rows), dtype=np.float32) @ rows
    return vector / np.float32(max(math.sqrt(vector @ vector), 1e-9))


def meanings(groups: Sequence[Sequence[Word]]) -> NDArray[np.float32]:
    """`meaning` for each of many short groups, in one step."""
    tokens = [[token for word in group for token in word.tokens] for group in groups]
    owners = np.repeat(np.arange(len(groups)), [len(own) for own in tokens])
    rows = model()[1].take([token for own in tokens for token in own], axis=0)
    vectors = (owners == np.arange(len(groups))[:, None]).astype(np.float32) @ rows
    return vectors / np.maximum(np.sqrt(np.einsum("ij,ij->i", vectors, vectors)), np.float32(1e-9))[:, None]


def _pieces(word: str) -> tuple[int, ...]:
    return tuple(token.id for token in model()[0].model.tokenize("▁" + word[:_MAX_WORD_CHARS]))


def _cost(tokens: tuple[int, ...]) -> tuple[int, int]:
    return len(tokens), math.prod(tokens)
