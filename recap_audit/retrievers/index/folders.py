"""Where indexes live, and how a part of one is built so that nobody ever sees half of it.

An index is reused while the corpus's content and the embedder are the same. Its files are JSON, NumPy arrays, SQLite
and Chroma's own. Chroma keeps its id map as a pickle, but reads it in Rust: Python unpickles nothing here.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock

from recap_audit.errors import SetupError

FORMAT_VERSION = 1
_LISTING = "complete.json"


def index_root(index_dir: str | Path | None) -> Path:
    """Each format has its own folder, so an old and a new version of the package can share a cache."""
    from platformdirs import user_cache_path

    chosen = index_dir or os.environ.get("RECAP_CACHE") or user_cache_path("recap-audit", appauthor=False)
    return Path(chosen).expanduser().resolve() / f"index-v{FORMAT_VERSION}"


def ensure_built(folder: Path, build: Callable[[Path], None]) -> Path:
    """`folder`, after `build` has filled it, now or in an earlier run."""
    if _is_complete(folder):
        return folder
    with locked(folder):
        if not _is_complete(folder):  # or else another process built it while we waited
            draft = folder.with_name(folder.name + ".draft")
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            try:
                build(draft)
                files = (path for path in draft.rglob("*") if path.is_file())
                sizes = {path.relative_to(draft).as_posix(): path.stat().st_size for path in files}
                (draft / _LISTING).write_text(json.dumps(sizes))
                shutil.rmtree(folder, ignore_errors=True)
                draft.rename(folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
    return folder


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The system frees the lock if its process dies."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_name(path.name + ".lock")):
            yield
    except OSError as error:
        raise SetupError(
            f"Can't build the index in {path.parent}: {error.strerror or error}. "
            "Make room there, or set RECAP_CACHE to a folder that you can write to."
        ) from error


def _is_complete(folder: Path) -> bool:
    """Also notices what a cache cleaner or a power cut took away."""
    try:
        sizes = json.loads((folder / _LISTING).read_text())
        return all((folder / name).stat().st_size >= size for name, size in sizes.items())
    except (OSError, ValueError):
        return False


def file_hashes(paths: Iterable[Path]) -> list[str]:
    """A hash of the content of each file in `paths`."""
    hashes = []
    for path in paths:
        try:
            with path.open("rb") as file:
                hashes.append(hashlib.file_digest(file, "sha256").hexdigest())
        except OSError:
            hashes.append("unreadable")
    return hashes


@contextmanager
def progress_bar(label: str, total: int | None, shown: bool) -> Iterator[Callable[[int], None]]:
    """Gives a function that advances the bar."""
    if not shown:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    columns = (label, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(elapsed_when_finished=True))
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda steps: bar.advance(task, steps)
        bar.update(task, total=bar.tasks[0].completed, advance=0)
