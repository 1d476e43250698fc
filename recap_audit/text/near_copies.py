"""Texts that say the same in nearly the same words, such as one page in two versions of a manual."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from recap_audit.state.records import Passage
from recap_audit.text.excerpts import without_addresses
from recap_audit.text.tokens import words

_SHARED = 0.8  # of a text's three-word runs
_WORDS_COMPARED = 2_000
_SHARED_IF_UNREAD, _FEWEST_RUNS, _MOST_NEW_WORDS = 0.9, 20, 3
_TELLING = re.compile(
    r"-?\d+(?:[.,]\d+)*|\b(?:not?|never|cannot|without|only|true|false|\w+_\w+)\b|n['’]t\b|[不无未没]"
)


def near_copies(texts: Iterable[str]) -> dict[int, int]:
    """For each text that an earlier one nearly holds, its position and that of the earlier one.

    Args:
        texts: In order of preference. Each is compared with all before it, so give at most a few hundred.
    """
    originals: dict[int, frozenset[tuple[str, ...]]] = {}
    copies = {}
    for position, text in enumerate(texts):
        tokens = words(text)[:_WORDS_COMPARED]
        runs = _runs(tokens) or frozenset({(text,)})
        original = next((at for at, held in originals.items() if len(runs & held) >= _SHARED * len(runs)), None)
        if original is None:
            originals[position] = runs
        elif tokens:
            copies[position] = original
    return copies


class _Wording(NamedTuple):
    words: frozenset[str]
    runs: frozenset[tuple[str, ...]]
    telling: Counter[str]  # numbers, identifiers and negations


class NearCopies:
    """Finds passages that add nothing to an earlier one. They go unread, so this is stricter than `near_copies`.

    A number, a negation or a title of its own makes it another passage: it may be a newer version, or a contradiction.
    """

    def __init__(self, passages: Iterable[Passage]) -> None:
        self._known = [(passage, _wording(passage.text)) for passage in passages]

    def add(self, passage: Passage) -> None:
        self._known.append((passage, _wording(passage.text)))

    def original_of(self, passage: Passage) -> str | None:
        """The id of an earlier passage that holds all but a few words of this one."""
        own = _wording(passage.text)
        for other, theirs in self._known if len(own.runs) >= _FEWEST_RUNS else ():
            if len(own.runs & theirs.runs) >= _SHARED_IF_UNREAD * len(own.runs):
                same_title = passage.title == other.title or not (passage.title and other.title)
                agrees = own.telling == theirs.telling or (own.runs <= theirs.runs and own.telling <= theirs.telling)
                if same_title and agrees and len(own.words - theirs.words) <= _MOST_NEW_WORDS:
                    return other.id
        return None


@lru_cache(maxsize=128)
def _wording(text: str) -> _Wording:
    text = without_addresses(text)
    tokens = words(text)
    return _Wording(frozenset(tokens), _runs(tokens), Counter(_TELLING.findall(text.lower())))


def _runs(tokens: list[str]) -> frozenset[tuple[str, ...]]:
    return frozenset(zip(tokens, tokens[1:], tokens[2:], strict=False))
