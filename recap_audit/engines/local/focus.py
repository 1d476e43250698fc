"""A short question is answered in one place of a long document, so only that place is read."""

import numpy as np

from recap_audit.engines.local.documents import ParsedDocument, read
from recap_audit.engines.local.question import Question
from recap_audit.state.records import Passage
from recap_audit.text.lexicon import content_words

MANY_TERMS = 10  # a question with so many is matched against whole documents
LONG_DOCUMENT_TERMS = 300
_REACH = 2  # sentences on either side


def read_for(question: Question, passage: Passage, hint: str = "") -> ParsedDocument:
    """`hint` holds more words to look for: those of the probe that brought the document."""
    whole = read(passage, f"{question.text} {hint}")
    if len(question.words) >= MANY_TERMS or len(whole.keys) < LONG_DOCUMENT_TERMS:
        return whole
    owners = np.repeat(np.arange(len(whole.sentences)), whole.sentence_sizes)
    scores = np.zeros(len(whole.sentences))
    for word in {word.term: word for word in (*question.words, *content_words(hint))}.values():
        holders = np.unique(owners[whole.keys == hash(word.term)])
        scores[holders] += word.rarity / (1 + np.log(max(1, len(holders))) / 2)
    first = whole.body.start
    body = scores[first:]
    best = int(np.argmax(body + 0.4 * (np.append(body[1:], 0) + np.append(0, body[:-1]))))
    near = range(max(0, best - _REACH), min(len(body), best + _REACH + 1))
    start = next((index for index in near if body[index] > 0), near.start)
    text = "\n".join(whole.sentences[first + start : first + near.stop])
    return read(Passage(title=passage.title, text=text), question.text)
