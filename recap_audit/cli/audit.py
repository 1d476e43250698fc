"""recap audit"""

import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from recap_audit.cli import options as o
from recap_audit.cli.options import LIMITS, LOOP, MODEL, flag, given, pairs
from recap_audit.cli.output import say
from recap_audit.errors import Halted, SetupError

if TYPE_CHECKING:
    from recap_audit.auditor import Auditor
    from recap_audit.state.records import Query

QUERIES, CLUSTER = "Queries", "Cluster"


def audit(
    queries: Annotated[
        Path,
        flag(
            QUERIES,
            "A text file with a question on each line, or a table or log: JSONL, JSON, CSV, xlsx and more.",
            "FILE",
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(help="The folder for this run. If it holds one already, that resumes.", metavar="RUN")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only estimate the cost, for each --profile. It needs no key.")
    ] = False,
    column: Annotated[
        list[str] | None,
        flag(
            QUERIES,
            "Where your file has a field, such as query=request.text. The fields are id, query, history, "
            "search_query, answer, documents, document_ids and context. Repeatable.",
            "FIELD=COLUMN",
        ),
    ] = None,
    ignore_log: Annotated[
        bool, flag(QUERIES, "Ignore the logged answers and documents, and retrieve again.", name="--ignore-log")
    ] = False,
    limit: Annotated[int | None, flag(QUERIES, "Only the first N queries.", "N")] = None,
    sample: Annotated[int | None, flag(QUERIES, "A random sample of N queries.", "N")] = None,
    seed: Annotated[int, flag(QUERIES, "The seed of --sample.", "N")] = 0,
    corpus: o.Corpus = None,
    retriever: o.Retriever = None,
    retriever_version: o.RetrieverVersion = None,
    search: o.Search = None,
    embedder: o.Embedder = None,
    chunk_size: o.ChunkSize = None,
    chunker: o.Chunker = None,
    corpus_column: o.CorpusColumn = None,
    index_dir: o.IndexDir = None,
    id_key: o.IdKey = None,
    model: o.Model = None,
    base_url: o.BaseUrl = None,
    encoder: o.Encoder = None,
    step_model: Annotated[
        list[str] | None,
        flag(
            MODEL,
            "A different model for one step: answer, extract, reconcile, ledger, generate, reformulate, "
            "judge or dedup. Repeatable.",
            "STEP=MODEL",
        ),
    ] = None,
    temperature: Annotated[
        list[str] | None, flag(MODEL, "One step's temperature, such as generate=0.5. Repeatable.", "STEP=X")
    ] = None,
    prompt: Annotated[
        list[str] | None, flag(MODEL, "Your own text for a prompt; see `recap prompts`. Repeatable.", "NAME=FILE")
    ] = None,
    reader: Annotated[
        str | None, flag(MODEL, "Your application's chain, to write the answers that are audited.", "MODULE:NAME")
    ] = None,
    price: o.Prices = None,
    profile: o.ProfileName = None,
    k: Annotated[
        int | None,
        flag(
            LOOP,
            "Documents that your application retrieves for a query. Default: your retriever's own k; 10 for --corpus.",
            "N",
        ),
    ] = None,
    depth: Annotated[int | None, flag(LOOP, "Documents retrieved for each probe. Default: the profile's.", "N")] = None,
    probes: Annotated[
        int | None, flag(LOOP, "Probes (follow-up searches) in each round. Default: the profile's.", "N")
    ] = None,
    max_iter: Annotated[int | None, flag(LOOP, "The most rounds of probes. Default: the profile's.", "N")] = None,
    max_topics: Annotated[int | None, flag(LOOP, "The most topics for one query. Default: 50.", "N")] = None,
    set_items: o.Set = None,
    concurrency: o.Concurrency = None,
    max_cost: o.MaxCost = None,
    rpm: Annotated[float | None, flag(LIMITS, "The most model requests per minute.", "N")] = None,
    tpm: Annotated[float | None, flag(LIMITS, "The most tokens per minute.", "N")] = None,
    timeout: Annotated[
        float | None, flag(LIMITS, "Seconds to wait for one model call. Default: 120.", "SECONDS")
    ] = None,
    retries: Annotated[
        int | None, flag(LIMITS, "Retries after a transient error, such as a 429. Default: 7.", "N")
    ] = None,
    workers: Annotated[int | None, flag(CLUSTER, "Audit in N local processes.", "N")] = None,
    scheduler: Annotated[str | None, flag(CLUSTER, "Audit on the Dask cluster at this address.", "ADDRESS")] = None,
    store: Annotated[
        str | None,
        flag(CLUSTER, "A postgresql:// database in which remote workers keep unfinished work and costs.", "URL"),
    ] = None,
) -> None:
    """Find what a retriever missed for each of your queries.

    Give --queries, --out, and either --corpus or --retriever.

    For each query, the audit lists the topics that the retrieved documents cover.
    It then runs follow-up searches, called probes, and judges what they bring. A
    topic that only the probes found is a gap.

    The results and report.html go into the run folder. Run the same command again
    to resume.
    """
    if out is None and not dry_run:
        raise SetupError("Give --out, the folder that this run is written to.")
    if workers is not None and scheduler:
        raise SetupError("Give --workers or --scheduler, not both.")
    from recap_audit.inputs.queries import read_queries, understood
    from recap_audit.state.settings import Limits

    # --set reaches the limits that have no flag of their own, too.
    other_limits = {name: value for name, value in o.parsed_values(set_items).items() if name in Limits.model_fields}
    settings = o.settings_from(
        [item for item in set_items or () if item.partition("=")[0].replace("-", "_") not in other_limits],
        **given(profile=profile, k=k, depth=depth, probes=probes, max_iter=max_iter, max_topics=max_topics),
        id_key=id_key,
        encoder=encoder,
        temperatures=pairs("--temperature", temperature) or None,
        prompts={name: _prompt_text(Path(file)) for name, file in pairs("--prompt", prompt).items()} or None,
    )
    rates = given(concurrency=concurrency, requests_per_minute=rpm, tokens_per_minute=tpm)
    bounds = given(max_cost=max_cost, timeout=timeout, retries=retries, prices=o.prices_from(price) or None)
    limits = Limits(**other_limits | rates | bounds)
    picks: dict[str, Any] = {"limit": limit, "sample": sample, "seed": seed, "ignore_log": ignore_log}
    records = read_queries(queries, columns=pairs("--column", column), id_key=settings.id_key, **picks)
    index = given(search=search, embedder=embedder, chunk_size=chunk_size, chunker=chunker, index_dir=index_dir)
    source = o.source_from(
        corpus, retriever, retriever_version, columns=pairs("--corpus-column", corpus_column), **index
    )

    from recap_audit.auditor import Auditor
    from recap_audit.graph.components import Recipe

    names = {"model": model, "base_url": base_url, "step_models": pairs("--step-model", step_model), "reader": reader}
    auditor = Auditor.from_recipe(Recipe(source=source, settings=settings, limits=limits, **names))
    if dry_run or out is None:
        from recap_audit.report.estimate import print_estimates

        estimates = auditor.estimates(records)
        say(understood(records))
        print_estimates(estimates)
    else:
        run_and_summarise(
            auditor, records, out, workers=workers, client=scheduler, store=store or os.environ.get("RECAP_STORE")
        )


def run_and_summarise(auditor: "Auditor", queries: "list[Query]", out: Path, **where: Any) -> None:
    """Run the audit and print its summary, also if it stops unfinished. `where` goes to `Auditor.run`."""
    from recap_audit.report.terminal import print_summary
    from recap_audit.runs.run import Run

    try:
        run = auditor.run(queries, out, **where)
    except (Halted, KeyboardInterrupt):
        with suppress(SetupError):  # it may have stopped before there was a folder
            print_summary(Run(out))
        raise
    print_summary(run)
    if run.summary.failed == run.summary.queries:
        raise Halted(f"Every query failed; the first with: {next(iter(run)).error}.")


def _prompt_text(path: Path) -> str:
    from recap_audit.inputs.formats.encodings import TextFile, existing_file

    return TextFile(existing_file(path)).read()
