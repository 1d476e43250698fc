"""Two kinds of query that have no bridge to follow."""

from collections.abc import Sequence
from statistics import fmean, median

from recap_audit.engines.local.documents import ParsedDocument
from recap_audit.engines.local.focus import LONG_DOCUMENT_TERMS, MANY_TERMS
from recap_audit.engines.local.question import Question

_FEW_NAMES = 0.065  # of all words; abstracts have 0.01, news 0.08 and an encyclopedia 0.17


def is_broad(question: Question, served: Sequence[ParsedDocument]) -> bool:
    """It asks about a subject, not a named thing, so many documents each hold a little of the answer."""
    if question.cased and question.names:
        return False
    return bool(served) and fmean(reading.name_share for reading in served) < _FEW_NAMES


def is_spelled_out(question: Question, served: Sequence[ParsedDocument]) -> bool:
    """It describes at length what it wants from long documents, whose many names would only lead astray."""
    if len(question.words) < MANY_TERMS or not served:
        return False
    return median(len(reading.keys) for reading in served) >= LONG_DOCUMENT_TERMS
