"""Every use of another library's private names.

Any release of that library may rename them, so each function here falls back to a stated value instead of raising.
tests/test_private_apis.py checks that the pinned versions need no fallback.
"""

import copy
import logging
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

_CHAT_PROVIDERS = ("openai", "azure_openai", "anthropic", "google_genai", "ollama", "bedrock", "bedrock_converse")
_EMBEDDING_PROVIDERS = ("openai", "azure_openai", "bedrock", "cohere", "google_genai", "huggingface", "ollama")


def _falls_back_to(fallback: Any) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Catches only what a renamed or reshaped name raises. A store that is down still raises its own error."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
            try:
                return function(*args, **kwargs)
            except (AttributeError, ImportError, TypeError) as error:
                logging.getLogger(__name__).debug("%s is unavailable: %s", function.__name__, type(error).__name__)
                return fallback

        return guarded

    return decorate


@_falls_back_to(_CHAT_PROVIDERS)
def chat_providers() -> tuple[str, ...]:
    """The provider names that `init_chat_model` accepts. Fallback: the common ones."""
    return tuple(import_module("langchain.chat_models.base")._BUILTIN_PROVIDERS)


@_falls_back_to(_EMBEDDING_PROVIDERS)
def embedding_providers() -> tuple[str, ...]:
    """The provider names that `init_embeddings` accepts. Fallback: the common ones."""
    return tuple(import_module("langchain.embeddings.base")._BUILTIN_PROVIDERS)


@_falls_back_to(True)
def may_use_responses_api(model: Any, arguments: dict[str, Any] | None = None) -> bool:
    """Whether a ChatOpenAI `model`, called with `arguments`, uses the Responses API. Fallback: it may."""
    return bool(model._use_responses_api({**model.model_kwargs, **(arguments or {})}))


@_falls_back_to(None)
def sdk_http_client(client: Any) -> Any:
    """The httpx client inside an OpenAI or Anthropic `client`. Fallback: None."""
    return client._client


@_falls_back_to(None)
def default_http_client_with(client: Any, wrap: Callable[[Any, Callable[[], Any]], Any]) -> Any:
    """A copy of the httpx client that LangChain made for an OpenAI `client`, with another transport.

    `wrap` makes that from the present transport and a function that makes more like it. None if the application gave
    its own client, set a proxy or patched the transport. Fallback: None.
    """
    httpx, http = import_module("httpx2"), client._client
    if type(http) is not import_module("langchain_openai.chat_models._client_utils")._SyncHttpxClientWrapper:
        return None
    transport = http._transport
    if http._mounts or type(transport) is not httpx.HTTPTransport or vars(transport).keys() != {"_pool"}:
        return None
    pool = transport._pool
    limits = httpx.Limits(keepalive_expiry=pool._keepalive_expiry)
    options = {"verify": pool._ssl_context, "socket_options": pool._socket_options, "limits": limits}
    # Before the copy is made, since a copy closes its transport when it is deleted.
    wrapped = wrap(transport, lambda: httpx.HTTPTransport(**options))
    copied = copy.copy(http)
    copied._transport = wrapped
    return copied


@_falls_back_to(None)
def anthropic_http_client(model: Any) -> Any:
    """The httpx client that a ChatAnthropic `model` and its later copies send with. Fallback: None."""
    return model._client._client


@_falls_back_to(None)
def gemini_http_client(model: Any) -> Any:
    """The httpx client that a ChatGoogleGenerativeAI `model` sends with. Fallback: None."""
    return model.client._api_client._httpx_client


@_falls_back_to(None)
def chroma_count(store: Any) -> int | None:
    """How many documents a Chroma `store` holds. Fallback: None."""
    return int(store._collection.count())


@_falls_back_to(None)
def faiss_documents(store: Any) -> list[Any] | None:
    """The documents of a FAISS `store` that keeps them in memory. Fallback: None."""
    return list(store.docstore._dict.values())


@_falls_back_to(None)
def faiss_filter(store: Any, conditions: Any) -> Callable[[dict[str, Any]], bool] | None:
    """A FAISS `store`'s own test of metadata against `conditions`. Fallback: None, which must never allow all."""
    return store._create_filter_func(conditions)


@_falls_back_to(None)
def search_method(retriever: Any) -> Callable[..., Any] | None:
    """The synchronous search that a BaseRetriever implements, bound to `retriever`. Fallback: None."""
    return retriever._get_relevant_documents


@_falls_back_to(False)
def inherits_async_search(retriever: Any) -> bool:
    """Whether `retriever` has only LangChain's default async search, which takes no keywords. Fallback: False."""
    base = import_module("langchain_core.retrievers").BaseRetriever
    return type(retriever)._aget_relevant_documents is base._aget_relevant_documents


@_falls_back_to({})
def attribute_names(instance: Any) -> dict[str, str]:
    """The attributes of a LlamaIndex `instance` by public name, as in {"filters": "_filters"}. Fallback: none."""
    return {name.lstrip("_"): name for name in vars(instance)}
