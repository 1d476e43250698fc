"""Tells "everything is failing" from "this one request fails"."""

import threading
from collections import Counter, defaultdict

_QUERIES_ENOUGH = 5
_QUERIES_IF_MANY_CALLS, _MANY_CALLS = 3, 30


class CircuitBreaker:
    """Counts, for each step, the requests given up since that step last worked."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._failures: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def worked(self, step: str) -> None:
        """A request of `step` has had a usable reply."""
        with self._lock:
            self._failures.pop(step, None)

    def trips(self, step: str, query_id: str) -> bool:
        """Count a request of `step` that was given up for `query_id`. Returns whether the run should stop."""
        with self._lock:
            failures = self._failures[step]
            failures[query_id] += 1
            many_calls = len(failures) >= _QUERIES_IF_MANY_CALLS and failures.total() >= _MANY_CALLS
            return many_calls or len(failures) >= _QUERIES_ENOUGH
