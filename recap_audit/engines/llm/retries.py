"""When a model request is sent again, and how long we wait first. No client retries beneath this.

| Fault | What happens |
|---|---|
| A 429 | Waited out for as long as other calls get through, and otherwise for over a minute |
| A server error, a timeout, a dropped connection | `Limits.retries` more tries, with growing pauses |
| An invalid or cut-off reply | Two more tries, with more room after a cut; a batch gets one and is then split |
| Filtered, too long, rejected, not sent | Not sent again |
| A bad key; no credit; a model that is down | The run stops |
"""

import logging
import random
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from recap_audit.engines.llm.circuit_breaker import CircuitBreaker
from recap_audit.engines.llm.client import Attempt, ModelClient
from recap_audit.engines.llm.errors import BAD_REPLY, PERMANENT, TRANSIENT, Fault
from recap_audit.engines.llm.requests import Request
from recap_audit.errors import Halted, SetupError
from recap_audit.state.settings import Limits
from recap_audit.threads import CancelToken, check_cancelled

logger = logging.getLogger(__name__)

LONGEST_PAUSE = 600.0  # told to wait longer than this, the run stops and can be resumed
RATE_LIMIT_SECONDS = 70.0  # most limits are for a minute, and many don't say when they lift
_TRIES_FOR_A_BAD_REPLY = 3
_LONGEST_BACKOFF = 8.0
_SHORTEST_LATE_PAUSE = 0.1

# Sends a request once. The flag says that a bad reply won't be asked for again, so the journal should keep it.
Send = Callable[[Request, bool], Attempt]


class Retries:
    """The retry policy of one run, by its `limits`. `cancel` ends any wait."""

    def __init__(self, limits: Limits, cancel: CancelToken) -> None:
        self._limits, self._cancel = limits, cancel
        self.breaker = CircuitBreaker()
        self._replied_at: defaultdict[ModelClient, float] = defaultdict(float)
        self._checking = threading.Lock()

    def until_settled(
        self, client: ModelClient, query_id: str, request: Request, send: Send, ping: Callable[[], Attempt]
    ) -> Any:
        """The reply to `request`. Raises Fault for this request alone, or Halted if the model is failing for all.

        Args:
            client: The model that is asked.
            query_id: The query that the request is for.
            request: What to ask.
            send: Sends a request once.
            ping: Sends the smallest request possible, to see whether the model is up.
        """
        is_batch = len(request.documents) > 1
        faults = bad_replies = 0
        failing_since = time.monotonic()
        while True:
            last_try = bad_replies + 1 + is_batch >= _TRIES_FOR_A_BAD_REPLY
            began = time.monotonic()
            attempt = self._noted(client, send(request, is_batch and last_try))
            fault = attempt.fault
            if fault is None:
                self.breaker.worked(request.step)
                return attempt.reply
            if fault.kind in PERMANENT:
                raise fault
            if fault.kind in BAD_REPLY and not last_try:
                logger.info("%s, query %s: the reply was %s; asking again", request.step, query_id, fault.kind)
                bad_replies += 1
                if fault.kind == "cut_off":  # the limit may have been above ours, if the user set one
                    request = replace(
                        request, max_tokens=2 * request.max_tokens + max(request.max_tokens, attempt.cut_at)
                    )
                continue
            if not faults:
                failing_since = time.monotonic()
            if (pause := self._pause(fault, faults, max(failing_since, self._replied_at[client]))) is not None:
                logger.info("%s, query %s: %s; trying again in %.1f s", request.step, query_id, fault.kind, pause)
                self._cancel.sleep(pause)
                check_cancelled()
                # A rate limit is no failure while other calls get through.
                faults += fault.kind != "rate_limited" or self._replied_at[client] < began
                continue
            logger.info("%s, query %s: %s; giving up", request.step, query_id, fault.kind)
            if fault.kind in TRANSIENT:
                self._halt_if_down(client, fault, began, ping)
            if self.breaker.trips(request.step, query_id):
                raise Halted(f"Every {request.step} call to {client.name} is failing ({fault.reason}).")
            raise fault

    def _pause(self, fault: Fault, faults: int, failing_since: float) -> float | None:
        """The seconds to wait before the next try, or None if there is none. `faults` tries have failed before."""
        if fault.kind not in TRANSIENT:
            return None
        pause = self._limits.backoff * 2 ** min(faults, 30)
        if (late := faults - self._limits.retries) >= 0:
            waited = time.monotonic() - failing_since
            if fault.kind != "rate_limited" or not self._limits.retries or waited >= RATE_LIMIT_SECONDS:
                return None
            pause = max(pause, _SHORTEST_LATE_PAUSE * 2 ** min(late, 30))
        return max(min(pause, _LONGEST_BACKOFF) * random.uniform(0.5, 1), fault.retry_after or 0)

    def _halt_if_down(self, client: ModelClient, fault: Fault, since: float, ping: Callable[[], Attempt]) -> None:
        """A request failed to its last retry. Unless the model has replied `since`, a tiny call tells why."""
        with self._checking:
            if self._replied_at[client] < since:
                self._noted(client, ping())
            if self._replied_at[client] < since:
                raise Halted(f"Every call to {client.name} is failing ({fault.reason}).")

    def _noted(self, client: ModelClient, attempt: Attempt) -> Attempt:
        if attempt.replied:
            self._replied_at[client] = time.monotonic()
        return attempt


def error_that_ends_run(fault: Fault, client: ModelClient) -> Exception | None:
    """What to raise if no call to `client` can succeed after `fault` until the user acts, or for a long time."""
    if fault.kind == "setup":
        return SetupError(f"The model {client.name} can't be used. {client.provider.setup_advice} {fault}")
    if fault.kind == "no_credit":
        return Halted(f"The account is out of credit or quota. {fault}")
    if (fault.retry_after or 0) > LONGEST_PAUSE:
        return Halted(f"The provider asks us to wait {fault.retry_after:.0f} seconds ({fault}).")
    return None
