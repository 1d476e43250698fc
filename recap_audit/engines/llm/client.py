"""One request to one chat model: sends it once, and says what came of it and what it cost."""

import logging
import threading
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any

from langchain_core.exceptions import OutputParserException
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage
from langchain_core.runnables import RunnableConfig
from langchain_core.runnables.config import merge_configs
from pydantic import BaseModel

from recap_audit.engines.llm.errors import (
    BAD_REPLY,
    TRANSIENT,
    Fault,
    fault_of,
    message_of,
    network_fault,
    server_fault,
)
from recap_audit.engines.llm.exchange import Exchange, current_exchange
from recap_audit.engines.llm.fallbacks import Capabilities, Plan, after_rejection, after_too_long
from recap_audit.engines.llm.meter import Meter
from recap_audit.engines.llm.models import model_fingerprint, model_name, provider_of, unwrap_model
from recap_audit.engines.llm.output_limit import OutputTokenLimit, was_truncated, window_in
from recap_audit.engines.llm.parsing import read_reply, was_thinking
from recap_audit.engines.llm.pricing import ModelPricing, tokens_of
from recap_audit.engines.llm.requests import Request
from recap_audit.errors import SetupError
from recap_audit.http_errors import HttpError, read_error_body, read_http_error
from recap_audit.state.settings import Limits
from recap_audit.state.usage import Spend
from recap_audit.text.secrets import describe
from recap_audit.text.tokens import estimate_tokens
from recap_audit.threads import call_with_timeout

logger = logging.getLogger(__name__)

_BAD_JSON_ENOUGH = 2  # so that a request's last try has the schema in its prompt


@dataclass(frozen=True)
class Attempt:
    """What came of sending a request once.

    Attributes:
        reply: The checked reply, unless there is a fault.
        fault: What went wrong.
        spend: What it cost. Empty if no reply came.
        cost_unknown: It may have cost more than `spend`, so its whole reserve must keep counting toward the cap.
        next_plan: Another way to send the request, which may avoid the fault.
        notes: What the user should know about it.
        cut_at: The limit that the reply reached by its own length, and not by reasoning.
    """

    reply: BaseModel | str | None = None
    fault: Fault | None = None
    spend: Spend = field(default_factory=Spend)
    cost_unknown: bool = False
    next_plan: Plan | None = None
    notes: tuple[str, ...] = ()
    cut_at: int = 0

    @property
    def replied(self) -> bool:
        """Whether the model itself replied, usably or not."""
        return bool(self.spend.calls) and not (self.fault and self.fault.kind in TRANSIENT)


class ModelClient:
    """Sends requests to the LangChain chat model `llm`, within the timeout and at the prices in `limits`.

    Attributes:
        name: The model's name.
        fingerprint: What must stay the same about it for a run to resume.
        prompt_tokens: The longest prompt that leaves room for a reply, if the window is known before any call.
        has_succeeded: Holds False once it has replied at all, and True once it has replied to a request for JSON.
    """

    def __init__(self, llm: Any, limits: Limits) -> None:
        llm, bound, self._config = unwrap_model(llm)
        if not (hasattr(llm, "invoke") and hasattr(llm, "with_structured_output")):
            raise SetupError(f"llm must be a LangChain chat model, such as ChatOpenAI, not {type(llm).__name__}.")
        self.name = str(bound.get("model") or model_name(llm))
        self.fingerprint = model_fingerprint(llm, bound)
        self.provider = provider = provider_of(llm)(llm, bound, self.name, limits.timeout)
        self.pricing = ModelPricing(self.name, provider.price_list, limits.prices)
        self.meter = Meter(provider, self.pricing)
        self.has_succeeded: set[bool] = set()
        self.first_call = threading.Lock()
        self._limit = OutputTokenLimit(provider)
        # Fixed, so that batches don't depend on the order of calls. A window learnt later makes `plan` refuse.
        self.prompt_tokens = self._limit.longest_prompt()
        limit_names = provider.limit_names if provider.takes_limit else ()
        self._expected = Capabilities(provider.json_modes, limit_names, temperature=True)
        self._capabilities = replace(self._expected, temperature=provider.takes_temperature)
        self._gave_json, self._bad_json = False, 0
        self._model_with = lru_cache(maxsize=128)(self._copy_model)  # LangChain describes each new copy afresh

    def plan(self, request: Request, prompt_tokens: int) -> Plan | None:
        """How to send `request`, which we estimate at `prompt_tokens`. None if it can't fit the model's window."""
        capabilities = self._capabilities
        if self._bad_json >= _BAD_JSON_ENOUGH and not self._gave_json:  # some servers ignore a schema without a word
            capabilities = replace(capabilities, json_modes=capabilities.json_modes[-1:])
        max_tokens = self._limit.tokens(request.max_tokens, prompt_tokens)
        return Plan(capabilities, max_tokens) if max_tokens else None

    def send(self, request: Request, plan: Plan, temperature: float, config: RunnableConfig | None) -> Attempt:
        """Send `request` once as in `plan`, at `temperature` if the model takes one, under the caller's `config`."""
        exchange = Exchange(self.provider.timeout)
        config = exchange.listening(merge_configs(self._config, config) if self._config else config or {})
        try:
            call = partial(self._call, request, plan, temperature, config, exchange)
            message, parsed = call_with_timeout(call, exchange.timeout)
        except Exception as error:
            # A parser, a callback or the client itself may raise over a reply that has been paid for.
            message = exchange.reply or getattr(error, "raw_message", None) or self.provider.message_in(exchange.body)
            if message is None or exchange.body.get("error"):
                return self._failed(error, exchange, request, plan)
            logger.debug("%s raised %s over a reply, which is read all the same", self.name, type(error).__name__)
            parsed = None
        message = message or exchange.reply or AIMessage("")
        if not getattr(message, "content", True) and exchange.body.get("error"):
            return self._failed(ValueError(exchange.body["error"]), exchange, request, plan)
        return self._replied(message, parsed, exchange, request, plan)

    def _call(
        self, request: Request, plan: Plan, temperature: float, config: RunnableConfig, exchange: Exchange
    ) -> tuple[Any, Any]:
        current_exchange.set(exchange)  # this runs in its own copy of the context
        can = plan.capabilities
        messages = request.messages if can.system_role else [("user", "\n\n".join(t for _, t in request.messages))]
        limit = (plan.max_tokens, can.limit_names[0]) if can.limit_names else (None, "")
        try:
            model = self._model_with(temperature if can.temperature else None, *limit)
            exchange.watched = self._prepared[1]
            mode = can.json_modes[0] if request.schema else None
            return self.provider.invoke(model, messages, request.schema, mode, config)
        except Exception:
            # Not before now: a call that we gave up waiting for may still be sent.
            before_client = isinstance(self.provider.llm, BaseChatModel) and not exchange.client_failed
            if exchange.sent is None and (exchange.watched or before_client):
                exchange.sent = False
            raise

    def _replied(self, message: Any, parsed: Any, exchange: Exchange, request: Request, plan: Plan) -> Attempt:
        ending = self.provider.ending(message, exchange)
        cut_at = plan.max_tokens if ending and ending[0] == "cut_off" else None
        prompt_tokens = estimate_tokens(request.text)
        spend, is_known = self.meter.spend(message, exchange, prompt_tokens, cut_at)
        notes = [] if is_known else [f"{self.name} reported no token counts for some calls; those were estimated."]
        if thought := was_thinking(message, cut_off=bool(cut_at), wants_json=bool(request.schema)):
            self._limit.saw_thinking(cut_at or 0)
        reply = fault = None
        try:
            if self._was_truncated(message, request):
                notes.append(f"{self.name} read only part of some prompts, so they were shortened. Raise its window.")
                raise fault_of("too_long", "the server read only part of the prompt")
            reply = read_reply(message, parsed, request, ending)
        except Fault as error:
            fault = error
            if fault.kind == "cut_off" and plan.max_tokens == self._limit.room(prompt_tokens):
                fault = fault_of("too_long", "the prompt left too little room for the reply")
        if fault and fault.kind == "unusable":
            self._bad_json += bool(request.schema)
        else:
            self._gave_json |= bool(request.schema) and not fault
            self._capabilities &= plan.capabilities  # only now is it clear that what was given up was the cause
            notes += self._capabilities.losses(self._expected, self.name)
        return Attempt(reply, fault, spend, not is_known, notes=tuple(notes), cut_at=0 if thought else cut_at or 0)

    def _was_truncated(self, message: Any, request: Request) -> bool:
        if not (self.provider.may_truncate and (tokens := tokens_of(message))):
            return False
        estimated = sum(estimate_tokens(text) for _, text in request.messages)
        truncated, window = was_truncated(request.messages, estimated, tokens.input)
        self._limit.learn_window(window)
        return truncated

    def _failed(self, error: Exception, exchange: Exchange, request: Request, plan: Plan) -> Attempt:
        if inside_200 := exchange.body.get("error"):
            error = ValueError(inside_200)
        shown = describe(error, self._secrets)
        http = read_error_body(inside_200) if inside_200 else read_http_error(error)
        if exchange.watched and exchange.sent is False and not exchange.client_failed:  # a callback, whatever it raised
            return self._failed_in_client(error, shown, exchange, request, plan)
        fault = server_fault(error, http, self.provider.rules, shown, key_works=bool(self.has_succeeded))
        fault = fault or network_fault(error, shown)
        if fault is None and (inside_200 or self.provider.is_server_error(error)):
            fault = fault_of("unavailable", shown)
        if fault is None:
            return self._failed_in_client(error, shown, exchange, request, plan)
        next_plan = self._next_plan(fault, error, http, request, plan)
        # Providers may bill for a prompt that they filtered, a reply that ran out of room, or one that broke off.
        may_be_billed = fault.kind in ("lost", "filtered", *BAD_REPLY, *(["unavailable"] if inside_200 else []))
        notes = ("Some calls timed out or were dropped. They are not in the usage, but may be billed.",)
        return Attempt(None, fault, Spend(), may_be_billed, next_plan, notes if fault.kind == "lost" else ())

    def _next_plan(self, fault: Fault, error: Exception, http: HttpError, request: Request, plan: Plan) -> Plan | None:
        message = message_of(error, http)
        if fault.kind == "cut_off":
            self._limit.saw_thinking(plan.max_tokens)
        elif fault.kind == "too_long":
            window = http.fields.get("n_ctx")
            self._limit.learn_window(window if isinstance(window, int) else window_in(message))
            return after_too_long(plan, request.max_tokens, estimate_tokens(request.text), self._limit)
        elif fault.kind == "rejected" and http.status != 403:
            blamed = f"{http.fields.get('param', '')} {message}"
            return after_rejection(plan, blamed, bool(request.schema), True not in self.has_succeeded, self._limit)
        return None

    def _failed_in_client(
        self, error: Exception, shown: str, exchange: Exchange, request: Request, plan: Plan
    ) -> Attempt:
        """Neither the server nor the network raised `error`."""
        if exchange.sent or isinstance(error, OutputParserException):
            spend, _ = self.meter.spend(None, exchange, estimate_tokens(request.text), None)
            return Attempt(None, fault_of("unusable", shown), spend, cost_unknown=True)
        next_plan = None
        if exchange.client_failed or isinstance(error, NotImplementedError | ValueError | TypeError):
            # LangChain's structured output may raise anything for a model that has none.
            is_untried = plan.capabilities.json_modes[0] == "structured output" and True not in self.has_succeeded
            next_plan = after_rejection(plan, str(error), bool(request.schema), is_untried, self._limit)
        if exchange.sent is None:
            return Attempt(fault=fault_of("unusable", shown), cost_unknown=True, next_plan=next_plan)
        if exchange.client_failed and not (next_plan or self.has_succeeded):  # no credentials, or a bad option
            return Attempt(fault=Fault("setup", shown))
        return Attempt(fault=fault_of("not_sent", shown), next_plan=next_plan)

    def _copy_model(self, temperature: float | None, max_tokens: int | None, limit_name: str) -> Any:
        return self.provider.with_limits(self._prepared[0], temperature, max_tokens, limit_name)

    @cached_property
    def _prepared(self) -> tuple[Any, bool]:
        model = self.provider.prepare()
        return model, self.provider.watch(model)

    @cached_property
    def _secrets(self) -> list[str]:
        values = vars(self.provider.llm).values()
        return [value.get_secret_value() for value in values if hasattr(value, "get_secret_value")]
