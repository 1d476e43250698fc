"""Any other server behind ChatOpenAI. Its address seldom tells what it is, and a proxy passes on anyone's errors."""

import re
from typing import Any
from urllib.parse import urlsplit

from recap_audit.engines.llm.errors import ErrorRules, Kind
from recap_audit.engines.llm.exchange import Exchange
from recap_audit.engines.llm.pricing import LOCAL, price_list_at
from recap_audit.engines.llm.providers import azure, bedrock, gemini, litellm, ollama, openrouter, vllm
from recap_audit.engines.llm.providers.base import Provider
from recap_audit.engines.llm.providers.openai import OpenAI

SERVER = "recap_server"  # a key of the model's metadata, where `load_model` notes "ollama"
_OPENAI_MODEL = re.compile(r"(ft:)?(gpt-\d|o\d|chatgpt-)")
_CLOSED_MODEL = re.compile(r"(^|[/.:])(gpt-\d|o\d|chatgpt-|claude|gemini|grok)")  # can't be running on the user's GPU
_OLLAMA_TAG = re.compile(r".+:(latest|[\d.x]+b\S*)")
_PRICE_LISTS = {  # by LangChain's class, without "Chat"
    **{name: name for name in ("groq", "fireworks", "cohere", "openrouter", "litellm", "cerebras", "together")},
    **{"mistralai": "mistral", "vertexai": "google", "anthropicvertex": "google", "llamacpp": LOCAL, "ollama": LOCAL},
}

ALL_RULES = (
    litellm.RULES
    | vllm.RULES
    | openrouter.RULES
    | azure.RULES
    | bedrock.RULES
    | gemini.RULES
    | ollama.RULES
    | ErrorRules(  # Groq, DeepSeek and Mistral
        codes={"unusable": "json_validate_failed|tool_use_failed"},
        endings={"unavailable": "insufficient_system_resource", "cut_off": "model_length"},
    )
)


class Compatible(OpenAI):
    """ChatOpenAI at an address that is neither OpenAI's nor Azure's."""

    rules = ALL_RULES
    names_every_ending = False

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        address = address_of(self.llm)
        is_ollama = self._is_ollama(address)
        is_closed = bool(_CLOSED_MODEL.search(self.name)) and not is_ollama
        self.may_truncate = not is_closed
        self.price_list = ollama.price_list(self.name, address) if is_ollama else price_list_at(address)
        if self.price_list is None and is_closed and "/" in self.name:  # named as OpenRouter names them
            self.price_list = "openrouter"
        if is_ollama or not _OPENAI_MODEL.match(self.name):
            self.limit_names = ("max_tokens", "max_completion_tokens")  # Ollama, for one, ignores the newer name
            self.framing_tokens = 800

    def ending(self, message: Any, exchange: Exchange) -> tuple[Kind, str] | None:
        if found := super().ending(message, exchange):
            return found
        upstream = openrouter.upstream_ending(exchange.body)
        return (kind, upstream) if upstream and (kind := self.rules.kind_of_ending(upstream)) else None

    def reported_cost(self, message: Any, exchange: Exchange) -> float | None:
        metadata = message.response_metadata
        cost = openrouter.reported_cost(metadata.get("token_usage") or {})
        if cost is None and exchange.response is not None:
            cost = litellm.reported_cost(exchange.response.headers)
        if cost is None and self.price_list is None and self.may_truncate:
            fingerprint = str(metadata.get("system_fingerprint"))
            is_local = fingerprint == ollama.FINGERPRINT or vllm.FINGERPRINT.fullmatch(fingerprint)
            if is_local and _is_this_machine(address_of(self.llm)) and not self.name.endswith("cloud"):
                return 0.0
        return cost

    def _is_ollama(self, address: str) -> bool:
        is_named = (self.llm.metadata or {}).get(SERVER) == "ollama" or urlsplit(address).port == ollama.PORT
        return is_named or bool(_OLLAMA_TAG.fullmatch(self.name) and _is_this_machine(address))


class OtherProvider(Provider):
    """Any other LangChain chat model, such as Groq's or Mistral's."""

    rules = ALL_RULES

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        maker = type(self.llm).__name__.lower().removeprefix("chat")
        self.price_list = _PRICE_LISTS.get(maker)


def address_of(llm: Any) -> str:
    """The base URL that a ChatOpenAI `llm` sends to."""
    return str((llm.root_client or llm.root_async_client).base_url)


def _is_this_machine(address: str) -> bool:
    return urlsplit(address).hostname in ("localhost", "127.0.0.1", "::1", "0.0.0.0", "host.docker.internal")
