"""Bridges: a phrase of one document, such as a name, that leads to the next document that the question needs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from recap_audit.engines.local.documents import ParsedDocument, as_line
from recap_audit.engines.local.matching import Matches
from recap_audit.engines.local.question import Question
from recap_audit.engines.local.weights import Features, Floats, Model
from recap_audit.text.lexicon import Word, content_words, meanings
from recap_audit.text.phrases import Phrase, has_capitals, phrases

MAX_BRIDGES = 14
_MIN_CHANCE = 0.005
_MEMO_SIZE = 100
_SENTENCES_FOR_NAMES = 8
_SENTENCES_FOR_PHRASES = 2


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


def link_features(matches: Matches, source: int, bridges: Sequence[Bridge]) -> Features:
    """The inputs of the `link` model: whether each document is the next step after the one in row `source`.

    A next step takes up one of the source's `bridges`, and the part of the question that the source leaves open.
    """
    question, documents, origin = matches.question, matches.documents, matches.documents[source]
    left_open = question.weights * ~matches.has[source]
    open_covered = matches.nearly_has @ left_open / max(left_open.sum(), 0.1)
    open_vector = left_open @ question.word_vectors
    held, in_subject = _holders(documents, bridges)
    # A name that many documents hold, such as a country's, leads nowhere in particular.
    bridge = np.sqrt((held / np.maximum((held > 0).sum(axis=0) - 1, 1)).max(axis=1, initial=0))
    step = bridge * (0.2 + open_covered)
    step[source] = 0
    differs = np.array([bool(one.subject) and one.subject_line != origin.subject_line for one in documents])
    is_named = differs & [one.subject_line in origin.line for one in documents]
    names_source = differs & [bool(origin.subject) and origin.subject_line in one.line for one in documents]
    news = np.minimum([sum(word.rarity for word in one.subject) for one in documents], 12) * (1 - matches.subject_asked)
    return {
        "connected": (bridge > 0) | (is_named * news > 0) | (names_source * news[source] > 0),
        "bridge": np.log(bridge + 0.03),
        "all_bridges": np.sqrt(held.sum(axis=1)),
        "bridge_in_subject": np.sqrt((held * in_subject).max(axis=1, initial=0)),
        "best_step": step / max(step.max(), 0.02),
        "named_by_source": is_named * news,
        "names_source": names_source * news[source],
        "open_covered": open_covered,
        "open_similarity": matches.vectors @ open_vector / max(float(np.linalg.norm(open_vector)), 1e-9),
        "subject_asked": matches.subject_asked,
        "names": matches.names,
    }


def _holders(documents: Sequence[ParsedDocument], bridges: Sequence[Bridge]) -> tuple[Floats, Floats]:
    """Documents by bridges: the bridge's chance where the document holds it, and 1 where its subject does."""
    held, in_subject = np.zeros((2, len(documents), len(bridges)))
    for column, bridge in enumerate(bridges):
        # "Edward Albee" is the subject of a text that opens with "Edward Franklin Albee III".
        first, last = (f" {bridge.line.split()[end]} " for end in (0, -1))
        in_subject[:, column] = [last in one.subject_line and first in one.subject_line for one in documents]
        in_text = [bridge.line in one.line for one in documents]
        held[:, column] = bridge.chance * np.maximum(in_text, in_subject[:, column])
    return held, in_subject


def _bridge_phrases(question: Question, document: ParsedDocument) -> tuple[list[Bridge], Features]:
    matches = Matches(question, [document])
    scores = matches.sentence_scores(0, matches.beyond_subject(0))
    mentions = _mentions(question, document, scores)
    if not mentions:
        return [], {}
    found = [Bridge(mention.phrase.text, line) for line, mention in mentions.items()]
    rows = [_describe(question, document, line, mention) for line, mention in mentions.items()]
    places = np.array([mention.sentence for mention in mentions.values()])
    cues = meanings([mention.before[-2:] for mention in mentions.values()])
    relations = question.word_vectors[~matches.in_subject[0]]
    is_name = np.array([mention.phrase.kind == "name" for mention in mentions.values()])
    return found, {
        **dict(zip(rows[0], np.array([list(row.values()) for row in rows]).T, strict=True)),
        "name": is_name,
        "sentence_behind": scores[places] - scores.max(),
        "order": np.log1p(np.cumsum(is_name)),
        "cue": (cues @ relations.T).max(axis=1, initial=0),
        "rivals": math.log1p(is_name.sum()),
        "name_share": document.name_share,
        "coverage": float(matches.coverage[0]),
        "subject_asked": float(matches.subject_asked[0]),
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
            inside = content_words(phrase.text)
            news = sum(word.rarity for word in inside if word.term not in question.column)
            if news >= (1.5 if phrase.kind == "name" else 4.0) and (line := as_line(inside)) not in found:
                before = content_words(" ".join(document.sentences[index][: phrase.start].rsplit(" ", 9)[-9:]))
                found[line] = _Mention(phrase, inside, index, before)
    return found


def _describe(question: Question, document: ParsedDocument, line: str, mention: _Mention) -> dict[str, float]:
    phrase = mention.phrase
    return {
        "number": any(character.isdigit() for character in phrase.text),
        "whole": phrase.whole,
        "rarest": max(word.rarity for word in mention.words),
        "asked": sum(word.term in question.column for word in mention.words) / len(mention.words),
        "in_subject": sum(f" {word.term} " in document.subject_line for word in mention.words) / len(mention.words),
        "repeats": math.log(max(1, document.line.count(line))),
        "after_asked": sum(0.7**far for far, word in enumerate(mention.before[::-1]) if word.term in question.column),
        "adjective": phrase.text.endswith(("an", "ish", "ese", "ch", "al")) and len(mention.words) == 1,
    }
