"""Flags that several commands share, and the records made from them."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from recap_audit.errors import SetupError

if TYPE_CHECKING:
    from recap_audit.retrievers.source import RetrieverSource
    from recap_audit.state.settings import Price, Settings

RETRIEVAL, MODEL, LOOP, LIMITS = "Retrieval", "Model", "Audit", "Limits"


def flag(panel: str, text: str, metavar: str | None = None, name: str | None = None) -> Any:
    """An option that --help shows under the heading `panel`."""
    return Option(*([name] if name else []), help=text, metavar=metavar, rich_help_panel=panel)


Corpus = Annotated[
    Path | None,
    flag(RETRIEVAL, "Documents to index: a folder of text, Markdown, HTML, PDF and Word files, or a table.", "PATH"),
]
Retriever = Annotated[
    str | None,
    flag(RETRIEVAL, "Your own retriever, such as app.search:retriever, or a function that returns it.", "MODULE:NAME"),
]
RetrieverVersion = Annotated[
    str | None,
    flag(
        RETRIEVAL, "A label such as v1. While it stays the same, a run resumes even if you edit the retriever.", "TEXT"
    ),
]
Search = Annotated[
    str | None,
    flag(
        RETRIEVAL,
        "For --corpus: bm25 (keywords), dense (embeddings), hybrid (both; default) or langchain-bm25.",
        "KIND",
    ),
]
Embedder = Annotated[
    str | None,
    flag(RETRIEVAL, "For --corpus: wordllama (default), minilm, onnx:FOLDER, PROVIDER:MODEL or MODULE:NAME.", "NAME"),
]
ChunkSize = Annotated[
    int | None,
    flag(RETRIEVAL, "For --corpus: the most characters in a chunk. Default: 1,000; table rows stay whole.", "N"),
]
Chunker = Annotated[
    int | None, flag(RETRIEVAL, "For --corpus: 1 cuts documents as release 0.1.0 did. Default: the newest way.", "N")
]
CorpusColumn = Annotated[
    list[str] | None,
    flag(RETRIEVAL, "Your table's column for id, text, title, source or page. Repeatable.", "FIELD=COLUMN"),
]
IndexDir = Annotated[
    Path | None, flag(RETRIEVAL, "Where indexes are kept. Default: $RECAP_CACHE, or your cache folder.", "DIR")
]
IdKey = Annotated[str | None, flag(RETRIEVAL, "The metadata key that identifies a document.", "KEY")]

Model = Annotated[
    str | None,
    flag(MODEL, "A chat model, such as openai:gpt-4.1. Without one, the free local engine runs.", "PROVIDER:NAME"),
]
Encoder = Annotated[
    str | None,
    flag(
        MODEL,
        "What the audit itself compares meanings with: minilm (downloads 24 MB once) or onnx:FOLDER. "
        "It does not change the search. Default: WordLlama, with no download.",
        "NAME",
    ),
]
BaseUrl = Annotated[
    str | None,
    flag(
        MODEL,
        "An OpenAI-compatible server (vLLM, Ollama, llama.cpp) or an Azure endpoint, for --model and --embedder.",
        "URL",
    ),
]
Prices = Annotated[
    list[str] | None,
    flag(MODEL, "Dollars for a million tokens, as 2,8 or MODEL=2,8,0.5 (input, output, cached).", "IN,OUT", "--price"),
]

ProfileName = Annotated[
    str | None,
    flag(
        LOOP,
        "A preset of settings: lean (far cheaper) or paper (the published method). "
        "Default: paper with --model, else lean.",
        "NAME",
    ),
]
Set = Annotated[
    list[str] | None,
    flag(
        LOOP,
        "Any other setting, such as rank_depth=100. Repeatable; see docs/reference/settings.md.",
        "NAME=VALUE",
        "--set",
    ),
]

Concurrency = Annotated[int | None, flag(LIMITS, "The most model calls at once. Default: 16.", "N")]
MaxCost = Annotated[
    float | None,
    flag(LIMITS, "Stop before model calls cost more than this. Run again with a higher cap to resume.", "USD"),
]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


def given(**values: Any) -> dict[str, Any]:
    """The flags that the user gave."""
    return {name: value for name, value in values.items() if value is not None}


def pairs(flag_name: str, items: Iterable[str] | None) -> dict[str, str]:
    """The NAME=VALUE items of a repeatable flag."""
    found = {}
    for item in items or ():
        name, sign, value = item.partition("=")
        if not (sign and name.strip() and value):
            raise SetupError(f"{flag_name} takes NAME=VALUE, not {item!r}.")
        found[name.strip()] = value
    return found


def parsed_values(items: Iterable[str] | None) -> dict[str, Any]:
    """--set values: JSON where they parse as such, else text."""

    def parse(text: str) -> Any:
        try:
            return json.loads(text)
        except ValueError:
            return None if text.lower() == "none" else text

    return {name.replace("-", "_"): parse(value) for name, value in pairs("--set", items).items()}


def source_from(
    corpus: Path | None, retriever: str | None, version: str | None = None, **index_options: Any
) -> "RetrieverSource":
    from recap_audit.retrievers.source import RetrieverSource

    options = {name: value for name, value in index_options.items() if value not in (None, {})}
    if retriever and options:
        name = next(iter(options)).replace("columns", "corpus_column").replace("_", "-")
        raise SetupError(f"--{name} is for the built-in index (--corpus). Your own retriever is used as it is.")
    if version is not None and not retriever:
        raise SetupError("--retriever-version is for your own retriever (--retriever).")
    if corpus and not retriever and not corpus.exists():
        raise SetupError(f"The corpus {corpus} does not exist.")
    return RetrieverSource(corpus=corpus and str(corpus.resolve()), retriever=retriever, version=version, **options)


def settings_from(set_items: Iterable[str] | None, **flags: Any) -> "Settings":
    from recap_audit.state.settings import Settings

    return Settings(**{**parsed_values(set_items), **given(**flags)})


def prices_from(items: Iterable[str] | None) -> "dict[str, Price]":
    from recap_audit.state.settings import Price

    prices = {}
    for item in items or ():
        model, _, numbers = item.rpartition("=")
        if numbers.count(",") not in (1, 2):
            raise SetupError(f"--price takes INPUT,OUTPUT in dollars for a million tokens, such as 2,8; not {item!r}.")
        prices[model or "*"] = Price(**dict(zip(("input", "output", "cached"), numbers.split(","), strict=False)))
    return prices
