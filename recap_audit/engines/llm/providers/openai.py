"""OpenAI, through chat completions or the Responses API."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from langchain_core.messages import AIMessage
from langchain_core.runnables import RunnableConfig
from pydantic import BaseModel, ValidationError

from recap_audit import private_apis
from recap_audit.engines.llm.connections import PooledTransports
from recap_audit.engines.llm.errors import ErrorRules, Kind
from recap_audit.engines.llm.exchange import Exchange, watch_httpx
from recap_audit.engines.llm.providers.base import (
    COMMON_RULES,
    NO_KEY,
    JsonMode,
    Provider,
    require_key,
    response_format,
    with_fields,
)
from recap_audit.prompts.replies import strict_schema
from recap_audit.prompts.template import Messages
from recap_audit.threads import wait_for

RULES = COMMON_RULES | ErrorRules(
    codes={
        "no_credit": r"credit_balance_exhausted|\w+_(spend|usage)_limit_exceeded",
        "filtered": "content_filter|content_policy_violation|invalid_prompt|(bio|cyber)_policy",
        "too_long": "context_length_exceeded|string_above_max_length",
        "setup": "invalid_api_key|model_not_found|account_deactivated",
        "rate_limited": "rate_limit_exceeded|slow_down",  # a failed Responses call is a 200 with only a code
    },
    messages={
        (400, "too_long"): "context.(length|window)|input tokens exceed",
        (400, "cut_off"): "output limit was reached",
        (400, "setup"): "(invalid|unknown) model|api.key",
        (429, "too_long"): "request too large",  # larger than a whole minute's limit, so waiting can't help
    },
)


class OpenAI(Provider):
    """ChatOpenAI and its subclasses."""

    rules = RULES
    price_list: str | None = "openai"
    framing_tokens = 100
    names_every_ending = True
    limit_names: tuple[str, ...] = ("max_completion_tokens", "max_tokens")

    @classmethod
    def init_options(cls, name: str, base_url: str | None, need_key: bool) -> dict[str, Any]:
        if need_key and (not base_url or "api.openai.com" in base_url):
            require_key(name, "OPENAI_API_KEY")
        key = {} if os.environ.get("OPENAI_API_KEY") else {"api_key": NO_KEY}
        return {**key, **({"base_url": base_url} if base_url else {})}

    @property
    def json_modes(self) -> tuple[JsonMode, ...]:
        return ("strict schema", "tool calling", "JSON mode", "a schema in the prompt")

    def client_fields(self) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        if getattr(self.llm, "truncation", None):  # "auto" drops the start of a long prompt
            fields["truncation"] = "disabled"
        pooled = private_apis.default_http_client_with(self.llm.root_client, PooledTransports)
        for root, completions in (("root_client", "client"), ("root_async_client", "async_client")):
            if client := getattr(self.llm, root):
                http_client = pooled if root == "root_client" else None
                fields[root] = client.with_options(max_retries=0, timeout=self.timeout, http_client=http_client)
                fields[completions] = fields[root].chat.completions
        if "client" in fields:
            raw = fields["client"].with_raw_response  # it belongs to our copy of the client
            raw.create = partial(_create_without_type_walks, raw.create)
        return fields

    def watch(self, model: Any) -> bool:
        return watch_httpx(private_apis.sdk_http_client(model.root_client))

    def with_limits(self, model: Any, temperature: float | None, max_tokens: int | None, limit_name: str) -> Any:
        if limit_name != "max_tokens" or self._uses_responses(model):
            return with_fields(model, {"temperature": temperature, "max_tokens": max_tokens})
        # LangChain renames max_tokens to max_completion_tokens, but leaves extra_body alone.
        body = {**(model.extra_body or {}), "max_tokens": max_tokens}
        return with_fields(model, {"temperature": temperature, "max_tokens": None, "extra_body": body})

    def call_arguments(self, model: Any, schema: type[BaseModel] | None, mode: JsonMode | None) -> dict[str, Any]:
        arguments = dict(self.arguments)
        body = {**(model.extra_body or {}), **arguments.get("extra_body", {})}
        if schema and mode == "tool calling":
            name = {"name": schema.__name__}
            arguments["tools"] = [{"type": "function", "function": {**name, "parameters": strict_schema(schema)}}]
            arguments["tool_choice"] = {"type": "function", "function": name}
        elif schema and mode in ("strict schema", "JSON mode"):
            # Through extra_body the request is the same, but the SDK neither rewrites the schema nor parses the reply.
            target = arguments if self._uses_responses(model) else body
            target["response_format"] = response_format(schema) if mode == "strict schema" else {"type": "json_object"}
        return {**arguments, "extra_body": body} if body else arguments

    def call(self, model: Any, messages: Messages, config: RunnableConfig, arguments: dict[str, Any]) -> Any:
        if model.root_client is None:  # its key comes from an async function
            return wait_for(lambda: model.ainvoke(messages, config, **arguments))
        return super().call(model, messages, config, arguments)

    def ending(self, message: Any, exchange: Exchange) -> tuple[Kind, str] | None:
        status = message.response_metadata.get("status", "completed")  # only the Responses API has one
        return super().ending(message, exchange) or (None if status == "completed" else ("unusable", str(status)))

    def message_in(self, body: Mapping[str, Any]) -> AIMessage | None:
        try:
            ending, usage = body["choices"][0]["finish_reason"], body.get("usage") or {}
            counts = [usage.get(f"{name}_tokens") or 0 for name in ("prompt", "completion", "total")]
        except (LookupError, TypeError, AttributeError):
            return None
        return AIMessage(
            "",
            response_metadata={"finish_reason": ending, "model_name": body.get("model")},
            usage_metadata=dict(zip(("input_tokens", "output_tokens", "total_tokens"), counts, strict=True)),
        )

    def _uses_responses(self, model: Any) -> bool:
        return private_apis.may_use_responses_api(model, self.arguments)


def _create_without_type_walks(
    create: Callable[..., Any], *, messages: Any, extra_body: Any = None, **more: Any
) -> Any:
    """The SDK walks each message and each reply through all of their types in Python, which is slow.

    LangChain's messages are plain JSON already, so they go in `extra_body`. The request is the same.
    """
    return _RawCompletion(create(messages=[], extra_body={**(extra_body or {}), "messages": messages}, **more))


class _RawCompletion:
    """The SDK's raw `response`, with a quicker `parse` that gives the same completion."""

    def __init__(self, response: Any) -> None:
        self._response = response

    def __getattr__(self, name: str) -> Any:
        return getattr(self._response, name)

    def parse(self, **options: Any) -> Any:
        from openai.types.chat import ChatCompletion

        if not options:
            with suppress(ValidationError):  # the SDK also accepts replies that don't fit its types
                return ChatCompletion.model_validate_json(self._response.content, strict=True)
        return self._response.parse(**options)
