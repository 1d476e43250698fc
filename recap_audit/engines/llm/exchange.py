"""Watches one model call from inside the client: whether the request left this machine, and what came back.

An exception alone can't tell a request that was never sent from a paid reply that the client failed to parse.
"""

import threading
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.outputs import LLMResult
from langchain_core.runnables import RunnableConfig
from langchain_core.runnables.config import var_child_runnable_config

current_exchange: ContextVar["Exchange | None"] = ContextVar("exchange", default=None)
_hooking = threading.Lock()


class Exchange(BaseCallbackHandler):
    """What is known of one call so far.

    Attributes:
        timeout: The seconds that we wait for the reply.
        watched: Whether the client reports its requests.
        sent: Whether the request was handed to the network. None while that is unknown.
        reply: The model's message, even if a parser or a later callback then raised.
        response: The HTTP response, for clients that are watched with `watch_httpx`.
    """

    run_inline = True

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self.watched = False
        self.sent: bool | None = None
        self.reply: Any = None
        self.response: Any = None
        self.client_failed = False  # the exception came from the provider's client, not from LangChain around it
        self._body: dict[str, Any] | None = None

    @property
    def body(self) -> dict[str, Any]:
        """The JSON of a successful response, or an empty dict. LangChain drops parts of it."""
        if self._body is None:
            found = None
            with suppress(Exception):
                found = self.response.json() if self.response.is_success else None
            self._body = found if isinstance(found, dict) else {}
        return self._body

    @body.setter
    def body(self, body: dict[str, Any]) -> None:
        self._body = body

    def listening(self, config: RunnableConfig) -> RunnableConfig:
        """`config`, with this as its first callback, so that it hears of a reply before another callback can raise."""
        callbacks = config.get("callbacks") or (var_child_runnable_config.get() or {}).get("callbacks") or []
        if isinstance(callbacks, list):
            return {**config, "callbacks": [self, *callbacks]}
        manager = callbacks.copy()
        manager.handlers.insert(0, self)
        manager.inheritable_handlers.insert(0, self)
        return {**config, "callbacks": manager}

    def on_chat_model_start(self, *args: Any, **kwargs: Any) -> None:
        pass

    def on_llm_end(self, response: LLMResult, **kwargs: Any) -> None:
        with suppress(IndexError, AttributeError):
            self.reply = response.generations[0][0].message  # type: ignore[union-attr]
        self.sent = True

    def on_llm_error(self, error: BaseException, **kwargs: Any) -> None:
        self.client_failed = True


def watch_httpx(client: Any) -> bool:
    """Report an httpx `client`'s requests to the current exchange. Returns whether it could be done.

    The application may share this client, so the hooks do nothing outside our calls.
    """
    hooks = getattr(client, "event_hooks", None)
    if not isinstance(hooks, dict):
        return False
    with _hooking:
        if _on_request not in hooks["request"]:
            hooks["request"].append(_on_request)
            hooks["response"].insert(0, _on_response)
    return True


def _on_request(request: Any) -> None:
    if exchange := current_exchange.get():
        exchange.sent = True


def _on_response(response: Any) -> None:
    if exchange := current_exchange.get():
        exchange.response = response
