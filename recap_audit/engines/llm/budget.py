"""Where paid replies and their cost are kept. Runs keep them in SQL; a lone audit keeps only the total."""

import threading
from collections.abc import Mapping, Sequence
from typing import Literal, Protocol

from recap_audit.state.usage import Spend

Reservation = Literal["granted", "wait", "denied"]  # wait: it would fit but for the calls in flight


class Journal(Protocol):
    def recall(self, query_id: str, keys: Sequence[str]) -> dict[str, str]:
        """What is stored under any of `keys`."""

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
        """Record a call's cost and reply at once. A lost call may have been billed, so its reserve stays used."""


class InMemoryBudget:
    """A journal that replays nothing, and holds the cap in memory."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._spent = self._held = 0.0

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
            self._held -= reserved
            self._spent += reserved if lost else spend.cost_usd or 0
