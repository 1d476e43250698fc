"""How building and reopening the built-in index grow with the corpus. Every step runs in a process of its own."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from recap_audit.errors import SetupError

_VOCABULARY = 300_000
_WORDS_A_DOCUMENT = 80
_SYLLABLES = [consonant + vowel for consonant in "bdfghklmnprstvz" for vowel in "aeiou"]
_SEARCHES = 50


def measure_indexing(sizes: Sequence[int] = (10_000, 100_000), search: str = "hybrid", seed: int = 0) -> dict[str, Any]:
    """Figures for each size, and ratios between the last size and the first.

    Times are CPU seconds unless named wall. Loading the libraries costs the same at any size, so it is timed apart.
    """
    rows = []
    for size in sizes:
        with tempfile.TemporaryDirectory() as folder:
            _write_corpus(Path(folder) / "corpus.jsonl", size, seed)
            build, reopen = _in_new_process(folder, search), _in_new_process(folder, search)
        rows.append(
            {
                "documents": size,
                "build_seconds": build["seconds"],
                "build_wall_seconds": build["wall_seconds"],
                "peak_mb": max(build["peak_mb"], reopen["peak_mb"]),
                "reopen_seconds": reopen["seconds"],
                "reopen_share": reopen["seconds"] / build["seconds"],
                "import_seconds": reopen["import_seconds"],
                "search_ms": reopen["search_ms"],
            }
        )
    return {
        "search": search,
        "sizes": rows,
        "time_ratio": rows[-1]["build_seconds"] / rows[0]["build_seconds"],
        "memory_ratio": rows[-1]["peak_mb"] / rows[0]["peak_mb"],
        "peak_mb": max(row["peak_mb"] for row in rows),
        "reopen_share": max(row["reopen_share"] for row in rows),
    }


def _write_corpus(path: Path, size: int, seed: int) -> None:
    """Invented words with Zipf's frequencies, so that the vocabulary grows with the corpus as a real one does."""
    random = np.random.default_rng(seed)
    shares = np.cumsum(1 / np.arange(1, _VOCABULARY + 1))
    words = [_word(number) for number in range(_VOCABULARY)]
    with path.open("w") as file:
        for number in range(size):
            drawn = [words[at] for at in np.searchsorted(shares, random.random(_WORDS_A_DOCUMENT) * shares[-1])]
            record = {"_id": f"d{number}", "title": " ".join(drawn[:3]), "text": " ".join(drawn[3:]) + "."}
            file.write(json.dumps(record) + "\n")


def _word(number: int) -> str:
    rest, last = divmod(number, len(_SYLLABLES))
    return (_word(rest) if rest else "") + _SYLLABLES[last]


def _in_new_process(folder: str, search: str) -> dict[str, float]:
    command = [sys.executable, "-m", "recap_audit.bench.perf.index_speed", folder, search]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SetupError(f"The indexing benchmark failed (exit {done.returncode}): {done.stderr.strip()[-300:]}")
    return json.loads(done.stdout)


def _open_and_search(folder: Path, search: str) -> dict[str, float]:
    """The time to the first result, so that nothing that opening puts off is left out."""
    import bm25s  # noqa: F401
    import chromadb  # noqa: F401

    import recap_audit.inputs.corpus  # noqa: F401
    from recap_audit.retrievers.builtin import WordLlamaEmbeddings, open_corpus

    WordLlamaEmbeddings().embed_query("ready")
    imported, wall = time.process_time(), time.perf_counter()
    retriever = open_corpus(folder / "corpus.jsonl", search=search, index_dir=folder / "index")
    retriever.invoke(_word(0))
    opened, wall = time.process_time(), time.perf_counter() - wall
    for number in range(_SEARCHES):
        retriever.invoke(" ".join(_word(number + 7**power) for power in range(6)))
    return {
        "import_seconds": imported,
        "seconds": opened - imported,
        "wall_seconds": wall,
        "search_ms": (time.process_time() - opened) / _SEARCHES * 1000,
        "peak_mb": _peak_mb(),
    }


def _peak_mb() -> float:
    if sys.platform == "linux":  # there, getrusage would also count the parent's peak
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


if __name__ == "__main__":
    print(json.dumps(_open_and_search(Path(sys.argv[1]), sys.argv[2])))
