"""Limits a whole run's calls in flight and its requests and tokens a minute, and slows down after a 429."""

import threading
import time
from typing import Protocol

from recap_audit.state.settings import Limits

_SLOW_DOWN = 0.6
_SPEED_UP = 0.25  # slots regained for each answered call


class RateLimiter(Protocol):
    """Hands out slots for model calls, in one process or across a cluster."""

    def acquire(self, tokens: int, timeout: float) -> bool:
        """Take a slot for a call of about `tokens`. False if none came free in `timeout` seconds."""

    def release(self, extra_tokens: int = 0, rate_limited: bool = False, retry_after: float | None = None) -> None:
        """Give a slot back.

        Args:
            extra_tokens: How far the call's real size passed its estimate.
            rate_limited: The provider was overloaded, so fewer calls should be in flight.
            retry_after: The seconds for which no call should be sent.
        """


class InProcessRateLimiter:
    """A RateLimiter for the threads of one process, within `limits`."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._changed = threading.Condition()
        self._in_flight = 0
        self._allowed = float(limits.concurrency)
        self._paused_until = self._next_request = self._next_tokens = self._slowed_at = 0.0

    def acquire(self, tokens: int, timeout: float) -> bool:
        deadline = time.monotonic() + timeout
        with self._changed:
            while True:
                now = time.monotonic()
                opens = max(self._paused_until, self._next_request, self._next_tokens)
                if self._in_flight < int(self._allowed) and now >= opens:
                    break
                if now >= deadline:
                    return False
                self._changed.wait((min(opens, deadline) if opens > now else deadline) - now)
            self._in_flight += 1
            # Calls are spread evenly, since providers enforce a minute's limit over much shorter spans.
            if self._limits.requests_per_minute:
                self._next_request = now + 60 / self._limits.requests_per_minute
            if self._limits.tokens_per_minute:
                self._next_tokens = now + 60 * tokens / self._limits.tokens_per_minute
            if self._in_flight < int(self._allowed):
                self._changed.notify()
            return True

    def release(self, extra_tokens: int = 0, rate_limited: bool = False, retry_after: float | None = None) -> None:
        with self._changed:
            now = time.monotonic()
            if self._limits.tokens_per_minute:
                self._next_tokens += 60 * extra_tokens / self._limits.tokens_per_minute
            if retry_after:
                self._paused_until = max(self._paused_until, now + retry_after)
            if not rate_limited:
                self._allowed = min(self._limits.concurrency, self._allowed + _SPEED_UP)
            elif now - self._slowed_at > 0.25:  # a burst of 429s is one signal
                self._allowed = max(1.0, min(self._allowed, self._in_flight) * _SLOW_DOWN)
                self._slowed_at = now
            self._in_flight -= 1
            self._changed.notify()
