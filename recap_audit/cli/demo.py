"""recap demo"""

from pathlib import Path
from typing import Annotated

import typer

from recap_audit.cli.audit import run_and_summarise
from recap_audit.cli.output import say
from recap_audit.errors import SetupError


def demo(
    out: Annotated[Path, typer.Option(help="The folder for the results.", metavar="RUN")] = Path("runs/demo"),
    files: Annotated[
        Path | None,
        typer.Option(help="Don't audit; write the demo's documents, questions and labels here.", metavar="DIR"),
    ] = None,
) -> None:
    """Run a real audit on a bundled, invented corpus. No key, no download."""
    from recap_audit.inputs.demo_files import DEMO_CORPUS, DEMO_QUERIES

    if files:
        _write_files(files)
        return
    from recap_audit.auditor import Auditor
    from recap_audit.graph.components import Recipe
    from recap_audit.inputs.queries import read_queries
    from recap_audit.retrievers.source import RetrieverSource

    say("Auditing the demo corpus. Every name and fact in it is invented.")
    auditor = Auditor.from_recipe(Recipe(source=RetrieverSource(corpus=str(DEMO_CORPUS))))
    run_and_summarise(auditor, read_queries(DEMO_QUERIES), out)


def _write_files(folder: Path) -> None:
    """The demo as tables, and again as a folder of Markdown with a list of questions."""
    from recap_audit.inputs.corpus import read_corpus
    from recap_audit.inputs.demo_files import DEMO_CORPUS, DEMO_QRELS, DEMO_QUERIES
    from recap_audit.inputs.queries import read_queries

    files = {source.name: source.read_bytes() for source in (DEMO_CORPUS, DEMO_QUERIES, DEMO_QRELS)}
    files["questions.txt"] = "".join(f"{query.query}\n" for query in read_queries(DEMO_QUERIES)).encode()
    for passage in read_corpus(DEMO_CORPUS):
        name = f"docs/{passage.source}"
        files[name] = files.get(name, b"") + f"## {passage.title}\n\n{passage.text}\n\n".encode()
    for name, content in files.items():
        if (folder / name).exists() and (folder / name).read_bytes() != content:
            raise SetupError(f"{folder / name} exists and is not the demo's. Choose another folder.")
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    print(*dict.fromkeys(folder / Path(name).parts[0] for name in files), sep="\n")
