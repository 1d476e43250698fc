"""Quotes and labels, in a document's own words."""

import re

import numpy as np

from recap_audit.engines.local.documents import last_section
from recap_audit.engines.local.matching import Matches
from recap_audit.text.excerpts import shorten
from recap_audit.text.markup import page_title, plain_text
from recap_audit.text.phrases import FUNCTION_WORDS
from recap_audit.text.refusals import is_refusal
from recap_audit.text.sentences import sentences
from recap_audit.text.tokens import terms

MAX_LABEL_CHARS = 200
MAX_ANSWER_TOPICS = 8
_MAX_TITLE_CHARS = 60
_MAX_QUOTE_CHARS = 320  # a result keeps no more
_ASIDE = re.compile(r" (?:\([^()]*\)|\[[^\[\]]*\])|\[\d+\]")
_CONTRAST = re.compile(r"[,;]\s*(?:but|however|although|though)\b,?|;", re.IGNORECASE)
_CUT_START = re.compile(r"[a-z…:;,.)]")
_CODE_SIGN = re.compile(r"[(){}=$/]|--")
_WHOLE_END = re.compile(r"[.!。！；][\"'”’)]?$")


def key_sentence(matches: Matches, row: int, source: int | None = None) -> str:
    """The sentence of the document in `row` that best answers the question, or what the one in `source` left open."""
    document = matches.documents[row]
    weights = matches.beyond_subject(row) * (1 if source is None else np.where(matches.has[source], 0.4, 1))
    scores = matches.sentence_scores(row, weights)

    def worth(index: int) -> float:
        """Headings, code and the halves of a sentence that a chunk boundary cut are quoted only as a last resort."""
        sentence = document.sentences[index]
        form = (1 if _WHOLE_END.search(sentence) else 0.25) * (0.5 if _CUT_START.match(sentence) else 1)
        form *= 1 if len(sentence) <= _MAX_QUOTE_CHARS else 0.7
        return float((scores[index] + 0.02) * form * min(1, document.sentence_sizes[index] / 4))

    best = document.sentences[max(document.body, key=worth)]
    return (
        best if _WHOLE_END.search(best) or _CODE_SIGN.search(best) else page_title(best)
    )  # it may be a page's heading


def label_for(sentence: str, title: str = "") -> str:
    """`sentence` without its asides, after the last section of `title` if it doesn't say what it is about."""
    text = " ".join(_ASIDE.sub("", sentence).split()).lstrip(" :;,.…").rstrip(" :;,.。；") or sentence
    heading = last_section(title).strip(" .")
    about = set(terms(_ASIDE.sub("", heading)))
    is_needed = bool(about) and 2 * len(about.intersection(terms(text))) <= len(about)
    if is_needed and len(heading) <= _MAX_TITLE_CHARS and len(heading) + len(text) + 2 <= MAX_LABEL_CHARS:
        return f"{heading}: {text}" if text else heading
    return _cut(text or heading)


def answer_labels(answer: str) -> list[str]:
    """A label for each statement of `answer`. What the answer says that it doesn't know is no topic."""
    statements = [
        clause.strip()
        for sentence in sentences(plain_text(answer))
        for clause in (_CONTRAST.split(sentence) if is_refusal(sentence) else [sentence])
        if not is_refusal(clause) and not clause.rstrip().endswith(":")
    ]
    labels = (
        label_for(text) for text in statements if any(letter.isalpha() for letter in text) or len(statements) == 1
    )
    return list(dict.fromkeys(label for label in labels if label))[:MAX_ANSWER_TOPICS]


def _cut(text: str) -> str:
    if len(text) <= MAX_LABEL_CHARS:
        return text
    pieces = text[: MAX_LABEL_CHARS - 1].split()[:-1]
    while pieces and pieces[-1].lower() in FUNCTION_WORDS:
        pieces.pop()
    return " ".join(pieces).rstrip(",;:") + "…" if pieces else shorten(text, MAX_LABEL_CHARS)
