"""Words and search terms, in any script."""

import re
import threading
import unicodedata
from functools import lru_cache

import Stemmer

CJK = "\u3040-\u30ff\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\uac00-\ud7af"
INDIC = "\u0900-\u0963\u0966-\u0dff"  # their vowel signs are not word characters to `re`
_WORD = re.compile(rf"[{CJK}]+|[{INDIC}]+|[^\W_{CJK}]+")
_ASCII_SIGNS_TO_SPACES = bytes(code if chr(code).isalnum() else 32 for code in range(256))
_CJK_CHARACTER = re.compile(f"[{CJK}]")
_ACCENT = re.compile("[\u0300-\u036f]")

_STOP_WORDS = """a about after all also am an and any are as at be been before being both but by can could did do does
during each for from had has have he her him his how i if in into is it its me my no not of on or other our s she
should so some such t than that the their them then there these they this those to was we were what when where which
while who whom whose why will with would you your"""
STOP_WORDS = frozenset(_STOP_WORDS.split())

_stemmer = Stemmer.Stemmer("english")
_stemmer_lock = threading.Lock()  # a Stemmer must not be called from two threads at once


def fold(text: str) -> str:
    """Lower case, without accents."""
    if text.isascii():
        return text.lower()
    return unicodedata.normalize("NFC", _ACCENT.sub("", unicodedata.normalize("NFKD", text.casefold())))


def words(text: str) -> list[str]:
    """Folded words. Chinese, Japanese and Korean runs become overlapping pairs of characters."""
    if text.isascii():
        return text.encode().lower().translate(_ASCII_SIGNS_TO_SPACES).decode().split()
    found = _WORD.findall(fold(text))
    if not _CJK_CHARACTER.search(text):
        return found
    return [piece for word in found for piece in (_pairs(word) if is_unspaced(word) else [word])]


def is_unspaced(word: str) -> bool:
    """Whether `word` is in Chinese, Japanese or Korean script."""
    return bool(_CJK_CHARACTER.match(word))


def terms(text: str) -> list[str]:
    """Stemmed words, without stop words."""
    return [stem(word) for word in words(text) if word not in STOP_WORDS]


@lru_cache(maxsize=100_000)
def stem(word: str) -> str:
    with _stemmer_lock:
        return str(_stemmer.stemWord(word))


def estimate_tokens(text: str) -> int:
    """Roughly what a chat model's tokenizer would count. Real tokenizers need a download."""
    if text.isascii():
        return (len(text) + 3) // 4
    extra_bytes = len(text.encode(errors="replace")) - len(text)
    return (len(text) + 3) // 4 + extra_bytes * 3 // 8


def _pairs(run: str) -> list[str]:
    return [run[start : start + 2] for start in range(max(1, len(run) - 1))]
