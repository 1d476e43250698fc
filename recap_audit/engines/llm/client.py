"""One request to one chat model: no retry, no stream, no cache. It remembers what that model doesn't support."""

import json
import threading
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from langchain_core.messages import AIMessage
from langchain_core.runnables import RunnableConfig, RunnableWithFallbacks
from langchain_core.runnables.base import RunnableBindingBase
from langchain_core.runnables.config import merge_configs
from pydantic import BaseModel

from recap_audit.engines.llm.errors import Fault, classify
from recap_audit.engines.llm.models import model_fingerprint, model_name
from recap_audit.engines.llm.output_limit import LIMIT_FIELDS, OutputTokenLimit
from recap_audit.engines.llm.parsing import Tokens, read_reply, tokens_of, was_thinking
from recap_audit.engines.llm.pricing import ModelPricing
from recap_audit.engines.llm.requests import Request
from recap_audit.errors import SetupError
from recap_audit.prompts.replies import strict_schema
from recap_audit.prompts.template import Messages
from recap_audit.state.settings import Limits
from recap_audit.text.secrets import describe
from recap_audit.threads import call_with_timeout, wait_for

# Ways to get JSON, best first.
_OPENAI_MODES = ("strict schema", "tool calling", "JSON mode", "a schema in the prompt")
_OTHER_MODES = ("structured output", "a schema in the prompt")
_OUR_ARGUMENTS = ("temperature", "max_completion_tokens", *LIMIT_FIELDS)


@dataclass(frozen=True)
class Capabilities:
    mode: int = 0
    temperature: bool = True
    max_tokens: bool = True


@dataclass(frozen=True)
class Attempt:
    reply: BaseModel | str | None = None
    fault: Fault | None = None
    tokens: Tokens | None = None  # None: the provider reported none
    answered: bool = False  # so it was billed, usable or not


class ModelClient:
    def __init__(self, llm: Any, limits: Limits) -> None:
        self._bound: dict[str, Any] = {}
        self._config: RunnableConfig = {}
        # One layer retries, and that is ours. A fallback model would have another price and give other verdicts.
        while isinstance(llm, RunnableBindingBase | RunnableWithFallbacks):
            if isinstance(llm, RunnableWithFallbacks):
                llm = llm.runnable
                continue
            self._bound = {**llm.kwargs, **self._bound}
            self._config = merge_configs(llm.config, self._config)
            llm = llm.bound
        if not (hasattr(llm, "invoke") and hasattr(llm, "with_structured_output")):
            raise SetupError(f"llm must be a LangChain chat model, such as ChatOpenAI, not {type(llm).__name__}.")
        self._llm = llm
        self._timeout = limits.timeout
        self._is_openai = hasattr(llm, "root_client") and hasattr(llm, "root_async_client")
        self._modes = _OPENAI_MODES if self._is_openai else _OTHER_MODES
        self.name = str(self._bound.get("model") or model_name(llm))
        self.output_limit = OutputTokenLimit(llm, self._bound)
        self._bound = {name: value for name, value in self._bound.items() if name not in _OUR_ARGUMENTS}
        self.fingerprint = model_fingerprint(llm, self._bound)
        self.max_observed_cost = 0.0  # of the calls that cost more than they had reserved
        self.pricing = ModelPricing(self.name, "azure" if "Azure" in type(llm).__name__ else None, limits.prices)
        self.capabilities = Capabilities()
        self.prompt_tokens: int | None = None  # the longest prompt that leaves room for a reply; None if unknown
        self.has_succeeded: set[bool] = set()  # it has answered: without a schema (False), with one (True)
        self._model_for = lru_cache(maxsize=128)(self._copy_with)  # LangChain describes each new copy afresh
        self.first_call = threading.Lock()

    def fall_back(self, parameter: str, tried: Capabilities) -> str | None:
        """Do without `parameter` from now on. Says what changed, or None if nothing more can be given up."""
        now = self.capabilities
        if parameter == "temperature" and tried.temperature:
            self.capabilities = Capabilities(now.mode, False, now.max_tokens)
            return f"{self.name} does not support a temperature; its default was used."
        if parameter == "max_tokens" and tried.max_tokens:
            self.capabilities = Capabilities(now.mode, now.temperature, False)
            return f"{self.name} refused a limit on reply length; none was sent."
        if parameter == "schema" and tried.mode + 1 < len(self._modes):
            self.capabilities = Capabilities(max(now.mode, tried.mode + 1), now.temperature, now.max_tokens)
            old, new = self._modes[tried.mode : tried.mode + 2]
            return f"{self.name} does not support {old}; fell back to {new}."
        return None

    def send(
        self,
        request: Request,
        temperature: float,
        max_tokens: int,
        config: RunnableConfig | None,
    ) -> Attempt:
        messages, schema, capabilities = request.messages, request.schema, self.capabilities
        config = merge_configs(self._config, config) if self._config else config
        try:
            model = self._model_for(
                temperature if capabilities.temperature else None, max_tokens if capabilities.max_tokens else None
            )
            raw, parsed = call_with_timeout(
                lambda: self._invoke(model, messages, schema, self._modes[capabilities.mode], config), self._timeout
            )
        except Exception as error:
            fault = classify(error, describe(error, self._secrets), has_answered=bool(self.has_succeeded))
            tokens = tokens_of(getattr(error, "completion", None) or getattr(error, "raw_message", None))
            answered = tokens is not None or fault.kind == "cut_off" or "FinishReason" in type(error).__name__
            return Attempt(fault=fault, tokens=tokens, answered=answered or fault.kind == "unusable")
        try:
            return Attempt(reply=read_reply(raw, parsed, request), tokens=tokens_of(raw), answered=True)
        except Fault as fault:
            if fault.kind == "cut_off" and was_thinking(raw):
                self.output_limit.thinking_took(max_tokens)
            return Attempt(fault=fault, tokens=tokens_of(raw), answered=True)

    def _invoke(
        self, model: Any, messages: Messages, schema: type[BaseModel] | None, mode: str, config: RunnableConfig | None
    ) -> tuple[Any, Any]:
        """The model's message, and the reply if LangChain has parsed it."""
        if schema and mode == "structured output":
            output = model.with_structured_output(schema, include_raw=True).invoke(messages, config)
            if isinstance(output, dict) and "raw" in output:
                return output["raw"], output.get("parsed")
            return AIMessage(""), output
        arguments = dict(self._bound)
        if schema:
            messages, extra = _ask_for_json(messages, schema, mode)
            if "response_format" in extra and not _may_use_responses_api(model):
                # The same request, but the SDK neither rewrites the schema nor parses the reply, which saves CPU.
                extra = {"extra_body": {**(model.extra_body or {}), **arguments.get("extra_body", {}), **extra}}
            arguments.update(extra)
        if self._is_openai and model.root_client is None:  # its key comes from an async function
            return wait_for(lambda: model.ainvoke(messages, config, **arguments)), None
        return model.invoke(messages, config, **arguments), None

    def _copy_with(self, temperature: float | None, max_tokens: int | None) -> Any:
        limits = dict.fromkeys(LIMIT_FIELDS, max_tokens)
        return _with_fields(self._plain_model, {"temperature": temperature, **limits})

    @cached_property
    def _plain_model(self) -> Any:
        """A copy, so that the user's object stays as it is."""
        fields: dict[str, Any] = {"max_retries": 0, "cache": False, "disable_streaming": True, "streaming": False}
        if self._is_openai:
            for root, completions in (("root_client", "client"), ("root_async_client", "async_client")):
                if client := getattr(self._llm, root):
                    fields[root] = client.with_options(max_retries=0, timeout=self._timeout)
                    fields[completions] = fields[root].chat.completions
        model = _with_fields(self._llm, fields)
        for name in list(vars(model)) if model is not self._llm else ():
            if isinstance(getattr(type(model), name, None), cached_property):  # a client made with the old retries
                del vars(model)[name]
        return model

    @cached_property
    def _secrets(self) -> list[str]:
        return [value.get_secret_value() for value in vars(self._llm).values() if hasattr(value, "get_secret_value")]


def _may_use_responses_api(model: Any) -> bool:
    decide = getattr(model, "_use_responses_api", None)
    return decide is None or bool(decide(model.model_kwargs))


def _with_fields(model: Any, values: dict[str, Any]) -> Any:
    fields = getattr(type(model), "model_fields", {})
    update = {name: value for name, value in values.items() if name in fields and getattr(model, name) != value}
    return model.model_copy(update=update) if update else model


def _ask_for_json(messages: Messages, reply: type[BaseModel], mode: str) -> tuple[Messages, dict[str, Any]]:
    name, schema = reply.__name__, strict_schema(reply)
    if mode == "strict schema":
        json_schema = {"name": name, "strict": True, "schema": schema}
        return messages, {"response_format": {"type": "json_schema", "json_schema": json_schema}}
    if mode == "tool calling":
        tool = {"type": "function", "function": {"name": name, "parameters": schema}}
        return messages, {"tools": [tool], "tool_choice": {"type": "function", "function": {"name": name}}}
    role, text = messages[0]
    told = [(role, f"{text}\n\nReply with one JSON object that fits this schema:\n{json.dumps(schema)}"), *messages[1:]]
    return told, {"response_format": {"type": "json_object"}} if mode == "JSON mode" else {}
