"""Fits the local engine's weights, and scores them on the queries that were held out.

python -m recap_audit.bench.fit DATASET_DIR...
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Annotated

import typer

from recap_audit.analysis.scoring import Score, score_result
from recap_audit.bench.datasets import Dataset, load_dataset
from recap_audit.bench.experiments.searches import recall
from recap_audit.bench.fit.audits import PLAIN, UNTITLED, FitDataset, record
from recap_audit.bench.fit.stages import Example, fit_weights, fit_without
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.engines.local.network import WEIGHTS_FILE, from_json, to_json
from recap_audit.engines.local.split import is_held_out
from recap_audit.errors import SetupError
from recap_audit.state.result import AuditResult

COLUMNS = (
    *("Data", "Queries", "Documents seen", "Surfaced recall", "Flat recall"),
    *("Gap precision", "Next-ranked precision", "Gap found"),
)
FLAT_DEPTH = 200


def main(
    folders: Annotated[list[Path], typer.Argument(help="Labelled datasets in the BEIR layout.")],
    out: Annotated[Path, typer.Option(help="Where to write the weights.")] = WEIGHTS_FILE,
    untitled: Annotated[list[str] | None, typer.Option(help="Also score this dataset without its titles.")] = None,
) -> None:
    try:
        if not out.parent.is_dir():
            raise SetupError(f"The folder {out.parent} does not exist. Create it, or choose another --out.")
        print(fit_and_score([load_dataset(folder, out.parent) for folder in folders], out, untitled or []))
    except SetupError as error:
        print(error, file=sys.stderr)
        raise typer.Exit(2) from None


def fit_and_score(datasets: Sequence[Dataset], out: Path, untitled: Sequence[str] = ()) -> str:
    """Writes the weights to `out`, and gives the tables in Markdown."""
    if unknown := set(untitled) - {dataset.name for dataset in datasets}:
        raise SetupError(f"--untitled {min(unknown)} is not the name of one of the folders given.")
    examples: list[Example] = []
    for dataset in datasets:
        print(f"Auditing {dataset.name}", file=sys.stderr)
        examples += record(dataset)
    print(f"Fitting on {len(examples)} audits", file=sys.stderr)
    weights, tables = fit_weights(examples)
    out.write_text(to_json(weights), encoding="utf-8")

    fitted = LocalEngine(from_json(to_json(weights)))
    titles = ["Held-out queries", "Held-out queries, with the dataset left out of the fitting"][: len(datasets)]
    rows: dict[str, list[str]] = {title: [] for title in titles}
    for dataset in datasets:
        engines = [fitted, LocalEngine(fit_without(tables, dataset.name))] if len(datasets) > 1 else [fitted]
        for variant in (PLAIN, UNTITLED) if dataset.name in untitled else (PLAIN,):
            for title, row in zip(titles, _score(FitDataset(dataset, variant), engines), strict=True):
                print(f"{title}: {row}", file=sys.stderr)
                rows[title].append(row)
    head = f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|"
    return "\n\n".join("\n".join([f"{title} (local engine)\n", head, *rows[title]]) for title in titles)


def _score(bench: FitDataset, engines: Sequence[LocalEngine]) -> list[str]:
    """A table row for each engine."""
    queries = [query for query in bench.dataset.queries if is_held_out(query.query)]
    results = [[bench.audit(engine, query.query) for engine in engines] for query in queries]
    golds = [bench.dataset.gold[query.id] for query in queries]
    return [_row(bench, [both[place] for both in results], golds) for place in range(len(engines))]


def _row(bench: FitDataset, results: Sequence[AuditResult], golds: Sequence[set[str]]) -> str:
    scores = [score_result(result, gold) for result, gold in zip(results, golds, strict=True)]
    flat, next_gold = [], 0
    for result, one in zip(results, scores, strict=True):
        ranking = bench.ranking(result.query, FLAT_DEPTH)
        flat.append(recall(ranking[: one.documents_seen], one.gold))
        next_gold += len(one.gold.intersection(ranking[len(result.initial_ids) :][: one.gap_documents]))
    total, gaps = Score.of(scores), sum(one.gap_documents for one in scores)
    shares = (
        *(total.recall_surfaced, fmean(flat) if flat else None),
        *(total.gap_precision, next_gold / gaps if gaps else None, total.gap_found),
    )
    cells = [
        bench.dataset.name + ("" if bench.variant.titles else " without titles"),
        str(len(scores)),
        f"{total.documents_seen or 0:.0f}",
        *("none" if share is None else f"{share:.3f}" for share in shares),
    ]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    typer.run(main)
