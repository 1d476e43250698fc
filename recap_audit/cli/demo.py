"""recap demo"""

import shutil
from pathlib import Path
from typing import Annotated

import typer

from recap_audit.cli.audit import run_and_summarise
from recap_audit.cli.output import say
from recap_audit.errors import SetupError


def demo(
    out: Annotated[Path, typer.Option(help="The run folder.", metavar="RUN")] = Path("runs/demo"),
    files: Annotated[
        Path | None, typer.Option(help="Only write the demo's corpus, queries and qrels here.", metavar="DIR")
    ] = None,
) -> None:
    """Run a real audit on a bundled, invented corpus. No key, no download."""
    from recap_audit.inputs.demo_files import DEMO_CORPUS, DEMO_QRELS, DEMO_QUERIES

    if files:
        _copy((DEMO_CORPUS, DEMO_QUERIES, DEMO_QRELS), files)
        return
    from recap_audit.auditor import Auditor
    from recap_audit.graph.components import Recipe
    from recap_audit.inputs.queries import read_queries
    from recap_audit.retrievers.source import RetrieverSource

    say("Auditing the demo corpus. Every name and fact in it is invented.")
    auditor = Auditor.from_recipe(Recipe(source=RetrieverSource(corpus=str(DEMO_CORPUS))))
    run_and_summarise(auditor, read_queries(DEMO_QUERIES), out)


def _copy(sources: tuple[Path, ...], folder: Path) -> None:
    for source in sources:
        target = folder / source.name
        if target.exists() and target.read_bytes() != source.read_bytes():
            raise SetupError(f"{target} exists and is not the demo's. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for source in sources:
        print(shutil.copyfile(source, folder / source.name))
