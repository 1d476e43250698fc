"""Every model call passes through here: the journal, the rate limits and the budget. Retries are in retries.py."""

import hashlib
import json
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from pydantic import BaseModel, ValidationError

from recap_audit.engines.llm.budget import InMemoryBudget, Journal
from recap_audit.engines.llm.client import Attempt, ModelClient
from recap_audit.engines.llm.errors import BAD_REPLY, PERMANENT, Fault, fault_of
from recap_audit.engines.llm.fallbacks import Plan
from recap_audit.engines.llm.rate_limiter import InProcessRateLimiter, RateLimiter
from recap_audit.engines.llm.requests import Request
from recap_audit.engines.llm.retries import LONGEST_PAUSE, Retries, error_that_ends_run
from recap_audit.engines.protocol import StepContext
from recap_audit.errors import BudgetExceeded, Halted, SetupError
from recap_audit.state.settings import Limits, Step
from recap_audit.state.usage import Spend
from recap_audit.text.tokens import estimate_tokens
from recap_audit.threads import CancelToken, check_cancelled

logger = logging.getLogger(__name__)

_WHOLE_RUN = ""  # in place of a query's id, for journal entries that belong to no query


@dataclass
class RunResources:
    """What a run shares among its calls. Outside a run nothing is replayed, and one error stops no other audit.

    Attributes:
        journal: Keeps paid replies and the spend.
        rate_limiter: Bounds the calls in flight and their pace. By default, one for this process.
        cancel: Set by the first error that concerns the whole run.
        note: Receives sentences for the run's notes, often the same one many times.
    """

    journal: Journal = field(default_factory=InMemoryBudget)
    rate_limiter: RateLimiter | None = None
    cancel: CancelToken | None = None
    note: Callable[[str], None] = lambda text: None


class Gateway:
    """Asks each step's model in `clients`, within `limits` and with the run's `resources`."""

    def __init__(self, clients: Mapping[Step, ModelClient], limits: Limits, resources: RunResources) -> None:
        self._clients = clients
        self._limits = limits
        self._resources = resources
        self._rate_limiter = resources.rate_limiter or InProcessRateLimiter(limits)
        self._cancel = resources.cancel or CancelToken()
        self._retries = Retries(limits, self._cancel)
        self._notes: set[str] = set()

    def ask(self, ctx: StepContext, request: Request) -> Any:
        """The reply to `request` for the query in `ctx`, paid for at most once.

        Raises Fault for this request alone, and Halted or SetupError for the whole run.
        """
        key = hashlib.sha256(json.dumps([request.step, ctx.iteration, request.messages]).encode()).hexdigest()[:32]
        query_id = ctx.case.query_id
        if known := self._resources.journal.recall(query_id, [key, *(f"filtered:{doc}" for doc in request.documents)]):
            self._retries.breaker.worked(request.step)
            with suppress(ValidationError):  # an earlier version stored it, for another schema
                return _replay(known.get(key) or next(iter(known.values())), request)
        try:
            return self._retries.until_settled(
                self._clients[request.step],
                query_id,
                request,
                send=lambda request, keep_bad_reply: self._attempt(ctx, request, key, keep_bad_reply),
                ping=lambda: self._attempt(ctx, Request(request.step, [("user", "Reply with OK.")], None, 16)),
            )
        except (Halted, SetupError) as error:
            self._stop(error)
            raise

    def _attempt(
        self, ctx: StepContext, request: Request, key: str | None = None, keep_bad_reply: bool = False
    ) -> Attempt:
        """Send once, or again at once if the model turns down a parameter that we can do without."""
        client = self._clients[request.step]
        with self._alone_until_success(client, bool(request.schema)):
            plan = client.plan(request, estimate_tokens(request.text))
            if plan is None:
                return Attempt(fault=fault_of("too_long", f"the prompt does not fit the window of {client.name}"))
            while (attempt := self._send(ctx, request, plan, key, keep_bad_reply)).next_plan:
                plan = attempt.next_plan
                logger.info("%s turned down a %s request; trying %s", client.name, request.step, plan)
            if attempt.fault and (error := error_that_ends_run(attempt.fault, client)):
                self._stop(error)  # before the next call in line can start
                raise error
            if attempt.replied:
                client.has_succeeded |= {False, bool(request.schema)}
            return attempt

    def _send(self, ctx: StepContext, request: Request, plan: Plan, key: str | None, keep_bad_reply: bool) -> Attempt:
        client = self._clients[request.step]
        expected = estimate_tokens(request.text) + request.max_tokens // 4
        self._cancel.check()
        while not self._rate_limiter.acquire(expected, timeout=0.5):
            self._cancel.check()
        attempt = Attempt(cost_unknown=True)  # what holds if the call is interrupted
        try:
            reserved, costlier, began = self._reserve(client, request, plan), client.meter.costlier, time.monotonic()
            entries: dict[str, str] = {}
            try:
                attempt = client.send(request, plan, ctx.settings.temperature(request.step), ctx.config)
                entries = _journal_entries(request, key, attempt, keep_bad_reply) if key else {}
                if client.meter.costlier != costlier:
                    self._save_costlier(client)
            finally:
                # Saved before the slot is freed, so a kill can lose no more replies than there are slots.
                self._resources.journal.settle(
                    ctx.case.query_id, request.step, attempt.spend, entries, reserved, attempt.cost_unknown
                )
            self._account(ctx, request.step, attempt, reserved, time.monotonic() - began)
            return attempt
        finally:
            fault = attempt.fault
            self._rate_limiter.release(
                attempt.spend.input_tokens + attempt.spend.output_tokens - expected,
                rate_limited=fault is not None and fault.kind in ("rate_limited", "lost"),
                retry_after=min(fault.retry_after or 0, LONGEST_PAUSE) if fault else None,
            )

    def _reserve(self, client: ModelClient, request: Request, plan: Plan) -> float:
        self._cancel.check()
        check_cancelled()
        cap = self._limits.max_cost
        if cap is None or not (worst := client.meter.worst_cost(request.text, plan.max_tokens)):
            return 0.0
        if not plan.capabilities.limit_names:
            raise SetupError(
                f"{client.name} takes no limit on reply length, so --max-cost can't be kept. Drop the cap."
            )
        deadline = time.monotonic() + self._limits.timeout + 5
        while (answer := self._resources.journal.reserve(worst, cap)) == "wait" and time.monotonic() < deadline:
            self._cancel.sleep(0.02)
        if answer != "granted":
            raise BudgetExceeded(
                f"The budget is used up: the next call could pass the cap of ${cap:g}. Raise --max-cost."
            )
        return worst

    def _account(self, ctx: StepContext, step: Step, attempt: Attempt, reserved: float, seconds: float) -> None:
        client, spend = self._clients[step], attempt.spend
        logger.debug(
            "%s, query %s: %s, %s in %.2f s; %d tokens in, %d out, $%s",
            *(step, ctx.case.query_id, client.name, attempt.fault.kind if attempt.fault else "ok", seconds),
            *(spend.input_tokens, spend.output_tokens, "?" if spend.cost_usd is None else spend.cost_usd),
        )
        if spend.calls:
            ctx.spent.append((step, spend))
        for note in attempt.notes:
            self._note(note)
        if reserved and (spend.cost_usd or 0) > reserved:
            client.meter.max_observed_cost = max(client.meter.max_observed_cost, spend.cost_usd or 0)
            self._note(
                f"{client.name} ignored the limit on reply length or charged more than its listed price, "
                "so the cap may not hold exactly."
            )
        if reserved and attempt.cost_unknown:
            self._note("Calls whose cost is unknown count toward the cap at the most that they could have cost.")

    @contextmanager
    def _alone_until_success(self, client: ModelClient, with_schema: bool) -> Iterator[None]:
        """A bad key, or a parameter that the model doesn't support, then costs one call and not a burst of them."""
        if with_schema not in client.has_succeeded:
            with client.first_call:
                if with_schema not in client.has_succeeded:
                    self._recall_costlier(client)
                    yield
                    return
        yield

    def _save_costlier(self, client: ModelClient) -> None:
        """Or a resumed run's first call would reserve too little again."""
        entries = {f"billed as:{client.fingerprint}": json.dumps(client.meter.costlier)}
        self._resources.journal.settle(_WHOLE_RUN, "", Spend(), entries)

    def _recall_costlier(self, client: ModelClient) -> None:
        for entry in self._resources.journal.recall(_WHOLE_RUN, [f"billed as:{client.fingerprint}"]).values():
            for model, tier in json.loads(entry):
                client.meter.learn(model, tuple(map(tuple, tier)))

    def _note(self, text: str) -> None:
        self._resources.note(text)
        if text not in self._notes:
            self._notes.add(text)
            logger.info("%s", text)

    def _stop(self, error: Exception) -> None:
        if self._resources.cancel:
            self._cancel.set(error)


def _replay(stored: str, request: Request) -> Any:
    entry = json.loads(stored)
    if "fault" in entry:
        raise Fault(entry["fault"], entry["reason"])
    return request.schema.model_validate(entry["reply"]) if request.schema else entry["reply"]


def _journal_entries(request: Request, key: str, attempt: Attempt, keep_bad_reply: bool) -> dict[str, str]:
    reply, fault = attempt.reply, attempt.fault
    if fault is None:
        return {key: json.dumps({"reply": reply.model_dump() if isinstance(reply, BaseModel) else reply})}
    if attempt.next_plan or not (fault.kind in PERMANENT or (keep_bad_reply and fault.kind in BAD_REPLY)):
        return {}
    entry = json.dumps({"fault": fault.kind, "reason": fault.reason})
    blamed = request.documents if fault.kind == "filtered" and len(request.documents) == 1 else ()
    return {key: entry, **{f"filtered:{doc}": entry for doc in blamed}}
