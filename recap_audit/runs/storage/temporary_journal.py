"""A journal for model calls that are made about a run after it has finished."""

import shutil
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from recap_audit.errors import SetupError
from recap_audit.runs.storage.databases import Sqlite
from recap_audit.runs.storage.journal import TABLES, SqlJournal


@contextmanager
def temporary_journal(folder: Path, name: str) -> Iterator[SqlJournal]:
    """Paid replies and their cost wait in `folder`, under `name`, until the work has finished. Then the folder goes.

    After an error it stays, so that the next attempt pays for nothing twice and keeps to the same cap.
    """
    folder.mkdir(exist_ok=True)
    try:
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise SetupError(f"The same check is already running, in {folder}. Wait for it.") from None
    with lock, closing(Sqlite(folder)) as database:
        database.set_up(TABLES)
        journal = SqlJournal(database, name)
        journal.begin(uuid.uuid4().hex)
        yield journal
    shutil.rmtree(folder)
