"""Leads: the phrases of a document that may name the next document to find."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from recap_audit.engines.local.documents import ParsedDocument, as_line
from recap_audit.engines.local.matching import Matches
from recap_audit.engines.local.network import Features, Floats, Network
from recap_audit.engines.local.question import Question
from recap_audit.text.lexicon import Word, content_words, meanings
from recap_audit.text.phrases import Phrase, has_capitals, phrases
from recap_audit.text.tokens import words

MAX_LEADS = 14
_MEMO_SIZE = 100
_SENTENCES_FOR_NAMES = 8
_SENTENCES_FOR_PHRASES = 2
_KINDS_OF_THING = (
    "city county state country town river region located birthplace capital",
    "john mary david actor singer author director president spouse father",
    "company university band team records group organization network",
)


@dataclass(frozen=True)
class BridgePhrase:
    text: str
    line: str
    is_name: bool
    rarity: float
    chance: float = 0.0  # that it leads to more evidence, if its document is evidence


@dataclass(frozen=True)
class _Mention:
    phrase: Phrase
    words: list[Word]
    sentence: int
    before: list[Word]  # the few words that lead up to it


def best_leads(question: Question, reading: ParsedDocument, network: Network) -> list[BridgePhrase]:
    """Several steps of an audit ask for the same leads, so they are kept for as long as the question is."""
    leads: list[BridgePhrase] | None = question.memo.get((reading, network))
    if leads is None:
        if len(question.memo) >= _MEMO_SIZE:
            question.memo.clear()
        leads = question.memo[reading, network] = _ranked(question, reading, network)
    return leads


def _ranked(question: Question, reading: ParsedDocument, network: Network) -> list[BridgePhrase]:
    leads, features = lead_features(question, reading)
    if not leads:
        return []
    chances = network(features)
    best = np.argsort(-chances, kind="stable")[:MAX_LEADS]
    return [
        BridgePhrase(leads[i].text, leads[i].line, leads[i].is_name, leads[i].rarity, float(chances[i])) for i in best
    ]


def lead_features(question: Question, reading: ParsedDocument) -> tuple[list[BridgePhrase], Features]:
    matches = Matches(question, [reading])
    # The words that only name the subject don't say which sentence holds the answer.
    scores = matches.sentence_scores(0, question.weights * np.where(matches.in_subject[0], 0.3, 1))
    cased = has_capitals(" ".join(reading.sentences[:6]))
    mentions = _mentions(question, reading, scores, cased)
    if not mentions:
        return [], {}
    leads = [
        BridgePhrase(m.phrase.text, line, m.phrase.kind == "name", sum(word.rarity for word in m.words))
        for line, m in mentions.items()
    ]
    rows = [_describe(question, reading, line, mention) for line, mention in mentions.items()]
    places = np.array([mention.sentence for mention in mentions.values()])
    vectors = meanings([mention.words for mention in mentions.values()])
    cues = meanings([mention.before[-2:] for mention in mentions.values()])
    relations = question.word_vectors[~matches.in_subject[0]]
    is_kind, wants_kind = vectors @ _kinds().T, (relations @ _kinds().T).max(axis=0, initial=0)
    is_name = np.array([lead.is_name for lead in leads])
    return leads, {
        **dict(zip(rows[0], np.array([list(row.values()) for row in rows]).T, strict=True)),
        "sentence": scores[places],
        "sentence_behind": scores[places] - scores.max(),
        "opening_sentence": places <= reading.body.start,
        "order": np.log1p(np.cumsum(is_name)),
        "names_in_sentence": np.log1p(np.bincount(places, weights=is_name)[places]),
        "cue": (cues @ relations.T).max(axis=1, initial=0),
        "like_question": vectors @ question.vector,
        "like_a_word": (vectors @ relations.T).max(axis=1, initial=0),
        "like_document": vectors @ reading.vector,
        **{f"kind_{kind}": is_kind[:, kind] for kind in range(len(_KINDS_OF_THING))},
        **{f"kind_{kind}_wanted": is_kind[:, kind] * wants_kind[kind] for kind in range(len(_KINDS_OF_THING))},
        "rivals": math.log1p(is_name.sum()),
        "cased": float(cased),
        "name_share": reading.name_share,
        "coverage": float(matches.coverage[0]),
        "subject_asked": float(matches.subject_asked[0]),
        "size": math.log(min(max(len(reading.keys), 20), 1500)),
        **question.traits,
    }


def _mentions(question: Question, reading: ParsedDocument, scores: Floats, cased: bool) -> dict[str, _Mention]:
    """Each phrase that the question lacks, where it stands in the sentence that best matches the question."""
    found: dict[str, _Mention] = {}
    best = sorted(reading.body, key=lambda index: -scores[index])[:_SENTENCES_FOR_NAMES]
    for order, index in enumerate(dict.fromkeys([*best, 0])):
        for phrase in phrases(reading.sentences[index], cased):
            if phrase.kind != "name" and order >= _SENTENCES_FOR_PHRASES:
                continue
            inside = content_words(phrase.text)
            news = sum(word.rarity for word in inside if word.term not in question.column)
            if news >= (1.5 if phrase.kind == "name" else 4.0) and (line := as_line(inside)) not in found:
                before = content_words(" ".join(reading.sentences[index][: phrase.start].rsplit(" ", 9)[-9:]))
                found[line] = _Mention(phrase, inside, index, before)
    return found


def _describe(question: Question, reading: ParsedDocument, line: str, mention: _Mention) -> dict[str, float]:
    phrase, sentence = mention.phrase, reading.sentences[mention.sentence]
    left, right = sentence[: phrase.start], sentence[phrase.start + len(phrase.text) :]
    previous = (words(left[-12:]) or [""])[-1]
    following = content_words(" ".join(right.split(" ", 7)[:7]))

    def pull(neighbours: list[Word]) -> float:
        return sum(0.7**far for far, word in enumerate(neighbours) if word.term in question.column)

    return {
        "name": phrase.kind == "name",
        "number": any(character.isdigit() for character in phrase.text),
        "whole": phrase.whole,
        "one_word": len(mention.words) == 1,
        "words": min(len(mention.words), 6),
        "rarest": max(word.rarity for word in mention.words),
        "commonest": min(word.rarity for word in mention.words),
        "proper": sum(word.proper for word in mention.words) / len(mention.words),
        "asked": sum(word.term in question.column for word in mention.words) / len(mention.words),
        "is_subject": line == reading.subject_line,
        "in_subject": sum(f" {word.term} " in reading.subject_line for word in mention.words) / len(mention.words),
        "repeats": math.log(max(1, reading.line.count(line))),
        "pull_before": pull(mention.before[::-1]),
        "pull_after": pull(following),
        "after_by": previous == "by",
        "after_in": previous in ("in", "at", "near", "from"),
        "after_of": previous in ("of", "to", "for", "with"),
        "after_the": previous == "the",
        "after_a": previous in ("a", "an"),
        "after_comma": left.endswith(", "),
        "opens": not left,
        "quoted": left.endswith(('"', "“")),
        "bracketed": left.count("(") > left.count(")"),
        "closes": right[:1] != " ",
        "adjective": phrase.text.endswith(("an", "ish", "ese", "ch", "al")) and len(mention.words) == 1,
    }


@cache
def _kinds() -> Floats:
    return meanings([content_words(kind) for kind in _KINDS_OF_THING])
