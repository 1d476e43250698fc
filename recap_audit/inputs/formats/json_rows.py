"""Rows from JSONL, and from the shapes that tools give a JSON file."""

import json
import re
from collections.abc import Collection, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from recap_audit.errors import SetupError
from recap_audit.inputs.columns import fold, names, quoted
from recap_audit.inputs.formats.encodings import TextFile
from recap_audit.inputs.formats.grid import Row
from recap_audit.inputs.formats.values import TOO_DEEP, BadValue
from recap_audit.inputs.limits import MAX_DEPTH, MAX_JSON_BYTES, MAX_ROW_CHARS

_WRAPPERS = names(
    "results tests test_cases test_results goldens examples runs queries questions rows records samples data items "
    "test_run_data corpus documents docs passages chunks traces spans"
)
_MESSAGE_KEYS = ({"role", "content"}, {"type", "content"}, {"from", "value"}, {"lc", "kwargs"})
_STARTS_AS_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*[{\["\]])')
_BETWEEN = re.compile(r"(?:[\s,]++|(?://|#|```).*+)*+")  # what people leave round values: comments, fences, commas


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    merged = dict(pairs)
    if len(merged) < len(pairs):
        for key, value in pairs:
            if value is not merged[key] and value != merged[key]:
                raise BadValue(f"the key {quoted(key)} stands twice, with different values. Remove one.")
    return merged


_DECODER = json.JSONDecoder(strict=False, object_pairs_hook=_object)


def is_json(file: TextFile) -> bool:
    """Whether `file` is JSON or JSONL, by its suffix or by how it begins."""
    return file.suffix in (".json", ".jsonl", ".ndjson") or bool(_STARTS_AS_JSON.match(file.read(4096)))


def json_values(file: TextFile) -> Iterator[tuple[int, Any]]:
    """Each top-level value of `file`, with the line that it begins on."""
    if _is_one_value_a_line(file):
        return (item for number, line in enumerate(file.lines(), 1) for item in _values(line, number, file.path))
    if file.size > MAX_JSON_BYTES:
        raise SetupError(f"{file.path} is over the limit of {MAX_JSON_BYTES:,} bytes for JSON. Save it as JSONL.")
    return _values(file.read(), 1, file.path)


def json_rows(file: TextFile, expect: Collection[str]) -> Iterator[Row]:
    """The rows of `file`. The folded column names in `expect` tell a row from an object that wraps the rows."""
    rest = json_values(file)
    values = list(islice(rest, 2))
    if len(values) == 1:
        in_lines = file.suffix in (".jsonl", ".ndjson")
        if (items := _items(values[0][1], expect, file.path, in_lines)) is not None:
            values = list(enumerate(items, 1))
    return _rows(chain(values, rest), file.path)


def rows_in(value: Any, expect: Collection[str], path: Path) -> Iterator[Row]:
    """The rows inside `value`, which is all that the file at `path` holds. `expect` is as for `json_rows`."""
    items = _items(value, expect, path)
    return _rows(enumerate([value] if items is None else items, 1), path)


def _is_one_value_a_line(file: TextFile) -> bool:
    """Told by the content, as either suffix is used for both."""
    for size in (100_000, MAX_ROW_CHARS + 2):
        start = file.read(size)
        first, _, rest = start[_skip_space(start, 0) :].partition("\n")
        if _skip_space(rest, 0) < len(rest):
            return first.startswith("{") and _is_whole(first)
    return False


def _is_whole(line: str) -> bool:
    try:
        _DECODER.raw_decode(line)
    except json.JSONDecodeError as error:
        return error.pos < len(line.rstrip())  # a fault within the line is reported as that line's
    except (ValueError, RecursionError):
        pass
    return True


def _values(text: str, line: int, path: Path) -> Iterator[tuple[int, Any]]:
    """Each JSON value in `text`, which begins on `line`, with the line that it begins on."""
    position = counted = 0
    while (position := _skip_space(text, position)) < len(text):
        line += text.count("\n", counted, position)
        counted = position
        try:
            value, position = _DECODER.raw_decode(text, position)
            if text.count("[", counted, position) + text.count("{", counted, position) > MAX_DEPTH:
                _check_depth(value)
        except json.JSONDecodeError as error:
            at = min(error.pos, len(text.rstrip()))
            row, column = line + text.count("\n", counted, at), at - text.rfind("\n", 0, at)
            raise SetupError(
                f"{path}, row {row}, column {column}: not valid JSON ({error.msg.removesuffix(' at')}). "
                "Mend or remove that line."
            ) from None
        except RecursionError:
            raise SetupError(f"{path}, row {line}: {TOO_DEEP}") from None
        except BadValue as error:
            raise SetupError(f"{path}, row {line}: {error}") from None
        except ValueError:
            raise SetupError(f"{path}, row {line}: a number is too long to read. Put it in quotes.") from None
        yield line, value


def _skip_space(text: str, position: int) -> int:
    space = _BETWEEN.match(text, position)
    return space.end() if space else position


def _check_depth(value: Any) -> None:
    level = [value]
    for _ in range(MAX_DEPTH):
        inner = (item for each in level for item in (each.values() if isinstance(each, dict) else each))
        if not (level := [item for item in inner if isinstance(item, dict | list)]):
            return
    raise BadValue(TOO_DEEP)


def _items(whole: Any, expect: Collection[str], path: Path, in_lines: bool = False) -> list[Any] | None:
    """The rows inside a file's one value. None if that value is itself a row."""
    if "messages" in expect and _is_one_request(whole):
        return None
    if not isinstance(whole, dict):
        return whole if isinstance(whole, list) else None
    by_name = {fold(key): value for key, value in whole.items()}
    known = [value for name, value in by_name.items() if name in expect]
    if isinstance(whole.get("columns"), list) and _all(whole.get("data"), list):  # pandas, orient="split"
        return [dict(zip(map(str, whole["columns"]), cells, strict=False)) for cells in whole["data"]]
    if len(known) > 1 and _all(known, list) and not any(_all(column, dict) for column in known):
        return _from_columns(whole, known, path)
    if known and all(isinstance(column, dict) and all(map(str.isdigit, column)) for column in whole.values()):
        indexes = dict.fromkeys(index for column in whole.values() for index in column)  # pandas' default
        return [{key: column.get(index) for key, column in whole.items()} for index in indexes]
    if any(isinstance(value, str) for name, value in by_name.items() if name in expect and name not in ("id", "title")):
        return None
    is_corpus = "query" not in expect and "corpus" in by_name  # LlamaIndex keeps queries and corpus in one file
    for name in ("corpus", *_WRAPPERS) if is_corpus else _WRAPPERS:
        if isinstance(inner := by_name.get(name), list | dict) and (items := _items(inner, expect, path)) is not None:
            return items
    if in_lines:
        return None
    lists = [value for value in whole.values() if isinstance(value, list)]
    if len(lists) == 1 and (_all(lists[0], dict) or len(whole) == 1):
        return lists[0]
    if not known and (_all(list(whole.values()), dict) or _all(list(whole.values()), str)):  # keyed by id
        return [{"id": key, **(row if isinstance(row, dict) else {"text": row})} for key, row in whole.items()]
    return None


def _from_columns(whole: dict[str, Any], known: list[Any], path: Path) -> list[Any]:
    if len({len(column) for column in known}) > 1:
        lengths = ", ".join(f"{quoted(key)} has {len(value)}" for key, value in whole.items() if value in known)
        raise SetupError(f"{path}: its columns differ in length ({lengths}). Give each a value for every row.")
    columns = {key: value for key, value in whole.items() if isinstance(value, list) and len(value) == len(known[0])}
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]


def _is_one_request(whole: Any) -> bool:
    """One chat, or one Langfuse trace. Its messages or observations are not rows."""
    if isinstance(whole, dict):
        is_trace = "observations" in whole and bool(whole.keys() & {"id", "trace"})
        return is_trace or any(_is_chat(whole.get(name)) for name in ("messages", "conversations"))
    return _is_chat(whole)


def _is_chat(items: Any) -> bool:
    return _all(items, dict) and any(items[0].keys() >= keys for keys in _MESSAGE_KEYS)


def _all(items: Any, kind: type) -> bool:
    return isinstance(items, list) and bool(items) and all(isinstance(item, kind) for item in items)


def _rows(values: Iterator[tuple[int, Any]], path: Path) -> Iterator[Row]:
    for number, value in values:
        if isinstance(value, str):
            value = {"text": value}
        elif _is_chat(value):
            value = {"messages": value}
        elif value is not None and not isinstance(value, dict):
            raise SetupError(f"{path}, row {number}: a row must be a JSON object or a string. Mend or remove it.")
        if value and any(cell is not None and cell != "" for cell in value.values()):
            yield Row(number, value)
