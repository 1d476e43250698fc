"""Lists and objects that were printed into a cell, as JSON or by Python or NumPy. Nothing is evaluated."""

import codecs
import json
import re
from contextlib import suppress
from typing import Any

from recap_audit.inputs.formats.values import TOO_DEEP, BadValue
from recap_audit.inputs.limits import MAX_DEPTH

_TOKEN = re.compile(
    r"""[\s,]*+(?:
        u?(?P<string>'(?:[^'\\]++|\\.)*+'|"(?:[^"\\]++|\\.)*+")
      | (?P<call>[A-Za-z_][\w.]*+)\(
      | (?P<sign>[][{}():=])
      | (?P<word><[^<>]*+>|[\w.+-]++)
    )""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"""\\(?:[\\'"abfnrtv]|x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|U00(?:0[0-9a-fA-F]|10)[0-9a-fA-F]{4})""")
_SURELY_PRINTED = re.compile(r"""[\[{]\s*(?:[\[({]\s*)*(?:['"]|(?:Document|np\.str_)\()""")
_HOLDS_DATA = re.compile(r"""\s*(?:[\[({]\s*)+(?:['"\]}]|\w+\()""")
_ENCODED_DATA = re.compile(r'\s*"(?:[\[{]|.*?\\["nu])')
_STARTS = ("[", "{", "('", '("', "array(", "Document(")
_PADDING = " \t\r\n\0\xa0"
_CLOSERS = {"[": "]", "(": ")", "{": "}"}
_WORDS = {"None": None, "null": None, "nan": None, "True": True, "true": True, "False": False, "false": False}
_CUT = "its list or object is cut off or malformed (a spreadsheet cuts cells at 32,767 characters). Export it as JSONL."


class _Malformed(Exception):
    pass


def json_string(value: Any) -> Any:
    """The text inside `value` if it is a JSON string with its quotes. Any other value comes back as it is."""
    if isinstance(value, str) and value.startswith('"') and value.endswith('"'):
        with suppress(ValueError):
            return json.loads(value, strict=False)
    return value


def decoded(value: Any) -> Any:
    """Like `unpack`, for a cell that may as well hold prose, so it never fails and leaves "[Draft]" alone.

    JSON that was encoded twice is decoded twice, and a NumPy array becomes a list.
    """
    if not isinstance(value, str):
        return value.tolist() if hasattr(value, "tolist") else value
    if _ENCODED_DATA.match(value) and (inner := json_string(value)) is not value:
        return decoded(inner)
    if _HOLDS_DATA.match(value):
        with suppress(BadValue):
            return unpack(value)
    return value


def unpack(value: Any) -> Any:
    """The list or object that the cell `value` spells out. Any other value comes back as it is.

    Raises:
        BadValue: If it begins as a list or an object, but is cut off.
    """
    if not isinstance(value, str) or not (text := value.strip(_PADDING)).startswith(_STARTS):
        return value
    try:
        return json.loads(text, strict=False)
    except RecursionError:
        raise BadValue(TOO_DEEP) from None
    except ValueError:
        pass
    parser = _Parser(text)
    try:
        parsed = parser.value(0)
    except _Malformed:
        if _SURELY_PRINTED.match(text):
            raise BadValue(_CUT) from None
        return value
    return value if text[parser.position :].strip() else parsed


class _Parser:
    """Commas are optional, because NumPy prints none. Python's own parser would join its strings into one."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.position = 0

    def value(self, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise BadValue(TOO_DEEP)
        token = _TOKEN.match(self.text, self.position)
        if token is None:
            raise _Malformed
        self.position = token.end()
        if token["string"]:
            return _ESCAPE.sub(lambda escape: codecs.decode(escape[0], "unicode_escape"), token["string"][1:-1])
        if token["word"]:
            return _word(token["word"])
        if token["call"]:  # Document(page_content=...) gives its fields; array([...]) or UUID('...') its argument
            items, named = self._contents(")", depth)
            if token["call"].endswith(("Message", "MessageChunk")):  # only its class says who spoke
                return {"type": token["call"], **dict(zip(["content"], items, strict=False)), **named}
            return named if not items else {**named, "page_content": items[0]} if "metadata" in named else items[0]
        if token["sign"] not in _CLOSERS:
            raise _Malformed
        items, named = self._contents(_CLOSERS[token["sign"]], depth)
        if named and (items or token["sign"] != "{"):
            raise _Malformed
        return named if token["sign"] == "{" and not items else items

    def _contents(self, closer: str, depth: int) -> tuple[list[Any], dict[str, Any]]:
        items: list[Any] = []
        named: dict[str, Any] = {}
        while not self._take(closer):
            item = self.value(depth + 1)
            if self._take(":="):
                named[str(item)] = self.value(depth + 1)
            else:
                items.append(item)
        return items, named

    def _take(self, signs: str) -> bool:
        token = _TOKEN.match(self.text, self.position)
        if token and token["sign"] and token["sign"] in signs:
            self.position = token.end()
            return True
        return False


def _word(word: str) -> Any:
    if word == "...":  # NumPy left items out
        raise _Malformed
    if re.fullmatch(r"-?(0|[1-9]\d{0,30})", word):
        return int(word)
    return float(word) if re.fullmatch(r"-?\d+\.\d*(e[+-]?\d+)?", word) else _WORDS.get(word, word)
