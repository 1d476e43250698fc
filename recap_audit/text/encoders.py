"""Sentence transformers on ONNX Runtime, named `minilm` or `onnx:FOLDER`. Their vectors are cached on disk by text."""

import hashlib
import logging
import os
import shutil
import sqlite3
import tempfile
import threading
import urllib.request
from collections.abc import Sequence
from contextlib import closing
from functools import lru_cache
from http.client import HTTPException
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from recap_audit.errors import SetupError
from recap_audit.text.cleaning import without_surrogates

logger = logging.getLogger(__name__)

Vectors = NDArray[np.float32]

# all-MiniLM-L6-v2 with 8-bit weights, at a fixed revision. Each file has its path in the repository, and its SHA-256.
MINILM_REPOSITORY = "Xenova/all-MiniLM-L6-v2"
MINILM_REVISION = "751bff37182d3f1213fa05d7196b954e230abad9"
MINILM_FILES = {
    "model.onnx": ("onnx/model_quantized.onnx", "afdb6f1a0e45b715d0bb9b11772f032c399babd23bfc31fed1c170afc848bdb1"),
    "tokenizer.json": ("tokenizer.json", "da0e79933b9ed51798a3ae27893d3c5fa4a201126cef75586296df9b4d2c62a0"),
}
MODEL_FILES = ("model.onnx", "tokenizer.json")
MAX_TOKENS = 256
_MAX_CHARS_A_TOKEN = 20
_DOWNLOAD_TIMEOUT = 30

_load_lock = threading.Lock()


class Encoder:
    """A sentence transformer. One object serves many threads.

    A text's vector is the model's `sentence_embedding` output, or else the mean of its first output.

    Args:
        folder: Holds model.onnx and tokenizer.json.

    Attributes:
        identity: A hash of those two files, so a model is the same wherever it is kept.
    """

    def __init__(self, folder: Path) -> None:
        import onnxruntime
        from tokenizers import Tokenizer

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1  # queries already run in parallel
        options.log_severity_level = 4
        try:
            self.identity = "onnx-" + hashlib.sha256(b"".join(_hash(folder / n) for n in MODEL_FILES)).hexdigest()[:16]
            self._tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
            self._tokenizer.no_padding()
            self._tokenizer.enable_truncation(MAX_TOKENS)
            self._session = onnxruntime.InferenceSession(
                str(folder / "model.onnx"), options, providers=["CPUExecutionProvider"]
            )
            self.dimensions = len(self._run("A test.", MAX_TOKENS))
        except Exception as error:  # neither library has a common base class for its errors
            raise SetupError(f"{folder} does not hold a sentence transformer that can be run: {error}") from error

    def encode(self, texts: Sequence[str], max_tokens: int = MAX_TOKENS) -> Vectors:
        """A unit vector for each of `texts`, from its first `max_tokens` tokens."""
        texts = [without_surrogates(text[: max_tokens * _MAX_CHARS_A_TOKEN]) for text in texts]
        keys = [hashlib.blake2b(f"{max_tokens}\0{text}".encode(), digest_size=16).digest() for text in texts]
        known = self._cached(keys, {})
        new = {
            key: self._run(text, max_tokens).tobytes()
            for key, text in dict(zip(keys, texts, strict=True)).items()
            if key not in known
        }
        if new:
            self._cached([], new)
        known |= new
        return np.frombuffer(b"".join(known[key] for key in keys), dtype=np.float32).reshape(-1, self.dimensions)

    def _run(self, text: str, max_tokens: int) -> Vectors:
        # One text at a time: padding wastes CPU, and a vector must not depend on the rest of its batch.
        tokens = self._tokenizer.encode(text).ids or [0]
        ids = np.array([tokens[:-1][: max_tokens - 1] + tokens[-1:]], dtype=np.int64)  # keeps the closing token
        inputs = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
        outputs = [output.name for output in self._session.get_outputs()]
        wanted = "sentence_embedding" if "sentence_embedding" in outputs else outputs[0]
        output = self._session.run([wanted], {one.name: inputs[one.name] for one in self._session.get_inputs()})[0][0]
        vector: Vectors = (output.mean(axis=0) if output.ndim == 2 else output).astype(np.float32)
        return vector / np.float32(max(float(np.linalg.norm(vector)), 1e-9))

    def _cached(self, keys: Sequence[bytes], new: dict[bytes, bytes]) -> dict[bytes, bytes]:
        """Stores `new`, and returns what is stored for `keys`. A cache that fails only costs time."""
        path = _cache_folder() / "vectors" / f"{self.identity}.sqlite"
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with closing(sqlite3.connect(path, timeout=30)) as cache, cache:
                cache.execute("PRAGMA synchronous = OFF")
                cache.execute("CREATE TABLE IF NOT EXISTS vectors (key BLOB PRIMARY KEY, vector BLOB)")
                cache.executemany("REPLACE INTO vectors VALUES (?, ?)", new.items())
                rows = (cache.execute("SELECT key, vector FROM vectors WHERE key = ?", [k]).fetchone() for k in keys)
                return {row[0]: row[1] for row in rows if row and len(row[1]) == 4 * self.dimensions}
        except (OSError, sqlite3.Error) as error:
            _warn_once(f"Can't use the vector cache {path} ({error}), so texts are encoded again each time.")
            return {}


def is_encoder_name(name: str) -> bool:
    """Whether `name` is `minilm` or `onnx:FOLDER`."""
    return name == "minilm" or name.startswith("onnx:")


def load_encoder(name: str) -> Encoder:
    """The encoder called `name`, loaded once in each process. `minilm` is downloaded on first use.

    Raises:
        SetupError: The name is unknown, the model's files are missing or broken, or the download failed.
    """
    if not is_encoder_name(name) or name == "onnx:":
        raise SetupError(f"There is no encoder {name!r}. Give minilm, or onnx:FOLDER for a model of your own.")
    with _load_lock:
        folder = _minilm_folder() if name == "minilm" else Path(name.removeprefix("onnx:")).expanduser().resolve()
        if missing := _missing_files(folder):
            raise SetupError(f"{folder} has no {' and no '.join(missing)}. onnx:FOLDER needs both files in FOLDER.")
        stats = [(folder / file).stat() for file in MODEL_FILES]
        return _loaded(folder, tuple((stat.st_size, stat.st_mtime_ns) for stat in stats))


@lru_cache(maxsize=4)
def _loaded(folder: Path, _version: object) -> Encoder:
    return Encoder(folder)


def _minilm_folder() -> Path:
    folder = _cache_folder() / "models" / "all-MiniLM-L6-v2"
    if missing := _missing_files(folder):
        hub = (os.environ.get("HF_ENDPOINT") or "https://huggingface.co").rstrip("/")
        try:
            if os.environ.get("HF_HUB_OFFLINE", "").lower() in ("1", "true", "yes", "on"):
                raise OSError("HF_HUB_OFFLINE is set")
            logger.warning("Downloading MiniLM (24 MB) from Hugging Face to %s. This happens only once.", folder)
            for name in missing:
                path, checksum = MINILM_FILES[name]
                _download(f"{hub}/{MINILM_REPOSITORY}/resolve/{MINILM_REVISION}/{path}", checksum, folder / name)
        except (OSError, HTTPException, ValueError) as error:
            raise SetupError(
                f"Can't download MiniLM from Hugging Face: {getattr(error, 'reason', error)}. It is needed only once. "
                f"Without a network, copy tokenizer.json and onnx/model_quantized.onnx from {MINILM_REPOSITORY} into "
                "a folder, rename the second to model.onnx, and give onnx:FOLDER in place of minilm."
            ) from error
    return folder


def _download(url: str, checksum: str, target: Path) -> None:
    # Not through huggingface_hub, whose requests carry the user's token and details of their machine.
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as drafts:
        draft = Path(drafts) / target.name
        with urllib.request.urlopen(url, timeout=_DOWNLOAD_TIMEOUT) as reply, draft.open("wb") as file:
            shutil.copyfileobj(reply, file)
        if _hash(draft).hex() != checksum:
            raise OSError("the file that arrived has the wrong checksum")
        draft.replace(target)


def _missing_files(folder: Path) -> list[str]:
    return [name for name in MODEL_FILES if not (folder / name).is_file()]


def _cache_folder() -> Path:
    from platformdirs import user_cache_path

    return Path(os.environ.get("RECAP_CACHE") or user_cache_path("recap-audit", appauthor=False)).expanduser()


def _hash(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


@lru_cache(maxsize=8)
def _warn_once(message: str) -> None:
    logger.warning(message)
