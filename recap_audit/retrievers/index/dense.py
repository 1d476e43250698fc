"""Search by meaning, over vectors kept in a persistent Chroma collection.

Chroma's graph search is approximate and differs after each rebuild, and an audit would report its slips as gaps.
So the vectors are read from Chroma and compared exactly, unless there are too many to hold in memory.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from recap_audit.errors import SetupError
from recap_audit.retrievers.index.embedders import Embedder, Vectors
from recap_audit.retrievers.index.folders import ensure_built, locked, progress_bar
from recap_audit.retrievers.index.passages import PassageFile, searched_text
from recap_audit.retrievers.index.ranking import Ranker, Rows, best, pooled

MAX_EXACT_BYTES = 512 * 2**20
_COLLECTION = "passages"
_STEP = 250  # texts embedded, or vectors read, at once; Chroma reads larger batches more slowly
_BATCH_NUMBERS = 1_280_000  # Chroma copies a batch several times over
_NO_ROWS = np.empty(0, dtype=np.int64)


def dense_ranker(passages: PassageFile, folder: Path, embedder: Embedder, progress: bool) -> Ranker:
    """Ranks `passages` by the vectors of `embedder`, kept under `folder`. `progress` shows a bar while embedding."""
    from chromadb.errors import ChromaError

    exact = len(passages) * embedder.dimensions * 4 <= MAX_EXACT_BYTES
    path = folder / f"vectors-{embedder.key}"
    try:
        ensure_built(path, lambda draft: _build(passages, draft, embedder, exact, progress))
        with locked(path):  # Chroma may write as it opens
            return _exact(path, len(passages), embedder) if exact else _approximate(path, embedder)
    except ChromaError as error:
        raise SetupError(
            f"Chroma can't use the index in {path}: {error}. Check that the disk has room, or delete that folder."
        ) from error


def _exact(path: Path, count: int, embedder: Embedder) -> Ranker:
    vectors = np.zeros((count, embedder.dimensions), dtype=np.float32)
    with _client(path) as client:
        collection = client.get_collection(_COLLECTION, embedding_function=None)
        for start in range(0, count, _STEP):
            found = collection.get(ids=[str(row) for row in range(start, start + _STEP)], include=["embeddings"])
            if found["ids"]:
                vectors[[int(row) for row in found["ids"]]] = found["embeddings"]
    empty = np.flatnonzero(~vectors.any(axis=1))

    def rank(query: str, k: int) -> Rows:
        if not query.strip():
            return _NO_ROWS
        # Unlike a BLAS product, einsum rounds the same way for every row and any number of threads.
        scores = np.einsum("ij,j->i", vectors, embedder.query(query))
        scores[empty] = -np.inf
        return best(scores, k, above=-np.inf)

    return rank


def _approximate(path: Path, embedder: Embedder) -> Ranker:
    collection = _client(path).get_collection(_COLLECTION, embedding_function=None)

    def rank(query: str, k: int) -> Rows:
        if not query.strip():
            return _NO_ROWS
        found = collection.query(embedder.query(query)[None], n_results=k, include=["distances"])
        rows = np.array(found["ids"][0], dtype=np.int64)
        return rows[np.lexsort((rows, found["distances"][0]))]

    return pooled(rank)


def _build(passages: PassageFile, folder: Path, embedder: Embedder, exact: bool, progress: bool) -> None:
    # An exact search never walks the graph, so it gets the cheapest. Every batch is synced, or opening would replay it.
    graph = {"max_neighbors": 4, "ef_construction": 4} if exact else {}
    settings = {"hnsw": {"space": "ip", "sync_threshold": 2, **graph}}
    with _client(folder) as client, progress_bar("Embedding", len(passages), progress) as advance:
        collection = client.create_collection(_COLLECTION, embedding_function=None, configuration=settings)
        for rows in _batches(client, len(passages), embedder):
            ids: list[str] = []
            vectors: list[Vectors] = []
            for start in range(0, len(rows), _STEP):
                part = rows[start : start + _STEP]
                texts = {str(row): text for row in part if (text := searched_text(passages[row]))}
                if texts:
                    ids += texts
                    vectors.append(embedder.documents(list(texts.values())))
                advance(len(part))
            if ids:
                collection.add(ids=ids, embeddings=np.concatenate(vectors))


def _batches(client: Any, count: int, embedder: Embedder) -> Iterator[range]:
    size = min(client.get_max_batch_size(), max(2, _BATCH_NUMBERS // embedder.dimensions))
    return (range(start, min(count, start + size)) for start in range(0, count, size))


def _client(folder: Path) -> Any:
    import chromadb

    return chromadb.PersistentClient(folder, chromadb.Settings(anonymized_telemetry=False))
