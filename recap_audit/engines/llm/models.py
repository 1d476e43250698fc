"""Chat models: making one from its name, finding its provider, and telling two apart."""

import hashlib
import json
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from langchain_core.runnables import RunnableConfig, RunnableWithFallbacks
from langchain_core.runnables.base import RunnableBindingBase
from langchain_core.runnables.config import merge_configs

from recap_audit import private_apis
from recap_audit.engines.llm.pricing import price_list_at
from recap_audit.engines.llm.providers.anthropic import Anthropic, AnthropicOnBedrock
from recap_audit.engines.llm.providers.azure import Azure
from recap_audit.engines.llm.providers.base import LIMIT_FIELDS, Provider
from recap_audit.engines.llm.providers.bedrock import Bedrock, BedrockInvoke
from recap_audit.engines.llm.providers.compatible import SERVER, Compatible, OtherProvider, address_of
from recap_audit.engines.llm.providers.gemini import Gemini
from recap_audit.engines.llm.providers.ollama import Ollama
from recap_audit.engines.llm.providers.openai import OpenAI
from recap_audit.errors import SetupError
from recap_audit.text.secrets import describe

_BY_PREFIX: Mapping[str, type[Provider]] = {
    "openai": OpenAI,
    "azure_openai": Azure,
    "anthropic": Anthropic,
    "google_genai": Gemini,
    "bedrock": BedrockInvoke,
    "bedrock_converse": Bedrock,
    "anthropic_bedrock": AnthropicOnBedrock,
    "ollama": Ollama,
}
_BY_CLASS: Mapping[str, type[Provider]] = {
    "langchain_openai.AzureChatOpenAI": Azure,
    "langchain_anthropic.ChatAnthropic": Anthropic,
    "langchain_google_genai.ChatGoogleGenerativeAI": Gemini,
    "langchain_aws.ChatAnthropicBedrock": AnthropicOnBedrock,
    "langchain_aws.ChatBedrock": BedrockInvoke,
    "langchain_aws.ChatBedrockConverse": Bedrock,
    "langchain_ollama.ChatOllama": Ollama,
}
_ALIASES = {"azure": "azure_openai", "gemini": "google_genai"}
_BARE_NAMES = {
    "openai": ("gpt-", "o1", "o3", "chatgpt"),
    "anthropic": ("claude",),
    "bedrock": ("amazon.", "anthropic.", "meta."),
}

# Stored runs hold fingerprints made from these, so they can't change.
_SAMPLING = ("top_p", "seed", "reasoning_effort", "frequency_penalty", "presence_penalty")
_OPTIONS = ("extra_body", "model_kwargs", "reasoning", "thinking")
_NOT_IN_FINGERPRINT = ("temperature", "max_completion_tokens", *LIMIT_FIELDS, "extra_headers")


def load_model(name: str, base_url: str | None = None, need_key: bool = True) -> Any:
    """Make a LangChain chat model. Raises SetupError if its name, package or key is wrong or missing.

    Args:
        name: PROVIDER:NAME, as in openai:gpt-4.1. With `base_url`, a bare name means an OpenAI-compatible server.
        base_url: The server's address, if it isn't the provider's usual one.
        need_key: False for a model that will only be named and priced, as in a dry run.
    """
    from langchain.chat_models import init_chat_model

    if base_url and not base_url.startswith(("http://", "https://")):
        raise SetupError("The base URL must start with http:// or https://, as in http://localhost:8000/v1.")
    prefix, model = _split(name, base_url)
    if not model.strip() or model.endswith(":"):
        raise SetupError(f"The model {name!r} has no name. Write PROVIDER:NAME, as in openai:gpt-4.1.")
    options: dict[str, Any] = {}
    if prefix == "ollama" and (base_url or "").rstrip("/").endswith("/v1"):
        prefix, options = "openai", {"metadata": {SERVER: "ollama"}}
    provider = _BY_PREFIX.get(prefix or "", Provider)
    _require_package(provider, name)
    options |= provider.init_options(name, base_url, need_key)
    try:
        return init_chat_model(model, model_provider=prefix, **options)
    except ImportError as error:
        raise SetupError(f"The model {name} needs a package that is not installed. {error}") from None
    except Exception as error:
        if prefix is None and type(error) is ValueError:
            raise SetupError(f"No provider is known for {name!r}. Write PROVIDER:NAME, as in openai:gpt-4.1.") from None
        raise SetupError(f"The model {name} can't be set up: {describe(error)}") from None


def unwrap_model(llm: Any) -> tuple[Any, dict[str, Any], RunnableConfig]:
    """The chat model inside `llm`, with the arguments and config that were bound to it.

    Its retries are left out, since only one layer may retry. So are its fallback models, which would have other
    prices and give other verdicts.
    """
    bound: dict[str, Any] = {}
    config: RunnableConfig = {}
    while isinstance(llm, RunnableBindingBase | RunnableWithFallbacks):
        if isinstance(llm, RunnableWithFallbacks):
            llm = llm.runnable
        else:
            bound, config, llm = {**llm.kwargs, **bound}, merge_configs(llm.config, config), llm.bound
    return llm, bound, config


def provider_of(llm: Any) -> type[Provider]:
    """The quirks that apply to the chat model `llm`."""
    for kind in type(llm).__mro__:
        if provider := _BY_CLASS.get(f"{kind.__module__.partition('.')[0]}.{kind.__name__}"):
            return provider
    if hasattr(llm, "root_client") and hasattr(llm, "root_async_client"):
        return {"openai": OpenAI, "azure": Azure}.get(price_list_at(address_of(llm)) or "", Compatible)
    return OtherProvider


def model_name(llm: Any) -> str:
    """The name that the chat model `llm` was given, or its class's name."""
    names = (getattr(llm, field, None) for field in ("model_name", "model", "model_id", "deployment_name"))
    return next((name for name in names if name and isinstance(name, str)), type(llm).__name__)


def model_fingerprint(llm: Any, bound: Mapping[str, Any] | None = None) -> str:
    """What must stay the same about `llm`, and the arguments `bound` to it, for a run to resume.

    The address is left out: it may hold a secret, and moving a server changes no verdict.
    """
    fields = ("deployment_name", *_SAMPLING)
    extras = [
        f"{field}={value}" for field in fields if isinstance(value := getattr(llm, field, None), str | int | float)
    ]
    options = {field: value for field in _OPTIONS if (value := getattr(llm, field, None))}
    options |= {name: value for name, value in (bound or {}).items() if name not in _NOT_IN_FINGERPRINT}
    if options:  # hashed, since they may hold a secret
        text = json.dumps(options, sort_keys=True, default=lambda value: type(value).__name__)
        extras.append(f"options={hashlib.sha256(text.encode()).hexdigest()[:8]}")
    return " ".join([f"{type(llm).__name__}:{model_name(llm)}", *extras])


def _split(name: str, base_url: str | None) -> tuple[str | None, str]:
    """The provider and the model. A colon may also be part of a bare name, as in llama3.2:3b."""
    prefix, colon, model = name.partition(":")
    prefix = _ALIASES.get(prefix, prefix)
    if colon and prefix in private_apis.chat_providers():
        return prefix, model
    if base_url:
        return "openai", name
    return next((prefix for prefix, starts in _BARE_NAMES.items() if name.lower().startswith(starts)), None), name


def _require_package(provider: type[Provider], name: str) -> None:
    try:
        if provider.package:
            import_module(provider.package)
    except ImportError:
        raise SetupError(
            f"The model {name} needs the extra recap-audit[{provider.extra}]. "
            f"In the checkout, run: pip install '.[{provider.extra}]'"
        ) from None
