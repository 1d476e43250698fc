"""WordLlama embeddings, from the weights inside its wheel."""

import importlib.util
import threading
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

DIMENSIONS = 256
MAX_CHARS = 3000  # a mean over more than this says little

_load_lock = threading.Lock()


def embed(texts: Sequence[str]) -> NDArray[np.float32]:
    """A unit vector for each of `texts`; zeros for an empty one."""
    _, table = model()
    vectors = np.zeros((len(texts), DIMENSIONS), dtype=np.float32)
    for row, ids in enumerate(token_ids([text[:MAX_CHARS] for text in texts])):
        if ids:
            vectors[row] = table[ids].sum(axis=0)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), np.float32(1e-9))


def token_ids(texts: Sequence[str]) -> list[list[int]]:
    """The WordLlama tokens of each of `texts`."""
    tokenizer, _ = model()
    return [encoding.ids for encoding in tokenizer.encode_batch_fast(list(texts), add_special_tokens=False)]


def model() -> tuple[Any, NDArray[np.float32]]:
    """The tokenizer, and a vector for each of its tokens."""
    with _load_lock:
        return _load()


@cache
def _load() -> tuple[Any, NDArray[np.float32]]:
    # The files are read directly, because importing wordllama reconfigures the host application's logging.
    from safetensors.numpy import load_file
    from tokenizers import Tokenizer

    spec = importlib.util.find_spec("wordllama")
    if spec is None or spec.origin is None:
        raise ImportError("The default embeddings need wordllama: pip install wordllama")
    folder = Path(spec.origin).parent
    tokenizer = Tokenizer.from_file(str(folder / "tokenizers" / "l2_supercat_tokenizer_config.json"))
    tokenizer.no_padding()
    tokenizer.no_truncation()
    weights = load_file(folder / "weights" / f"l2_supercat_{DIMENSIONS}.safetensors")
    return tokenizer, weights["embedding.weight"].astype(np.float32)
