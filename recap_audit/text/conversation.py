"""Making a conversation's last turn searchable without a model. docs/measurements/conversations.md has the figures."""

import re
from collections import Counter
from collections.abc import Sequence

from recap_audit.state.records import Turn
from recap_audit.text.tokens import CJK, INDIC, STOP_WORDS, fold, stem

_ADDED_TERMS = 4
_DECAY = 0.8  # of a term's weight, for each question further back
_NAME_WEIGHT = 1.5
_TOO_FEW_TERMS = 2  # a turn with no more than this says too little alone
_ENOUGH_TERMS = 6  # a turn with this many stands alone, even with a pronoun in it
_SHORT_ANSWER_TERMS = 8

_WORD = re.compile(rf"[{CJK}]+|[{INDIC}]+|[^\W{CJK}]{{2,}}")
_CJK_RUN = re.compile(f"[{CJK}]")
_REFERS_BACK = re.compile(
    r"\b(it|its|they|them|their|this|that|these|those|he|she|his|her|one|ones|here|same|both|else)\b"
    r"|^\W*(and|but|so|what about|how about|also|then)\b|[它他她这那該该呢]|それ|その",
    re.IGNORECASE,
)
_SMALL_TALK = """actually again ask asking between difference differences doesn don example examples excuse explain get
give great hello here hi just know like ll made make makes many mean meant more much need now ok okay one oops please
rather re really sorry sure tell thank thanks two use used using ve want way well yes"""
_IGNORED = STOP_WORDS | frozenset(_SMALL_TALK.split())


def with_earlier_terms(last_turn: str, history: Sequence[Turn]) -> str:
    """`last_turn` as it is if it stands alone, and else followed by search terms in brackets.

    The terms are its own and then the main ones of `history`. Repeating its own keeps them ahead in a search, since
    the user may have changed the subject. It knows English pronouns, and a few Chinese and Japanese ones. In other
    languages it catches only very short turns.
    """
    own = _terms(last_turn)
    size = sum(len(word) // 2 if _CJK_RUN.match(word) else 1 for word in own.values())
    if size > _TOO_FEW_TERMS and (size >= _ENOUGH_TERMS or not _REFERS_BACK.search(last_turn)):
        return last_turn
    weights: Counter[str] = Counter()
    spellings: dict[str, str] = {}
    for weight, text in _weighted_texts(history):
        for term, word in _terms(text).items():
            is_name = not word.islower() and not text.startswith(word)
            weights[term] += 0 if term in own else round(100 * weight * (_NAME_WEIGHT if is_name else 1))
            spellings.setdefault(term, word)
    added = [spellings[term] for term, _ in (+weights).most_common(_ADDED_TERMS)]
    return f"{last_turn} ({', '.join([*own.values(), *added])})" if added else last_turn


def completes(search: str, turn: str) -> bool:
    """Whether `turn` refers to something said earlier, and `search` has terms that it lacks."""
    return bool(_REFERS_BACK.search(turn) and _terms(search).keys() - _terms(turn).keys())


def _weighted_texts(history: Sequence[Turn]) -> list[tuple[float, str]]:
    """The user's turns, latest first. A short last answer counts too, as it may name what a pronoun now stands for."""
    asked = [turn.text for turn in reversed(history) if turn.role == "user"]
    texts = [(_DECAY**age, text) for age, text in enumerate(asked)]
    if history and history[-1].role == "assistant" and len(_terms(history[-1].text)) <= _SHORT_ANSWER_TERMS:
        texts.append((_DECAY, f" {history[-1].text}"))  # the space lets its first word count as a name
    return texts


def _terms(text: str) -> dict[str, str]:
    """Each stem, with the word as it was written."""
    return {stem(fold(word)): word for word in _WORD.findall(text) if fold(word) not in _IGNORED}
