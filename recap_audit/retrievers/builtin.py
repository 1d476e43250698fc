"""The built-in retrievers: an index that is built once for a corpus and an embedder, and then reused."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Literal, get_args

from langchain_core.embeddings import Embeddings
from langchain_core.retrievers import BaseRetriever

from recap_audit import inputs
from recap_audit.errors import SetupError
from recap_audit.retrievers.fingerprints import digest
from recap_audit.retrievers.index.dense import dense_ranker
from recap_audit.retrievers.index.embedders import DefaultEmbedder, WordLlamaEmbeddings, embedder_for
from recap_audit.retrievers.index.folders import ensure_built, file_hashes, index_root, progress_bar
from recap_audit.retrievers.index.keywords import keyword_ranker, stock_bm25
from recap_audit.retrievers.index.passages import PassageFile, corpus_hash, lines_of, write_passages
from recap_audit.retrievers.index.ranking import fused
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
    """A retriever over `passages`, which may also be Documents, strings or dicts."""
    check_search(search, k)
    root = index_root(index_dir)
    return _retriever(_stored(list(lines_of(passages)), root), root, search, embeddings, k, progress)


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
) -> BaseRetriever:
    """A retriever over a table or a folder of files. They are parsed again only when their bytes change."""
    from recap_audit.inputs.corpus import read_corpus

    check_search(search, k)
    root = index_root(index_dir)
    corpus = Path(path).expanduser()
    skipped: list[tuple[str, str]] = []

    def skip(file: Path, reason: str) -> None:
        skipped.append((str(file), reason))

    def parse(draft: Path) -> None:
        passages = read_corpus(corpus, chunk_size=chunk_size, columns=columns, on_skip=skip)
        with progress_bar("Reading the corpus", None, progress) as advance:
            write_passages(draft, _counted(lines_of(passages), advance))
        (draft / "skipped.json").write_text(json.dumps(skipped))

    try:
        folder = ensure_built(root / "files" / digest(_files_key(corpus), chunk_size, dict(columns or {})), parse)
        skipped[:] = json.loads((folder / "skipped.json").read_text())
    finally:
        if on_skip:
            for file, reason in skipped:
                on_skip(Path(file), reason)
    return _retriever(PassageFile(folder), root, search, embeddings, k, progress)


def check_search(search: str, k: int = 1) -> None:
    if search not in SEARCHES:
        raise SetupError(f"There is no search {search!r}. Choose one of {', '.join(SEARCHES)}.")
    if k < 1:
        raise SetupError(f"k is {k}; it must be 1 or more.")


def _stored(lines: list[bytes], root: Path) -> PassageFile:
    return PassageFile(ensure_built(root / corpus_hash(lines) / "passages", lambda draft: write_passages(draft, lines)))


def _files_key(corpus: Path) -> list[object]:
    """Everything that decides what the files are parsed into, the code that parses them included."""
    from recap_audit.inputs.corpus import corpus_files

    files = corpus_files(corpus)
    # A file that will be skipped counts too, so that the user hears of it.
    folders = (
        {corpus, *(file.parent for file in files)} if corpus.is_dir() and files != [corpus / "corpus.jsonl"] else ()
    )
    listed = sorted(str(entry) for folder in folders for entry in folder.glob("*"))
    code = sorted(Path(inputs.__file__).parent.rglob("*.py"))
    return [listed, [str(file) for file in files], file_hashes([*files, *code])]


def _counted(lines: Iterable[bytes], advance: Callable[[int], None]) -> Iterator[bytes]:
    for line in lines:
        advance(1)
        yield line


def _retriever(
    passages: PassageFile, root: Path, search: str, embeddings: Embeddings | None, k: int, progress: bool
) -> BaseRetriever:
    fingerprint = {"corpus": passages.hash, "search": search, "embedder": None}
    if search == "langchain-bm25":
        return stock_bm25(passages, k).model_copy(update={"metadata": {"recap_index": fingerprint}})
    folder = root / passages.hash
    embedder = None if search == "bm25" else embedder_for(embeddings, root)
    rankers = [] if search == "dense" else [keyword_ranker(passages, folder, progress)]
    if embedder:
        rankers.append(dense_ranker(passages, folder, embedder, progress))
        fingerprint["embedder"] = embedder.fingerprint
    is_free = embedder is None or isinstance(embedder, DefaultEmbedder)
    rank = fused(rankers) if len(rankers) > 1 else rankers[0]
    return IndexRetriever(index=Index(passages, rank, fingerprint, is_free), k=k)
