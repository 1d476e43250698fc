"""Bridges: a phrase of one document, such as a name, that leads to the next document that the question needs."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from recap_audit.engines.local.documents import ParsedDocument, as_line
from recap_audit.engines.local.matching import Matches
from recap_audit.engines.local.question import Question
from recap_audit.engines.local.weights import Features, Floats, Model
from recap_audit.text.lexicon import Word, content_words, meanings
from recap_audit.text.phrases import FUNCTION_WORDS, Phrase, has_capitals, phrases
from recap_audit.text.tokens import is_unspaced

MAX_BRIDGES = 14
_MIN_CHANCE = 0.005
_MEMO_SIZE = 100
_SENTENCES_FOR_NAMES = 8
_SENTENCES_FOR_PHRASES = 2
_KINDS = (  # a place, a person, an organisation
    "city county state country town river region located birthplace capital",
    "john mary david actor singer author director president spouse father",
    "company university band team records group organization network",
)


class Bridge(NamedTuple):
    """A phrase of a document that the question lacks."""

    text: str
    line: str  # see `as_line`
    chance: float = 0.0  # that it leads to more evidence, if its own document is evidence


class _Mention(NamedTuple):
    phrase: Phrase
    words: list[Word]
    sentence: int
    before: list[Word]  # the few words that lead up to it


def best_bridges(question: Question, document: ParsedDocument, model: Model) -> list[Bridge]:
    """The phrases of `document` that `model` rates highest for `question`, best first."""
    found, features = bridge_phrases(question, document)
    chances = model(features) if found else np.zeros(0)
    best = np.argsort(-chances, kind="stable")[:MAX_BRIDGES]
    return [found[i]._replace(chance=float(chances[i])) for i in best if chances[i] >= _MIN_CHANCE]


def bridge_phrases(question: Question, document: ParsedDocument) -> tuple[list[Bridge], Features]:
    """Each possible bridge in `document`, and its inputs for the `bridge` model. Kept as long as `question` is."""
    known: tuple[list[Bridge], Features] | None = question.memo.get(document)
    if known is None:
        if len(question.memo) >= _MEMO_SIZE:
            question.memo.clear()
        known = question.memo[document] = _bridge_phrases(question, document)
    return known


def _bridge_phrases(question: Question, document: ParsedDocument) -> tuple[list[Bridge], Features]:
    matches = Matches(question, [document])
    scores = matches.sentence_scores(0, matches.beyond_subject(0))
    mentions = _mentions(question, document, scores)
    if not mentions:
        return [], {}
    found = [Bridge(mention.phrase.text, line) for line, mention in mentions.items()]
    rows = [_describe(matches, line, mention) for line, mention in mentions.items()]
    places = np.array([mention.sentence for mention in mentions.values()])
    is_name = np.array([mention.phrase.kind == "name" for mention in mentions.values()])
    vectors = meanings([mention.words for mention in mentions.values()])
    is_kind = vectors @ _kinds().T
    wants_kind = (question.word_vectors[~matches.in_subject[0]] @ _kinds().T).max(axis=0, initial=0)
    return found, {
        **dict(zip(rows[0], np.array([list(row.values()) for row in rows]).T, strict=True)),
        "name": is_name,
        "sentence_behind": scores[places] - scores.max(),
        "first_sentence": places <= document.body.start,
        "order": np.log1p(np.cumsum(is_name)),
        "on_topic": vectors @ document.vector,
        "place": is_kind[:, 0],
        "organisation": is_kind[:, 2],
        "wanted_kind": is_kind @ (wants_kind - wants_kind.mean()),
        "name_share": document.name_share,
        "coverage": float(matches.coverage[0]),
    }


def _mentions(question: Question, document: ParsedDocument, scores: Floats) -> dict[str, _Mention]:
    """Each phrase that the question lacks, where it stands in the sentence that best matches the question."""
    cased = has_capitals(" ".join(document.sentences[:6]))
    found: dict[str, _Mention] = {}
    best = sorted(document.body, key=lambda index: -scores[index])[:_SENTENCES_FOR_NAMES]
    for order, index in enumerate(dict.fromkeys([*best, 0])):
        for phrase in phrases(document.sentences[index], cased):
            if phrase.kind != "name" and order >= _SENTENCES_FOR_PHRASES:
                continue
            phrase = _trimmed(phrase, question)
            inside = content_words(phrase.text)
            news = sum(word.rarity for word in inside if word.term not in question.column)
            if news >= (1.5 if phrase.kind == "name" else 4.0) and (line := as_line(inside)) not in found:
                before = content_words(" ".join(document.sentences[index][: phrase.start].rsplit(" ", 9)[-9:]))
                found[line] = _Mention(phrase, inside, index, before)
    return found


def _trimmed(phrase: Phrase, question: Question) -> Phrase:
    """Without spaces, a name runs into the words around it. Those that the question has can be cut off."""
    text, start = phrase.text, phrase.start
    while is_unspaced(text) and text[:2] in question.column:
        text, start = text[2:], start + 2
    while is_unspaced(text) and text[-2:] in question.column:
        text = text[:-2]
    return phrase._replace(text=text, start=start)


def _describe(matches: Matches, line: str, mention: _Mention) -> dict[str, float]:
    column, document, phrase = matches.question.column, matches.documents[0], mention.phrase
    sentence = document.sentences[mention.sentence]
    left, right = sentence[: phrase.start], sentence[phrase.start + len(phrase.text) :].split(" ", 7)[:7]

    def nearness(neighbours: list[Word]) -> float:
        """To the question's words, but for those that only name the document's subject."""
        asked = [word.term in column and not matches.in_subject[0, column[word.term]] for word in neighbours]
        return sum(0.7**far for far, is_asked in enumerate(asked) if is_asked)

    following = right[1].strip(",.") if len(right) > 1 and not right[0] else ""
    return {
        "number": any(character.isdigit() for character in phrase.text),
        "rarest": max(word.rarity for word in mention.words),
        "rarity": min(12, sum(word.rarity for word in mention.words)),
        "asked": sum(word.term in column for word in mention.words) / len(mention.words),
        "repeats": math.log(max(1, document.line.count(line))),
        "two_names": any(joiner in phrase.text for joiner in (" and ", " in ", " on ")),
        "opens": not left,
        "after_by": left.lower().endswith(" by "),
        "after_asked": nearness(mention.before[::-1]),
        "before_asked": nearness(content_words(" ".join(right))),
        # As in "an American singer".
        "adjective": phrase.text.endswith(("an", "ish", "ese", "ch", "al")) and len(mention.words) == 1,
        "before_noun": following.islower() and following not in FUNCTION_WORDS and not following.endswith("ed"),
    }


@cache
def _kinds() -> Floats:
    return meanings([content_words(words) for words in _KINDS])
