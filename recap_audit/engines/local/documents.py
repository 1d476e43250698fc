"""A document, taken apart once."""

import re
import threading
from dataclasses import dataclass

import numpy as np
from cachetools import LRUCache, cached
from numpy.typing import NDArray

from recap_audit.state.records import Passage
from recap_audit.text.excerpts import excerpt
from recap_audit.text.lexicon import Word, content_words, meaning
from recap_audit.text.sentences import sentences

MAX_CHARS = 100_000  # of a longer document, only the parts that bear on the question are read
_CACHE_CHARS = 16_000_000
_OPENING_WORDS = 300  # a mean over more than this says little
_MAX_SUBJECT_WORDS = 6
_QUALIFIER = re.compile(r"\s*[(,].*", re.DOTALL)
_SUBJECT_END = re.compile(r"[(,:;–]|\s(?:is|was|are|were|has|had|have|or|\w{3,}ed)\s|[是在]|は")


@dataclass(frozen=True, eq=False)
class ParsedDocument:
    title: str
    sentences: list[str]  # the title, if there is one, comes first
    keys: NDArray[np.int64]  # a hash of each term in turn
    sentence_sizes: list[int]  # in terms
    line: str  # the terms in turn, for finding phrases; see `as_line`
    vector: NDArray[np.float32]
    common_tokens: NDArray[np.int32]  # its one-token words, among which synonyms are sought
    subject: list[Word]  # what it is about: its title, or else its opening words
    subject_line: str
    name_share: float  # of its words; low in text about concepts, high in text about people and places

    @property
    def body(self) -> range:
        """The positions of the sentences that are not the title."""
        return range(1 if self.title and len(self.sentences) > 1 else 0, len(self.sentences))


def as_line(found: list[Word]) -> str:
    """Terms joined so that `in` finds whole phrases."""
    return f" {' '.join([word.term for word in found])} "


def read(passage: Passage, query: str) -> ParsedDocument:
    text = passage.text if len(passage.text) <= MAX_CHARS else excerpt(passage.text, query, MAX_CHARS // 20)
    return _read(passage.title.strip(), text)


@cached(
    LRUCache(_CACHE_CHARS, getsizeof=lambda reading: 1000 + sum(map(len, reading.sentences))), lock=threading.Lock()
)
def _read(title: str, text: str) -> ParsedDocument:
    parts = sentences(text) or [""]
    if title and parts[0] != title:
        parts.insert(0, title)
    by_sentence = [content_words(part) for part in parts]
    found = [word for sentence in by_sentence for word in sentence]
    opening = found[:_OPENING_WORDS]
    subject = content_words(_QUALIFIER.sub("", title)) if title else _opening_subject(parts[0])
    return ParsedDocument(
        title=title,
        sentences=parts,
        keys=np.array([hash(word.term) for word in found], dtype=np.int64),
        sentence_sizes=[len(sentence) for sentence in by_sentence],
        line=as_line(found),
        vector=meaning(opening),
        common_tokens=np.array([0, *{word.tokens[0] for word in opening if len(word.tokens) == 1}], dtype=np.int32),
        subject=subject,
        subject_line=as_line(subject),
        name_share=sum([word.capitalised for word in opening]) / max(1, len(opening)),
    )


def _opening_subject(sentence: str) -> list[Word]:
    found = content_words(_SUBJECT_END.split(sentence.lower() if sentence.isupper() else sentence, maxsplit=1)[0])
    return found if len(found) <= _MAX_SUBJECT_WORDS else []
