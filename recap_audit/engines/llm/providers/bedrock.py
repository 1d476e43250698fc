"""Amazon Bedrock, through its Converse API or the older InvokeModel."""

import io
import json
import os
from contextlib import suppress
from typing import Any

from pydantic import BaseModel

from recap_audit.engines.llm.errors import ErrorRules, Kind
from recap_audit.engines.llm.exchange import Exchange, current_exchange
from recap_audit.engines.llm.providers import anthropic
from recap_audit.engines.llm.providers.base import NO_KEY, JsonMode, Provider, response_format
from recap_audit.prompts.replies import strict_schema

_CONNECTIONS = 1024  # botocore keeps 10 by default, and reconnects for every call beyond them

# Claude's own errors come through inside a ValidationException.
RULES = anthropic.RULES | ErrorRules(
    codes={
        "setup": (
            "UnrecognizedClientException|ExpiredToken(Exception)?|InvalidSignatureException|IncompleteSignature"
            "|InvalidClientTokenId|NotAuthorized"
        ),
        "rate_limited": "ServiceQuotaExceededException",
        "unavailable": "ModelErrorException",
    },
    messages={
        (400, "too_long"): "input is too long|too many (input )?tokens|maximum context length|maxLength",
        (400, "setup"): "model identifier is invalid|on-demand throughput|operation not allowed",
        (429, "no_credit"): "tokens per day",  # it has the same code as the limit for a minute
    },
    endings={"filtered": "guardrail_intervened|content_filtered", "unusable": r"malformed_\w+"},
)


class Bedrock(Provider):
    """ChatBedrockConverse."""

    extra, package = "bedrock", "langchain_aws"
    rules = RULES
    price_list = "aws"
    setup_advice = "Check the AWS credentials, region and model name, and that the account may use this model."
    names_every_ending = True

    @classmethod
    def init_options(cls, name: str, base_url: str | None, need_key: bool) -> dict[str, Any]:
        from botocore.config import Config

        options: dict[str, Any] = {"config": Config(max_pool_connections=_CONNECTIONS), "endpoint_url": base_url}
        if not need_key and "application-inference-profile" not in name:  # only AWS knows such a profile's model
            region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or "us-east-1"
            options |= {"aws_access_key_id": NO_KEY, "aws_secret_access_key": NO_KEY, "region_name": region}
        return options

    @property
    def json_modes(self) -> tuple[JsonMode, ...]:
        strict: tuple[JsonMode, ...] = ("strict schema",) if self.profile.get("structured_output") else ()
        return (*strict, *(("tool calling",) if self._tool_choice else ()), "a schema in the prompt")

    @property
    def takes_temperature(self) -> bool:
        return super().takes_temperature and not anthropic.thinks(self)

    @property
    def takes_limit(self) -> bool:
        return "high" not in self.settings("maxReasoningEffort")  # Nova then refuses a limit, so LangChain drops it

    def watch(self, model: Any) -> bool:
        # A boto client can't be copied with other settings, and may hold credentials that we could not get again.
        # So its events are used, which do nothing outside our calls.
        events = model.client.meta.events
        for operation in ("Converse", "InvokeModel"):
            for event, handler in _HANDLERS.items():
                name = f"{event}.bedrock-runtime.{operation}"
                events.register_first(name, handler, unique_id=f"recap-{name}")
        return True

    def call_arguments(self, model: Any, schema: type[BaseModel] | None, mode: JsonMode | None) -> dict[str, Any]:
        arguments = dict(self.arguments)
        arguments |= arguments.pop("inferenceConfig", {})  # as a whole, it would replace our limit
        if schema and mode == "strict schema":
            arguments["response_format"] = response_format(schema)
        elif schema and mode == "tool calling":
            function = {"name": schema.__name__, "description": "Reply.", "parameters": strict_schema(schema)}
            choice = schema.__name__ if self._tool_choice == "tool" else "any"
            arguments |= model.bind_tools([{"type": "function", "function": function}], tool_choice=choice).kwargs
        return arguments

    def billed_model(self, message: Any) -> str | None:
        # LangChain names the base model, which helps with an ARN, but loses the region that the price depends on.
        return super().billed_model(message) if self.name.startswith("arn:") else None

    @property
    def _tool_choice(self) -> str | None:
        supported = getattr(self.llm, "supports_tool_choice_values", None) or ()
        return next((choice for choice in ("tool", "any") if choice in supported), None)


class BedrockInvoke(Bedrock):
    """ChatBedrock, which speaks each model's own format. LangChain drops much of the response's body."""

    @property
    def json_modes(self) -> tuple[JsonMode, ...]:
        is_claude = "claude" in self.name and not self.llm.beta_use_converse_api
        tools: tuple[JsonMode, ...] = ("tool calling",) if is_claude and not anthropic.thinks(self) else ()
        return (*tools, "a schema in the prompt")

    def call_arguments(self, model: Any, schema: type[BaseModel] | None, mode: JsonMode | None) -> dict[str, Any]:
        return {**self.arguments, **(anthropic.forced_tool(schema) if schema and mode == "tool calling" else {})}

    def ending(self, message: Any, exchange: Exchange) -> tuple[Kind, str] | None:
        for part in ("choices", "outputs", "results", "generations"):
            for entry in exchange.body.get(part) or ():
                for key in ("finish_reason", "stop_reason", "completionReason"):
                    if kind := self.rules.kind_of_ending(str(entry.get(key))):
                        return kind, entry[key]
        return anthropic.guardrail_ending(exchange) or super().ending(message, exchange)


def _use_our_timeout(context: dict[str, Any], **event: Any) -> None:
    if exchange := current_exchange.get():
        context["read_timeout"] = exchange.timeout


def _note_sent(**event: Any) -> None:
    if exchange := current_exchange.get():
        exchange.sent = True


def _never_retry(**event: Any) -> bool | None:
    return False if current_exchange.get() else None  # the first answer that isn't None decides


def _keep_body(parsed: dict[str, Any], **event: Any) -> None:
    if (exchange := current_exchange.get()) and "body" in parsed:
        data = parsed["body"].read()
        parsed["body"] = io.BytesIO(data)
        with suppress(ValueError, TypeError):
            exchange.body = dict(json.loads(data))


_HANDLERS = {
    "before-call": _use_our_timeout,
    "before-send": _note_sent,
    "needs-retry": _never_retry,
    "after-call": _keep_body,
}
