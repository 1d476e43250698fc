"""A gate's verdict for the terminal, a pull request and a browser."""

import re
from pathlib import Path

from recap_audit.errors import SetupError
from recap_audit.gate.coverage import QueryChange
from recap_audit.gate.result import Comparison, gained, lost
from recap_audit.report.pages import write_page
from recap_audit.runs.storage.differences import listed
from recap_audit.text.cleaning import safe_text

_STYLES = {"pass": "bold green", "regression": "bold red", "inconclusive": "bold yellow"}
_TONES = {"pass": "good", "regression": "bad", "inconclusive": "warn"}
_IN_TERMINAL, _IN_MARKDOWN = 5, 20  # queries each way; a pull request comment holds 65,536 characters
_CELL_WIDTH = 160


def print_comparison(found: Comparison) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console = Console(highlight=False)

    def line(text: str, style: str = "", indent: int = 0, width: int | None = None) -> None:
        console.print(Text(" " * indent + safe_text(text, width and width - indent), style), soft_wrap=True)

    line(f"{found.verdict.upper()}: {_subject(found)}", _STYLES[found.verdict])
    for reason in found.reasons:
        line(reason)
    console.print()
    if cells := found.signal_table():
        table = Table(box=None, pad_edge=False)
        for number, name in enumerate(cells[0]):
            table.add_column(name, justify="right" if number else "left")
        for row in cells[1:]:
            table.add_row(*row)
        console.print(table)
    line(found.sample)
    if found.differences:
        line(f"Under test: {listed(found.differences)}")
    for title, queries in _sections(found):
        console.print()
        line(_heading(title, queries, _IN_TERMINAL), "bold")
        for query in queries[:_IN_TERMINAL]:
            line(f"{query.base:.2f} to {query.new:.2f} {query.query}", indent=2, width=console.width)
            for word, topics in (("lost", lost(query)), ("gained", gained(query))):
                if topics:
                    line(f"{word}: {topics}", "dim", indent=15, width=console.width)
    for note in found.notes:
        console.print()
        line(f"Note: {note}")


def comparison_markdown(found: Comparison) -> str:
    blocks = [f"## Retrieval gate: {found.verdict}", *map(_prose, found.reasons)]
    if cells := found.signal_table():
        blocks.append(_table(cells))
    blocks += [_prose(found.sample), _prose(_subject(found) + ".")]
    if found.differences:
        blocks.append(f"Under test: {_code(listed(found.differences), 1000)}")
    for title, queries in _sections(found):
        rows = [
            [_cell(query.query), f"{query.base:.2f}", f"{query.new:.2f}", _cell(lost(query)), _cell(gained(query))]
            for query in queries[:_IN_MARKDOWN]
        ]
        table = _table([["Query", "Base", "New", "Lost", "Gained"], *rows])
        blocks += [f"<details><summary>{_heading(title, queries, _IN_MARKDOWN)}</summary>", table, "</details>"]
    return "\n\n".join([*blocks, *(f"> {_prose(note)}" for note in found.notes)]) + "\n"


def write_comparison(found: Comparison, path: str | Path) -> Path:
    """One HTML file that works offline."""
    path = Path(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        values = {"subject": _subject(found), "tone": _TONES[found.verdict], "sections": _sections(found)}
        return write_page(path, "comparison.html", found=found, **values)
    except OSError as error:
        raise SetupError(f"Can't write {path}: {error.strerror}. Give --html the name of a file.") from None


def _subject(found: Comparison) -> str:
    return f"{found.new} against {found.base} (engine: {found.engine})"


def _sections(found: Comparison) -> list[tuple[str, list[QueryChange]]]:
    traded = [query for query in found.queries if not query.change and query.documents_lost]
    sections = {"Worse": found.worse, "Better": found.better, "Other evidence, same coverage": traded}
    return [(title, queries) for title, queries in sections.items() if queries]


def _heading(title: str, queries: list[QueryChange], shown: int) -> str:
    return f"{title} ({len(queries)})" if len(queries) <= shown else f"{title} (first {shown} of {len(queries)})"


def _table(rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]))


def _cell(text: str) -> str:
    return _code(text, _CELL_WIDTH).replace("|", "¦")  # an escaped bar would depend on the backslashes before it


def _code(text: str, width: int) -> str:
    """In a code span, users' text can't become a link, an image or a mention that notifies someone."""
    shown = safe_text(text, width).replace("`", "'")
    return f"`{shown}`" if shown else ""


def _prose(text: str) -> str:
    """Our sentences quote paths and errors. Any word that Markdown could act on becomes code."""
    plain = re.compile(r"(?!.*www\.)[-+(]*[^\W_]*(?:[-.',/][^\W_]+)*[.,:;%)]*", re.IGNORECASE)
    return " ".join(word if plain.fullmatch(word) else _code(word, 200) for word in safe_text(text, 2000).split())
