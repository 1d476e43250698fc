"""A user's function as a Runnable that gets the depth, the context and the config, where it takes them."""

import inspect
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from langchain_core.runnables import Runnable, RunnableConfig, RunnableLambda
from langchain_core.runnables.config import merge_configs

from recap_audit.retrievers.context import Context, merged, refusal
from recap_audit.retrievers.langchain.introspection import DEPTH_NAMES, is_async, parameters, unwrapped
from recap_audit.threads import wait_for

USUAL_K = 10  # for a function that needs a k and has no default


class Signature:
    """What a function takes after its first `given` parameters."""

    def __init__(self, function: Callable[..., Any], given: int = 1) -> None:
        self.name = getattr(unwrapped(function), "__name__", "the function")
        self.named = dict(list(parameters(function).items())[given:])
        code = getattr(unwrapped(function), "__code__", None)
        # `**kwargs` and `config` take anything, so they count only for a key that the code spells out.
        self._spelled = set(_strings(code))
        self._open = bool(code and code.co_flags & inspect.CO_VARKEYWORDS)
        self.depth_name = next((name for name in DEPTH_NAMES if self.takes(name)), None)

    def takes(self, name: str) -> bool:
        return name in self.named or (self._open and name in self._spelled)

    def reads_from_config(self, name: str) -> bool:
        return "config" in self.named and name in self._spelled

    def required(self) -> list[str]:
        ours = ("config", "callbacks", "context", "filter", self.depth_name)
        return [name for name, one in self.named.items() if one.default is one.empty and name not in ours]

    def arguments(self, depth: int | None, context: Context, bound: Mapping[str, Any]) -> dict[str, Any]:
        """Keyword arguments for one call, on top of those that the user bound. Refuses what it can't pass on."""
        needed = {name for name, one in self.named.items() if one.default is one.empty}
        fallbacks: dict[str, Any] = {"context": {}, "filter": None, self.depth_name or "k": USUAL_K}
        values = {**{name: value for name, value in fallbacks.items() if name in needed}, **bound}
        if depth is not None and self.depth_name:
            values[self.depth_name] = depth
        values.update({key: value for key, value in context.items() if key != "filter" and self.takes(key)})
        rest = {
            key: value
            for key, value in context.items()
            if not (self.reads_from_config(key) or (key != "filter" and self.takes(key)))
        }
        if context and "context" in self.named and "context" not in bound:
            values["context"] = dict(context)
            rest = {key: value for key, value in rest.items() if key == "filter" and self.takes(key)}
        if rest and not self.takes("filter"):
            raise refusal(rest, f"{self.name} has no parameter for it")
        if rest:
            default = self.named["filter"].default if "filter" in self.named.keys() - needed else None
            values["filter"] = merged(values.get("filter", default), rest, self.name)
        return values


def as_runnable(function: Callable[..., Any], depth: int | None, context: Context, name: str | None = None) -> Runnable:
    signature = Signature(function)
    signature.arguments(depth, context, {})  # refuse now, not in mid-call

    def start(value: Any, config: RunnableConfig, bound: dict[str, Any]) -> Any:
        arguments = signature.arguments(depth, context, bound)
        if "config" in signature.named:
            arguments["config"] = merge_configs(config, {"configurable": dict(context)})
        if "callbacks" in signature.named:
            arguments["callbacks"] = config.get("callbacks")
        return function(value, **arguments)

    def run(value: Any, config: RunnableConfig, **bound: Any) -> Any:
        result = start(value, config, bound)
        if inspect.isawaitable(result):
            return wait_for(lambda: result)
        return list(result) if isinstance(result, Iterator) else result

    async def run_async(value: Any, config: RunnableConfig, **bound: Any) -> Any:
        result = start(value, config, bound)
        return [item async for item in result] if isinstance(result, AsyncIterator) else await result

    return RunnableLambda(run_async if is_async(function) else run, name=name or signature.name)


def _strings(code: Any) -> Iterator[str]:
    with suppress(AttributeError):
        for constant in code.co_consts:
            if isinstance(constant, str):
                yield constant
            elif inspect.iscode(constant):
                yield from _strings(constant)
