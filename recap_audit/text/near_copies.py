"""Texts that say the same in nearly the same words, such as one page in two versions of a manual."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import cached_property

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


class _Wording:
    """Most pairs are told apart by their words alone, so the rest is worked out on demand."""

    def __init__(self, passage: Passage) -> None:
        self.passage = passage
        self._text = without_addresses(passage.text)
        self._tokens = words(self._text)
        self.words = frozenset(self._tokens)

    @cached_property
    def runs(self) -> frozenset[tuple[str, ...]]:
        return _runs(self._tokens)

    @cached_property
    def telling(self) -> Counter[str]:
        """Its numbers, identifiers and negations."""
        return Counter(_TELLING.findall(self._text.lower()))

    def adds_nothing_to(self, other: "_Wording") -> bool:
        titles = self.passage.title, other.passage.title
        return (
            len(self.words - other.words) <= _MOST_NEW_WORDS
            and (titles[0] == titles[1] or not all(titles))
            and len(self.runs) >= _FEWEST_RUNS
            and len(self.runs & other.runs) >= _SHARED_IF_UNREAD * len(self.runs)
            and (self.telling == other.telling or (self.runs <= other.runs and self.telling <= other.telling))
        )


class NearCopies:
    """Finds passages that add nothing to an earlier one. They go unread, so this is stricter than `near_copies`.

    A number, a negation or a title of its own makes it another passage: it may be a newer version, or a contradiction.

    Link addresses and up to three plain words may differ.
    """

    def __init__(self, passages: Iterable[Passage]) -> None:
        self._known = [_Wording(passage) for passage in passages]

    def original_or_add(self, passage: Passage) -> str | None:
        """The id of an earlier passage that holds all but a few words of this one. Otherwise this one is added."""
        own = _Wording(passage)
        if original := next((other for other in self._known if own.adds_nothing_to(other)), None):
            return original.passage.id
        self._known.append(own)
        return None


def _runs(tokens: list[str]) -> frozenset[tuple[str, ...]]:
    return frozenset(zip(tokens, tokens[1:], tokens[2:], strict=False))
