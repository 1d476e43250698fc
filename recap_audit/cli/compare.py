"""recap compare, and the flags and output that recap check shares with it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from recap_audit.cli.options import AsJson, flag
from recap_audit.errors import SetupError

if TYPE_CHECKING:
    from recap_audit.gate.result import Comparison

GATE = "Gate"

MaxDrop = Annotated[float, flag(GATE, "The drop in pooled coverage that is allowed; 0.03 is three points.", "X")]
MinQueries = Annotated[int, flag(GATE, "Fewer comparable queries are inconclusive.", "N")]
MaxFailed = Annotated[float, flag(GATE, "A larger share of failed or unfinished queries is inconclusive.", "SHARE")]
MaxUnjudged = Annotated[float, flag(GATE, "A larger share of unjudged documents is inconclusive.", "SHARE")]
AsMarkdown = Annotated[bool, typer.Option("--markdown", help="Print Markdown, for a pull request.")]
Html = Annotated[Path | None, typer.Option(help="Also write a page with every query that changed.", metavar="FILE")]


def compare(
    base: Annotated[Path, typer.Argument(help="The audit of the retriever in use.", metavar="BASE_RUN")],
    new: Annotated[Path, typer.Argument(help="The audit of the changed one.", metavar="NEW_RUN")],
    max_drop: MaxDrop = 0.03,
    min_queries: MinQueries = 20,
    max_failed: MaxFailed = 0.1,
    max_unjudged: MaxUnjudged = 0.1,
    repeat: Annotated[
        list[Path] | None, flag(GATE, "Another audit of either retriever, to show noise. Repeatable.", "RUN")
    ] = None,
    as_json: AsJson = False,
    markdown: AsMarkdown = False,
    html: Html = None,
) -> None:
    """Decide whether a retriever change lost evidence. Exit 0: passed; 1: regression; 3: inconclusive."""
    check_outputs(as_json, markdown, html)
    from recap_audit.gate import compare as compare_runs

    found = compare_runs.compare(
        base,
        new,
        max_drop=max_drop,
        min_queries=min_queries,
        max_failed=max_failed,
        max_unjudged=max_unjudged,
        repeats=repeat or (),
    )
    finish(found, as_json, markdown, html)


def check_outputs(as_json: bool, markdown: bool, html: Path | None) -> None:
    if as_json and markdown:
        raise SetupError("Give --json or --markdown, not both.")
    if html and (html.is_dir() or html.suffix in (".json", ".jsonl")):
        raise SetupError(f"--html would write over {html}. Give the name of a page, such as gate.html.")


def finish(found: "Comparison", as_json: bool, markdown: bool, html: Path | None) -> None:
    from recap_audit.cli.output import say
    from recap_audit.report.comparison import comparison_markdown, print_comparison, write_comparison

    if html:
        say(f"Wrote {write_comparison(found, html)}")
    if as_json:
        print(found.model_dump_json(indent=2, ensure_ascii=True))
    elif markdown:
        print(comparison_markdown(found), end="")
    else:
        print_comparison(found)
    raise typer.Exit(found.exit_code)
