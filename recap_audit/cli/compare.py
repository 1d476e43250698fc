"""recap compare, and the flags and output that recap check and recap tune share with it."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from recap_audit.cli.options import RETRIEVAL, AsJson, flag
from recap_audit.errors import SetupError

if TYPE_CHECKING:
    from recap_audit.gate.result import Comparison
    from recap_audit.state.records import Record

Result = TypeVar("Result", bound="Record")

GATE = "Gate"
LABELS_HELP = "Your own relevance labels, such as labels.tsv from a report. They override the audit's verdicts."

MaxDrop = Annotated[float, flag(GATE, "The allowed drop in topic coverage, which runs from 0 to 1.", "X")]
MinQueries = Annotated[int, flag(GATE, "The fewest comparable queries that a verdict needs.", "N")]
MaxFailed = Annotated[float, flag(GATE, "The largest share of queries that may have failed or be unfinished.", "SHARE")]
MaxUnjudged = Annotated[
    float, flag(GATE, "The largest share of documents that the audit may have failed to judge.", "SHARE")
]
Strict = Annotated[
    bool, flag(GATE, "Pass only if the 95% interval rules out a drop beyond --max-drop.", name="--strict")
]
Labels = Annotated[Path | None, flag(GATE, LABELS_HELP, "QRELS")]
AsMarkdown = Annotated[bool, typer.Option("--markdown", help="Print Markdown, for a pull request.")]
Html = Annotated[Path | None, typer.Option(help="Also write a page with every query that changed.", metavar="FILE")]


def compare(
    base: Annotated[Path, typer.Argument(help="The audit of the retriever in use.", metavar="BASE_RUN")],
    new: Annotated[Path, typer.Argument(help="The audit of the changed one.", metavar="NEW_RUN")],
    max_drop: MaxDrop = 0.03,
    min_queries: MinQueries = 20,
    max_failed: MaxFailed = 0.1,
    max_unjudged: MaxUnjudged = 0.1,
    strict: Strict = False,
    labels: Labels = None,
    retriever: Annotated[
        str | None,
        flag(RETRIEVAL, "The new retriever, to tell whether lost evidence is still in its index.", "MODULE:NAME"),
    ] = None,
    repeat: Annotated[
        list[Path] | None,
        flag(GATE, "A second audit of either retriever, to show run-to-run noise. Repeatable.", "RUN"),
    ] = None,
    as_json: AsJson = False,
    markdown: AsMarkdown = False,
    html: Html = None,
) -> None:
    """Compare two audits, and decide whether the new retriever lost evidence.

    Topic coverage decides: the share of what good answers need that the retrieved
    documents hold.

    Exit 0: passed; 1: regression; 3: inconclusive.
    """
    check_outputs(as_json, markdown, html)
    from recap_audit.gate import compare as compare_runs
    from recap_audit.retrievers.imports import load_object

    found = compare_runs.compare(
        base,
        new,
        max_drop=max_drop,
        min_queries=min_queries,
        max_failed=max_failed,
        max_unjudged=max_unjudged,
        strict=strict,
        labels=labels,
        repeats=repeat or (),
        retriever=load_object(retriever) if retriever else None,
    )
    finish(found, as_json, markdown, html)


def check_outputs(as_json: bool, markdown: bool, html: Path | None) -> None:
    """Refuse output flags that can't work, before anything is computed."""
    if as_json and markdown:
        raise SetupError("Give --json or --markdown, not both.")
    if html and (html.is_dir() or html.suffix in (".json", ".jsonl")):
        raise SetupError(f"--html would write over {html}. Give the name of a page, such as gate.html.")


def finish(found: "Comparison", as_json: bool, markdown: bool, html: Path | None) -> None:
    """Print the verdict, and exit with its code."""
    from recap_audit.cli.output import say
    from recap_audit.report.comparison import comparison_markdown, print_comparison, write_comparison

    if html:
        say(f"Wrote {write_comparison(found, html)}")
    print_result(found, as_json, comparison_markdown if markdown else None, print_comparison)
    raise typer.Exit(found.exit_code)


def print_result(
    found: Result, as_json: bool, markdown: Callable[[Result], str] | None, terminal: Callable[[Result], None]
) -> None:
    """As JSON, else as Markdown if its writer is given, else for the terminal."""
    if as_json:
        print(found.model_dump_json(indent=2, ensure_ascii=True))
    elif markdown:
        print(markdown(found), end="")
    else:
        terminal(found)
