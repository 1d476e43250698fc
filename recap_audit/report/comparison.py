"""A gate's verdict for the terminal, a pull request and a browser."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from recap_audit.errors import SetupError
from recap_audit.gate.coverage import QueryChange
from recap_audit.gate.result import Comparison, NoEvidence, fate_of, gained, lost
from recap_audit.report.pages import write_page
from recap_audit.runs.storage.differences import listed
from recap_audit.text.cleaning import safe_text

_STYLES = {"good": "bold green", "bad": "bold red", "warn": "bold yellow"}
_TONES = {"pass": "good", "regression": "bad", "inconclusive": "warn"}
_IN_TERMINAL, _IN_MARKDOWN = 5, 20  # queries each way; a pull request comment holds 65,536 characters
_NAMED = 20  # queries with no evidence
_CELL_WIDTH = 160
_NO_EVIDENCE = "No evidence, so the corpus may lack the answer"


class Terminal:
    """Prints users' text as text."""

    def __init__(self) -> None:
        from rich.console import Console

        self.console = Console(highlight=False)

    def line(self, text: str = "", style: str = "", indent: int = 0, cut: bool = False) -> None:
        """One line, which with `cut` ends at the terminal's edge."""
        from rich.text import Text

        shown = safe_text(text, max(20, self.console.width - indent) if cut else None)
        self.console.print(Text(" " * indent + shown, style), soft_wrap=True)

    def table(self, cells: Sequence[Sequence[str]]) -> None:
        """A header and rows, with figures on the right."""
        from rich.table import Table
        from rich.text import Text

        table = Table(box=None, pad_edge=False)
        for number, name in enumerate(cells[0]):
            table.add_column(name, justify="right" if number else "left")
        for row in cells[1:]:
            table.add_row(*(Text(safe_text(cell)) for cell in row))
        # At its full width: a narrow terminal may wrap a row, but no figure is cut short.
        table.width = self.console.measure(table, options=self.console.options.update_width(1000)).maximum
        self.console.print(table, crop=False)

    def closing(self, no_evidence: Sequence[NoEvidence], notes: Iterable[str]) -> None:
        """The queries with no evidence, then the notes."""
        if no_evidence:
            self.line()
            self.line(_heading(_NO_EVIDENCE, no_evidence, _NAMED), "bold")
        for query in no_evidence[:_NAMED]:
            self.line(f"{_status(query)}{query.query}", indent=2, cut=True)
        for note in notes:
            self.line()
            self.line(f"Note: {note}")


def print_comparison(found: Comparison) -> None:
    """Print the verdict, the figures, and the queries that changed most."""
    out = Terminal()
    out.line(f"{found.headline.upper()}: {_subject(found)}", _STYLES[_tone(found)])
    for reason in found.reasons:
        out.line(reason)
    for warning in found.warnings:
        out.line(f"Warning: {warning}", "yellow")
    out.line()
    if cells := found.signal_table():
        out.table(cells)
    for line in filter(None, (found.sample, found.whereabouts)):
        out.line(line)
    if found.differences:
        out.line(f"Under test: {listed(found.differences)}")
    for title, queries in _sections(found):
        out.line()
        out.line(_heading(title, queries, _IN_TERMINAL), "bold")
        for query in queries[:_IN_TERMINAL]:
            out.line(f"{query.topic_base:.2f} to {query.topic_new:.2f} {query.query}", indent=2, cut=True)
            for word, text in (("lost", lost(query)), ("where", _where(query)), ("gained", gained(query))):
                if text:
                    out.line(f"{word}: {text}", "dim", indent=15, cut=True)
    out.closing(found.no_evidence, found.notes)


def comparison_markdown(found: Comparison) -> str:
    """The verdict as a comment for a pull request."""
    blocks = [f"## Retrieval gate: {found.headline}", *map(markdown_prose, found.reasons)]
    blocks += [f"**Warning:** {markdown_prose(warning)}" for warning in found.warnings]
    if cells := found.signal_table():
        blocks.append(markdown_table(cells))
    blocks += [markdown_prose(line) for line in (found.sample, found.whereabouts, _subject(found) + ".") if line]
    if found.differences:
        blocks.append(f"Under test: {_code(listed(found.differences), 1000)}")
    for title, queries in _sections(found):
        rows = [
            [
                markdown_cell(query.query),
                *(f"{value:.2f}" for value in (query.topic_base, query.topic_new)),
                *map(markdown_cell, (lost(query), _where(query), gained(query))),
            ]
            for query in queries[:_IN_MARKDOWN]
        ]
        table = markdown_table([["Query", "Base", "New", "Lost", "Where it went", "Gained"], *rows])
        blocks += [f"<details><summary>{_heading(title, queries, _IN_MARKDOWN)}</summary>", table, "</details>"]
    return markdown_document(blocks, found.no_evidence, found.notes)


def write_comparison(found: Comparison, path: str | Path) -> Path:
    """Write one HTML file that works offline, with every query that changed."""
    values = {"subject": _subject(found), "tone": _tone(found), "sections": _sections(found), "fate_of": fate_of}
    return write_gate_page(Path(path), "comparison.html", found=found, **values)


def write_gate_page(path: Path, template: str, **values: Any) -> Path:
    """As `write_page`, making the folder if need be. A failure is a SetupError."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        return write_page(path, template, **values)
    except OSError as error:
        raise SetupError(f"Can't write {path}: {error.strerror}. Give --html the name of a file.") from None


def markdown_document(blocks: Sequence[str], no_evidence: Sequence[NoEvidence], notes: Iterable[str]) -> str:
    """`blocks`, then the queries with no evidence, then the notes."""
    named = "\n".join(f"- {_status(query)}{_code(query.query, _CELL_WIDTH)}" for query in no_evidence[:_NAMED])
    section = [f"**{_heading(_NO_EVIDENCE, no_evidence, _NAMED)}**", named] if no_evidence else []
    return "\n\n".join([*blocks, *section, *(f"> {markdown_prose(note)}" for note in notes)]) + "\n"


def markdown_table(rows: Sequence[Sequence[str]]) -> str:
    """The first row is the header. Users' text must have passed `markdown_cell`."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]))


def markdown_cell(text: str) -> str:
    """Users' text for a table."""
    return _code(text, _CELL_WIDTH).replace("|", "¦")  # an escaped bar would depend on the backslashes before it


def markdown_prose(text: str) -> str:
    """One of our sentences, which may quote paths and errors. Any word that Markdown could act on becomes code."""
    plain = re.compile(r"(?!.*www\.)[-+(±“]*[^\W_]*(?:[-.',/][^\W_]+)*[.,:;%)”]*", re.IGNORECASE)
    return " ".join(word if plain.fullmatch(word) else _code(word, 200) for word in safe_text(text, 2000).split())


def _code(text: str, width: int) -> str:
    """In a code span, users' text can't become a link, an image or a mention that notifies someone."""
    shown = safe_text(text, width).replace("`", "'")
    return f"`{shown}`" if shown else ""


def _tone(found: Comparison) -> str:
    return "warn" if found.passed and found.warnings else _TONES[found.verdict]


def _subject(found: Comparison) -> str:
    return f"{found.new} against {found.base} (engine: {found.engine})"


def _sections(found: Comparison) -> list[tuple[str, list[QueryChange]]]:
    sections = {"Worse": found.worse, "Better": found.better, "Other evidence, same coverage": found.traded}
    return [(title, queries) for title, queries in sections.items() if queries]


def _where(query: QueryChange) -> str:
    by_fate: dict[str, list[str]] = {}
    for document in query.documents_lost:
        by_fate.setdefault(fate_of(document), []).append(document.doc_id)
    return "; ".join(f"{fate} ({', '.join(ids)})" for fate, ids in by_fate.items())


def _status(query: NoEvidence) -> str:
    return "(in the new run only) " if query.compared else "(what is served changed) " if query.served_changed else ""


def _heading(title: str, queries: Sequence[object], shown: int) -> str:
    return f"{title} ({len(queries)})" if len(queries) <= shown else f"{title} (first {shown} of {len(queries)})"
