"""recap check"""

from pathlib import Path
from typing import Annotated

import typer

from recap_audit.cli import compare as gate
from recap_audit.cli import options as o
from recap_audit.cli.options import RETRIEVAL, flag


def check(
    run: Annotated[Path, typer.Argument(help="The audit of the retriever in use.", metavar="RUN")],
    corpus: o.Corpus = None,
    retriever: o.Retriever = None,
    search: Annotated[
        str | None, flag(RETRIEVAL, "For --corpus: hybrid, bm25, dense or langchain-bm25. Default: the run's.", "KIND")
    ] = None,
    k: Annotated[
        int | None, flag(RETRIEVAL, "Documents retrieved. Default: the run's --k, or else its own.", "N")
    ] = None,
    embedder: o.Embedder = None,
    chunk_size: o.ChunkSize = None,
    corpus_column: o.CorpusColumn = None,
    index_dir: o.IndexDir = None,
    id_key: o.IdKey = None,
    max_drop: gate.MaxDrop = 0.03,
    min_queries: gate.MinQueries = 20,
    max_failed: gate.MaxFailed = 0.1,
    max_unjudged: gate.MaxUnjudged = 0.1,
    as_json: o.AsJson = False,
    markdown: gate.AsMarkdown = False,
    html: gate.Html = None,
) -> None:
    """Replay an audit's evidence against another retriever, with no model call. It can't credit unjudged documents."""
    gate.check_outputs(as_json, markdown, html)
    from recap_audit.gate import check as checking
    from recap_audit.gate.decision import Rules
    from recap_audit.runs.run import Run

    # Before an index is built.
    rules = Rules(max_drop=max_drop, min_queries=min_queries, max_failed=max_failed, max_unjudged=max_unjudged)
    base = Run(run)
    o.settings_from(None, k=k)
    if corpus and not retriever:
        search = search or base.manifest.fingerprints.retriever.get("search")
    index = {"search": search, "embedder": embedder, "chunk_size": chunk_size, "index_dir": index_dir}
    source = o.source_from(corpus, retriever, columns=o.pairs("--corpus-column", corpus_column), **index)
    found = checking.check(base, source.build(progress=True), k=k, id_key=id_key, **rules.model_dump())
    gate.finish(found.model_copy(update={"new": retriever or str(corpus)}), as_json, markdown, html)
