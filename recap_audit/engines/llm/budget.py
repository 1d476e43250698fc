"""Where paid replies and their cost are kept. A run keeps both in SQL; a single audit keeps only the total."""

import threading
from collections.abc import Mapping, Sequence
from typing import Literal, Protocol

from recap_audit.state.usage import Spend

Reservation = Literal["granted", "wait", "denied"]  # wait: it would fit but for the calls in flight


class Journal(Protocol):
    """Stores replies, so that none is paid for twice, and the spend, so that the cap holds."""

    def recall(self, query_id: str, keys: Sequence[str]) -> dict[str, str]:
        """What is stored for the query `query_id` under any of `keys`."""

    def reserve(self, dollars: float, cap: float) -> Reservation:
        """Set `dollars` aside for a call, if all that is spent or set aside then stays within `cap`."""

    def settle(
        self,
        query_id: str,
        step: str,
        spend: Spend,
        entries: Mapping[str, str],
        reserved: float = 0,
        lost: bool = False,
    ) -> None:
        """Record a call's cost and its reply together.

        Args:
            query_id: The query that the call was for.
            step: The step that made it.
            spend: What the call cost, as reported or estimated.
            entries: What `recall` should return from now on, by key.
            reserved: The dollars that `reserve` set aside for it.
            lost: The real cost is unknown, so the whole reserve keeps counting toward the cap.
        """


class InMemoryBudget:
    """A journal that stores no replies, and keeps the cap in memory."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._spent = self._held = 0.0

    @property
    def spent(self) -> float:
        """The dollars that count toward the cap, including the reserves of calls whose cost is unknown."""
        return self._spent

    def add(self, dollars: float) -> None:
        """Count `dollars` that were spent elsewhere, such as on a cluster's workers."""
        with self._lock:
            self._spent += dollars

    def recall(self, query_id: str, keys: Sequence[str]) -> dict[str, str]:
        return {}

    def reserve(self, dollars: float, cap: float) -> Reservation:
        with self._lock:
            if self._spent + dollars > cap:
                return "denied"
            if self._spent + self._held + dollars > cap:
                return "wait"
            self._held += dollars
            return "granted"

    def settle(
        self,
        query_id: str,
        step: str,
        spend: Spend,
        entries: Mapping[str, str],
        reserved: float = 0,
        lost: bool = False,
    ) -> None:
        with self._lock:
            self._held = round(self._held - reserved, 12)
            self._spent += max(spend.cost_usd or 0, reserved if lost else 0)


class SharedBudget:
    """A run's `journal`, whose calls also count toward `budget`, which other audits and runs share."""

    def __init__(self, journal: Journal, budget: InMemoryBudget) -> None:
        self._journal, self._budget = journal, budget

    def recall(self, query_id: str, keys: Sequence[str]) -> dict[str, str]:
        return self._journal.recall(query_id, keys)

    def reserve(self, dollars: float, cap: float) -> Reservation:
        if (answer := self._budget.reserve(dollars, cap)) != "granted":
            return answer
        answer = "denied"
        try:
            answer = self._journal.reserve(dollars, cap)
        finally:
            if answer != "granted":
                self._budget.settle("", "", Spend(), {}, dollars)
        return answer

    def settle(
        self,
        query_id: str,
        step: str,
        spend: Spend,
        entries: Mapping[str, str],
        reserved: float = 0,
        lost: bool = False,
    ) -> None:
        self._budget.settle(query_id, step, spend, entries, reserved, lost)
        self._journal.settle(query_id, step, spend, entries, reserved, lost)
