"""recap check, and the model flags that recap tune shares with it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from recap_audit.cli import compare as gate
from recap_audit.cli import options as o
from recap_audit.cli.options import MODEL, RETRIEVAL, flag
from recap_audit.errors import SetupError

if TYPE_CHECKING:
    from recap_audit.runs.run import Run
    from recap_audit.state.settings import Limits

BaseRun = Annotated[Path, typer.Argument(help="The audit of the retriever in use.", metavar="RUN")]
Embedder = Annotated[str | None, flag(RETRIEVAL, "For --corpus, as in recap audit. Default: the run's.", "NAME")]
Judge = Annotated[
    str | None,
    flag(
        MODEL,
        "The model that made the audit, to judge documents that it has not seen: about one call a query. "
        "The verdicts are kept. A run of the local engine needs none.",
        "PROVIDER:NAME",
        "--model",
    ),
]


def check(
    run: BaseRun,
    corpus: o.Corpus = None,
    retriever: o.Retriever = None,
    search: Annotated[
        str | None, flag(RETRIEVAL, "For --corpus: hybrid, bm25, dense or langchain-bm25. Default: the run's.", "KIND")
    ] = None,
    k: Annotated[
        int | None, flag(RETRIEVAL, "Documents retrieved. Default: the run's, or else the retriever's own.", "N")
    ] = None,
    embedder: Embedder = None,
    chunk_size: Annotated[
        int | None, flag(RETRIEVAL, "For --corpus: the most characters in a chunk. Default: the run's.", "N")
    ] = None,
    corpus_column: o.CorpusColumn = None,
    index_dir: o.IndexDir = None,
    id_key: o.IdKey = None,
    max_drop: gate.MaxDrop = 0.03,
    min_queries: gate.MinQueries = 20,
    max_failed: gate.MaxFailed = 0.1,
    max_unjudged: gate.MaxUnjudged = 0.1,
    strict: gate.Strict = False,
    labels: gate.Labels = None,
    model: Judge = None,
    base_url: o.BaseUrl = None,
    price: o.Prices = None,
    concurrency: o.Concurrency = None,
    max_cost: o.MaxCost = None,
    as_json: o.AsJson = False,
    markdown: gate.AsMarkdown = False,
    html: gate.Html = None,
) -> None:
    """Decide whether a changed retriever lost evidence, without a second audit.

    Give the new retriever as --corpus or --retriever. Options such as --k
    default to the run's.

    Topic coverage decides: the share of what good answers need that the retrieved
    documents hold.

    Exit 0: passed; 1: regression; 3: inconclusive.
    """
    gate.check_outputs(as_json, markdown, html)
    from recap_audit.gate import check as checking
    from recap_audit.gate.decision import Rules
    from recap_audit.gate.indexes import Setup, inherited_source
    from recap_audit.gate.labels import read_labels
    from recap_audit.runs.run import Run

    # All that can be wrong is checked before an index is built.
    rules = Rules(
        max_drop=max_drop, min_queries=min_queries, max_failed=max_failed, max_unjudged=max_unjudged, strict=strict
    )
    base, grades = Run(run), read_labels(labels)
    o.settings_from(None, k=k)
    index: dict[str, Any] = {"search": search, "embedder": embedder, "chunk_size": chunk_size, "index_dir": index_dir}
    index["columns"] = o.pairs("--corpus-column", corpus_column)
    if retriever or not corpus:
        source = o.source_from(corpus, retriever, **index)
    else:
        source = inherited_source(base, corpus, base_url=base_url, **index)
        k = k or Setup.of_run(base.manifest).k
    limits = limits_from(concurrency, max_cost, price)
    llm = judge_from(base, model, None if source.uses_base_url and not model else base_url, limits)
    options = {"k": k, "id_key": id_key, "labels": grades, "llm": llm, "limits": limits, **rules.model_dump()}
    found = checking.check(base, source.build(progress=True), **options)
    gate.finish(found.model_copy(update={"new": retriever or str(corpus)}), as_json, markdown, html)


def limits_from(concurrency: int | None, max_cost: float | None, price: list[str] | None) -> "Limits":
    """The limits on the judge's calls."""
    from recap_audit.state.settings import Limits

    return Limits(**o.given(concurrency=concurrency, max_cost=max_cost), prices=o.prices_from(price))


def judge_from(run: "Run", model: str | None, base_url: str | None, limits: "Limits", need_key: bool = True) -> Any:
    """The chat model named by --model, once it is known to be the run's own. None without the flag."""
    from recap_audit.engines.llm.models import load_model
    from recap_audit.gate.judging import run_engine

    if not model:
        if base_url:
            raise SetupError("--base-url needs --model: name the model that this server offers.")
        return None
    llm = load_model(model, base_url, need_key=need_key)
    run_engine(run.manifest, llm, limits)
    return llm
