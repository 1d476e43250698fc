"""Whether two sentences say the same thing, or the opposite. The rules are narrow, so that they are seldom wrong."""

import re
from typing import NamedTuple

from recap_audit.text.tokens import terms

_NUMBER = re.compile(r"\d+(?:[.,:]\d+)*")
_NEGATION = re.compile(r"\b(?:not|never|no longer|no|cannot)\b|n['’]t\b", re.IGNORECASE)
_MIN_TERMS = 3


class Claim(NamedTuple):
    """What a sentence says, as far as its words can tell."""

    terms: frozenset[str]
    numbers: frozenset[str]
    negated: bool


def claim(sentence: str) -> Claim:
    """The terms, numbers and negation of `sentence`."""
    numbers = frozenset(number.replace(",", "") for number in _NUMBER.findall(sentence))
    rest, negations = _NEGATION.subn(" ", _NUMBER.sub(" ", re.sub(r"\b(?:ca|wo)(?=n['’]t)", "do", sentence)))
    return Claim(frozenset(terms(rest)), numbers, negations % 2 == 1)


def repeats(new: Claim, known: Claim) -> bool:
    """Whether `new` adds no number and almost no word to `known`."""
    adds = len(new.terms - known.terms)
    return (
        len(new.terms) >= _MIN_TERMS
        and adds <= len(new.terms) // 10
        and new.numbers <= known.numbers
        and new.negated == known.negated
    )


def conflict(new: Claim, known: Claim, query: str) -> str | None:
    """How `new` and `known` disagree, if they differ only in a negation, or in one number that `query` lacks."""
    if new.terms != known.terms or len(new.terms) < _MIN_TERMS:
        return None
    if new.negated != known.negated:
        return "one denies what the other states" if new.numbers == known.numbers else None
    ours, theirs = new.numbers - known.numbers, known.numbers - new.numbers
    # A number that the query gives picks out a case, such as a year; the other sentence is about another case.
    if len(ours) == len(theirs) == 1 and not (ours | theirs) & claim(query).numbers:
        return f"it has {min(ours)} where the other has {min(theirs)}"
    return None
