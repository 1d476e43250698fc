"""A retriever described in plain data, so that a command, a server or a worker can build it for itself."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from langchain_core.embeddings import Embeddings
from pydantic import Field, field_validator

from recap_audit.errors import SetupError
from recap_audit.private_apis import embedding_providers
from recap_audit.retrievers.builtin import IndexOptions, check_search
from recap_audit.retrievers.declaration import Declared, split
from recap_audit.retrievers.imports import import_object, load_object
from recap_audit.retrievers.index.embedders import OnnxEmbeddings
from recap_audit.retrievers.index.folders import index_root
from recap_audit.retrievers.index.parsing import Corpus
from recap_audit.state.settings import Options
from recap_audit.text.cleaning import safe_text
from recap_audit.text.encoders import is_encoder_name
from recap_audit.text.secrets import describe

__all__ = ["RetrieverSource", "import_object", "load_embeddings", "load_object"]

_K = 10


class RetrieverSource(Options):
    """Either a corpus for the built-in index, or the import path of the user's own retriever.

    Attributes:
        corpus: A table, a document or a folder of documents.
        search: `hybrid`, `bm25`, `dense` or `langchain-bm25`.
        embedder: `wordllama`, `minilm`, `onnx:FOLDER`, `provider:model`, or `module:name` for the user's own.
        base_url: The server of an `openai:` or `azure_openai:` embedder.
        index_dir: Where the index is kept.
        chunk_size: The most characters in a chunk.
        columns: The table's own names for `text`, `id`, `title`, `source` and `page`.
        chunker: The version of our parsing and chunking. The default is the newest.
        retriever: `module:name` or `file.py:name`, in place of a corpus.
        version: The user's name for the state of that retriever's code, as in `declare`.
    """

    corpus: str | None = None
    search: str = "hybrid"
    embedder: str = "wordllama"
    base_url: str | None = Field(None, repr=False)
    index_dir: str | None = None
    chunk_size: int | None = Field(None, ge=1)
    columns: dict[str, str] | None = None
    chunker: int | None = Field(None, ge=1)
    retriever: str | None = None
    version: str | None = None

    def __init__(self, **values: Any) -> None:
        super().__init__(**values)
        check_search(self.search)
        if (self.corpus is None) == (self.retriever is None):
            raise SetupError("Give either a corpus (--corpus PATH) or your own retriever (--retriever MODULE:NAME).")

    @field_validator("corpus", "index_dir", mode="before")
    @classmethod
    def _path_as_text(cls, value: Any) -> Any:
        return str(value) if isinstance(value, Path) else value

    @property
    def uses_base_url(self) -> bool:
        """Whether a `base_url` would reach the embedder."""
        return self._embeds and _provider(self.embedder) in ("openai", "azure_openai")

    @property
    def _embeds(self) -> bool:
        return self.corpus is not None and self.search in ("hybrid", "dense")

    def build(self, progress: bool = False, stored: Mapping[str, Any] | None = None) -> Any:
        """The retriever.

        Args:
            progress: Show progress bars while an index is built.
            stored: The retriever's fingerprint in a run that is being resumed. The corpus is then cut as in that run.
        """
        if self.corpus is None:
            loaded = load_object(self.retriever or "")
            target, declared = split(loaded)
            return loaded if self.version is None else Declared(target, replace(declared, version=self.version))
        embeddings = load_embeddings(self.embedder, self.base_url) if self._embeds else None
        corpus = Corpus(Path(self.corpus).expanduser(), self.chunk_size, self.columns or {}, self.chunker)
        options = IndexOptions(self.search, embeddings, _K, index_root(self.index_dir), progress, corpus, self.embedder)
        return options.open(_log_skip, stored)


def load_embeddings(name: str, base_url: str | None = None) -> Embeddings | None:
    """The embedder with this `name`, as `--embedder` takes it. None stands for WordLlama, the default.

    `base_url` is the server of an `openai:` or `azure_openai:` embedder. Others ignore it.
    """
    if name == "wordllama":
        return None
    if is_encoder_name(name):
        return OnnxEmbeddings(name)
    provider, model = _provider(name), name.partition(":")[2]
    if not model:
        raise SetupError(
            f"There is no embedder {name!r}. Give wordllama, minilm, onnx:FOLDER, provider:model such as "
            "openai:text-embedding-3-large, or module:name for your own."
        )
    if provider not in embedding_providers():
        try:
            return load_object(name)
        except SetupError as error:
            raise SetupError(f"{error} (Embedding providers: {', '.join(embedding_providers())}.)") from error
    from langchain.embeddings import init_embeddings

    try:
        return init_embeddings(name, **_server_options(provider, base_url))
    except ImportError as error:
        raise SetupError(f"The embedder {name} needs a package that is not installed. {error}") from error
    except Exception as error:
        raise SetupError(
            f"Can't set up the embedder {name}. Check its key, such as {provider.upper()}_API_KEY: {describe(error)}"
        ) from error


def _provider(name: str) -> str:
    return name.partition(":")[0].lower().replace("-", "_")


def _server_options(provider: str, base_url: str | None) -> dict[str, Any]:
    if not base_url or provider not in ("openai", "azure_openai"):
        return {}
    if provider == "azure_openai":
        return {"azure_endpoint": base_url}
    if urlsplit(base_url).hostname == "api.openai.com":
        return {"base_url": base_url}
    # Compatible servers take text, not OpenAI's token ids. Local ones need no key, but the client insists on one.
    key = os.environ.get("OPENAI_API_KEY") or "no-key"
    return {"base_url": base_url, "api_key": key, "check_embedding_ctx_length": False}


def _log_skip(path: Path, reason: str) -> None:
    logging.getLogger(__name__).warning("%s", safe_text(f"Skipped {path}: {reason}"))
