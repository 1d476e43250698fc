"""Finding a column, whatever its case and spacing, and following a dotted path into it."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from typing import Any

from recap_audit.errors import SetupError
from recap_audit.inputs.formats.literals import unpack
from recap_audit.inputs.formats.values import writable

MISSING: Any = object()


@lru_cache(maxsize=4096)
def fold(name: object) -> str:
    """`Query ID`, `queryId`, `query-id` and `query_id` are one name. `_id` stays apart from `id`."""
    text = unicodedata.normalize("NFKC", str(name)).strip().casefold()
    return ("_" if text.startswith("_") else "") + re.sub(r"[\W_]+", "", text)


def names(spaced: str) -> tuple[str, ...]:
    return tuple(fold(name) for name in spaced.split())


def pick(cells: Mapping[Any, Any], wanted: Iterable[str]) -> Any:
    """The value under the first of these folded names that holds something."""
    folded = {fold(key): value for key, value in cells.items()}
    return next((value for name in wanted if (value := folded.get(name)) is not None and value != ""), None)


def follow(value: Any, path: str) -> Any:
    """The value at a dotted path, or MISSING. A number picks one item of a list; a name or `*` goes through all."""
    if not path:
        return value
    value = unpack(value)
    steps = re.sub(r"\[(-?\d+|\*)\]", r".\1", path).split(".")
    if isinstance(value, Mapping):
        keys = {fold(key): key for key in value}
        for length in range(len(steps), 0, -1):  # a column's own name may have dots in it
            head = ".".join(steps[:length])
            if head in value or fold(head) in keys:
                return follow(value[head if head in value else keys[fold(head)]], ".".join(steps[length:]))
    elif isinstance(value, list | tuple):
        rest = ".".join(steps[1:])
        if re.fullmatch(r"-?\d{1,9}", steps[0]):
            return follow(value[int(steps[0])], rest) if -len(value) <= int(steps[0]) < len(value) else MISSING
        found = [follow(item, rest if steps[0] == "*" else path) for item in value]
        if not found or any(item is not MISSING for item in found):
            return [None if item is MISSING else item for item in found]
    return MISSING


def checked_mapping(columns: Mapping[str, str] | None, allowed: Collection[str]) -> dict[str, str]:
    for ours, theirs in (columns or {}).items():
        if ours not in allowed or not theirs.strip():
            raise SetupError(
                f"Can't map the column {ours}={theirs}. Write NAME=YOUR_COLUMN, where NAME is one of: "
                f"{', '.join(allowed)}."
            )
    return dict(columns or {})


def header_names(columns: Mapping[str, str]) -> set[str]:
    """The folded names under which mapped columns may stand in a header."""
    return {fold(name) for path in columns.values() for name in (path, path.split(".")[0])}


def listing(cells: Mapping[Any, Any]) -> str:
    """A row's columns, for a message."""
    paths = [
        f"{key}.{inner}" if inner else str(key)
        for key, value in cells.items()
        for inner in (value if isinstance(value, Mapping) and value else [""])
    ]
    return ", ".join(quoted(path) for path in paths[:20]) + (", …" if len(paths) > 20 else "")


def quoted(text: str) -> str:
    """A user's text for a message: short, on one line, without control codes."""
    return repr(writable(text if len(text) <= 60 else text[:59] + "…"))
