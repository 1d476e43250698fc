"""The application's own chain as the reader. Its input is worked out from its shape, never by trying."""

import copy
import inspect
import uuid
from collections.abc import Callable, Mapping
from typing import Any

from langchain_core.messages import BaseMessage, BaseMessageChunk, HumanMessage
from langchain_core.runnables import Runnable, RunnableConfig
from langchain_core.runnables.config import ensure_config, var_child_runnable_config

from recap_audit.errors import SetupError
from recap_audit.retrievers.context import Context, cleaned, refusal
from recap_audit.retrievers.declaration import Declaration, split
from recap_audit.retrievers.documents import to_document
from recap_audit.retrievers.fingerprints import Fingerprinter
from recap_audit.retrievers.functions import Signature, as_runnable
from recap_audit.retrievers.langchain.chain_inputs import (
    DOCUMENT_KEYS,
    HISTORY_KEYS,
    Inputs,
    inputs_of,
    wants_documents,
)
from recap_audit.retrievers.langchain.introspection import (
    function_of,
    is_a,
    needs_async,
    retrieves,
    takes_nothing,
    walk,
)
from recap_audit.retrievers.langchain.overrides import SearchOverrides, with_overrides
from recap_audit.retrievers.retries import Caller
from recap_audit.state.records import Passage
from recap_audit.state.settings import Limits

_ANSWER_KEYS = ("answer", "result", "output", "output_text", "response", "generation", "text", "content", "messages")


class Reader:
    """Has the application write the first answer.

    Args:
        chain: A chain, a compiled LangGraph, or a function of (query) or (query, documents), sync or async. It may be
            wrapped in `declare`.
        limits: Its concurrency, timeout and retries apply to the calls.
    """

    def __init__(self, chain: Any, limits: Limits = Limits()) -> None:  # noqa: B008
        chain, self._declared = split(chain)
        self._fingerprinter = Fingerprinter(version=self._declared.version)
        if not isinstance(chain, Runnable) and (function_of(chain) is None or takes_nothing(chain)):
            raise SetupError(
                f"Can't answer with {type(chain).__name__}. Give a chat model, a LangChain chain, "
                "or a function of (query) or (query, documents)."
            )
        self._chain = chain
        self._inputs = inputs_of(chain) if isinstance(chain, Runnable) else Inputs()
        self._caller = Caller(
            "reader",
            limits.concurrency,
            limits.timeout,
            limits.retriever_retries,
            limits.backoff,
            retry_unknown=False,  # each try costs money
            asynchronous=needs_async(chain),
            same_thread=self._declared.same_thread,
        )

    def answer(
        self,
        query: str,
        documents: list[Passage],
        *,
        context: Context | None = None,
        config: RunnableConfig | None = None,
    ) -> str:
        """The chain's answer to `query` from `documents`, within `context`. Raises StepFailed if the chain fails."""
        context = self._declared.renamed(cleaned(context))
        chain = self._prepared(documents, context, config)
        value = self._input(query, documents, context)
        if not is_a(self._chain, "Pregel"):
            return _text_of(self._caller.invoke(chain, value, config))
        config = _own_thread(config, context)
        outer = var_child_runnable_config.set(None)
        try:
            return _text_of(self._caller.invoke(chain, value, config))
        finally:
            var_child_runnable_config.reset(outer)

    def check_context(self, context: Context | None) -> None:
        """Raise SetupError if the chain retrieves by itself and can't do so within the context."""
        context = self._declared.renamed(cleaned(context))
        self._prepared([], context, None)
        self._input("", [], context)

    def fingerprint(self) -> dict[str, Any]:
        """What identifies the reader across processes, as JSON without secrets."""
        return self._fingerprinter.of(self._chain)

    def as_stored(self, fingerprint: Mapping[str, Any] | None) -> "Reader":
        """This reader as release 0.1.0 saw it, if that gives a stored run's `fingerprint`. Else this reader."""
        stored = copy.copy(self)
        stored._fingerprinter = Fingerprinter(released=True)
        return stored if self.fingerprint() != fingerprint == stored.fingerprint() else self

    def _prepared(self, documents: list[Passage], context: Context, config: RunnableConfig | None) -> Runnable:
        if not isinstance(self._chain, Runnable):
            return _function(self._chain, documents, context, self._declared)
        if is_a(self._chain, "Pregel"):
            return _graph(self._chain, self._inputs, context, self._declared)
        if not context or (self._inputs.keys.keys() & set(DOCUMENT_KEYS) and not retrieves(self._chain)):
            return self._chain
        return with_overrides(
            self._chain,
            SearchOverrides(None, context, config, self._declared, served=True, in_input=frozenset(self._inputs.keys)),
        )

    def _input(self, query: str, documents: list[Passage], context: Context) -> Any:
        if not self._inputs.keys:
            return query
        values: dict[str, Any] = {}
        for key, required in self._inputs.keys.items():
            if key in self._inputs.question_keys:
                values[key] = [HumanMessage(query)] if key == "messages" else query
            elif key in DOCUMENT_KEYS:
                as_text = key in self._inputs.text_keys
                values[key] = _joined(documents) if as_text else [to_document(passage) for passage in documents]
            elif key in context:
                values[key] = context[key]
            elif key in HISTORY_KEYS:
                values[key] = "" if key in self._inputs.text_keys else []
            elif required:
                raise SetupError(
                    f"The reader needs the input {key!r}. Give it in each query's context, "
                    "or wrap the chain in a function of (query, documents)."
                )
        return values


def _graph(graph: Any, inputs: Inputs, context: Context, declared: Declaration) -> Runnable:
    """A graph takes a key through its input, its context schema, or a node that reads it from the config."""
    builder = graph.builder
    # In a graph of several nodes, a state key such as "context" may as well be filled by a node that retrieves.
    surely_input = len(builder.nodes) == 1 or builder.input_schema is not builder.state_schema
    only_reads = surely_input and inputs.keys.keys() & set(DOCUMENT_KEYS) and not retrieves(graph)
    schema = inspect.get_annotations(graph.context_schema) if graph.context_schema else {}
    signatures = [Signature(function) for part in walk(graph, through_code=False) if (function := function_of(part))]
    rest = set() if only_reads else context.keys() - inputs.keys.keys() - schema.keys() - declared.keywords
    if rest := {key for key in rest if not any(signature.reads_from_config(key) for signature in signatures)}:
        raise refusal(
            rest,
            "the reader's graph may retrieve by itself, and neither its input nor its context has it",
            f"If its nodes read it from the config, say so: recap_audit.declare(graph, context={sorted(rest)}).",
        )
    runtime = {key: value for key, value in context.items() if key in schema}
    return graph.bind(context=runtime) if runtime else graph


def _own_thread(config: RunnableConfig | None, context: Context) -> RunnableConfig:
    """Called from the audit's graph, the user's would become its subgraph and share its checkpoints and thread."""
    config = ensure_config(config)
    kept = {key: value for key, value in config["configurable"].items() if not key.startswith(("__", "checkpoint_"))}
    return {**config, "configurable": {**kept, **context, "thread_id": f"recap-{uuid.uuid4()}"}}


def _function(
    function: Callable[..., Any], documents: list[Passage], context: Context, declared: Declaration
) -> Runnable:
    parameter = wants_documents(function)
    signature = Signature(function, declared)
    if missing := [name for name in signature.required() if name not in (*context, parameter and parameter.name)]:
        raise SetupError(f"The reader function needs {', '.join(missing)}. Give it in each query's context.")
    if parameter is None:
        return as_runnable(function, None, context, declared=declared)
    # If it reads only what we give it, it gets just the keys that it names.
    named = {key: value for key, value in context.items() if signature.takes(key) or signature.reads_from_config(key)}
    if retrieves(function) or ("context" in signature.named and parameter.name != "context"):
        named = dict(context)
    return as_runnable(function, None, named, declared=declared).bind(**{parameter.name: _shaped(documents, parameter)})


def _shaped(documents: list[Passage], parameter: inspect.Parameter) -> Any:
    annotation = parameter.annotation
    if annotation in (str, "str"):
        return _joined(documents)
    if "Passage" in str(annotation):
        return documents
    if "[str]" in str(annotation):
        return [passage.full_text for passage in documents]
    return [to_document(passage) for passage in documents]


def _joined(documents: list[Passage]) -> str:
    return "\n\n".join(passage.full_text for passage in documents)


def _text_of(output: Any) -> str:
    if isinstance(output, str):
        return str(output).encode(errors="replace").decode()
    if isinstance(output, BaseMessage):
        return _text_of(output.text)
    if isinstance(output, list) and output:
        chunks = all(isinstance(chunk, str | BaseMessageChunk) for chunk in output)
        return "".join(map(_text_of, output)) if chunks else _text_of(output[-1])
    values = output if isinstance(output, Mapping) else getattr(output, "__dict__", {})
    key = next((key for key in _ANSWER_KEYS if values.get(key) is not None), None)
    if key is None and len(values) != 1:
        raise SetupError(
            f"The reader returned {type(output).__name__} with no answer in it. "
            'Return a string, a message, or a dict with the key "answer".'
        )
    return _text_of(values[key] if key else next(iter(values.values())))
