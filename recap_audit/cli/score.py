"""recap score"""

from pathlib import Path
from typing import Annotated

import typer

from recap_audit.cli.options import AsJson
from recap_audit.cli.output import say


def score(
    run: Annotated[Path, typer.Argument(help="An audit's folder.", metavar="RUN")],
    qrels: Annotated[Path, typer.Option(help="Gold labels, in BEIR's or TREC's layout.", metavar="FILE")],
    min_grade: Annotated[int, typer.Option(help="The lowest grade that counts as relevant.", metavar="N")] = 1,
    as_json: AsJson = False,
) -> None:
    """Measure an audit against gold labels: recall, and how many of its gaps are real."""
    from recap_audit.analysis import scoring
    from recap_audit.text.cleaning import safe_text

    found = scoring.score(run, qrels, min_grade)
    for warning in found.warnings:
        say(f"Warning: {warning}")
    shown = found.model_copy(update={"engine": safe_text(found.engine)})
    print(found.model_dump_json(indent=2, ensure_ascii=True) if as_json else shown)
