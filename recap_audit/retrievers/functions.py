"""A user's function as a Runnable that gets the depth, the context and the config, where it takes them."""

import inspect
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from langchain_core.runnables import Runnable, RunnableConfig, RunnableLambda
from langchain_core.runnables.config import merge_configs

from recap_audit.retrievers import guesses
from recap_audit.retrievers.context import Context, merged, refusal
from recap_audit.retrievers.declaration import Declaration
from recap_audit.retrievers.langchain.introspection import AMBIGUOUS_DEPTH_NAMES, DEPTH_NAMES, is_async, parameters
from recap_audit.threads import wait_for

USUAL_K = 10  # for a function that needs a k and has no default


class Signature:
    """What a function takes after the query.

    Args:
        function: The function or bound method.
        declared: What the user said about it.
    """

    def __init__(self, function: Callable[..., Any], declared: Declaration | None = None) -> None:
        self._function, self._declared = function, declared or Declaration()
        self.name = getattr(guesses.unwrapped(function), "__name__", "the function")
        self.named = dict(list(parameters(function).items())[1:])
        self._kwargs = _kwargs_name(function)
        self.depth_name = self._find_depth_name()

    def takes(self, name: str) -> bool:
        """Whether it applies the keyword `name`. `**kwargs` accepts anything, so that alone proves nothing."""
        if name in self.named:
            return True
        return self._kwargs is not None and self._reads(name, self._kwargs)

    def reads_from_config(self, name: str) -> bool:
        """Whether it applies `config["configurable"][name]`."""
        return "config" in self.named and self._reads(name, "config")

    def required(self) -> list[str]:
        """The parameters without a default that only a query's context can fill."""
        ours = ("config", "callbacks", "context", "filter", self.depth_name)
        return [name for name, one in self.named.items() if one.default is one.empty and name not in ours]

    @property
    def own_k(self) -> int | None:
        """The depth that it searches at when we set none, if its signature shows that."""
        if (parameter := self.named.get(self.depth_name or "")) is None:
            return None
        default = USUAL_K if parameter.default is parameter.empty else parameter.default
        return default if isinstance(default, int) else None

    def arguments(self, depth: int | None, context: Context, bound: Mapping[str, Any]) -> dict[str, Any]:
        """Keyword arguments for one call, on top of those that the user `bound`. Refuses what it can't pass on."""
        needed = {name for name, one in self.named.items() if one.default is one.empty}
        fallbacks: dict[str, Any] = {"context": {}, "filter": None, self.depth_name or "k": USUAL_K}
        values = {**{name: value for name, value in fallbacks.items() if name in needed}, **bound}
        if depth is not None and self.depth_name:
            values[self.depth_name] = depth
        values.update({key: value for key, value in context.items() if key != "filter" and self.takes(key)})
        rest = {
            key: value
            for key, value in context.items()
            if not ((key != "filter" and self.takes(key)) or self.reads_from_config(key))
        }
        if context and "context" in self.named and "context" not in bound:
            values["context"] = dict(context)
            rest = {key: value for key, value in rest.items() if key == "filter" and self.takes(key)}
        if rest and not self.takes("filter"):
            raise refusal(rest, f"{self.name} has no parameter for it", self._advice(rest))
        if rest:
            default = self.named["filter"].default if "filter" in self.named.keys() - needed else None
            values["filter"] = merged(values.get("filter", default), rest, self.name)
        return values

    def _advice(self, context: Context) -> str:
        if not (self._kwargs or "config" in self.named):
            return ""
        way = f"**{self._kwargs}" if self._kwargs else "config"
        return (
            f"If it applies what it gets in {way}, say so: recap_audit.declare(retriever, context={sorted(context)})."
        )

    def _reads(self, name: str, parameter: str) -> bool:
        if name in self._declared.keywords:
            return True
        if name not in guesses.keys_looked_up(self._function, parameter):
            return False
        argument = f"depth={name!r}" if name in DEPTH_NAMES else f"context={[name]}"
        guesses.warn(
            self._function, f"takes {name} from {parameter}", f"wrap it in recap_audit.declare(..., {argument})"
        )
        return True

    def _find_depth_name(self) -> str | None:
        if (declared := self._declared.depth) and (declared in self.named or self._kwargs):
            return declared
        counts = (name for name in AMBIGUOUS_DEPTH_NAMES if name in self.named and _is_count(self.named[name]))
        return next((name for name in DEPTH_NAMES if self.takes(name)), None) or next(counts, None)


def as_runnable(
    function: Callable[..., Any],
    depth: int | None,
    context: Context,
    name: str | None = None,
    declared: Declaration | None = None,
) -> Runnable:
    """`function`, called at this `depth` and within this `context`. `name` is what traces show."""
    signature = Signature(function, declared)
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


def _kwargs_name(function: Callable[..., Any]) -> str | None:
    with suppress(TypeError, ValueError):
        every = inspect.signature(function).parameters.values()
        return next((one.name for one in every if one.kind is one.VAR_KEYWORD), None)
    return None


def _is_count(parameter: inspect.Parameter) -> bool:
    """A `size` may as well be a shoe size to filter by."""
    if parameter.default not in (None, parameter.empty):
        return type(parameter.default) is int
    return parameter.annotation is parameter.empty or "int" in str(parameter.annotation)
