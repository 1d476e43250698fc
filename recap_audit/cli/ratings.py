"""recap ratings export|read"""

from pathlib import Path
from typing import Annotated

import typer

from recap_audit.cli.options import AsJson
from recap_audit.cli.output import say
from recap_audit.cli.report import RunFolder

app = typer.Typer(help="Have people check a sample of what an audit reported as missed.", no_args_is_help=True)


@app.command()
def export(
    folder: RunFolder,
    out: Annotated[Path, typer.Option(help="A new .csv or .xlsx file.", metavar="FILE")] = Path("ratings.csv"),
    sample: Annotated[int, typer.Option(help="How many missed documents to rate.", metavar="N")] = 100,
    controls: Annotated[
        int, typer.Option(help="How many documents that the audit rejected to mix in.", metavar="N")
    ] = 0,
    seed: Annotated[int, typer.Option(help="The seed of the sample and its order.", metavar="N")] = 0,
) -> None:
    """Write a shuffled sheet of query, answer and document, without the audit's verdicts."""
    from recap_audit.analysis.judge_eval.rating_sheets import RUBRIC
    from recap_audit.analysis.judge_eval.ratings import export_ratings

    count = export_ratings(folder, out, sample, controls, seed)
    say(f"Wrote {count:,} items to {out}. Give each rater a copy, with this rubric:")
    print(RUBRIC)


@app.command()
def read(
    folder: RunFolder,
    sheets: Annotated[list[Path], typer.Argument(help="The filled-in sheets.", metavar="FILE...")],
    as_json: AsJson = False,
) -> None:
    """Read the ratings back: how many missed documents most raters confirm, and how far they agree.

    A sheet may be sorted, partly blank, or saved in another table format. Raters
    may share one, with a column each ("rating Ada") or a "rater" column.

    A rating is new_info (or new, yes, y, true, 1) or covered (or not new,
    irrelevant, no, false, 0).

    Ties count as covered. The interval treats rows as independent, so it is too
    narrow if a query has many.
    """
    from recap_audit.analysis.judge_eval.ratings import read_ratings
    from recap_audit.report.formats import counted, percent, span
    from recap_audit.text.cleaning import safe_text

    found = read_ratings(folder, sheets)
    if as_json:
        print(found.model_dump_json(indent=2, ensure_ascii=True))
        return
    print(f"{counted(found.raters, 'rater')}; {found.unrated:,} unrated items. Engine: {safe_text(found.engine)}.")
    for name, tally in (("Gaps", found.gaps), ("Controls", found.controls)):
        if tally.rate:
            print(
                f"{name} rated new_info by most: {tally.new_info:,} of {tally.items:,}, {percent(tally.rate.mean)} "
                f"(95% interval {span(tally.rate, percent)}). Ties (as covered): {tally.ties:,}."
            )
    if not found.kappa_items:
        print("Fleiss' kappa needs two or more raters of the same items.")
    else:
        kappa = "undefined, as all ratings are the same" if found.kappa is None else f"{found.kappa:.2f}"
        print(f"Fleiss' kappa: {kappa}. Unanimous on {found.unanimous:,} of {counted(found.kappa_items, 'item')}.")
