"""Chat models: making one from its name, and telling them apart."""

import hashlib
import json
import os
from typing import Any

from recap_audit.errors import SetupError

_SAMPLING = ("top_p", "seed", "reasoning_effort", "frequency_penalty", "presence_penalty")
_OPTIONS = ("extra_body", "model_kwargs", "reasoning", "thinking")


def load_model(name: str, base_url: str | None = None, need_key: bool = True) -> Any:
    """A LangChain chat model from PROVIDER:NAME. With `base_url`, a bare name means an OpenAI-compatible server."""
    from langchain.chat_models import init_chat_model

    if base_url and not base_url.startswith(("http://", "https://")):
        raise SetupError("The base URL must start with http:// or https://, as in http://localhost:8000/v1.")
    provider, _, model = name.partition(":")
    if provider == "azure":
        provider, name = "azure_openai", f"azure_openai:{model}"
    options: dict[str, Any] = {}
    if provider == "azure_openai":
        options = _azure_options(base_url)
    elif base_url:
        if provider == "ollama" and base_url.rstrip("/").endswith("/v1"):
            name = model
        if not _has_provider(name):  # as in "llama3.2:3b"
            provider, name = "openai", f"openai:{name}"
        options["base_url"] = base_url
        if provider == "openai" and not os.environ.get("OPENAI_API_KEY"):
            if "api.openai.com" in base_url:
                raise _missing("OPENAI_API_KEY", name)
            options["api_key"] = "no-key"  # local servers need none, but the client insists
    elif (provider == "openai" or name.startswith("gpt-")) and not os.environ.get("OPENAI_API_KEY"):
        if need_key:
            raise _missing("OPENAI_API_KEY", name)
        options["api_key"] = "no-key"
    if name.endswith(":") or not name.strip():
        raise SetupError(f"The model {name!r} has no name. Write PROVIDER:NAME, as in openai:gpt-4.1.")
    try:
        return init_chat_model(name, **options)
    except ImportError as error:
        raise SetupError(f"The model {name} needs a package that is not installed. {error}") from None
    except Exception as error:
        if "infer model provider" in str(error) or "Unsupported" in str(error):
            raise SetupError(f"No provider is known for {name!r}. Write PROVIDER:NAME, as in openai:gpt-4.1.") from None
        from recap_audit.text.secrets import describe

        raise SetupError(f"The model {name} can't be set up: {describe(error)}") from None


def model_name(llm: Any) -> str:
    names = (getattr(llm, field, None) for field in ("model_name", "model", "model_id", "deployment_name"))
    return next((name for name in names if name and isinstance(name, str)), type(llm).__name__)


def model_fingerprint(llm: Any, bound: dict[str, Any] | None = None) -> str:
    """The address is left out: it may hold a secret, and moving a server changes no verdict."""
    fields = ("deployment_name", *_SAMPLING)
    extras = [
        f"{field}={value}" for field in fields if isinstance(value := getattr(llm, field, None), str | int | float)
    ]
    options = {field: value for field in _OPTIONS if (value := getattr(llm, field, None))} | (bound or {})
    options.pop("extra_headers", None)
    if options:  # hashed, since they may hold a secret
        text = json.dumps(options, sort_keys=True, default=lambda value: type(value).__name__)
        extras.append(f"options={hashlib.sha256(text.encode()).hexdigest()[:8]}")
    return " ".join([f"{type(llm).__name__}:{model_name(llm)}", *extras])


def _has_provider(name: str) -> bool:
    from langchain.chat_models.base import _BUILTIN_PROVIDERS

    return ":" in name and name.partition(":")[0] in _BUILTIN_PROVIDERS


def _azure_options(base_url: str | None) -> dict[str, Any]:
    if not (os.environ.get("AZURE_OPENAI_API_KEY") or os.environ.get("AZURE_OPENAI_AD_TOKEN")):
        raise _missing("AZURE_OPENAI_API_KEY", "on Azure")
    endpoint = base_url or os.environ.get("AZURE_OPENAI_ENDPOINT")
    if not endpoint:
        raise SetupError("Azure needs your endpoint: set AZURE_OPENAI_ENDPOINT, or pass --base-url.")
    # The first stable version with structured output.
    return {"azure_endpoint": endpoint, "api_version": os.environ.get("OPENAI_API_VERSION", "2024-10-21")}


def _missing(variable: str, name: str) -> SetupError:
    return SetupError(f"The model {name} needs a key: set {variable}. Without --model, the free local engine runs.")
