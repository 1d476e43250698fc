"""Spreads many calls over small connection pools.

An httpx pool checks every connection it has, under one lock, twice for each request. When the CPU is busy, threads
queue for that lock while their calls hold slots.
"""

import threading
from collections.abc import Callable
from typing import Any

_CALLS_PER_POOL = 8


class PooledTransports:
    """An httpx transport that uses `first` while it has room, and gets further transports from `make`."""

    def __init__(self, first: Any, make: Callable[[], Any]) -> None:
        self._make = make
        self._transports, self._in_flight = [first], [0]
        self._lock = threading.Lock()

    def handle_request(self, request: Any) -> Any:
        with self._lock:
            if min(self._in_flight) >= _CALLS_PER_POOL:
                self._transports.append(self._make())
                self._in_flight.append(0)
            # The earliest with room, since its connections are the likeliest to be open still.
            index = next(index for index, calls in enumerate(self._in_flight) if calls < _CALLS_PER_POOL)
            self._in_flight[index] += 1
        try:
            return self._transports[index].handle_request(request)
        finally:
            with self._lock:
                self._in_flight[index] -= 1

    def close(self) -> None:
        """Close the transports that were made here. The application may still be using the first."""
        for transport in self._transports[1:]:
            transport.close()
