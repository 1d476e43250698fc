"""recap score"""

from pathlib import Path
from typing import Annotated

import typer

from recap_audit.cli.options import AsJson
from recap_audit.cli.output import say
from recap_audit.errors import SetupError


def score(
    run: Annotated[Path, typer.Argument(help="An audit's folder.", metavar="RUN")],
    qrels: Annotated[
        Path | None, typer.Option(help="Relevance labels, in BEIR's or TREC's layout.", metavar="FILE")
    ] = None,
    facts: Annotated[
        Path | None,
        typer.Option(help="An answer key: each question's facts, and the documents that state them.", metavar="FILE"),
    ] = None,
    corpus: Annotated[
        Path | None, typer.Option(help="With --facts: the corpus, so that equal texts count as one.", metavar="PATH")
    ] = None,
    min_grade: Annotated[int, typer.Option(help="The lowest grade that counts as relevant.", metavar="N")] = 1,
    as_json: AsJson = False,
) -> None:
    """Grade an audit against your labels: how much it found, and how much of what it reported is real."""
    from recap_audit.analysis import scoring
    from recap_audit.analysis.facts import FactScore, score_facts
    from recap_audit.inputs.corpus import read_corpus
    from recap_audit.text.cleaning import safe_text

    found: scoring.Score | FactScore
    if facts and not qrels:
        found = score_facts(run, facts, read_corpus(corpus) if corpus else ())
    elif qrels and not facts and not corpus:
        found = scoring.score(run, qrels, min_grade)
    else:
        raise SetupError("Give either --qrels FILE, or --facts FILE with an optional --corpus.")
    for warning in found.warnings:
        say(f"Warning: {warning}")
    shown = found.model_copy(update={"engine": safe_text(found.engine)})
    print(found.model_dump_json(indent=2, ensure_ascii=True) if as_json else shown)
