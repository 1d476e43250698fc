"""The parts of a long text that bear on a question."""

import math
from collections import Counter

from recap_audit.text.sentences import sentences
from recap_audit.text.tokens import estimate_tokens, terms

OMISSION = " […] "


def excerpt(text: str, focus: str, max_tokens: int) -> str:
    """The sentences that best match `focus`, in their order, within `max_tokens`. A short text comes back whole."""
    if estimate_tokens(text) <= max_tokens:
        return text
    parts = sentences(text)
    chosen: list[int] = []
    remaining = max_tokens
    for index in _best_first(parts, focus):
        size = estimate_tokens(parts[index]) + 1
        if size <= remaining:
            chosen.append(index)
            remaining -= size
        elif not chosen:
            return shorten(parts[index], max(1, len(parts[index]) * max_tokens // size))
    chosen.sort()
    return "".join(
        ("" if position == 0 else " " if chosen[position - 1] == index - 1 else OMISSION) + parts[index]
        for position, index in enumerate(chosen)
    )


def shorten(text: str, max_chars: int) -> str:
    """One line of at most `max_chars`."""
    line = " ".join(text.split())
    return line if len(line) <= max_chars else line[: max_chars - 1].rstrip() + "…"


def _best_first(parts: list[str], focus: str) -> list[int]:
    wanted = set(terms(focus))
    matches = [wanted.intersection(terms(part)) for part in parts]
    frequency = Counter(term for match in matches for term in match)
    own = [math.fsum(math.log(1 + len(parts) / frequency[term]) for term in match) for match in matches]
    # A sentence often leans on its neighbour for its subject, so each lends the other a little.
    padded = [0.0, *own, 0.0]
    return sorted(range(len(parts)), key=lambda index: -(own[index] + 0.25 * max(padded[index], padded[index + 2])))
