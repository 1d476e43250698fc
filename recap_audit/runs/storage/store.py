"""Where a run keeps its journal and checkpoints while it works: its folder, or PostgreSQL."""

import uuid
from pathlib import Path

from recap_audit.errors import SetupError
from recap_audit.runs.storage.databases import Database, Postgres, Sqlite, public_address
from recap_audit.runs.storage.folder import Folder
from recap_audit.runs.storage.journal import TABLES, SqlJournal
from recap_audit.runs.storage.manifest import Manifest
from recap_audit.runs.worker import thread_id


class Store:
    """With PostgreSQL, the journal is copied there at the start and back at the end, so the folder alone can resume."""

    def __init__(self, folder: Folder, remote: Database | None, url: str | None) -> None:
        self._folder = folder
        self.folder_path = folder.path
        self._run_id = folder.manifest.run_id
        self.session = uuid.uuid4().hex
        self._home = SqlJournal(Sqlite(folder.path), self._run_id)
        self._home.database.set_up(TABLES)
        self.journal = SqlJournal(remote, self._run_id) if remote else self._home
        if remote and url:
            remote.set_up(TABLES)
            if folder.manifest.store is None:
                self.journal.replace_with(self._home)
        folder.save(store=url and public_address(url))
        self.journal.begin(self.session)

    def forget(self, query_id: str, input_hash: str, keep_replies: bool) -> None:
        """A query's result is safe in the folder, so its working data can go."""
        for prefix in self._folder.manifest.checkpoint_prefixes:
            self.journal.database.checkpointer.delete_thread(thread_id(prefix, query_id, input_hash))
        if not keep_replies:
            self.journal.forget_replies(query_id)

    def copy_back(self) -> None:
        """End the session, and copy the journal from PostgreSQL into the folder."""
        self.journal.end(self.session)
        if self.journal is not self._home:
            self._home.replace_with(self.journal)
            self._folder.save(store=None)

    def close(self) -> None:
        self._home.database.close(compact=True)


def connect(url: str | None) -> Database | None:
    return Postgres(url) if url else None


def check_store(saved: Manifest | None, remote: Database | None, path: Path) -> None:
    """After a kill, the last paid replies are only in the PostgreSQL database that the run was using."""
    if saved is None or saved.store is None or (remote and _holds(remote, saved.run_id)):
        return
    raise SetupError(
        f"{path} was interrupted while its paid replies were kept in {saved.store}. Resume with that --store. "
        'If that database is gone, set "store" to null in run.json; unfinished queries are then paid for again.'
    )


def has_paid(saved: Manifest, path: Path, remote: Database | None) -> bool:
    """Whether the run has made any model call."""
    database = remote if remote and saved.store else Sqlite(path)
    try:
        database.set_up(TABLES)
        return SqlJournal(database, saved.run_id).usage().calls > 0
    finally:
        if database is not remote:
            database.close()


def _holds(database: Database, run_id: str) -> bool:
    database.set_up(TABLES)
    with database.transaction(write=False) as execute:
        return execute("SELECT 1 FROM recap_runs WHERE run = ?", [run_id]).fetchone() is not None
