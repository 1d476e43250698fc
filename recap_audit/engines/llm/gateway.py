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

from recap_audit.engines.llm.budget import Journal, Purse
from recap_audit.engines.llm.circuit_breaker import Breaker
from recap_audit.engines.llm.client import Attempt, ModelClient
from recap_audit.engines.llm.errors import BAD_REPLY, LASTING, PASSING, Fault
from recap_audit.engines.llm.parsing import Tokens
from recap_audit.engines.llm.rate_limiter import Limiter, Slots
from recap_audit.engines.llm.requests import Request
from recap_audit.engines.protocol import Brief
from recap_audit.errors import Halted, SetupError
from recap_audit.state.settings import Limits, Step
from recap_audit.state.usage import Spend
from recap_audit.text.tokens import estimate_tokens
from recap_audit.threads import Stop, check_cancelled

_TRIES_FOR_A_BAD_REPLY = 3
_LONGEST_BACKOFF = 8.0
_LONGEST_PAUSE = 600.0  # told to wait longer than this, the run stops and can be resumed
_FRAMING_TOKENS = 100  # what a provider adds around the messages


@dataclass
class Desk:
    """What a run shares among its calls. Outside a run nothing is replayed, and one error stops no other audit."""

    journal: Journal = field(default_factory=Purse)
    slots: Slots | None = None
    stop: Stop | None = None
    note: Callable[[str], None] = lambda text: None


class Gateway:
    def __init__(self, clients: Mapping[Step, ModelClient], limits: Limits, desk: Desk) -> None:
        self._clients = clients
        self._limits = limits
        self._desk = desk
        self._slots = desk.slots or Limiter(limits)
        self._stop = desk.stop or Stop()
        self._breaker = Breaker()
        self._answered_at = dict.fromkeys(clients.values(), 0.0)
        self._checking = threading.Lock()

    def ask(self, brief: Brief, request: Request) -> Any:
        """The reply, paid for at most once. Raises Fault for this request alone, Halted or SetupError for the run."""
        key = hashlib.sha256(json.dumps([request.step, brief.iteration, request.messages]).encode()).hexdigest()[:32]
        known = self._desk.journal.recall(brief.case.query_id, [key, *(f"filtered:{doc}" for doc in request.documents)])
        if known:
            self._breaker.worked(request.step)
            entry = json.loads(known.get(key) or next(iter(known.values())))
            if "fault" in entry:
                raise Fault(entry["fault"], entry["reason"])
            return request.schema.model_validate(entry["reply"]) if request.schema else entry["reply"]
        try:
            return self._ask_until_settled(brief, request, key)
        except (Halted, SetupError) as error:
            if self._desk.stop:
                self._stop.set(error)
            raise

    def _ask_until_settled(self, brief: Brief, request: Request, key: str) -> Any:
        client = self._clients[request.step]
        faults = bad_replies = 0
        while True:
            # A batch is split rather than asked a third time, and the journal remembers that it was.
            is_batch = len(request.documents) > 1
            last_try = bad_replies + 1 + is_batch >= _TRIES_FOR_A_BAD_REPLY
            began = time.monotonic()
            attempt = self._attempt(brief, request, key, keep_bad_reply=is_batch and last_try)
            fault = attempt.fault
            if fault is None:
                self._breaker.worked(request.step)
                return attempt.reply
            if fault.kind in LASTING:
                raise fault
            if fault.kind in BAD_REPLY and not last_try:
                bad_replies += 1
                request = replace(request, max_tokens=request.max_tokens * (3 if fault.kind == "cut_off" else 1))
                continue
            if fault.kind in PASSING and faults < self._limits.retries:
                pause = min(self._limits.backoff * 2**faults, _LONGEST_BACKOFF) * random.uniform(0.5, 1)
                self._stop.sleep(max(pause, fault.retry_after or 0))
                # A rate limit is no failure while other calls get through.
                faults += fault.kind != "refused" or self._answered_at[client] < began
                continue
            if fault.kind in PASSING:
                self._halt_if_down(brief, request.step, fault, since=began)
            if self._breaker.trips(request.step, brief.case.query_id):
                raise Halted(f"Every {request.step} call to {client.name} is failing ({fault.reason}).")
            raise fault

    def _halt_if_down(self, brief: Brief, step: Step, fault: Fault, since: float) -> None:
        """A request failed to its last retry. Unless the model has answered since, a tiny call tells why."""
        client = self._clients[step]
        with self._checking:
            if self._answered_at[client] < since:
                self._attempt(brief, Request(step, [("user", "Reply with OK.")], None, 16), key=None)
            if self._answered_at[client] < since:
                raise Halted(f"Every call to {client.name} is failing ({fault.reason}).")

    def _attempt(self, brief: Brief, request: Request, key: str | None, keep_bad_reply: bool = False) -> Attempt:
        """Send once, or again at once if the model turns down a parameter that we can do without."""
        client = self._clients[request.step]
        while True:
            with _alone_until_proven(client, bool(request.schema)):
                abilities = client.abilities
                attempt = self._send(brief, request, key, keep_bad_reply)
                fault = attempt.fault
                if fault and fault.kind == "unsupported" and (note := client.fall_back(fault.parameter, abilities)):
                    self._desk.note(note)
                    continue
                if fault and (error := _ends_the_run(fault, client)):
                    if self._desk.stop:
                        self._stop.set(error)  # before the next call in line can start
                    raise error
                return attempt

    def _send(self, brief: Brief, request: Request, key: str | None, keep_bad_reply: bool) -> Attempt:
        client = self._clients[request.step]
        room = client.room.tokens(request.max_tokens)
        text = request.text
        expected = estimate_tokens(text)
        self._stop.check()
        while not self._slots.acquire(expected + request.max_tokens // 4, patience=0.5):
            self._stop.check()
        attempt, spend = Attempt(), Spend()
        try:
            reserved = self._reserve(client, text, room)
            temperature = brief.settings.temperature(request.step)
            attempt = client.send(request, temperature, room, brief.config)
            if attempt.answered:
                client.proven |= {False, bool(request.schema)}
                self._answered_at[client] = time.monotonic()
                spend = self._spend(client, attempt, expected)
                brief.spent.append((request.step, spend))
                if reserved and (spend.cost_usd or 0) > reserved:
                    client.dearest = max(client.dearest, spend.cost_usd or 0)
                    self._desk.note(
                        f"{client.name} ignored the limit on reply length, so the cap may not hold exactly."
                    )
            lost = attempt.fault is not None and attempt.fault.kind == "lost"
            if lost:
                self._desk.note("Some calls timed out or were dropped. They are not in the usage, but may be billed.")
            entries = _journal_entries(request, key, attempt, keep_bad_reply) if key else {}
            # Saved before the slot is freed, so a kill can lose no more replies than there are slots.
            self._desk.journal.settle(brief.case.query_id, request.step, spend, entries, reserved, lost)
            return attempt
        finally:
            fault = attempt.fault
            self._slots.release(
                spend.input_tokens + spend.output_tokens - expected - request.max_tokens // 4,
                refused=fault is not None and fault.kind in ("refused", "lost"),
                retry_after=min(fault.retry_after or 0, _LONGEST_PAUSE) if fault else None,
            )

    def _reserve(self, client: ModelClient, text: str, room: int) -> float:
        self._stop.check()
        check_cancelled()
        cap = self._limits.max_cost
        if cap is None:
            return 0.0
        if not (client.abilities.max_tokens and client.room.can_limit):
            raise SetupError(
                f"{client.name} takes no limit on reply length, so --max-cost can't be kept. Drop the cap."
            )
        # No tokenizer makes more tokens than there are bytes.
        worst = max(client.dearest, client.tariff.cost(len(text.encode()) + _FRAMING_TOKENS, 0, room) or 0.0)
        deadline = time.monotonic() + self._limits.timeout + 5
        while (answer := self._desk.journal.reserve(worst, cap)) == "wait" and time.monotonic() < deadline:
            self._stop.sleep(0.02)
        if answer != "granted":
            raise Halted(f"The budget is used up: the next call could pass the cap of ${cap:g}. Raise --max-cost.")
        return worst

    def _spend(self, client: ModelClient, attempt: Attempt, expected: int) -> Spend:
        tokens = attempt.tokens
        if tokens is None:
            self._desk.note(f"{client.name} reported no token counts for some calls; those were estimated.")
            reply = attempt.reply.model_dump_json() if isinstance(attempt.reply, BaseModel) else attempt.reply
            tokens = Tokens(expected, 0, estimate_tokens(reply or ""))
        return Spend(
            calls=1,
            input_tokens=tokens.input,
            cached_tokens=tokens.cached,
            output_tokens=tokens.output,
            cost_usd=client.tariff.cost(*tokens),
        )


@contextmanager
def _alone_until_proven(client: ModelClient, with_schema: bool) -> Iterator[None]:
    """A bad key, or a parameter that the model doesn't support, then costs one call and not a burst of them."""
    if with_schema not in client.proven:
        with client.first_call:
            if with_schema not in client.proven:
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
    if fault.kind not in LASTING and not (keep_bad_reply and fault.kind in BAD_REPLY):
        return {}
    entry = json.dumps({"fault": fault.kind, "reason": fault.reason})
    blamed = request.documents if fault.kind == "filtered" and len(request.documents) == 1 else ()
    return {key: entry, **{f"filtered:{doc}": entry for doc in blamed}}
