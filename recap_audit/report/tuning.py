"""What `tune` found, for the terminal, a pull request and a browser."""

from pathlib import Path

from recap_audit.gate.tuning.result import Tuning
from recap_audit.report.comparison import (
    Terminal,
    markdown_cell,
    markdown_document,
    markdown_prose,
    markdown_table,
    write_gate_page,
)
from recap_audit.report.tuning_plot import Plot, mark, text_plot


def print_tuning(found: Tuning) -> None:
    """Print the recommendations, the table, and a rough plot of coverage against tokens."""
    out = Terminal()
    out.line(_subject(found), "bold")
    for problem in found.problems:
        out.line(problem, "yellow")
    for heading, text in found.advice.items():
        out.line()
        out.line(heading, "bold")
        out.line(text)
    out.line()
    if found.dry_run:
        for candidate in found.candidates:
            out.line(candidate.name, indent=2)
    elif found.measured:
        out.table(_marked_table(found))
        out.line()
        out.console.print("\n".join(text_plot(found.measured)), markup=False, soft_wrap=True)
    out.closing(found.no_evidence, found.notes)


def tuning_markdown(found: Tuning) -> str:
    """The recommendations and the table."""
    blocks = ["## Retriever candidates", *map(markdown_prose, [_subject(found) + ".", *found.problems])]
    blocks += [f"**{heading}:** {markdown_prose(text)}" for heading, text in found.advice.items()]
    header, *rows = found.table() or [["Candidate"], *([one.name] for one in found.candidates)]
    blocks.append(markdown_table([header, *([markdown_cell(row[0]), *row[1:]] for row in rows)]))
    return markdown_document(blocks, found.no_evidence, found.notes)


def write_tuning(found: Tuning, path: str | Path) -> Path:
    """Write one HTML file that works offline, with the plot."""
    values = {
        "subject": _subject(found),
        "cells": _marked_table(found),
        "plot": Plot(found) if found.measured else None,
    }
    return write_gate_page(Path(path), "tuning.html", found=found, **values)


def _subject(found: Tuning) -> str:
    return f"{len(found.candidates)} candidates on {found.queries} queries of {found.run} (engine: {found.engine})"


def _marked_table(found: Tuning) -> list[list[str]]:
    """With each candidate's mark in the plot before its name."""
    cells = found.table()
    return [*cells[:1], *([f"{mark(at)} {row[0]}", *row[1:]] for at, row in enumerate(cells[1:]))]
