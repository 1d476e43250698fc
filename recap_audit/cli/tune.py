"""recap tune"""

from pathlib import Path
from typing import Annotated

import typer

from recap_audit.cli import compare as gate
from recap_audit.cli import options as o
from recap_audit.cli.check import BaseRun, Embedder, Judge, judge_from, limits_from
from recap_audit.cli.options import RETRIEVAL, flag
from recap_audit.cli.output import say
from recap_audit.errors import SetupError

TRY, ADVICE = "What to try", "Recommendation"
PAGE = "tune.html"


def tune(
    run: BaseRun,
    corpus: Annotated[
        Path | None, flag(RETRIEVAL, "The documents. Without --retriever, the default is the run's corpus.", "PATH")
    ] = None,
    retriever: Annotated[
        list[str] | None, flag(RETRIEVAL, "A retriever of your own, tried at each k. Repeatable.", "MODULE:NAME")
    ] = None,
    k: Annotated[str | None, flag(TRY, "How many documents to retrieve, such as 5,10,20.", "LIST")] = None,
    search: Annotated[
        str | None, flag(TRY, "For --corpus: any of hybrid, bm25, dense and langchain-bm25.", "LIST")
    ] = None,
    chunk_size: Annotated[
        str | None, flag(TRY, "For --corpus: characters in a chunk, such as 500,1000.", "LIST")
    ] = None,
    neighbours: Annotated[
        str | None, flag(TRY, "For --corpus: chunks added on either side of each hit, such as 0,1.", "LIST")
    ] = None,
    embedder: Embedder = None,
    corpus_column: o.CorpusColumn = None,
    index_dir: o.IndexDir = None,
    id_key: o.IdKey = None,
    max_drop: Annotated[
        float, flag(ADVICE, "How far below the best coverage still counts as equally good.", "X")
    ] = 0.03,
    min_queries: Annotated[int, flag(ADVICE, "With fewer comparable queries, nothing is recommended.", "N")] = 20,
    labels: Annotated[Path | None, flag(ADVICE, gate.LABELS_HELP, "QRELS")] = None,
    model: Judge = None,
    base_url: o.BaseUrl = None,
    price: o.Prices = None,
    concurrency: o.Concurrency = None,
    max_cost: o.MaxCost = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only list what would be tried, and estimate the cost.")
    ] = False,
    as_json: o.AsJson = False,
    markdown: gate.AsMarkdown = False,
    html: Annotated[
        Path | None, typer.Option(help=f"Where to write the page with the plot. Default: RUN/{PAGE}.", metavar="FILE")
    ] = None,
) -> None:
    """Find the change that would help most, by trying other retrievers on an audit's queries.

    They are ranked by topic coverage: the share of what good answers need that
    the retrieved documents hold.

    By default it tries the usual changes of k, search and chunks. If you give
    lists of values, it tries every combination of them. Run it again to resume.
    """
    gate.check_outputs(as_json, markdown, html)
    from recap_audit.gate import tune as tuning
    from recap_audit.report.tuning import print_tuning, tuning_markdown, write_tuning
    from recap_audit.retrievers.imports import load_object
    from recap_audit.runs.run import Run

    base, limits = Run(run), limits_from(concurrency, max_cost, price)
    index = o.given(embedder=embedder, index_dir=index_dir, columns=o.pairs("--corpus-column", corpus_column) or None)
    uses_index = bool(corpus or not retriever)
    found = tuning.tune(
        base,
        corpus=corpus,
        k=_numbers("--k", k),
        search=_items("--search", search),
        chunk_size=_numbers("--chunk-size", chunk_size),
        neighbours=_numbers("--neighbours", neighbours),
        index=index | o.given(base_url=base_url if uses_index else None),
        llm=judge_from(base, model, None if uses_index and not model else base_url, limits, need_key=not dry_run),
        retrievers={name: load_object(name) for name in retriever or ()},
        max_drop=max_drop,
        min_queries=min_queries,
        labels=labels,
        id_key=id_key,
        limits=limits,
        dry_run=dry_run,
        progress=True,
    )
    gate.print_result(found, as_json, tuning_markdown if markdown else None, print_tuning)
    if not dry_run:
        try:
            say(f"Wrote {write_tuning(found, html or run / PAGE)}")
        except SetupError as error:
            if html:
                raise
            say(str(error))  # a run folder may be read-only
    raise typer.Exit(found.exit_code)


def _items(name: str, text: str | None) -> list[str]:
    items = (text or "").replace(",", " ").split()
    if text is not None and not items:
        raise SetupError(f"{name} is empty. Give values separated by commas.")
    return items


def _numbers(name: str, text: str | None) -> list[int]:
    try:
        return [int(item) for item in _items(name, text)]
    except SetupError:
        raise
    except ValueError:
        raise SetupError(f"{name} takes whole numbers separated by commas, not {text!r}.") from None
