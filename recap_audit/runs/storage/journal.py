"""The journal of paid replies and the run's spend, in SQL that both SQLite and PostgreSQL take."""

import math
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from recap_audit.engines.llm.budget import Reservation
from recap_audit.runs.storage.databases import Database, Execute
from recap_audit.state.usage import Spend, Usage

_NANO = 10**9  # money is kept in whole billionths of a dollar, so that sums are exact

_COLUMNS = {
    "recap_replies": "run TEXT, query_id TEXT, key TEXT, entry TEXT",
    "recap_spend": (
        "run TEXT, query_id TEXT, step TEXT, "
        "calls BIGINT, input_tokens BIGINT, cached_tokens BIGINT, output_tokens BIGINT, cost BIGINT"
    ),
    # held: reserved by calls in flight. unconfirmed: what is left of the reserves of calls whose cost is unknown.
    "recap_runs": (
        "run TEXT, session TEXT, spent BIGINT, held BIGINT, unconfirmed BIGINT, "
        "next_call DOUBLE PRECISION, paused_until DOUBLE PRECISION"
    ),
}
_KEYS = {"recap_replies": "run, query_id, key", "recap_spend": "run, query_id, step", "recap_runs": "run"}
TABLES = [f"CREATE TABLE IF NOT EXISTS {name} ({_COLUMNS[name]}, PRIMARY KEY ({_KEYS[name]}))" for name in _COLUMNS]

_SAVE_REPLIES = """INSERT INTO recap_replies VALUES {rows}
    ON CONFLICT (run, query_id, key) DO UPDATE SET entry = excluded.entry"""
_ADD_SPEND = """INSERT INTO recap_spend VALUES {rows} ON CONFLICT (run, query_id, step) DO UPDATE SET
    calls = recap_spend.calls + excluded.calls,
    input_tokens = recap_spend.input_tokens + excluded.input_tokens,
    cached_tokens = recap_spend.cached_tokens + excluded.cached_tokens,
    output_tokens = recap_spend.output_tokens + excluded.output_tokens,
    cost = recap_spend.cost + excluded.cost"""


@dataclass
class _Settlement:
    query_id: str
    step: str
    spend: Spend
    entries: Mapping[str, str]
    reserved: int
    lost: bool
    saved: bool = False

    @property
    def cost(self) -> int:
        return _nano(self.spend.cost_usd or 0)


class SqlJournal:
    """The Journal of the run `run_id`, kept in `database`. A cluster's workers also pace their calls through it."""

    def __init__(self, database: Database, run_id: str) -> None:
        self.database = database
        self._run = run_id
        self._unsaved: deque[_Settlement] = deque()
        self._saving = threading.Lock()

    def begin(self, session: str) -> None:
        """Take the run over. Calls that an earlier session left in flight may have been billed."""
        with self.database.transaction() as execute:
            execute("INSERT INTO recap_runs VALUES (?, '', 0, 0, 0, 0, 0) ON CONFLICT DO NOTHING", [self._run])
            execute(
                "UPDATE recap_runs SET session = ?, unconfirmed = unconfirmed + held, held = 0, next_call = 0, "
                "paused_until = 0 WHERE run = ?",
                [session, self._run],
            )

    def end(self, session: str) -> None:
        """Tell this session's workers to send no more."""
        with self.database.transaction() as execute:
            execute("UPDATE recap_runs SET session = '' WHERE run = ? AND session = ?", [self._run, session])

    def recall(self, query_id: str, keys: Sequence[str]) -> dict[str, str]:
        marks = ", ".join("?" * len(keys))
        with self.database.transaction(write=False) as execute:
            sql = (
                f"SELECT key, entry FROM recap_replies WHERE run = ? AND query_id = ? AND key IN ({marks}) ORDER BY key"
            )
            return dict(execute(sql, [self._run, query_id, *keys]).fetchall())

    def reserve(self, dollars: float, cap: float) -> Reservation:
        amount, limit = _nano(dollars), math.floor(cap * _NANO)
        with self.database.transaction() as execute:
            sql = "UPDATE recap_runs SET held = held + ? WHERE run = ? AND spent + unconfirmed + held + ? <= ?"
            if execute(sql, [amount, self._run, amount, limit]).rowcount:
                return "granted"
            (used,) = execute("SELECT spent + unconfirmed FROM recap_runs WHERE run = ?", [self._run]).fetchone()
        return "wait" if used + amount <= limit else "denied"

    def settle(
        self,
        query_id: str,
        step: str,
        spend: Spend,
        entries: Mapping[str, str],
        reserved: float = 0,
        lost: bool = False,
    ) -> None:
        # Calls that finish together share one transaction. One each would keep their slots waiting in line for it.
        own = _Settlement(query_id, step, spend, entries, _nano(reserved), lost)
        self._unsaved.append(own)
        with self._saving:
            if own.saved:
                return
            batch = [self._unsaved.popleft() for _ in range(len(self._unsaved))]
            try:
                self._save(batch)
            except BaseException:
                self._unsaved.extend(other for other in batch if other is not own)  # each tries again for itself
                raise
            for settlement in batch:
                settlement.saved = True

    def _save(self, batch: Sequence[_Settlement]) -> None:
        replies = {(call.query_id, key): entry for call in batch for key, entry in call.entries.items()}
        totals: defaultdict[tuple[str, str], Spend] = defaultdict(Spend)
        for call in batch:
            if call.spend.calls:
                totals[call.query_id, call.step] += call.spend
        spent, released = sum(call.cost for call in batch), sum(call.reserved for call in batch)
        unconfirmed = sum(max(0, call.reserved - call.cost) for call in batch if call.lost)
        with self.database.transaction() as execute:
            _insert(execute, _SAVE_REPLIES, [(self._run, *key, entry) for key, entry in replies.items()])
            _insert(execute, _ADD_SPEND, [(self._run, *key, *_numbers(spend)) for key, spend in totals.items()])
            if spent or released:
                execute(
                    "UPDATE recap_runs SET spent = spent + ?, held = held - ?, unconfirmed = unconfirmed + ? "
                    "WHERE run = ?",
                    [spent, released, unconfirmed, self._run],
                )

    def usage(self, query_id: str | None = None) -> Usage:
        """Of one query, or of the whole run."""
        sql = (
            "SELECT step, SUM(calls), SUM(input_tokens), SUM(cached_tokens), SUM(output_tokens), "
            "CASE WHEN COUNT(cost) = COUNT(*) THEN SUM(cost) END FROM recap_spend WHERE run = ?"
        )
        with self.database.transaction(write=False) as execute:
            if query_id is None:
                rows = execute(f"{sql} GROUP BY step", [self._run]).fetchall()
            else:
                rows = execute(f"{sql} AND query_id = ? GROUP BY step", [self._run, query_id]).fetchall()
        return Usage.of((step, _spend(*numbers)) for step, *numbers in rows)

    def spent(self) -> float:
        with self.database.transaction(write=False) as execute:
            return int(execute("SELECT spent FROM recap_runs WHERE run = ?", [self._run]).fetchone()[0]) / _NANO

    def in_doubt(self) -> float:
        """The dollars reserved by calls that are in flight or whose cost is unknown, beyond what is booked."""
        with self.database.transaction(write=False) as execute:
            row = execute("SELECT unconfirmed + held FROM recap_runs WHERE run = ?", [self._run]).fetchone()
        return int(row[0]) / _NANO if row else 0.0

    def price_unpriced(self, cost: Callable[[str, int, int, int], float | None]) -> None:
        """Once a price is given, earlier calls count toward the cap too."""
        with self.database.transaction() as execute:
            sql = "SELECT query_id, step, input_tokens, cached_tokens, output_tokens FROM recap_spend"
            for query_id, step, *tokens in execute(f"{sql} WHERE run = ? AND cost IS NULL", [self._run]).fetchall():
                if (dollars := cost(step, *tokens)) is not None:
                    sql = "UPDATE recap_spend SET cost = ? WHERE run = ? AND query_id = ? AND step = ?"
                    execute(sql, [_nano(dollars), self._run, query_id, step])
            total = "(SELECT COALESCE(SUM(cost), 0) FROM recap_spend WHERE run = ?)"
            execute(f"UPDATE recap_runs SET spent = {total} WHERE run = ?", [self._run, self._run])

    def queries_with_replies(self) -> set[str]:
        with self.database.transaction(write=False) as execute:
            return {row[0] for row in execute("SELECT DISTINCT query_id FROM recap_replies WHERE run = ?", [self._run])}

    def forget_replies(self, query_id: str) -> None:
        with self.database.transaction() as execute:
            execute("DELETE FROM recap_replies WHERE run = ? AND query_id = ?", [self._run, query_id])

    def take_turn(self, session: str, gap: float) -> float | None:
        """For a cluster's pace: 0 if a call may go now, else the seconds to wait. None if the session has ended."""
        now = time.time()
        with self.database.transaction(write=gap > 0) as execute:
            if gap:
                sql = (
                    "UPDATE recap_runs SET next_call = ? "
                    "WHERE run = ? AND session = ? AND next_call <= ? AND paused_until <= ?"
                )
                if execute(sql, [now + gap, self._run, session, now, now]).rowcount:
                    return 0.0
            sql = "SELECT next_call, paused_until FROM recap_runs WHERE run = ? AND session = ?"
            row = execute(sql, [self._run, session]).fetchone()
        return None if row is None else max(0.001 if gap else 0.0, max(row) - now)

    def delay_turns(self, seconds: float, pause: float) -> None:
        until = time.time() + pause if pause else 0.0
        with self.database.transaction() as execute:
            execute(
                "UPDATE recap_runs SET next_call = next_call + ?, "
                "paused_until = CASE WHEN paused_until < ? THEN ? ELSE paused_until END WHERE run = ?",
                [seconds, until, until, self._run],
            )

    def replace_with(self, other: "SqlJournal") -> None:
        """Move a run between the folder and PostgreSQL."""
        with other.database.transaction(write=False) as read, self.database.transaction() as write:
            for table in _COLUMNS:
                write(f"DELETE FROM {table} WHERE run = ?", [self._run])
                for row in read(f"SELECT * FROM {table} WHERE run = ?", [self._run]):
                    write(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row)


def _insert(execute: Execute, sql: str, rows: Sequence[tuple[Any, ...]]) -> None:
    if rows:
        marks = f"({', '.join('?' * len(rows[0]))})"
        execute(sql.format(rows=", ".join([marks] * len(rows))), [value for row in rows for value in row])


def _numbers(spend: Spend) -> tuple[int | None, ...]:
    cost = None if spend.cost_usd is None else _nano(spend.cost_usd)
    return spend.calls, spend.input_tokens, spend.cached_tokens, spend.output_tokens, cost


def _nano(dollars: float) -> int:
    return round(dollars * _NANO)


def _spend(calls: int, inputs: int, cached: int, outputs: int, cost: int | None) -> Spend:
    dollars = None if cost is None else int(cost) / _NANO
    return Spend(calls=calls, input_tokens=inputs, cached_tokens=cached, output_tokens=outputs, cost_usd=dollars)
