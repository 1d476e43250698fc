"""Everything that is inferred from a function's bytecode or source text.

Programs written for release 0.1.0 rely on these guesses. Add none: extend `declare` instead.
"""

import ast
import dis
import inspect
import logging
import operator
import textwrap
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, lru_cache, partial
from itertools import pairwise
from types import CodeType
from typing import Any

_LIBRARIES = ("langchain", "langgraph", "recap_audit")
_LOOKUP_METHODS = ("get", "pop", "setdefault")
_LOADS = ("LOAD_FAST", "LOAD_DEREF")
_STATEMENT_ENDS = ("STORE_", "POP_TOP", "FOR_ITER")


def unwrapped(function: Any) -> Any:
    """The def behind a partial, a decorator, a method or a callable object."""
    while isinstance(function, partial):
        function = function.func
    function = inspect.unwrap(function)
    if not inspect.isroutine(function):
        function = type(function).__call__
    return getattr(function, "__func__", function)


def warn(function: Any, guess: str, advice: str) -> None:
    """Say once that we rely on `guess` about the user's `function`, and give `advice` on what to declare."""
    definition = unwrapped(function)
    if not str(getattr(definition, "__module__", "")).startswith(_LIBRARIES):
        _warn_once(_code_of(function), getattr(definition, "__qualname__", "a function"), guess, advice)


@cache
def _warn_once(code: CodeType | None, name: str, guess: str, advice: str) -> None:
    logging.getLogger(__name__).warning("Guessed from its code that %s %s. To be sure, %s.", name, guess, advice)


def named_values(function: Any) -> dict[str, Any]:
    """The globals and closure variables that `function` names."""
    with suppress(TypeError, ValueError):
        found = inspect.getclosurevars(unwrapped(function))
        return {**found.globals, **found.nonlocals}
    return {}


def only_raises_not_implemented(function: Any) -> bool:
    """Whether `function` is a stub, as the synchronous search of an async-only retriever is."""
    code = _code_of(function)
    return code is not None and code.co_names == ("NotImplementedError",)


def keys_looked_up(function: Any, parameter: str) -> frozenset[str]:
    """The keys that `function` looks up in its `parameter`, or in that one's "configurable".

    A key that is merely mentioned doesn't count: a function that only prints "tenant" doesn't apply one.
    """
    code = _code_of(function)
    return frozenset() if code is None else _looked_up(code, frozenset([parameter]))


@lru_cache(maxsize=1024)
def _looked_up(code: CodeType, names: frozenset[str]) -> frozenset[str]:
    steps = [step for step in dis.get_instructions(code) if step.opname not in ("PUSH_NULL", "EXTENDED_ARG")]
    holders, keys = _holders(steps, names), set()
    held = False  # whether the value being computed is the parameter, or a copy or part of it
    for before, step, after in zip(steps, steps[1:], [*steps[2:], steps[-1]], strict=False):
        if _is_load(step):
            held = _variable(step) in holders
            if held and after.opname == "CONTAINS_OP" and before.opname == "LOAD_CONST":
                keys.add(before.argval)
            if held and after.opname == "DICT_MERGE":  # it passes them all on, so a key that it reads may apply
                keys |= _forwarded_keys(steps)
        elif step.opname == "LOAD_CONST" and after.opname == "MATCH_KEYS":
            keys.update(step.argval if held else ())
        elif _is_key(step):
            is_for_helper = _is_load(before) and after.opname.startswith(("PRECALL", "CALL", "LOAD_CONST"))
            is_looked_up = _is_subscript(after) or before.argval in _LOOKUP_METHODS or is_for_helper
            following = next((one for one in steps if one.offset > step.offset and _is_load(one)), None)
            is_got = before.argval == "itemgetter" and following is not None and _variable(following) in holders
            if (held and is_looked_up) or is_got:
                keys.add(step.argval)
            held = False
        elif step.opname.startswith((*_STATEMENT_ENDS, "LOAD_GLOBAL")):
            held = False
    for inner in code.co_consts:
        if inspect.iscode(inner):
            keys |= _looked_up(inner, frozenset(holders.intersection(inner.co_freevars)))
    return frozenset(key for key in keys if isinstance(key, str))


def _forwarded_keys(steps: list[dis.Instruction]) -> set[str]:
    """The keys that are looked up in anything, and named nowhere else: the function may pass those itself."""
    read: set[str] = set()
    other: set[Any] = set()
    for before, step, after in zip(steps, steps[1:], steps[2:], strict=False):
        if _is_key(step) and (_is_subscript(after) or before.argval in _LOOKUP_METHODS):
            read.add(step.argval)
        elif step.opname == "LOAD_CONST":
            other.update(step.argval if isinstance(step.argval, tuple) else [step.argval])
    return read - other


def _holders(steps: list[dis.Instruction], names: frozenset[str]) -> set[str]:
    """`names`, and the variables that are assigned or updated from one of them."""
    holders = set(names)
    uses_holder, updated = False, None
    for before, step in pairwise(steps):
        if _is_load(step):
            uses_holder |= _variable(step) in holders
        elif _is_key(step) and (_is_load(before) or before.argval in _LOOKUP_METHODS):
            uses_holder = False  # only one of its values
        elif step.argval == "update" and _is_load(before):
            updated = _variable(before)
        elif step.opname.startswith(_STATEMENT_ENDS):
            stored = step.argval[0] if isinstance(step.argval, tuple) else step.argval
            if uses_holder and (target := stored if step.opname.startswith("STORE_") else updated):
                holders.add(target)
            uses_holder, updated = False, None
    return holders


def input_keys(function: Callable[..., Any], first: str | None) -> list[str]:
    """The keys that `function` reads from its `first` parameter, as in x["question"] or x.get("question")."""
    if isinstance(function, operator.itemgetter):
        return [key for key in function.__reduce__()[1] if isinstance(key, str)]
    if (code := _code_of(function)) is None or first is None:
        return []
    steps = [step for step in dis.get_instructions(code) if step.argval != "get" and step.opname != "PUSH_NULL"]
    outer = {**named_values(function), **getattr(function, "keywords", {})}
    keys = []
    for (load, key), after in zip(pairwise(steps), steps[2:], strict=False):
        if load.opname.startswith(_LOADS) and _variable(load) == first and key.opname.startswith("LOAD_"):
            name = key.argval if key.opname == "LOAD_CONST" else outer.get(key.argval)
            if isinstance(name, str) and (_is_subscript(after) or _calls_get(code, load)):
                keys.append(name)
    if keys:
        warn(
            function,
            f"reads the input {', '.join(dict.fromkeys(keys))}",
            "use operator.itemgetter there, or wrap the chain in a function of (query, documents)",
        )
    return keys


def source_text(function: Any) -> str:
    """The source of `function` as written. Without one, as at a prompt, the names that it uses."""
    try:
        return inspect.getsource(unwrapped(function))
    except (OSError, TypeError):
        return " ".join(getattr(_code_of(function), "co_names", ()))


def essential_source(function: Any) -> list[str]:
    """The source of `function` and of those in its module that it calls, without comments, docstrings or layout."""
    found = [unwrapped(function)]
    for definition in found:
        module = getattr(definition, "__module__", None)
        for value in _used_values(definition):
            is_helper = (
                callable(value) and inspect.isfunction(helper := unwrapped(value)) and not inspect.isclass(value)
            )
            if is_helper and helper.__module__ == module and helper not in found:
                found.append(helper)
    return [_normalised(source_text(definition)) for definition in found]


def _used_values(definition: Any) -> Iterator[Any]:
    """Unlike `named_values`, this also sees into comprehensions and lambdas."""
    yield from named_values(definition).values()
    codes = [code] if (code := _code_of(definition)) else []
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
        yield from (definition.__globals__[name] for name in code.co_names if name in definition.__globals__)


def _normalised(source: str) -> str:
    for text in (textwrap.dedent(source), f"if 1:\n{source}", f"[{source}\n]", f"{{{source}\n}}", f"f({source}\n)"):
        with suppress(SyntaxError, ValueError):  # the lines of a lambda may be part of a larger expression
            tree = ast.parse(text)
            for node in ast.walk(tree):
                if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) and ast.get_docstring(node) is not None:
                    node.body = node.body[1:] or [ast.Pass()]
            return ast.unparse(tree)
    return source


def _code_of(function: Any) -> CodeType | None:
    return getattr(unwrapped(function), "__code__", None)


def _variable(load: dis.Instruction) -> Any:
    return load.argval[-1] if isinstance(load.argval, tuple) and load.argval else load.argval


def _is_load(step: dis.Instruction) -> bool:
    return any(load in step.opname for load in _LOADS)


def _is_key(step: dis.Instruction) -> bool:
    return step.opname == "LOAD_CONST" and isinstance(step.argval, str) and step.argval != "configurable"


def _is_subscript(step: dis.Instruction) -> bool:
    return step.opname == "BINARY_SUBSCR" or step.argrepr == "[]"


def _calls_get(code: CodeType, load: dis.Instruction) -> bool:
    return next(step for step in dis.get_instructions(code) if step.offset > load.offset).argval == "get"
