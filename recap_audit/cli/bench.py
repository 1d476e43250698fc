"""recap bench"""

import json
from pathlib import Path
from typing import Annotated

import typer

from recap_audit.cli import options as o
from recap_audit.cli.options import LOOP, MODEL, RETRIEVAL, flag, given, pairs
from recap_audit.cli.output import say

DATA = "Dataset"


def bench(
    dataset: Annotated[
        Path, typer.Argument(help="A BEIR folder, or the published file of MuSiQue, HotpotQA or MultiHop-RAG.")
    ],
    experiment: Annotated[
        list[str] | None,
        typer.Option(
            help="headline (default), deletion, ladder, ablation, variance, failures, or all for those six; "
            "facts, additions, cost, levers, gate, speed or throughput. Repeatable; see docs/benchmarks.md.",
            metavar="NAME",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="For runs, tables and plots. Default: runs/bench/DATASET.", metavar="DIR")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only estimate the cost of what is left.")] = False,
    as_json: o.AsJson = False,
    limit: Annotated[int | None, flag(DATA, "Only the first N queries.", "N")] = None,
    sample: Annotated[int | None, flag(DATA, "A random sample of N queries. Default: 100.", "N")] = None,
    seed: Annotated[int, flag(DATA, "The seed of the sample.", "N")] = 0,
    include_fitted: Annotated[
        bool,
        flag(
            DATA,
            "Also use the half of the queries that the local engine may have been fitted on.",
            name="--include-fitted",
        ),
    ] = False,
    min_grade: Annotated[int, flag(DATA, "The lowest grade that counts as relevant; 2 for MS MARCO.", "N")] = 1,
    corpus: Annotated[
        Path | None, flag(DATA, "The documents, if they are in a separate file, as MultiHop-RAG's are.", "PATH")
    ] = None,
    search: Annotated[
        str | None, flag(RETRIEVAL, "The search to audit: hybrid (default), bm25, dense or langchain-bm25.", "KIND")
    ] = None,
    baselines: Annotated[
        str, flag(RETRIEVAL, "Plain searches to compare the audit with. bm25,rm3 needs no embeddings.", "LIST")
    ] = "bm25,dense,hybrid,rm3",
    embedder: Annotated[
        str | None, flag(RETRIEVAL, "wordllama (default), minilm, onnx:FOLDER, PROVIDER:MODEL or MODULE:NAME.", "NAME")
    ] = None,
    index_dir: o.IndexDir = None,
    model: o.Model = None,
    base_url: o.BaseUrl = None,
    step_model: Annotated[
        list[str] | None, flag(MODEL, "Another model for one step, as in recap audit. Repeatable.", "STEP=MODEL")
    ] = None,
    swap_model: Annotated[str | None, flag(MODEL, "For the ablation: try this model at each step.", "MODEL")] = None,
    price: o.Prices = None,
    profile: o.ProfileName = None,
    k: Annotated[int | None, flag(LOOP, "Documents retrieved for a query. Default: 10.", "N")] = None,
    set_items: o.Set = None,
    repeats: Annotated[int, flag(LOOP, "Runs in the variance experiment.", "N")] = 3,
    concurrency: o.Concurrency = None,
    max_cost: Annotated[
        float | None, flag(o.LIMITS, "One hard cap on all the runs under --out. A higher cap resumes.", "USD")
    ] = None,
) -> None:
    """Run the Re:CAP paper's experiments, and ours, on a labelled dataset. Run it again to resume."""
    from recap_audit.bench.experiments.catalog import experiment_names
    from recap_audit.bench.experiments.session import BenchOptions, Session
    from recap_audit.state.settings import Limits

    names = experiment_names(experiment or [])
    values = o.parsed_values(set_items)
    limits = {name: values.pop(name) for name in list(values) if name in Limits.model_fields}
    options = BenchOptions(
        **given(dataset=dataset, out=out, corpus=corpus, min_grade=min_grade, limit=limit, sample=sample, seed=seed),
        **given(model=model, base_url=base_url, swap_model=swap_model, include_fitted=include_fitted, repeats=repeats),
        index=given(search=search, embedder=embedder, index_dir=index_dir),
        baselines=baselines.replace(",", " ").split(),
        step_models=pairs("--step-model", step_model),
        settings=values | given(profile=profile, k=k),
        limits=Limits(
            **limits | given(concurrency=concurrency, max_cost=max_cost, prices=o.prices_from(price) or None)
        ),
    )
    session = Session(options, say)
    found = []
    for findings in [session.dry_run(names)] if dry_run else map(session.run, names):
        found.append(findings.data())
        if not as_json:
            print(findings.markdown(), flush=True)
    if as_json:
        print(json.dumps(found[0] if len(found) == 1 else found, indent=2))
    if not dry_run:
        say(f"Tables, JSON and plots are in {session.out}.")
