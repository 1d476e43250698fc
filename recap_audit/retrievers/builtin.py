"""The built-in retrievers: an index that is built once for a corpus and an embedder, and then reused."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, get_args

from langchain_core.embeddings import Embeddings
from langchain_core.retrievers import BaseRetriever

from recap_audit.errors import SetupError
from recap_audit.inputs.chunks import CHUNKER_VERSION, DEFAULT_CHUNK_SIZE
from recap_audit.retrievers.index.dense import dense_ranker
from recap_audit.retrievers.index.embedders import WordLlamaEmbeddings, embedder_for
from recap_audit.retrievers.index.folders import index_root
from recap_audit.retrievers.index.keywords import keyword_ranker, stock_bm25
from recap_audit.retrievers.index.parsing import Corpus, released_index_exists, stored_passages
from recap_audit.retrievers.index.passages import PassageFile
from recap_audit.retrievers.index.ranking import Ranker, fused
from recap_audit.retrievers.index.retriever import Index, IndexRetriever
from recap_audit.state.records import Passage

__all__ = ["SEARCHES", "Search", "WordLlamaEmbeddings", "check_search", "open_corpus", "open_index"]

Search = Literal["hybrid", "bm25", "dense", "langchain-bm25"]
SEARCHES: tuple[str, ...] = get_args(Search)


def open_index(
    passages: Iterable[Passage],
    *,
    search: str = "hybrid",
    embeddings: Embeddings | None = None,
    k: int = 10,
    index_dir: str | Path | None = None,
    progress: bool = False,
) -> BaseRetriever:
    """A retriever over texts that are already in memory.

    Args:
        passages: Passages, Documents, strings or dicts. Each stays whole.
        search: `hybrid`, `bm25`, `dense` or `langchain-bm25`.
        embeddings: A LangChain embedder. The default is WordLlama, which needs no key.
        k: How many documents a search returns.
        index_dir: Where the index is kept. The default is $RECAP_CACHE, else the user's cache folder.
        progress: Show progress bars on standard error while it is built.
    """
    options = IndexOptions(search, embeddings, k, index_root(index_dir), progress)
    return options.retriever(stored_passages(passages, options.root))


def open_corpus(
    path: str | Path,
    *,
    search: str = "hybrid",
    embeddings: Embeddings | None = None,
    k: int = 10,
    index_dir: str | Path | None = None,
    progress: bool = False,
    chunk_size: int | None = None,
    columns: Mapping[str, str] | None = None,
    on_skip: Callable[[Path, str], None] | None = None,
    chunker: int | None = None,
) -> BaseRetriever:
    """A retriever over a table or a folder of files. They are parsed again only when their bytes change.

    A table's text column is `text`, `page_content`, `contents`, `content`, `passage` or `body`. `id`, `title`, `source`
    and `page` are optional, and the last three may be inside `metadata`. A missing id is made from the content. One id
    for two texts is an error, and so is an empty corpus. Rows without text are skipped. So are scanned pages, and files
    that are hidden, damaged, encrypted or of another type.

    Args:
        path: A table with a passage in each row, a document, or a folder of documents.
        search: `hybrid`, `bm25`, `dense` or `langchain-bm25`.
        embeddings: A LangChain embedder. The default is WordLlama, which needs no key.
        k: How many documents a search returns.
        index_dir: Where the index is kept. The default is $RECAP_CACHE, else the user's cache folder.
        progress: Show progress bars on standard error while it is built.
        chunk_size: The most characters in a chunk. Documents default to 1,000, and a table's rows stay whole.
        columns: The table's own names for `text`, `id`, `title`, `source` and `page`.
        on_skip: Called with each file that was left out, and the reason.
        chunker: The version of our parsing and chunking; 1 is that of release 0.1.0. The default is the newest,
            and a resumed run keeps the one that it began with. Pass 1 to resume a 0.1.0 run that wrapped this index in
            your own retriever.
    """
    corpus = Corpus(Path(path).expanduser(), chunk_size, dict(columns or {}), chunker)
    return IndexOptions(search, embeddings, k, index_root(index_dir), progress, corpus=corpus).open(on_skip)


def check_search(search: str, k: int = 1) -> None:
    """Raise SetupError unless `search` names a search and `k` is positive."""
    if search not in SEARCHES:
        raise SetupError(f"There is no search {search!r}. Choose one of {', '.join(SEARCHES)}.")
    if k < 1:
        raise SetupError(f"k is {k}; it must be 1 or more.")


@dataclass(frozen=True, repr=False)
class IndexOptions:
    """What an index is opened with; see `open_corpus`. `embedder_name` is how `--embedder` names the embeddings."""

    search: str
    embeddings: Embeddings | None
    k: int
    root: Path
    progress: bool
    corpus: Corpus | None = None
    embedder_name: str | None = None

    def __post_init__(self) -> None:
        check_search(self.search, self.k)

    def open(
        self, on_skip: Callable[[Path, str], None] | None = None, stored: Mapping[str, Any] | None = None
    ) -> BaseRetriever:
        """The retriever over the corpus, with the chunks of the `stored` fingerprint if some chunker gives those."""
        assert self.corpus is not None
        options = self.as_stored(stored)
        assert options.corpus is not None
        passages = options.corpus.parse(self.root, self.progress, on_skip)
        # The caller may be about to resume a run of release 0.1.0, and must not pay to embed chunks that it won't use.
        later = stored is None and self.corpus.may_be_rechunked and released_index_exists(self.root, passages)
        return options.retriever(passages, build_now=not later)

    def as_stored(self, stored: Mapping[str, Any] | None) -> "IndexOptions":
        """These options with the earlier chunker that gives the corpus of the `stored` fingerprint, if one does."""
        if self.corpus is None or not (stored and stored.get("corpus") and self.corpus.may_be_rechunked):
            return self
        for version in range(CHUNKER_VERSION, 0, -1):
            corpus = replace(self.corpus, chunker=version)
            if corpus.hash(self.root) == stored["corpus"]:
                return self if version == CHUNKER_VERSION else replace(self, corpus=corpus)
        return self

    def retriever(self, passages: PassageFile, build_now: bool = True) -> BaseRetriever:
        """The retriever over `passages`. Unless `build_now`, its index is built at the first search."""
        fingerprint: dict[str, Any] = {"corpus": passages.hash, "search": self.search, "embedder": None}
        if self.search == "langchain-bm25":
            retriever = stock_bm25(passages, self.k).model_copy(update={"metadata": {"recap_index": fingerprint}})
            retriever.vectorizer.recap_options = self  # type: ignore[attr-defined]  # metadata would be traced
            return retriever
        folder = self.root / passages.hash
        embedder = None if self.search == "bm25" else embedder_for(self.embeddings, self.root)

        def build() -> Ranker:
            rankers = [] if self.search == "dense" else [keyword_ranker(passages, folder, self.progress)]
            if embedder:
                rankers.append(dense_ranker(passages, folder, embedder, self.progress))
            return fused(rankers) if len(rankers) > 1 else rankers[0]

        fingerprint["embedder"] = embedder and embedder.fingerprint
        index = Index(passages, build, fingerprint, embedder is None or embedder.is_free, self)
        if build_now:
            index.ensure_built()
        return IndexRetriever(index=index, k=self.k)


def index_settings(retriever: Any) -> dict[str, Any] | None:
    """The fields of a RetrieverSource that open the built-in `retriever` again, or None for any other.

    `embedder` is left out for an Embeddings object, which has no name. `chunker` is None where nothing is chunked.
    """
    if (options := _options_of(retriever)) is None:
        return None
    settings: dict[str, Any] = {"search": options.search}
    if options.embedder_name or options.embeddings is None or type(options.embeddings) is WordLlamaEmbeddings:
        settings["embedder"] = options.embedder_name or "wordllama"
    if corpus := options.corpus:
        settings |= {
            "corpus": str(corpus.path.resolve()),
            "chunk_size": (corpus.chunk_size or DEFAULT_CHUNK_SIZE) if corpus.is_chunked else None,
            "columns": dict(corpus.columns) or None,
            "chunker": (corpus.chunker or CHUNKER_VERSION) if corpus.is_chunked else None,
        }
    return settings


def as_stored(retriever: Any, stored: Mapping[str, Any] | None) -> Any:
    """The built-in `retriever` with the chunks of the `stored` fingerprint, or itself if no chunker gives those."""
    options = _options_of(retriever)
    if options is None or (earlier := options.as_stored(stored)) is options:
        return retriever
    return replace(earlier, k=retriever.k).open()


def ensure_ready(retriever: Any) -> None:
    """Build the index of a built-in `retriever`, if that was put off."""
    if isinstance(retriever, IndexRetriever):
        retriever.index.ensure_built()


def _options_of(retriever: Any) -> IndexOptions | None:
    if isinstance(retriever, IndexRetriever):
        return retriever.index.options
    options = getattr(getattr(retriever, "__dict__", {}).get("vectorizer"), "recap_options", None)
    return options if isinstance(options, IndexOptions) else None
