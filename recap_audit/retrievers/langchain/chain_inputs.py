"""Which input a chain wants, read from its structure."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from langchain_core.prompts import BasePromptTemplate
from langchain_core.retrievers import BaseRetriever
from langchain_core.runnables import (
    Runnable,
    RunnableBranch,
    RunnableParallel,
    RunnablePassthrough,
    RunnableSequence,
    RunnableWithFallbacks,
)
from langchain_core.runnables.base import RunnableBindingBase
from langchain_core.runnables.configurable import DynamicRunnable
from langchain_core.runnables.passthrough import RunnableAssign

from recap_audit.errors import SetupError
from recap_audit.retrievers.guesses import input_keys
from recap_audit.retrievers.langchain.introspection import (
    function_of,
    is_a,
    parameters,
    retrieves,
)

QUESTION_KEYS = ("question", "input", "query", "user_input", "user_query", "user_question", "q")
DOCUMENT_KEYS = ("context", "documents", "docs", "input_documents", "contexts", "passages", "summaries")
HISTORY_KEYS = ("chat_history", "history")


@dataclass
class Inputs:
    """A chain with no keys takes the question as a string."""

    keys: dict[str, bool] = field(default_factory=dict)  # name -> whether it is required
    is_dict: bool = False  # it takes a dict, even if we found none of its keys
    text_keys: set[str] = field(default_factory=set)  # those that go straight into a prompt
    question_keys: set[str] = field(default_factory=set)


def inputs_of(chain: Runnable) -> Inputs:
    """The input that `chain` needs. Raises SetupError if we can't tell which key takes the question."""
    found = _read(chain)
    if not (found.keys or found.is_dict):
        return found
    found.question_keys = found.keys.keys() & set(QUESTION_KEYS)
    others = [key for key in found.keys if key not in (*DOCUMENT_KEYS, *HISTORY_KEYS)]
    if not found.question_keys and ("messages" in others or len(others) == 1):
        found.question_keys = {"messages" if "messages" in others else others[0]}
    if not found.question_keys and others:
        raise SetupError(
            f"Can't tell which of the reader's inputs ({', '.join(found.keys)}) is the question. "
            "Wrap the chain in a function of (query, documents)."
        )
    if not found.question_keys:  # its functions read the question in a way that we can't see
        found.question_keys = set(QUESTION_KEYS[:3])
        found.keys |= dict.fromkeys(found.question_keys, False)
    return found


def wants_documents(function: Callable[..., Any]) -> inspect.Parameter | None:
    """The parameter of a reader function that takes the documents."""
    rest = list(parameters(function).values())[1:]
    for one in rest:
        is_retrieval_context = one.name == "context" and (one.default is None or "dict" in str(one.annotation).lower())
        if one.name in DOCUMENT_KEYS[1:] or (one is rest[0] and one.name == "context" and not is_retrieval_context):
            return one
    ours = ("config", "context", "filter", "tenant", "user", "k")
    return next((one for one in rest[:1] if one.default is one.empty and one.name not in ours), None)


def _read(node: Any) -> Inputs:
    if is_a(node, "RunnableWithMessageHistory") or (is_a(node, "Chain") and node.memory):
        raise SetupError("The reader keeps a chat history, which an audit would write to. Give the chain without it.")
    if isinstance(node, RunnableBindingBase):
        return _read(node.bound)
    if isinstance(node, DynamicRunnable):
        return _read(node.default)
    if isinstance(node, RunnableWithFallbacks):
        return _read(node.runnable)
    if isinstance(node, RunnableSequence):
        return _in_turn(node.steps)
    if isinstance(node, RunnableAssign):
        return _joined([Inputs(is_dict=True), _read(node.mapper)])
    if isinstance(node, RunnableParallel):
        return _joined(map(_read, node.steps__.values()))
    if isinstance(node, RunnableBranch):
        return _joined(map(_read, [*(part for branch in node.branches for part in branch), node.default]))
    if isinstance(node, BasePromptTemplate):
        lists = node.input_types.keys()
        return Inputs(dict.fromkeys(node.input_variables, True), text_keys=set(node.input_variables) - lists)
    if isinstance(node, BaseRetriever | RunnablePassthrough):
        return Inputs()
    if is_a(node, "Chain"):
        prompted = _read(node.prompt).text_keys if is_a(node, "LLMChain") else set()
        return Inputs(dict.fromkeys(node.input_keys, True), text_keys=prompted)
    if is_a(node, "Pregel"):
        return _graph_inputs(node)
    if not (function := function_of(node)):
        return Inputs()
    first = next(iter(parameters(function).values()), None)
    return Inputs(
        dict.fromkeys(keys_read(function), False), is_dict=bool(first and "dict" in str(first.annotation).lower())
    )


def _in_turn(steps: list[Runnable]) -> Inputs:
    """A step that passes its input on leaves the later steps' needs to the caller, except those that it fills."""
    first = steps[0]
    while isinstance(first, RunnableBindingBase):
        first = first.bound
    own = _read(first)
    if len(steps) == 1 or not isinstance(first, RunnableAssign | RunnablePassthrough):
        return own
    later = _in_turn(steps[1:])
    filled = first.mapper.steps__.keys() if isinstance(first, RunnableAssign) else set()
    needs = {key: required for key, required in later.keys.items() if key not in filled}
    return _joined([own, Inputs(needs, later.is_dict, later.text_keys - filled - own.keys.keys())])


def _joined(parts: Iterable[Inputs]) -> Inputs:
    joined = Inputs()
    for part in parts:
        joined.keys |= {key: required or joined.keys.get(key, False) for key, required in part.keys.items()}
        joined.is_dict |= part.is_dict
        joined.text_keys |= part.text_keys
    return joined


def _graph_inputs(graph: Any) -> Inputs:
    schema = graph.builder.input_schema
    types = {name: hint for kind in reversed(schema.__mro__) for name, hint in inspect.get_annotations(kind).items()}
    names = [name for name in graph.builder.schemas[schema] if not (name in DOCUMENT_KEYS and retrieves(graph))]
    return Inputs(dict.fromkeys(names, False), text_keys={name for name in names if _is_text(types.get(name))})


def _is_text(hint: Any) -> bool:
    return hint is str or getattr(hint, "__forward_arg__", hint) == "str"


def keys_read(function: Callable[..., Any]) -> list[str]:
    """The keys that a function reads from its first argument, as in x["question"] or x.get("question")."""
    return input_keys(function, next(iter(parameters(function)), None))
