"""Texts that say the same in nearly the same words, such as one page in two versions of a manual."""

from collections.abc import Iterable

from recap_audit.text.tokens import words

_SHARED = 0.8  # of a text's three-word runs
_WORDS_COMPARED = 2_000


def near_copies(texts: Iterable[str]) -> dict[int, int]:
    """For each text that an earlier one nearly holds, its position and that of the earlier one.

    Args:
        texts: In order of preference. Each is compared with all before it, so give at most a few hundred.
    """
    originals: dict[int, set[tuple[str, ...]]] = {}
    copies = {}
    for position, text in enumerate(texts):
        tokens = words(text)[:_WORDS_COMPARED]
        runs = set(zip(tokens, tokens[1:], tokens[2:], strict=False)) or {(text,)}
        original = next((at for at, held in originals.items() if len(runs & held) >= _SHARED * len(runs)), None)
        if original is None:
            originals[position] = runs
        elif tokens:
            copies[position] = original
    return copies
