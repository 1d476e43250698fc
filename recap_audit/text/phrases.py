"""The names, numbers and key phrases of a sentence, each exactly as it is written there."""

import re
from collections.abc import Iterator
from itertools import groupby
from typing import Literal, NamedTuple

from recap_audit.text.lexicon import look_up
from recap_audit.text.tokens import CJK, INDIC, STOP_WORDS, fold

Kind = Literal["name", "number", "phrase"]

_LETTER = rf"(?:[^\W_{CJK}]|[{INDIC}\u0300-\u036f])"
_TOKEN = re.compile(rf"{_LETTER}+(?:(?:[-&]|['’](?!s\b)|(?<=\d)[.,:](?=\d)){_LETTER}+)*")
_QUOTED = re.compile(r'["“«「『《]([^\W_][^"“”«»「」『』《》]{1,60}?)[,.]?["”»」』》]')
_UNSPACED = re.compile(f"[{CJK}]+")
_PARTICLE = re.compile("[\u3040-\u309f的是在和了由于与及或为被把从对其这那有也都谁吗呢]+")
_JOINERS = frozenset("of the de la le du da di del der von van al el for and on in s".split())  # noqa: SIM905
_FILLERS = """above across against along although among another anyone around because become becomes below besides best
between either else every following however including just known later like made make many may might more most much must
now off often once one only out over own same several since still though three through thus two under until up upon use
using very via well whether within without yet"""
FUNCTION_WORDS = STOP_WORDS | frozenset(_FILLERS.split())
_DATE_WORDS = """january february march april may june july august september october november december monday tuesday
wednesday thursday friday saturday sunday"""
_NOT_NAMES = frozenset(_DATE_WORDS.split()) | {"jr", "sr", "dr", "mr", "mrs", "st"}
_MAX_NAME_WORDS = 8


class Phrase(NamedTuple):
    """A phrase, and where it starts in its sentence."""

    text: str
    start: int
    kind: Kind
    whole: bool = True  # False for a part of a longer one


class _Token(NamedTuple):
    start: int
    end: int
    kind: Kind | Literal["joiner", "stop"]


def has_capitals(text: str) -> bool:
    """Whether capitals mark the names in this text. The first letter of a sentence says nothing."""
    return not text.isupper() and any(match.group(1).isupper() for match in re.finditer(r"[^\s.!?] +\W?(\w)", text))


def phrases(sentence: str, cased: bool = True) -> list[Phrase]:
    """The phrases of `sentence`, in order. If it is not `cased`, names are recognised by their spelling."""
    found = [Phrase(match.group(1), match.start(1), "name") for match in _QUOTED.finditer(sentence)]
    for stretch in _stretches(sentence, cased):
        found += _names(sentence, stretch)
        for kind, members in groupby(stretch, key=lambda token: token.kind):
            run = list(members)
            if kind == "number":
                found += [_span(sentence, [token], "number") for token in run]
            elif kind == "phrase":
                found += _key_phrases(sentence, run)
        if not cased:  # a name may well hold common words
            for is_content, members in groupby(stretch, key=lambda token: token.kind in ("name", "phrase")):
                found += _key_phrases(sentence, list(members)) if is_content else []
    if not sentence.isascii():
        found += _unspaced(sentence)
    first_of_each = {
        (phrase.start, phrase.text): phrase for phrase in reversed(found) if phrase.text.lower() not in _NOT_NAMES
    }
    return [first_of_each[place] for place in sorted(first_of_each)]


def _stretches(sentence: str, cased: bool) -> Iterator[list[_Token]]:
    """Runs of words with no punctuation between them."""
    stretch: list[_Token] = []
    for match in _TOKEN.finditer(sentence):
        if stretch:
            last = stretch[-1]
            between = sentence[last.end : match.start()]
            after_initial = between in (". ", ".") and last.kind == "name" and last.end - last.start <= 2
            if between not in (" ", " & ", "'", "’") and not after_initial:
                yield stretch
                stretch = []
        is_initial = len(match.group()) == 1 and sentence[match.end() : match.end() + 1] == "."
        capital = cased and match.group()[0].isupper()
        kind = "name" if capital and is_initial else _kind(match.group(), cased, opens=not stretch)
        stretch.append(_Token(match.start(), match.end(), kind))
    yield stretch


def _kind(text: str, cased: bool, opens: bool) -> Kind | Literal["joiner", "stop"]:
    word = fold(text)
    if word[:1].isdigit():
        return "number"
    if cased and text != text.lower() and not (opens and word in FUNCTION_WORDS):
        return "name"
    if word in _JOINERS:
        return "joiner"
    if word in FUNCTION_WORDS:
        return "stop"
    if not cased and "-" not in word and look_up(word).proper:
        return "name"
    return "stop" if len(word) > 5 and word.endswith(("ed", "ly")) else "phrase"


def _names(sentence: str, stretch: list[_Token]) -> Iterator[Phrase]:
    """Each run of name words, and each two runs that small words join, as in "Bank of England"."""
    runs = [
        indexes
        for is_name, members in groupby(range(len(stretch)), key=lambda index: stretch[index].kind == "name")
        if is_name and (indexes := list(members))
    ]
    joined = [
        right[0] - left[-1] <= 3 and all(token.kind == "joiner" for token in stretch[left[-1] + 1 : right[0]])
        for left, right in zip(runs, runs[1:], strict=False)  # noqa: RUF007
    ]
    for number, run in enumerate(runs):
        tokens = stretch[run[0] : run[-1] + 1][:_MAX_NAME_WORDS]
        yield _span(sentence, tokens, "name", whole=not any(joined[max(0, number - 1) : number + 1]))
        if len(tokens) > 2:  # "President Richard Nixon"
            yield _span(sentence, tokens[-2:], "name", whole=False)
        if number < len(joined) and joined[number]:
            yield _span(sentence, stretch[run[0] : runs[number + 1][-1] + 1][:_MAX_NAME_WORDS], "name")
        following = stretch[run[-1] + 1 : run[-1] + 2]
        if following and following[0].kind == "number":  # "Apollo 11"
            yield _span(sentence, [*tokens, *following], "name", whole=False)


def _key_phrases(sentence: str, run: list[_Token]) -> list[Phrase]:
    if len(run) <= 3:
        return [_span(sentence, run, "phrase")]
    return [_span(sentence, run[start : start + 2], "phrase", whole=False) for start in range(len(run) - 1)]


def _unspaced(sentence: str) -> list[Phrase]:
    """Chinese and Japanese have neither spaces nor capitals, but particles part their nouns."""
    parted = _PARTICLE.sub(lambda match: " " * len(match.group()), sentence)
    return [Phrase(run.group()[:10], run.start(), "name") for run in _UNSPACED.finditer(parted) if len(run.group()) > 1]


def _span(sentence: str, tokens: list[_Token], kind: Kind, whole: bool = True) -> Phrase:
    return Phrase(sentence[tokens[0].start : tokens[-1].end], tokens[0].start, kind, whole)
