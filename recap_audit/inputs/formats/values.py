"""One cell as text, an id or plain JSON data."""

import math
import unicodedata
from collections.abc import Mapping
from typing import Any

from recap_audit.inputs.limits import MAX_DEPTH
from recap_audit.text.cleaning import without_surrogates

_NULL_WORDS = frozenset({"", "nan", "NaN", "null", "NULL", "<NA>", "#N/A", "\\N"})
TOO_DEEP = f"it is nested more than {MAX_DEPTH} levels deep, which is the limit. Flatten it."


class BadValue(ValueError):
    """A cell that can't be read. Whoever knows its file, row and column turns this into a SetupError."""


def writable(text: str) -> str:
    """Without the characters that JSON files and databases refuse."""
    return without_surrogates(text.replace("\0", ""))


def clean(text: str) -> str:
    text = writable(text)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\ufeff", "")
    return text.strip()


def is_blank(value: Any) -> bool:
    """Whether a cell holds nothing, in any of the ways that databases and pandas write that."""
    if isinstance(value, str):
        return value.strip() in _NULL_WORDS
    return value is None or (isinstance(value, float) and math.isnan(value)) or type(value).__name__ == "NAType"


def as_text(value: Any) -> str:
    if isinstance(value, str):
        return clean(value)
    if isinstance(value, Mapping | list | tuple):
        raise BadValue(f"it holds {'an object' if isinstance(value, Mapping) else 'a list'} where text is expected.")
    if is_blank(value):
        return ""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else clean(str(value))


def as_id(value: Any) -> str:
    if isinstance(value, Mapping) and "$oid" in value:  # MongoDB's export
        value = value["$oid"]
    if is_blank(value):
        return ""
    return writable(value).strip() if isinstance(value, str) else as_text(value)


def as_data(value: Any, depth: int = 0) -> Any:
    """A copy that can be written as JSON."""
    if depth > MAX_DEPTH:
        raise BadValue(TOO_DEEP)
    if isinstance(value, Mapping):
        return {writable(str(key)): as_data(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_data(item, depth + 1) for item in value]
    if isinstance(value, str):
        return writable(value)
    if hasattr(value, "tolist"):  # NumPy
        return as_data(value.tolist(), depth + 1)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int):
        return value
    raise BadValue(f"it holds a {type(value).__name__}, which can't be saved. Use text, numbers, lists and objects.")
