"""Ollama. It cuts a prompt that is longer than its window and replies without an error, so we set the window."""

import os
from typing import Any
from urllib.parse import urlsplit

from pydantic import BaseModel

from recap_audit.engines.llm.errors import ErrorRules, Kind
from recap_audit.engines.llm.exchange import Exchange
from recap_audit.engines.llm.pricing import LOCAL, UNLISTED
from recap_audit.engines.llm.providers.base import COMMON_RULES, JsonMode, Provider
from recap_audit.prompts.replies import strict_schema

PORT = 11434
FINGERPRINT = "fp_ollama"  # in replies from its OpenAI-compatible route
_WINDOW = 16_384  # the same for every call, because a change makes Ollama load the model again

RULES = COMMON_RULES | ErrorRules(
    messages={
        (400, "too_long"): "context length",
        (500, "setup"): "requires more system memory",
        (500, "rejected"): "invalid JSON schema in format|vocabulary required for format",
    }
)


class Ollama(Provider):
    """ChatOllama."""

    extra, package = "ollama", "langchain_ollama"
    rules = RULES
    may_truncate = True
    # Its strict schema only constrains sampling, so the model would never read the descriptions.
    modes_with_prompt = ("strict schema", *Provider.modes_with_prompt)
    setup_advice = "Check the model name and address, and that you have run `ollama pull`."

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.price_list = price_list(self.name, self.llm.base_url or os.environ.get("OLLAMA_HOST", ""))

    @classmethod
    def init_options(cls, name: str, base_url: str | None, need_key: bool) -> dict[str, Any]:
        return super().init_options(name, base_url, need_key=True)

    @property
    def json_modes(self) -> tuple[JsonMode, ...]:
        return ("strict schema", "JSON mode", "a schema in the prompt")

    @property
    def window(self) -> int:
        servers_own = os.environ.get("OLLAMA_CONTEXT_LENGTH", "")
        return next(iter(self.settings("num_ctx")), int(servers_own) if servers_own.isdigit() else 0) or _WINDOW

    def client_fields(self) -> dict[str, Any]:
        return {"num_ctx": self.window}

    def call_arguments(self, model: Any, schema: type[BaseModel] | None, mode: JsonMode | None) -> dict[str, Any]:
        arguments = dict(self.arguments)
        if "options" in arguments:  # they replace the model's own, and so ours
            ours = {name: getattr(model, name) for name in ("temperature", "num_predict", "num_ctx")}
            arguments["options"] = {**arguments["options"], **ours}
        if schema and mode in ("strict schema", "JSON mode"):
            arguments["format"] = strict_schema(schema) if mode == "strict schema" else "json"
        return arguments

    def is_server_error(self, error: Exception) -> bool:
        from ollama import ResponseError

        return isinstance(error, ResponseError)  # sent inside the stream, after a 200

    def ending(self, message: Any, exchange: Exchange) -> tuple[Kind, str] | None:
        if not message.response_metadata.get("done"):
            return "lost", "the stream ended early"
        return super().ending(message, exchange)


def price_list(name: str, address: str) -> str:
    """A model is free unless its `name` or the server's `address` says that it runs in Ollama's cloud."""
    in_cloud = name.endswith(("-cloud", ":cloud")) or urlsplit(address).hostname == "ollama.com"
    return UNLISTED if in_cloud else LOCAL
