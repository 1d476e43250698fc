"""Writes the reference pages beside this file from the code. A test fails when one is out of date."""

import inspect
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from typer.main import get_command

import recap_audit
from recap_audit import Limits, Settings
from recap_audit.cli.main import app
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.state.settings import LEAN

NOTE = "<!-- Written by generate.py in this folder. Change the code, then run that. -->"
STABLE_PATHS = (
    "analysis.exports.export",
    "engines.local.split.is_held_out",
    "inputs.demo_files",
    "inputs.queries.read_queries",
    "report.html.write_report",
    "retrievers.adapter.RetrieverAdapter",
    "retrievers.builtin.WordLlamaEmbeddings",
)


def settings_page() -> Iterator[str]:
    lean = Settings(profile="lean")
    profiles = (Settings(profile="paper"), lean.with_lean_values(LEAN), lean.with_lean_values(LocalEngine.lean))
    yield "# Settings and limits"
    yield (
        "Settings shape the result, so a run can't be resumed with other settings. Limits may change on resume.\n"
        "In Python, pass `Settings(...)` and `Limits(...)`. On the command line, `--set NAME=VALUE` sets any."
    )
    yield "## Settings"
    yield (
        "What you set overrides the profile. If you change `probes`, `depth`, `query_depth` or `max_iter`, the\n"
        "profile's `max_candidates` is lifted. The [glossary](../glossary.md) defines the terms."
    )
    yield _table(
        ["Setting", "`paper`", "`lean`, model", "`lean`, local", "Meaning"],
        (
            [f"`{name}`", *(_value(getattr(profile, name)) for profile in profiles), field.description]
            for name, field in Settings.model_fields.items()
        ),
    )
    yield "## Limits"
    limits = Limits.model_fields.items()
    yield _table(["Limit", "Default", "Meaning"], ([f"`{n}`", _value(f.default), f.description] for n, f in limits))


def commands_page() -> Iterator[str]:
    root: Any = get_command(app)
    yield "# Commands"
    yield str(root.epilog)
    yield "Every command also takes `--help`, and `--verbose` to log each query, model call and retry."
    yield from _command("recap", root)


def api_page() -> Iterator[str]:
    yield "# Python API"
    yield "These names are importable from `recap_audit`, and stay compatible."
    yield f"So do these paths under it: {', '.join(f'`{path}`' for path in STABLE_PATHS)}. Everything else may move."
    constants = [name for name in recap_audit.__all__ if not callable(getattr(recap_audit, name))]
    yield f"Constants: {', '.join(f'`{name}`' for name in constants)}."
    for name in sorted(set(recap_audit.__all__) - set(constants), key=str.lower):
        thing = getattr(recap_audit, name)
        yield f"## `{name}`"
        yield _described(name, thing)
        for member, value in vars(thing).items() if inspect.isclass(thing) else ():
            function = getattr(value, "fget", None) or getattr(value, "func", None) or getattr(value, "__func__", value)
            if (
                not member.startswith(("_", "model_", "on_", "ignore_"))
                and inspect.isfunction(function)
                and function.__doc__
            ):
                is_call = inspect.isfunction(value) or isinstance(value, classmethod)
                yield _described(f"{name}.{member}", function, is_call)


def _command(path: str, command: Any) -> Iterator[str]:
    if path != "recap":
        yield f"## `{path}`"
        yield from map(_text, command.help.split("\n\n"))
    rows = []
    for one in (one for one in command.params if not one.hidden):
        is_option = one.opts[0].startswith("-")
        value = "" if getattr(one, "is_flag", False) else one.metavar or one.name.upper()
        rows.append([f"`{' '.join(filter(None, [one.opts[0] * is_option, value]))}`", _text(one.help) + _default(one)])
    if rows:
        yield _table(["Argument", "Meaning"], rows)
    for name, child in getattr(command, "commands", {}).items():
        yield from _command(f"{path} {name}", child)


def _default(option: Any) -> str:
    has_none = option.default is None or getattr(option, "is_flag", False)
    return "" if has_none else f" Default: {option.default}."


def _described(name: str, thing: Any, is_call: bool = True) -> str:
    lines = [name + (_parameters(thing) if is_call else "")]
    lines += [f"    {line}".rstrip() for line in inspect.cleandoc(thing.__doc__ or "").splitlines()]
    return "\n".join(["```text", *lines, "```"])


def _parameters(thing: Any) -> str:
    if fields := getattr(thing, "model_fields", None) or getattr(thing, "__required_keys__", None):
        return "(...)" if len(fields) > 10 or isinstance(fields, frozenset) else f"({', '.join(fields)})"
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return ""
    own = [one for one in inspect.signature(thing).parameters.values() if one.name not in ("self", "cls")]
    return str(inspect.Signature([one.replace(annotation=one.empty) for one in own]))


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [f"| {' | '.join(str(cell).replace('|', '/') for cell in row)} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(header), *lines[1:]])


def _text(text: str | None) -> str:
    return re.sub(r"\s+", " ", text or "").replace("\\[", "[").strip()


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    return "" if value in (None, {}) else f"{value:g}" if isinstance(value, float) else str(value)


def pages() -> dict[str, str]:
    writers = {"settings.md": settings_page, "commands.md": commands_page, "api.md": api_page}
    return {name: "\n\n".join([NOTE, *write()]) + "\n" for name, write in writers.items()}


if __name__ == "__main__":
    for name, text in pages().items():
        Path(__file__).with_name(name).write_text(text, encoding="utf-8")
