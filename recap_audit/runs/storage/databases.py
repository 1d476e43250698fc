"""SQLite and PostgreSQL behind one small interface: transactions, and a LangGraph checkpointer."""

import re
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

from recap_audit.errors import SetupError
from recap_audit.graph.serde import serializer
from recap_audit.text.secrets import describe

JOURNAL, CHECKPOINTS = "journal.sqlite", "checkpoints.sqlite"
_POOL_SIZE = 8
_SET_UP_LOCK = 0x52434150  # an arbitrary id for the lock that keeps two runs from creating the tables at once


class Execute(Protocol):
    def __call__(self, sql: str, parameters: Sequence[Any] = (), /) -> Any:
        """Run SQL written with ? placeholders, and return the cursor."""


class Database(Protocol):
    checkpointer: Any

    def transaction(self, write: bool = True) -> AbstractContextManager[Execute]: ...

    def set_up(self, tables: Sequence[str]) -> None: ...

    def close(self, compact: bool = False) -> None: ...


class Sqlite:
    """Two files in the run folder, so that a large checkpoint never holds up the journal."""

    def __init__(self, folder: Path) -> None:
        from langgraph.checkpoint.sqlite import SqliteSaver

        self._lock = threading.Lock()
        self._journal = _connect(folder / JOURNAL)
        self._journal.isolation_level = None
        # Reads have their own connection, so that a paid reply never waits behind them to be saved.
        self._reader, self._reader_lock = _connect(folder / JOURNAL), threading.Lock()
        self.checkpointer = SqliteSaver(_connect(folder / CHECKPOINTS), serde=serializer())

    @contextmanager
    def transaction(self, write: bool = True) -> Iterator[Execute]:
        if not write:
            with self._reader_lock:
                yield self._reader.execute
            return
        with self._lock:
            self._journal.execute("BEGIN IMMEDIATE")
            with self._journal:  # commits, or rolls back
                yield self._journal.execute

    def set_up(self, tables: Sequence[str]) -> None:
        self.checkpointer.setup()
        with self.transaction() as execute:
            for table in tables:
                execute(table)

    def close(self, compact: bool = False) -> None:
        with self._reader_lock:
            self._reader.close()
        for connection, lock in ((self._journal, self._lock), (self.checkpointer.conn, self.checkpointer.lock)):
            with lock:
                if compact:
                    with suppress(sqlite3.Error):  # on a full disk, the files just stay larger
                        connection.execute("VACUUM")
                        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
                connection.close()


class Postgres:
    def __init__(self, url: str) -> None:
        try:
            import psycopg
            from langgraph.checkpoint.postgres import PostgresSaver
            from psycopg_pool import ConnectionPool
        except ImportError:
            raise SetupError('--store needs the cluster extra: pip install ".[cluster]" in the checkout.') from None
        try:
            # A pool would retry for half a minute and log each failure; this fails at once, and says why.
            psycopg.connect(url, connect_timeout=10).close()
        except psycopg.ProgrammingError:  # its message quotes the address
            raise SetupError(
                "The store's address is malformed. Percent-encode any special characters in the password."
            ) from None
        except psycopg.Error as error:
            raise SetupError(
                f"Can't reach the store {public_address(url)}: {describe(error, _passwords(url))}"
            ) from None
        options = {"autocommit": True, "prepare_threshold": 0}
        self._pool: Any = ConnectionPool(url, min_size=1, max_size=_POOL_SIZE, kwargs=options, open=True)
        self.checkpointer = PostgresSaver(self._pool, serde=serializer())

    @contextmanager
    def transaction(self, write: bool = True) -> Iterator[Execute]:
        with self._pool.connection() as connection, connection.transaction():
            yield lambda sql, parameters=(): connection.execute(sql.replace("?", "%s"), parameters)

    def set_up(self, tables: Sequence[str]) -> None:
        with self._pool.connection() as connection:
            # Polled: a waiting statement would block the checkpointer's CREATE INDEX CONCURRENTLY forever.
            while not connection.execute("SELECT pg_try_advisory_lock(%s)", [_SET_UP_LOCK]).fetchone()[0]:
                time.sleep(0.1)
            try:
                self.checkpointer.setup()
                for table in tables:
                    connection.execute(table)
            finally:
                connection.execute("SELECT pg_advisory_unlock(%s)", [_SET_UP_LOCK])

    def close(self, compact: bool = False) -> None:
        self._pool.close()


def check_address(url: str) -> None:
    if not url.startswith(("postgresql://", "postgres://")):
        raise SetupError("--store takes a postgresql:// address. Leave it out to keep everything in the run folder.")
    if url.count("@") > 1 or re.search(r"://[^@]*[/?][^@]*@", url):  # part of the password would read as the host
        raise SetupError("The store's address is malformed. Percent-encode any special characters in the password.")


def public_address(url: str) -> str:
    """Host, port and database: no user, password or options."""
    return "postgresql://" + url.partition("://")[2].rpartition("@")[2].partition("?")[0]


def is_storage_error(error: BaseException) -> bool:
    """A full disk or a lost database, which stops the run instead of failing one query."""
    return isinstance(error, OSError | sqlite3.Error) or type(error).__module__.startswith("psycopg")


def _passwords(url: str) -> list[str]:
    return re.findall(r"(?:://[^:/@]*:|[?&]password=)([^@&]+)", url)


def _connect(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(path, timeout=60, check_same_thread=False)
    connection.execute("PRAGMA journal_mode=WAL")
    connection.execute("PRAGMA synchronous=NORMAL")  # with WAL, a commit survives a killed process without a flush
    return connection
