"""What we need to know about a provider. The defaults suit any LangChain chat model."""

import json
import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, ClassVar, Literal

from langchain_core.messages import AIMessage
from langchain_core.runnables import RunnableConfig
from pydantic import BaseModel

from recap_audit.engines.llm.errors import ErrorRules, Kind
from recap_audit.engines.llm.exchange import Exchange
from recap_audit.errors import SetupError
from recap_audit.prompts.replies import strict_schema
from recap_audit.prompts.template import Messages

JsonMode = Literal["strict schema", "structured output", "tool calling", "JSON mode", "a schema in the prompt"]

LIMIT_FIELDS = ("max_tokens", "max_output_tokens", "num_predict")
LIMIT_NAMES = (*LIMIT_FIELDS, "max_completion_tokens", "maxTokens")
NO_KEY = "no-key"  # for servers and dry runs that need none, where the client insists on one

# LangChain's own names for how a reply ended, and those that most providers share.
COMMON_RULES = ErrorRules(
    endings={
        "filtered": "content_filter|refusal",
        "cut_off": "length|max_tokens",
        "too_long": "context_exceeded",
        "unavailable": "error",
    }
)
_ENDING_KEYS = ("finish_reason", "stop_reason", "stopReason", "done_reason", "normalized_finish_reason")
_OPTION_FIELDS = ("model_kwargs", "extra_body", "additional_model_request_fields", "thinking", "reasoning", "system")
_OURS = frozenset({"temperature", "max_retries", "stream", "n", "candidate_count", *LIMIT_NAMES})


class Provider:
    """One chat model's quirks. A subclass overrides what differs for its provider.

    Args:
        llm: The user's LangChain chat model. It is copied, never changed.
        bound: The arguments that the user bound to it.
        name: The model's name.
        timeout: The seconds that we wait for a reply.
    """

    extra: ClassVar[str] = ""  # the extra of recap-audit that installs `package`
    package: ClassVar[str] = ""
    rules: ErrorRules = COMMON_RULES
    price_list: str | None = None  # a provider's id in genai-prices, or pricing.LOCAL
    setup_advice = "Check the key, model name and address."
    framing_tokens = 800  # the most that the provider adds to a prompt, such as its instructions for tools
    may_truncate = False  # whether it may drop part of a long prompt and reply all the same
    names_every_ending = False  # if so, a finish reason that we don't know is a failure
    limit_names: tuple[str, ...] = ("max_tokens",)  # what the reply limit may be called, best first
    modes_with_prompt: tuple[JsonMode, ...] = ("JSON mode", "a schema in the prompt")  # these spell the schema out

    def __init__(self, llm: Any, bound: Mapping[str, Any], name: str, timeout: float) -> None:
        self.llm, self.bound, self.name, self.timeout = llm, bound, name, timeout
        self.profile: Mapping[str, Any] = getattr(llm, "profile", None) or {}
        self.arguments = without_ours(bound)

    @classmethod
    def init_options(cls, name: str, base_url: str | None, need_key: bool) -> dict[str, Any]:
        """The arguments for `init_chat_model`. The parameters are those of `load_model`."""
        return {**({"base_url": base_url} if base_url else {}), **({} if need_key else {"api_key": NO_KEY})}

    # What the model can do

    @property
    def json_modes(self) -> tuple[JsonMode, ...]:
        """The ways to get JSON from it, best first."""
        return ("structured output", "a schema in the prompt")

    @property
    def takes_temperature(self) -> bool:
        """False if it is known to refuse one, which saves a failed call."""
        return self.profile.get("temperature") is not False

    @property
    def takes_limit(self) -> bool:
        """Whether the length of its reply can be limited."""
        return any(name in getattr(type(self.llm), "model_fields", {}) for name in LIMIT_FIELDS)

    @property
    def window(self) -> int | None:
        """The tokens that a prompt and its reply may take together, if known."""
        return self.profile.get("max_input_tokens") or None

    # What the user set

    @cached_property
    def user_options(self) -> dict[str, Any]:
        """The free-form options that the user set, on the model or by binding."""
        return {name: value for name in _OPTION_FIELDS if (value := getattr(self.llm, name, None))} | dict(self.bound)

    def settings(self, *names: str) -> list[Any]:
        """Every value that the user gave for any of `names`, as a field or anywhere among the options."""
        found = [*_values_named(self.user_options, names), *(getattr(self.llm, name, None) for name in names)]
        return [value for value in found if value is not None]

    # Sending

    def prepare(self) -> Any:
        """A copy of the model that makes one request for each call: no retry, stream, cache or second choice."""
        fields: dict[str, Any] = {"max_retries": 0, "cache": False, "disable_streaming": True, "streaming": False}
        fields |= {name: without_ours(value) for name in ("model_kwargs", "extra_body") if (value := self._dict(name))}
        fields |= {"n": 1} if getattr(self.llm, "n", None) else {}
        model = with_fields(self.llm, fields | self.client_fields())
        for name in list(vars(model)) if model is not self.llm else ():
            if isinstance(getattr(type(model), name, None), cached_property):  # a client made with the old retries
                del vars(model)[name]
        return model

    def client_fields(self) -> dict[str, Any]:
        """More fields for `prepare` to set."""
        return {}

    def watch(self, model: Any) -> bool:
        """Report the prepared `model`'s requests to the current exchange. Returns whether it could be done."""
        return False

    def with_limits(self, model: Any, temperature: float | None, max_tokens: int | None, limit_name: str) -> Any:
        """A copy of the prepared `model` with `temperature`, and with `max_tokens` sent as `limit_name`."""
        return with_fields(model, {"temperature": temperature, **dict.fromkeys(LIMIT_FIELDS, max_tokens)})

    def call_arguments(self, model: Any, schema: type[BaseModel] | None, mode: JsonMode | None) -> dict[str, Any]:
        """The arguments of a call to `model` that asks for JSON of `schema` in `mode`, or without them for text."""
        return self.arguments

    def invoke(
        self,
        model: Any,
        messages: Messages,
        schema: type[BaseModel] | None,
        mode: JsonMode | None,
        config: RunnableConfig,
    ) -> tuple[Any, Any]:
        """Call `model` once. Returns its message, and the reply if LangChain has parsed one."""
        if schema and mode in self.modes_with_prompt:
            messages = _with_schema_in_prompt(messages, schema)
        if mode != "structured output":
            return self.call(model, messages, config, self.call_arguments(model, schema, mode)), None
        # With include_raw, LangChain drops a call's arguments. The exchange keeps the message either way.
        structured = model.with_structured_output(schema, include_raw=not self.arguments)
        output = structured.invoke(messages, config, **self.arguments)
        if isinstance(output, dict) and "raw" in output:
            return output["raw"], output.get("parsed")
        return None, output

    def call(self, model: Any, messages: Messages, config: RunnableConfig, arguments: dict[str, Any]) -> Any:
        """The message with which `model` replies to `messages`, given the call's `config` and `arguments`."""
        return model.invoke(messages, config, **arguments)

    # Reading

    def message_in(self, body: Mapping[str, Any]) -> AIMessage | None:
        """The reply in a response's `body`, for when the client raised instead of returning it."""
        return None

    def is_server_error(self, error: Exception) -> bool:
        """Whether `error`, which has no status, reports a failure of the server."""
        return False

    def ending(self, message: Any, exchange: Exchange) -> tuple[Kind, str] | None:
        """The kind of fault and the provider's own word for it, unless `message` is a whole reply."""
        metadata = getattr(message, "response_metadata", {})
        endings = [str(metadata[key]) for key in _ENDING_KEYS if metadata.get(key)]
        for ending in endings:
            if kind := self.rules.kind_of_ending(ending):
                return kind, ending
        if self.names_every_ending and metadata.get("normalized_finish_reason") == "other":
            return "unusable", endings[0]
        return None

    def billed_model(self, message: Any) -> str | None:
        """The model that wrote `message`, which may not be the one that was asked for."""
        name = getattr(message, "response_metadata", {}).get("model_name")
        return name if isinstance(name, str) else None

    def reported_cost(self, message: Any, exchange: Exchange) -> float | None:
        """The dollars that `message` cost, if the server says so."""
        return None

    def _dict(self, field: str) -> dict[str, Any] | None:
        value = getattr(self.llm, field, None)
        return value if isinstance(value, dict) else None


def with_fields(model: Any, values: Mapping[str, Any]) -> Any:
    """A copy of `model` with those of `values` that it has fields for. It is `model` itself if none differs."""
    fields = getattr(type(model), "model_fields", {})
    update = {name: value for name, value in values.items() if name in fields and getattr(model, name) != value}
    return model.model_copy(update=update) if update else model


def without_ours(options: Mapping[str, Any]) -> dict[str, Any]:
    """`options` without those that we set for each call, which would otherwise override ours."""
    nested = ("extra_body", "generation_config", "inferenceConfig", "options")
    return {
        name: without_ours(value) if name in nested and isinstance(value, dict) else value
        for name, value in options.items()
        if name not in _OURS
    }


def _with_schema_in_prompt(messages: Messages, schema: type[BaseModel]) -> Messages:
    """`messages`, with the first one asking for JSON of `schema`."""
    role, text = messages[0]
    asked = f"{text}\n\nReply with one JSON object that fits this schema:\n{json.dumps(strict_schema(schema))}"
    return [(role, asked), *messages[1:]]


def response_format(schema: type[BaseModel]) -> dict[str, Any]:
    """`schema` as OpenAI's strict response format, which LangChain translates for Anthropic and Bedrock too."""
    json_schema = {"name": schema.__name__, "strict": True, "schema": strict_schema(schema)}
    return {"type": "json_schema", "json_schema": json_schema}


def require_key(name: str, *variables: str) -> None:
    """Raise SetupError for the model `name` unless one of the environment's `variables` is set."""
    if not any(map(os.environ.get, variables)):
        raise SetupError(
            f"The model {name} needs a key: set {variables[0]}. Without --model, the free local engine runs."
        )


def _values_named(options: Mapping[str, Any], names: tuple[str, ...]) -> Iterator[Any]:
    for name, value in options.items():
        if name in names:
            yield value
        elif isinstance(value, Mapping):
            yield from _values_named(value, names)
