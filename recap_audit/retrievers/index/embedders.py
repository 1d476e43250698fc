"""Embedders for the built-in index: the default, ONNX models, and the user's own behind a cache."""

import hashlib
import json
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from langchain_core.embeddings import Embeddings
from numpy.typing import NDArray

from recap_audit.errors import SetupError
from recap_audit.retrievers.fingerprints import digest, fingerprint_of
from recap_audit.retrievers.index.folders import locked
from recap_audit.text import embeddings as wordllama
from recap_audit.text.encoders import load_encoder
from recap_audit.text.secrets import describe

Vectors = NDArray[np.float32]
_TEST_SENTENCE = "Which river runs through the old town, and who built its first bridge?"


class WordLlamaEmbeddings(Embeddings):
    """Small, quick embeddings that need no key and no download."""

    def embed_documents(self, texts: list[str]) -> list[list[float]]:
        return wordllama.embed(texts).tolist()

    def embed_query(self, text: str) -> list[float]:
        return self.embed_documents([text])[0]


class OnnxEmbeddings(Embeddings):
    """A sentence transformer on ONNX Runtime. It needs no key, and caches its vectors by text.

    Args:
        name: `minilm`, which is downloaded once, or `onnx:FOLDER`, where FOLDER holds model.onnx and tokenizer.json.
    """

    def __init__(self, name: str = "minilm") -> None:
        self.encoder = load_encoder(name)

    def embed_documents(self, texts: list[str]) -> list[list[float]]:
        return self.encoder.encode(texts).tolist()

    def embed_query(self, text: str) -> list[float]:
        return self.embed_documents([text])[0]


class DefaultEmbedder:
    """WordLlama, as the index uses it."""

    is_free = True
    key = "wordllama"
    fingerprint: Any = key
    dimensions = wordllama.DIMENSIONS

    def documents(self, texts: Sequence[str]) -> Vectors:
        return wordllama.embed(texts)

    def query(self, text: str) -> Vectors:
        return wordllama.embed([text])[0]


class OnnxEmbedder:
    """`embeddings`, as the index uses them. The model is known by its content, so its folder may move."""

    is_free = True

    def __init__(self, embeddings: OnnxEmbeddings) -> None:
        self._encoder = embeddings.encoder
        self.key = self._encoder.identity
        self.fingerprint: Any = self.key
        self.dimensions = self._encoder.dimensions

    def documents(self, texts: Sequence[str]) -> Vectors:
        return self._encoder.encode(texts)

    def query(self, text: str) -> Vectors:
        return self._encoder.encode([text])[0]


class CachedEmbedder:
    """The user's own `embeddings`, with a cache under `root` so that no text is paid for twice."""

    is_free = False

    def __init__(self, embeddings: Embeddings, root: Path) -> None:
        self._embeddings = embeddings
        self.fingerprint: Any = fingerprint_of(embeddings)
        try:
            sample = self.query(_TEST_SENTENCE)
        except Exception as error:
            raise SetupError(f"The embedder failed ({describe(error)}). Check its model name and key.") from error
        self.dimensions = len(sample)
        self.key = _key_for(sample, root / "embedders" / digest(self.fingerprint))
        self._cache = root / "embedders" / f"{self.key}.sqlite"

    def query(self, text: str) -> Vectors:
        return _unit(np.array([self._embeddings.embed_query(text)], dtype=np.float32))[0]

    def documents(self, texts: Sequence[str]) -> Vectors:
        hashes = {text: hashlib.sha256(text.encode()).digest() for text in texts}
        with closing(sqlite3.connect(self._cache, timeout=60)) as cache, cache:
            cache.execute("CREATE TABLE IF NOT EXISTS vectors (hash BLOB PRIMARY KEY, vector BLOB)")
            select = "SELECT vector FROM vectors WHERE hash = ?"
            known = {text: row[0] for text, key in hashes.items() if (row := cache.execute(select, [key]).fetchone())}
            if new := [text for text in hashes if text not in known]:
                known.update(zip(new, (vector.tobytes() for vector in self._embed(new)), strict=True))
                cache.executemany("REPLACE INTO vectors VALUES (?, ?)", [(hashes[text], known[text]) for text in new])
        return np.stack([np.frombuffer(known[text], dtype=np.float32) for text in texts])

    def _embed(self, texts: list[str]) -> Vectors:
        try:
            vectors = np.array(self._embeddings.embed_documents(texts), dtype=np.float32)
            return _unit(vectors.reshape(len(texts), self.dimensions))
        except Exception as error:
            raise SetupError(
                f"The embedder failed ({describe(error)}). What it has embedded is kept: run the same command again."
            ) from error


Embedder = DefaultEmbedder | OnnxEmbedder | CachedEmbedder


def embedder_for(embeddings: Embeddings | None, root: Path) -> Embedder:
    """What the index embeds with. `embeddings` is None for the default; `root` is the index's cache folder."""
    if type(embeddings) is OnnxEmbeddings:
        return OnnxEmbedder(embeddings)
    if embeddings is None or type(embeddings) is WordLlamaEmbeddings:
        return DefaultEmbedder()
    if not (hasattr(embeddings, "embed_documents") and hasattr(embeddings, "embed_query")):
        raise SetupError(f"Can't embed with {type(embeddings).__name__}. Give a LangChain Embeddings object.")
    return CachedEmbedder(embeddings, root)


def _key_for(sample: Vectors, stem: Path) -> str:
    """Two embedders can look alike from outside. They are the same only if they embed the test sentence alike."""
    with locked(stem):
        number = 0
        while (path := stem.with_name(f"{stem.name}-{number}.json")).exists():
            known = np.array(json.loads(path.read_text()), dtype=np.float32)
            if known.shape == sample.shape and np.linalg.norm(known - sample) < 0.02:  # hosted models vary a little
                return path.stem
            number += 1
        draft = path.with_suffix(".draft")
        draft.write_text(json.dumps(sample.tolist()))
        return draft.rename(path).stem


def _unit(vectors: Vectors) -> Vectors:
    vectors = np.nan_to_num(vectors)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), np.float32(1e-9))
