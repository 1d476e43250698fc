"""Fits the local engine's weights, and grades them on the queries that were held out.

python -m recap_audit.bench.fit DATASET_DIR... --encoder minilm
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from recap_audit.bench.fit.corpora import PLAIN, UNTITLED, Corpus
from recap_audit.bench.fit.examples import collect
from recap_audit.bench.fit.figures import COLUMNS, table_row
from recap_audit.bench.fit.stages import fit_weights
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.engines.local.weights import WEIGHTS_FILE, Weights
from recap_audit.errors import SetupError
from recap_audit.text.encoders import load_encoder


def main(
    folders: Annotated[list[Path], typer.Argument(help="Labelled datasets in the BEIR layout.")],
    out: Annotated[Path, typer.Option(help="Where to write the weights.")] = WEIGHTS_FILE,
    left_out: Annotated[
        Path | None, typer.Option(help="Also write without-NAME.json here: the weights fitted without each dataset.")
    ] = None,
    encoder: Annotated[str | None, typer.Option(help="Also fit for this encoder: minilm or onnx:FOLDER.")] = None,
    words_only: Annotated[list[str] | None, typer.Option(help="Use no encoder on this dataset.")] = None,
    untitled: Annotated[list[str] | None, typer.Option(help="Also grade this dataset without its titles.")] = None,
) -> None:
    """Fit the local engine's weights, and print their figures on held-out queries."""
    try:
        if not out.parent.is_dir():
            raise SetupError(f"The folder {out.parent} does not exist. Create it, or choose another --out.")
        if other := next((folder for folder in folders if not folder.is_dir()), None):
            raise SetupError(f"{other} is not a folder. Give datasets in the BEIR layout.")
        corpora = [Corpus(folder) for folder in folders]
        print(fit_and_score(corpora, out, untitled or [], encoder, words_only or [], left_out))
    except SetupError as error:
        print(error, file=sys.stderr)
        raise typer.Exit(2) from None


def fit_and_score(
    corpora: Sequence[Corpus],
    out: Path,
    untitled: Sequence[str] = (),
    encoder: str | None = None,
    words_only: Sequence[str] = (),
    left_out: Path | None = None,
) -> str:
    """Fits on `corpora`, writes the weights to `out`, and returns their figures as Markdown tables.

    The other parameters are the command's options.
    """
    if unknown := {*untitled, *words_only} - {corpus.name for corpus in corpora}:
        raise SetupError(f"{min(unknown)} is not the name of one of the folders given.")
    loaded = load_encoder(encoder) if encoder else None
    examples = []
    for corpus in corpora:
        _progress(f"Auditing {corpus.name}")
        examples += collect(corpus)

    def fit(without: str | None, path: Path | None) -> Weights:
        _progress(f"Fitting without {without}" if without else "Fitting")
        chosen = [one for one in examples if one.corpus != without]
        encoded = [one for one in chosen if one.is_encoded and one.corpus not in words_only]
        weights = fit_weights(chosen, loaded, encoded)
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(weights.to_json(), encoding="utf-8")
        return weights

    shipped = fit(None, out)
    fits = {"Fitted on all datasets": {corpus.name: shipped for corpus in corpora}}
    if len(corpora) > 1:
        without = {c.name: fit(c.name, left_out and left_out / f"without-{c.name}.json") for c in corpora}
        fits = {"Each dataset left out of the fitting": without, **fits}

    tables = []
    for title, by_corpus in fits.items():
        for using in (None, encoder) if encoder else (None,):
            lines = [f"{title}; held-out queries; local engine{' with the encoder' if using else ''}\n"]
            lines += [f"| {' | '.join(COLUMNS)} |", f"{'|---' * len(COLUMNS)}|"]
            for corpus in corpora:
                queries, engine = corpus.queries(held_out=True), LocalEngine(by_corpus[corpus.name])
                variants = (PLAIN, UNTITLED) if corpus.name in untitled and not using else (PLAIN,)
                for variant in variants if queries and not (using and corpus.name in words_only) else ():
                    lines.append(f"| {' | '.join(table_row(corpus, queries, engine, variant, using))} |")
                    _progress(lines[-1])
            tables.append("\n".join(lines))
    return "\n\n".join(tables)


def _progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


if __name__ == "__main__":
    typer.run(main)
