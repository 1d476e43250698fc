"""Whether two passages are the same, or one holds the other, whatever their white space, case and punctuation."""

import hashlib
import re
import threading
import unicodedata
from collections.abc import Iterable

from cachetools import LRUCache, cached

from recap_audit.state.records import Passage
from recap_audit.text.excerpts import OMISSION
from recap_audit.text.sentences import sentences

MIN_PART_CHARS = 20  # a shorter run of letters and digits may be shared by chance
_SNIPPET_CHARS = 32
_ASCII_SIGNS = bytes(code for code in range(128) if not chr(code).isalnum())
_SIGN = re.compile(r"[\W_]")
_TELLING_SIGN = re.compile(r"\.(?<=\d\.)\d+|-(?<![\w-]-)\d|[+#](?<=[\w+][+#])")
_NON_ASCII = re.compile(r"[^\x00-\x7f]")


def squash(text: str) -> str:
    """Only the letters and digits, in one case and one Unicode form."""
    if text.isascii():
        return text.encode().translate(None, _ASCII_SIGNS).lower().decode()
    return _squash_any_script(text)


@cached(LRUCache(8_000_000, getsizeof=lambda squashed: len(squashed) + 200), lambda text: text, threading.Lock())
def _squash_any_script(text: str) -> str:
    folded = unicodedata.normalize("NFKC", text).casefold().encode(errors="ignore")
    rest = folded.translate(None, _ASCII_SIGNS).decode()
    for character in set(_NON_ASCII.findall(rest)):
        # Marks stay: in Thai or Hindi they are the vowels.
        if _SIGN.match(character) and not unicodedata.category(character).startswith("M"):
            rest = rest.replace(character, "")
    return rest


def content_hash(text: str) -> str:
    return _digest(squash(text) or text.strip())


def _digest(text: str) -> str:
    return hashlib.blake2b(text.encode(errors="replace"), digest_size=8).hexdigest()


def with_id(passage: Passage) -> Passage:
    """The passage under its own id, or else one derived from its content."""
    return passage if passage.id else passage.model_copy(update={"id": "text:" + content_hash(passage.full_text)})


def content_marks(passage: Passage, exact_numbers: bool = False) -> tuple[list[str], list[str]]:
    """Hashes for finding copies: those to look this passage up by, and those to file it under.

    Equal texts are copies unless both have a title and the titles differ. A title may also be part of the text.
    With `exact_numbers`, 1.5 is not 15, -20 is not 20, and C++ is not C#.
    """
    squashed = squash(passage.text) or passage.text.strip()
    if exact_numbers:
        squashed += "\0" + "".join(_TELLING_SIGN.findall(passage.text))
    body = _digest(squashed)
    if not passage.title:
        return [body, body + "+"], [body]
    whole = _digest(squash(passage.title) + squashed)
    return [whole, body], [whole, body + "+"]


class Served:
    """Text that the reader has already been given."""

    def __init__(self, passages: Iterable[Passage]) -> None:
        self._parts = [part for passage in passages if (part := squash(passage.text))]
        self._all = "\0".join(self._parts)
        self._snippets = [snippet for part in self._parts for snippet in _snippets(part)]

    def rest_of(self, passage: Passage) -> str:
        """The text that was not served: all of it, a part, or "" if nothing is left."""
        text = passage.text
        squashed = squash(text)
        if squashed in self._parts or (len(squashed) >= MIN_PART_CHARS and squashed in self._all):
            return ""
        if not any(snippet in squashed for snippet in self._snippets):
            return text
        pieces = [self._unserved_sentences(piece) for piece in self._without_whole_parts(text, squashed)]
        rest = OMISSION.join(piece for piece in pieces if squash(piece))
        left = squash(rest)
        return text if left == squashed else "" if left == squash(passage.title) else rest

    def _without_whole_parts(self, text: str, squashed: str) -> list[str]:
        """Cut out each served passage that stands whole in the text, even where it ends in mid-sentence."""
        inside = (part for part in self._parts if len(part) >= MIN_PART_CHARS)
        spans = sorted((at, at + len(part)) for part in inside if (at := squashed.find(part)) >= 0)
        offsets = _offsets(text) if spans else []
        if len(offsets) != len(squashed):  # also where characters combine; whole sentences are still cut
            return [text]
        pieces, start = [], 0
        for first, end in spans:
            pieces.append(text[start : offsets[first]])
            start = max(start, offsets[end - 1] + 1)
        return [piece.lstrip(" \t\n.,;:!?。") for piece in (*pieces, text[start:])]

    def _unserved_sentences(self, text: str) -> str:
        def served(sentence: str) -> bool:
            squashed = squash(sentence)
            return squashed in self._all if len(squashed) >= MIN_PART_CHARS else squashed in self._parts

        return " ".join(sentence for sentence in sentences(text) if not served(sentence))


def _snippets(part: str) -> set[str]:
    """A few short runs, to rule out unrelated documents quickly."""
    last = max(0, len(part) - _SNIPPET_CHARS)
    return {part[start : start + _SNIPPET_CHARS] for start in (0, last // 3, 2 * last // 3, last)}


def _offsets(text: str) -> list[int]:
    """For each character of the squashed text, where it stands in `text`."""
    widths = {character: len(squash(character)) for character in set(text)}
    return [index for index, character in enumerate(text) for _ in range(widths[character])]
