"""A document, cleaned and parsed once."""

import re
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from cachetools import LRUCache, cached
from numpy.typing import NDArray

from recap_audit.state.records import Passage
from recap_audit.text.excerpts import excerpt
from recap_audit.text.lexicon import Word, content_words, meaning
from recap_audit.text.markup import page_title, plain_text
from recap_audit.text.sentences import sentences
from recap_audit.text.tokens import words

MAX_CHARS = 100_000  # a longer text is cut to an excerpt before it is parsed
MAX_TERMS = 300  # of a longer document, the sentences that bear most on the question are scored
_BAG_SIZE = 1024
_CACHE_BYTES = 120_000_000
_MAX_SUBJECT_WORDS = 6
_QUALIFIER = re.compile(r"\s*[(,].*", re.DOTALL)
_SECTION_MARK = re.compile(r":\s|\s[>›»/]\s")
_SUBJECT_END = re.compile(r"[(,:;–]|\s(?:is|was|are|were|has|had|have|or|\w{3,}ed)\s|[是在]|は")
_HEADING = re.compile(r"[^\W\d_][\w ’'/-]{2,70}\??")


@dataclass(frozen=True, eq=False)
class ParsedDocument:
    """What the scorer needs of one document, whatever the question."""

    title: str
    sentences: list[str]  # the title, if there is one, comes first
    keys: NDArray[np.int64]  # the key of each term in turn
    sentence_sizes: list[int]  # in terms
    is_heading: list[bool]  # for each sentence
    line: str  # the terms in turn; see `as_line`
    vector: NDArray[np.float32]  # its meaning
    bag: NDArray[np.float32]  # its terms, weighted by rarity and hashed into a unit vector
    common_tokens: NDArray[np.int32]  # its one-token words, among which synonyms are sought
    subject: list[Word]  # what it is about: its title's last section, or else its opening words
    subject_line: str
    subject_words: str  # as spelled, with its stop words, for a name such as "Falling Out"
    name_share: float  # of its words; low in text about concepts, high in text about people and places

    @property
    def body(self) -> range:
        """The positions of the sentences that are not the title."""
        return range(1 if self.title and len(self.sentences) > 1 else 0, len(self.sentences))


def as_line(found: Sequence[Word]) -> str:
    """The terms of `found`, joined so that `in` finds whole phrases."""
    return f" {' '.join([word.term for word in found])} "


def last_section(title: str) -> str:
    """The most specific part of `title`, such as "Refunds" in "Billing > Refunds"."""
    return _SECTION_MARK.split(title)[-1]


def read(passage: Passage, focus: str) -> ParsedDocument:
    """`passage`, parsed. A long one is cut to its opening and the sentences that best match `focus`."""
    text = passage.text if len(passage.text) <= MAX_CHARS else excerpt(passage.text, focus, MAX_CHARS // 20)
    whole = _parse(passage.title, text)
    if len(whole.keys) <= MAX_TERMS:
        return whole
    owners = np.repeat(np.arange(len(whole.sentences)), whole.sentence_sizes)
    own = np.zeros(len(whole.sentences))
    for word in dict.fromkeys(content_words(focus)):
        holders = np.unique(owners[whole.keys == word.key])
        own[holders] += word.rarity / (1 + np.log(max(1, len(holders))))
    scores = own + 0.4 * (np.append(own[1:], 0) + np.append(0, own[:-1]))  # a sentence leans on its neighbours
    order = np.argsort(-scores, kind="stable")
    fits = np.cumsum(np.array(whole.sentence_sizes)[order]) <= MAX_TERMS
    kept = sorted({whole.body.start, *order[fits & (scores[order] > 0)].tolist()}.intersection(whole.body))
    return _parse(passage.title, "\n\n".join(whole.sentences[index] for index in kept))


@cached(LRUCache(_CACHE_BYTES, getsizeof=lambda document: 8000 + 5 * len(document.line)), lock=threading.Lock())
def _parse(title: str, text: str) -> ParsedDocument:
    title = page_title(title[:1000])
    parts = sentences(plain_text(text)) or [""]
    if title and parts[0] != title:
        parts.insert(0, title)
    by_sentence = [content_words(part) for part in parts]
    found = [word for sentence in by_sentence for word in sentence]
    keys = np.array([word.key for word in found], dtype=np.int64)
    opening = found[: 2 * MAX_TERMS]
    subject_text = _QUALIFIER.sub("", last_section(title)) if title else _opening_subject(parts[0])
    subject = content_words(subject_text)
    return ParsedDocument(
        title=title,
        sentences=parts,
        keys=keys,
        sentence_sizes=[len(sentence) for sentence in by_sentence],
        is_heading=[part == title or bool(_HEADING.fullmatch(part)) for part in parts],
        line=as_line(found),
        vector=meaning(opening),
        bag=_bag(keys, [word.rarity for word in found]),
        common_tokens=np.array([0, *{word.tokens[0] for word in opening if len(word.tokens) == 1}], dtype=np.int32),
        subject=subject,
        subject_line=as_line(subject),
        subject_words=f" {' '.join(words(subject_text)).removeprefix('the ')} ",
        name_share=sum([word.capitalised for word in opening]) / max(1, len(opening)),
    )


def _bag(keys: NDArray[np.int64], rarities: list[float]) -> NDArray[np.float32]:
    distinct, first, counts = np.unique(keys, return_index=True, return_counts=True)
    signs = 1 - 2 * (distinct // _BAG_SIZE % 2)  # so that collisions cancel out
    bag = np.bincount(distinct % _BAG_SIZE, signs * np.array(rarities)[first] * (1 + np.log(counts)), _BAG_SIZE)
    return (bag / max(float(np.linalg.norm(bag)), 1e-9)).astype(np.float32)


def _opening_subject(sentence: str) -> str:
    opening = _SUBJECT_END.split(sentence.lower() if sentence.isupper() else sentence, maxsplit=1)[0]
    return opening if len(content_words(opening)) <= _MAX_SUBJECT_WORDS else ""
