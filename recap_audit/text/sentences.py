"""Sentences, also in lower-case text and in scripts without spaces."""

import re

MAX_SENTENCE_CHARS = 600  # text without punctuation is cut into pieces of about this size

_BOUNDARY = re.compile(r"""[.!?]["'”’)\]]*\s+|[。！？]+[”」』]*\s*|\n\s*""")
_ABBREVIATION = re.compile(r"(?:\b[A-Z]|\b[a-z]\.[a-z]|\b(?:Mrs?|Ms|Dr|St|Jr|Sr|Mt|Prof|Gen|Inc|Co|Ltd|No|vs|[Ff]ig))$")


def sentences(text: str) -> list[str]:
    """The sentences of `text`. A line break ends one, so unwrap prose first with `markup.plain_text`."""
    found: list[str] = []
    start = 0
    for boundary in _BOUNDARY.finditer(text):
        at = boundary.start()
        if text[at] == "." and "\n" not in boundary.group() and _ABBREVIATION.search(text, max(start, at - 5), at):
            continue
        found += _pieces(text[start : boundary.end()].strip())
        start = boundary.end()
    return found + _pieces(text[start:].strip())


def _pieces(sentence: str) -> list[str]:
    pieces = []
    start = 0
    while len(sentence) - start > MAX_SENTENCE_CHARS:
        space = sentence.rfind(" ", start + MAX_SENTENCE_CHARS // 2, start + MAX_SENTENCE_CHARS)
        end = space if space > 0 else start + MAX_SENTENCE_CHARS
        pieces.append(sentence[start:end].strip())
        start = end
    return [piece for piece in (*pieces, sentence[start:].strip()) if piece]
