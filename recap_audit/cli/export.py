"""recap export"""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from recap_audit.cli.output import say
from recap_audit.cli.report import RunFolder

_FORMATS = (
    "csv: a row for each missed document. queries: a CSV row for each query, with its finding. "
    "qrels: model-labelled relevance labels, in TREC's layout. "
    "triples: query, missed evidence and an off-topic document that outranked it, as JSON lines."
)


def export(
    folder: RunFolder,
    format: Annotated[Literal["csv", "queries", "qrels", "triples"], typer.Option(help=_FORMATS)] = "csv",
    out: Annotated[
        Path | None, typer.Option(help="The file to write. Default: standard output.", metavar="FILE")
    ] = None,
) -> None:
    """Write a run's findings for a spreadsheet, an evaluation tool or training."""
    from recap_audit.analysis import exports
    from recap_audit.analysis.overview import Overview
    from recap_audit.report.wording import export_note
    from recap_audit.runs.run import Run

    run = Run(folder)
    if out is None or str(out) == "-":
        # As bytes: the files are UTF-8 with their own line endings, whatever the terminal's are.
        sys.stdout.buffer.writelines(line.encode() for line in exports.export_lines(run, format))
        sys.stdout.buffer.flush()
    else:
        say(f"Wrote {exports.export(run, format, out)}.")
    say(export_note(Overview(run)))
