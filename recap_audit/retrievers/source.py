"""A retriever described in plain data, so that a command, a server or a worker can build it for itself."""

import sys
from pathlib import Path
from typing import Any

from langchain_core.embeddings import Embeddings
from pydantic import Field, field_validator

from recap_audit.errors import SetupError
from recap_audit.retrievers.builtin import check_search, open_corpus
from recap_audit.retrievers.imports import import_object, load_object
from recap_audit.state.settings import Options
from recap_audit.text.cleaning import safe_text
from recap_audit.text.secrets import describe

__all__ = ["RetrieverSource", "import_object", "load_embeddings", "load_object"]


class RetrieverSource(Options):
    """Either a corpus for the built-in index, or the import path of the user's own retriever."""

    corpus: str | None = None
    search: str = "hybrid"
    embedder: str = "wordllama"
    index_dir: str | None = None
    chunk_size: int | None = Field(None, ge=1)
    columns: dict[str, str] | None = None
    retriever: str | None = None

    def __init__(self, **values: Any) -> None:
        super().__init__(**values)
        check_search(self.search)
        if (self.corpus is None) == (self.retriever is None):
            raise SetupError("Give either a corpus (--corpus PATH) or your own retriever (--retriever MODULE:NAME).")

    @field_validator("corpus", "index_dir", mode="before")
    @classmethod
    def _path_as_text(cls, value: Any) -> Any:
        return str(value) if isinstance(value, Path) else value

    def build(self, progress: bool = False) -> Any:
        if self.corpus is None:
            return load_object(self.retriever or "")
        return open_corpus(
            self.corpus,
            search=self.search,
            embeddings=load_embeddings(self.embedder) if self.search in ("hybrid", "dense") else None,
            index_dir=self.index_dir,
            progress=progress,
            chunk_size=self.chunk_size,
            columns=self.columns,
            on_skip=_report_skip,
        )


def load_embeddings(name: str) -> Embeddings | None:
    """By "wordllama" (None, the default), "provider:model" or "module:name"."""
    if name == "wordllama":
        return None
    from langchain.embeddings import base

    provider, _, model = name.partition(":")
    if not model:
        raise SetupError(
            f"There is no embedder {name!r}. Give wordllama, provider:model such as "
            "openai:text-embedding-3-large, or module:name for your own."
        )
    if provider.lower().replace("-", "_") not in base._BUILTIN_PROVIDERS:
        try:
            return load_object(name)
        except SetupError as error:
            raise SetupError(f"{error} (Embedding providers: {', '.join(base._BUILTIN_PROVIDERS)}.)") from error
    try:
        return base.init_embeddings(name)
    except ImportError as error:
        raise SetupError(f"The embedder {name} needs a package that is not installed. {error}") from error
    except Exception as error:
        raise SetupError(
            f"Can't set up the embedder {name}. Check its key, such as {provider.upper()}_API_KEY: {describe(error)}"
        ) from error


def _report_skip(path: Path, reason: str) -> None:
    print(safe_text(f"Skipped {path}: {reason}"), file=sys.stderr)
