"""The separate things that one question asks."""

import re

from recap_audit.text.tokens import terms

_ASKS = "how|what|why|when|where|which|who|can|could|should|does|do|is|are|will"
_BETWEEN_QUESTIONS = re.compile(rf"\?\s+|[？；]|;\s|,\s+(?:and|also)\s+|\s(?:and|also)\s+(?=(?:{_ASKS})\b)", re.I)
_BETWEEN_SUBJECTS = re.compile(r"\s(?:vs\.?|versus|and)\s|以及|，?另外", re.I)
_ASIDE = re.compile(r"\([^()]*\)")
_MOST_PARTS, _MOST_CHARS = 3, 1_000


def question_parts(question: str) -> list[str]:
    """Two or three parts that can each be searched alone, or none if the question seems to ask one thing.

    Args:
        question: The query as it was searched.
    """
    for boundary in (_BETWEEN_QUESTIONS, _BETWEEN_SUBJECTS) if len(question) <= _MOST_CHARS else ():
        parts = list(dict.fromkeys(part.strip(" ,") for part in boundary.split(question) if terms(part)))
        parts = [part for part in parts if not _ASIDE.fullmatch(part)]  # such as the terms added to a follow-up
        if 1 < len(parts) <= _MOST_PARTS:
            return parts
    return []
