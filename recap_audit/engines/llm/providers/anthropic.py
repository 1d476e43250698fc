"""Anthropic's Claude models, also where Bedrock serves them through Anthropic's client."""

from typing import Any

from pydantic import BaseModel

from recap_audit import private_apis
from recap_audit.engines.llm.errors import ErrorRules, Kind
from recap_audit.engines.llm.exchange import Exchange, watch_httpx
from recap_audit.engines.llm.providers.base import COMMON_RULES, JsonMode, Provider, response_format
from recap_audit.prompts.replies import strict_schema

RULES = COMMON_RULES | ErrorRules(
    codes={
        "no_credit": r"\w+_spend_limit_reached|linked_billing_required|organization_on_hold",
        "too_long": "request_too_large",
        "setup": "authentication_error",
        "rate_limited": "rate_limit_error",
    },
    messages={
        (400, "no_credit"): r"credit balance|reached your specified (\w+ )?API usage limits",
        (400, "too_long"): "prompt is too long|exceed context limit",
        (400, "cut_off"): r"must be greater than .?thinking\.budget_tokens",
        (400, "filtered"): "blocked by content filtering policy",
        (400, "setup"): "organization has been disabled",
    },
    endings={"too_long": "model_context_window_exceeded"},
)


class Anthropic(Provider):
    """ChatAnthropic and its subclasses."""

    extra, package = "anthropic", "langchain_anthropic"
    rules = RULES
    price_list = "anthropic"
    names_every_ending = True

    @property
    def json_modes(self) -> tuple[JsonMode, ...]:
        # A model that thinks can't be forced to call a tool, and the newest models never can.
        strict: tuple[JsonMode, ...] = ("strict schema",) if self.profile.get("structured_output") else ()
        tools: tuple[JsonMode, ...] = () if thinks(self) else ("tool calling",)
        return (*strict, *tools, "a schema in the prompt")

    @property
    def takes_temperature(self) -> bool:
        return super().takes_temperature and not thinks(self)

    def client_fields(self) -> dict[str, Any]:
        own = getattr(self.llm, "client", None)
        fields = {"client": own.with_options(max_retries=0, timeout=self.timeout)} if own else {}
        return {**fields, "default_request_timeout": self.timeout}

    def watch(self, model: Any) -> bool:
        return watch_httpx(private_apis.anthropic_http_client(model))

    def call_arguments(self, model: Any, schema: type[BaseModel] | None, mode: JsonMode | None) -> dict[str, Any]:
        if schema and mode == "strict schema":
            return {**self.arguments, "response_format": response_format(schema)}
        return {**self.arguments, **forced_tool(schema)} if schema and mode == "tool calling" else self.arguments


class AnthropicOnBedrock(Anthropic):
    """ChatAnthropicBedrock: Anthropic's client, with Bedrock's prices and guardrails."""

    extra, package = "bedrock", "langchain_aws"
    price_list = "aws"

    def ending(self, message: Any, exchange: Exchange) -> tuple[Kind, str] | None:
        return guardrail_ending(exchange) or super().ending(message, exchange)

    def billed_model(self, message: Any) -> str | None:
        return None  # the reply leaves out the region, which the price depends on


def thinks(provider: Provider) -> bool:
    """Whether the user switched on Claude's thinking for `provider`'s model."""
    options = provider.settings("thinking")
    return any(isinstance(option, dict) and option.get("type") in ("enabled", "adaptive") for option in options)


def forced_tool(schema: type[BaseModel]) -> dict[str, Any]:
    """The arguments that make Claude reply with one call of a tool that takes `schema`."""
    name = schema.__name__
    tool = {"name": name, "input_schema": strict_schema(schema)}
    return {"tools": [tool], "tool_choice": {"type": "tool", "name": name}}


def guardrail_ending(exchange: Exchange) -> tuple[Kind, str] | None:
    """Outside its Converse API, Bedrock marks a guardrail's canned text only in the body that `exchange` holds."""
    intervened = exchange.body.get("amazon-bedrock-guardrailAction") == "INTERVENED"
    return ("filtered", "guardrail_intervened") if intervened else None
