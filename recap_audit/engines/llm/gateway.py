"""Every model call passes through here: the journal, the limits, the budget, retries and the cost."""

import hashlib
import json
import random
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from pydantic import BaseModel

from recap_audit.engines.llm.budget import InMemoryBudget, Journal
from recap_audit.engines.llm.circuit_breaker import CircuitBreaker
from recap_audit.engines.llm.client import Attempt, ModelClient
from recap_audit.engines.llm.errors import BAD_REPLY, PERMANENT, TRANSIENT, Fault
from recap_audit.engines.llm.parsing import Tokens
from recap_audit.engines.llm.rate_limiter import InProcessRateLimiter, RateLimiter
from recap_audit.engines.llm.requests import Request
from recap_audit.engines.protocol import StepContext
from recap_audit.errors import BudgetExceeded, Halted, SetupError
from recap_audit.state.settings import Limits, Step
from recap_audit.state.usage import Spend
from recap_audit.text.tokens import estimate_tokens
from recap_audit.threads import CancelToken, check_cancelled

_TRIES_FOR_A_BAD_REPLY = 3
_LONGEST_BACKOFF = 8.0
_LONGEST_PAUSE = 600.0  # told to wait longer than this, the run stops and can be resumed
_FRAMING_TOKENS = 100  # what a provider adds around the messages


@dataclass
class RunResources:
    """What a run shares among its calls. Outside a run nothing is replayed, and one error stops no other audit."""

    journal: Journal = field(default_factory=InMemoryBudget)
    rate_limiter: RateLimiter | None = None
    cancel: CancelToken | None = None
    note: Callable[[str], None] = lambda text: None


class Gateway:
    def __init__(self, clients: Mapping[Step, ModelClient], limits: Limits, resources: RunResources) -> None:
        self._clients = clients
        self._limits = limits
        self._resources = resources
        self._rate_limiter = resources.rate_limiter or InProcessRateLimiter(limits)
        self._cancel = resources.cancel or CancelToken()
        self._breaker = CircuitBreaker()
        self._answered_at = dict.fromkeys(clients.values(), 0.0)
        self._checking = threading.Lock()

    def ask(self, ctx: StepContext, request: Request) -> Any:
        """The reply, paid for at most once. Raises Fault for this request alone, Halted or SetupError for the run."""
        key = hashlib.sha256(json.dumps([request.step, ctx.iteration, request.messages]).encode()).hexdigest()[:32]
        known = self._resources.journal.recall(
            ctx.case.query_id, [key, *(f"filtered:{doc}" for doc in request.documents)]
        )
        if known:
            self._breaker.worked(request.step)
            entry = json.loads(known.get(key) or next(iter(known.values())))
            if "fault" in entry:
                raise Fault(entry["fault"], entry["reason"])
            return request.schema.model_validate(entry["reply"]) if request.schema else entry["reply"]
        try:
            return self._ask_until_settled(ctx, request, key)
        except (Halted, SetupError) as error:
            if self._resources.cancel:
                self._cancel.set(error)
            raise

    def _ask_until_settled(self, ctx: StepContext, request: Request, key: str) -> Any:
        client = self._clients[request.step]
        faults = bad_replies = 0
        while True:
            # A batch is split rather than asked a third time, and the journal remembers that it was.
            is_batch = len(request.documents) > 1
            last_try = bad_replies + 1 + is_batch >= _TRIES_FOR_A_BAD_REPLY
            began = time.monotonic()
            attempt = self._attempt(ctx, request, key, keep_bad_reply=is_batch and last_try)
            fault = attempt.fault
            if fault is None:
                self._breaker.worked(request.step)
                return attempt.reply
            if fault.kind in PERMANENT:
                raise fault
            if fault.kind in BAD_REPLY and not last_try:
                bad_replies += 1
                request = replace(request, max_tokens=request.max_tokens * (3 if fault.kind == "cut_off" else 1))
                continue
            if fault.kind in TRANSIENT and faults < self._limits.retries:
                pause = min(self._limits.backoff * 2**faults, _LONGEST_BACKOFF) * random.uniform(0.5, 1)
                self._cancel.sleep(max(pause, fault.retry_after or 0))
                # A rate limit is no failure while other calls get through.
                faults += fault.kind != "rate_limited" or self._answered_at[client] < began
                continue
            if fault.kind in TRANSIENT:
                self._halt_if_down(ctx, request.step, fault, since=began)
            if self._breaker.trips(request.step, ctx.case.query_id):
                raise Halted(f"Every {request.step} call to {client.name} is failing ({fault.reason}).")
            raise fault

    def _halt_if_down(self, ctx: StepContext, step: Step, fault: Fault, since: float) -> None:
        """A request failed to its last retry. Unless the model has answered since, a tiny call tells why."""
        client = self._clients[step]
        with self._checking:
            if self._answered_at[client] < since:
                self._attempt(ctx, Request(step, [("user", "Reply with OK.")], None, 16), key=None)
            if self._answered_at[client] < since:
                raise Halted(f"Every call to {client.name} is failing ({fault.reason}).")

    def _attempt(self, ctx: StepContext, request: Request, key: str | None, keep_bad_reply: bool = False) -> Attempt:
        """Send once, or again at once if the model turns down a parameter that we can do without."""
        client = self._clients[request.step]
        while True:
            with _alone_until_success(client, bool(request.schema)):
                capabilities = client.capabilities
                attempt = self._send(ctx, request, key, keep_bad_reply)
                fault = attempt.fault
                if fault and fault.kind == "unsupported" and (note := client.fall_back(fault.parameter, capabilities)):
                    self._resources.note(note)
                    continue
                if fault and (error := _ends_the_run(fault, client)):
                    if self._resources.cancel:
                        self._cancel.set(error)  # before the next call in line can start
                    raise error
                return attempt

    def _send(self, ctx: StepContext, request: Request, key: str | None, keep_bad_reply: bool) -> Attempt:
        client = self._clients[request.step]
        max_output_tokens = client.output_limit.tokens(request.max_tokens)
        text = request.text
        expected = estimate_tokens(text)
        self._cancel.check()
        while not self._rate_limiter.acquire(expected + request.max_tokens // 4, timeout=0.5):
            self._cancel.check()
        attempt, spend = Attempt(), Spend()
        try:
            reserved = self._reserve(client, text, max_output_tokens)
            temperature = ctx.settings.temperature(request.step)
            attempt = client.send(request, temperature, max_output_tokens, ctx.config)
            if attempt.answered:
                client.has_succeeded |= {False, bool(request.schema)}
                self._answered_at[client] = time.monotonic()
                spend = self._spend(client, attempt, expected)
                ctx.spent.append((request.step, spend))
                if reserved and (spend.cost_usd or 0) > reserved:
                    client.max_observed_cost = max(client.max_observed_cost, spend.cost_usd or 0)
                    self._resources.note(
                        f"{client.name} ignored the limit on reply length, so the cap may not hold exactly."
                    )
            lost = attempt.fault is not None and attempt.fault.kind == "lost"
            if lost:
                self._resources.note(
                    "Some calls timed out or were dropped. They are not in the usage, but may be billed."
                )
            entries = _journal_entries(request, key, attempt, keep_bad_reply) if key else {}
            # Saved before the slot is freed, so a kill can lose no more replies than there are slots.
            self._resources.journal.settle(ctx.case.query_id, request.step, spend, entries, reserved, lost)
            return attempt
        finally:
            fault = attempt.fault
            self._rate_limiter.release(
                spend.input_tokens + spend.output_tokens - expected - request.max_tokens // 4,
                rate_limited=fault is not None and fault.kind in ("rate_limited", "lost"),
                retry_after=min(fault.retry_after or 0, _LONGEST_PAUSE) if fault else None,
            )

    def _reserve(self, client: ModelClient, text: str, max_output_tokens: int) -> float:
        self._cancel.check()
        check_cancelled()
        cap = self._limits.max_cost
        if cap is None:
            return 0.0
        if not (client.capabilities.max_tokens and client.output_limit.can_limit):
            raise SetupError(
                f"{client.name} takes no limit on reply length, so --max-cost can't be kept. Drop the cap."
            )
        # No tokenizer makes more tokens than there are bytes.
        worst = max(
            client.max_observed_cost,
            client.pricing.cost(len(text.encode()) + _FRAMING_TOKENS, 0, max_output_tokens) or 0.0,
        )
        deadline = time.monotonic() + self._limits.timeout + 5
        while (answer := self._resources.journal.reserve(worst, cap)) == "wait" and time.monotonic() < deadline:
            self._cancel.sleep(0.02)
        if answer != "granted":
            raise BudgetExceeded(
                f"The budget is used up: the next call could pass the cap of ${cap:g}. Raise --max-cost."
            )
        return worst

    def _spend(self, client: ModelClient, attempt: Attempt, expected: int) -> Spend:
        tokens = attempt.tokens
        if tokens is None:
            self._resources.note(f"{client.name} reported no token counts for some calls; those were estimated.")
            reply = attempt.reply.model_dump_json() if isinstance(attempt.reply, BaseModel) else attempt.reply
            tokens = Tokens(expected, 0, estimate_tokens(reply or ""))
        return Spend(
            calls=1,
            input_tokens=tokens.input,
            cached_tokens=tokens.cached,
            output_tokens=tokens.output,
            cost_usd=client.pricing.cost(*tokens),
        )


@contextmanager
def _alone_until_success(client: ModelClient, with_schema: bool) -> Iterator[None]:
    """A bad key, or a parameter that the model doesn't support, then costs one call and not a burst of them."""
    if with_schema not in client.has_succeeded:
        with client.first_call:
            if with_schema not in client.has_succeeded:
                yield
                return
    yield


def _ends_the_run(fault: Fault, client: ModelClient) -> Exception | None:
    if fault.kind == "setup":
        return SetupError(f"The provider turned down {client.name}. Check the key, model name and address. {fault}")
    if fault.kind == "no_credit":
        return Halted(f"The account is out of credit or quota. {fault}")
    if (fault.retry_after or 0) > _LONGEST_PAUSE:
        return Halted(f"The provider asks us to wait {fault.retry_after:.0f} seconds ({fault}).")
    return None


def _journal_entries(request: Request, key: str, attempt: Attempt, keep_bad_reply: bool) -> dict[str, str]:
    reply, fault = attempt.reply, attempt.fault
    if fault is None:
        return {key: json.dumps({"reply": reply.model_dump() if isinstance(reply, BaseModel) else reply})}
    if fault.kind not in PERMANENT and not (keep_bad_reply and fault.kind in BAD_REPLY):
        return {}
    entry = json.dumps({"fault": fault.kind, "reason": fault.reason})
    blamed = request.documents if fault.kind == "filtered" and len(request.documents) == 1 else ()
    return {key: entry, **{f"filtered:{doc}": entry for doc in blamed}}
