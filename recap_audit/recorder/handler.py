"""Recorder: a LangChain callback handler that writes live requests as a log for `recap audit`."""

import logging
import random
import sys
import time
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any, Self, TypeVar, cast
from uuid import UUID

from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.documents import Document
from langchain_core.runnables import ensure_config

from recap_audit.errors import SetupError
from recap_audit.inputs.logs.tool_results import ToolResult
from recap_audit.recorder.log_file import append_record
from recap_audit.recorder.request import LiveRequest, NotRecorded

F = TypeVar("F", bound=Callable[..., None])

MAX_OPEN_RUNS = 10_000  # chains, tools and retrievers that have begun and not ended
MAX_OPEN_REQUESTS = 1_000
_random = random.SystemRandom()  # leaves the application's seeded generator alone, and differs after a fork
# A retriever that calls another without passing its callbacks on shows as its sibling. Only the context tells.
_searching: ContextVar[Any] = ContextVar("recap_searching", default=None)
_log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Run:
    """A chain, tool or retriever that has begun. Those of unsampled requests are kept too, to know their steps."""

    root: UUID
    parent: "_Run | None"
    arguments: Any
    name: str = ""
    began: int = 0
    is_retriever: bool = False
    in_retriever: bool = False
    has_retrieved: bool = False


def _never_raises(callback: F) -> F:
    @wraps(callback)
    def guarded(self: "Recorder", *args: Any, run_id: UUID, **kwargs: Any) -> None:
        run = self._runs.get(run_id)
        try:
            callback(self, *args, run_id=run_id, **kwargs)
        except Exception as error:
            run = run or self._runs.get(run_id)
            self._requests.pop(run.root if run else run_id, None)
            self._drop(_reason(error))

    return cast(F, guarded)


class Recorder(BaseCallbackHandler):
    """Writes a sample of an application's requests as a log that `recap audit --queries` reads.

    Pass it in a chain's or an agent's config: `chain.invoke(question, {"callbacks": [recorder]})`. Each request is
    appended as one line when it ends. Threads, tasks and processes may share a recorder or a file. It never raises into
    the application: a request that can't be written is counted in `dropped`, and the others in `recorded`.

    An abandoned stream keeps its answer so far. If no retriever ran, Documents from any step count as served. It
    follows up to 1,000 requests and 10,000 steps at once, and drops the oldest beyond that. It also drops a request of
    over a million characters. Each cause of a drop is logged once.

    Args:
        path: The JSONL file to append to. It is made if need be, readable only by its owner.
        sample: The share of requests to record, from 0 to 1.
        context_keys: The names of the filter, tenant or user that limit what a request may retrieve. Each is looked for
            in the input, the config's `metadata` and `configurable`, and a LangGraph's runtime context.
        redact: Takes each text before it is written, and returns what to write. If it fails, nothing is written.
            It also sees ids and tenants, and must leave them alone.
        id_key: The metadata key that identifies a document, if that isn't the document's own id. Give the audit the
            same `id_key`.
    """

    run_inline = True  # or else an async chain would hand each event to a thread

    def __init__(
        self,
        path: str | Path,
        sample: float = 1.0,
        *,
        context_keys: Sequence[str] = (),
        redact: Callable[[str], str] | None = None,
        id_key: str | None = None,
    ) -> None:
        if not 0 <= sample <= 1:
            raise SetupError(f"sample is {sample}. Give the share of requests to record, from 0 to 1.")
        self.path = Path(path).expanduser().absolute()
        self.sample = sample
        self.recorded = self.dropped = 0
        self._context_keys = (context_keys,) if isinstance(context_keys, str) else tuple(context_keys)
        self._redact, self._id_key = redact, id_key
        # No lock: each change is one dict operation, and a lock that is held during a fork would hang the child.
        self._runs: OrderedDict[UUID, _Run] = OrderedDict()
        self._requests: OrderedDict[UUID, LiveRequest] = OrderedDict()
        self._evicted: OrderedDict[UUID, None] = OrderedDict()
        self._warned: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Forget the requests that are still under way. Finished ones are in the file already."""
        self._requests.clear()

    @property
    def ignore_llm(self) -> bool:
        """The answer is the request's own output, so models' events, one for each streamed token, are not needed."""
        return True

    ignore_chat_model = ignore_llm

    @_never_raises
    def on_chain_start(self, serialized: Any, inputs: Any, *, run_id: UUID, **event: Any) -> None:
        """A chain, a graph or one of their steps begins."""
        if request := self._begin(run_id, inputs, event):
            request.note_inputs(inputs)

    @_never_raises
    def on_tool_start(self, serialized: Any, input_str: str, *, run_id: UUID, **event: Any) -> None:
        """A tool is called."""
        self._begin(run_id, event.get("inputs") or input_str, event, name=(serialized or {}).get("name", ""))

    @_never_raises
    def on_retriever_start(self, serialized: Any, query: str, *, run_id: UUID, **event: Any) -> None:
        """A search begins."""
        self._begin(run_id, query, event, is_retriever=True)

    @_never_raises
    def on_chain_end(self, outputs: Any, *, run_id: UUID, **event: Any) -> None:
        """A chain, a graph or one of their steps ends."""
        run, request = self._end(run_id)
        if run and request:
            if (inputs := event.get("inputs")) is not None:  # a chain that streams knows its input only now
                request.note_inputs(inputs)
                if run.parent is None:
                    request.inputs = inputs
                    request.note_context(inputs)
            request.note_outputs(outputs)
            self._finish(run, request, outputs)

    @_never_raises
    def on_tool_end(self, output: Any, *, run_id: UUID, **event: Any) -> None:
        """A tool returns. If no retriever ran inside it, what it returns may be documents."""
        run, request = self._end(run_id)
        if run and request:
            is_new = not run.has_retrieved and not run.in_retriever
            if is_new and request.add_tool(run.began, ToolResult(run.name, run.arguments, output)):
                _mark_retrieved(run)
            self._finish(run, request, None)

    @_never_raises
    def on_retriever_end(self, documents: Sequence[Document], *, run_id: UUID, **event: Any) -> None:
        """A search ends. Those inside another retriever, such as an ensemble or a reranker, were not served."""
        run, request = self._end(run_id)
        if run and request and not run.in_retriever:
            request.add_search(run.began, run.arguments, documents)
            _mark_retrieved(run)
            self._finish(run, request, None)

    @_never_raises
    def on_chain_error(self, error: BaseException, *, run_id: UUID, **event: Any) -> None:
        """A step fails. If it is the whole request, that served nothing and is not recorded."""
        self._runs.pop(run_id, None)
        self._requests.pop(run_id, None)

    on_tool_error = on_chain_error

    @_never_raises
    def on_retriever_error(self, error: BaseException, *, run_id: UUID, **event: Any) -> None:
        """A search fails. The application may catch that, and answer all the same."""
        run, request = self._end(run_id)
        self._requests.pop(run_id, None)
        if run and request and not run.in_retriever:
            request.last_search_failed = True

    def _begin(
        self, run_id: UUID, arguments: Any, event: Mapping[str, Any], name: str = "", is_retriever: bool = False
    ) -> LiveRequest | None:
        parent_id: Any = event.get("parent_run_id")
        parent = self._runs.get(parent_id)
        if parent is None and parent_id not in self._evicted and _random.random() < self.sample:
            self._requests[run_id] = LiveRequest(arguments, self._context_keys, self._id_key)
        root = parent.root if parent else run_id
        request = self._requests.get(root)
        kept = arguments if request and (name or is_retriever) else None
        run = _Run(root, parent, kept, name, time.perf_counter_ns(), is_retriever)
        outer = self._runs.get(_searching.get())
        run.in_retriever = bool(outer and outer.root == root) or bool(
            parent and (parent.is_retriever or parent.in_retriever)
        )
        if is_retriever and not run.in_retriever:
            _searching.set(run_id)
        self._runs[run_id] = run
        if len(self._runs) > MAX_OPEN_RUNS or len(self._requests) > MAX_OPEN_REQUESTS:
            self._evict_oldest()
        if request and request.missing_keys:
            request.note_context(None if parent else arguments, event.get("metadata"))
            if parent and request.missing_keys:  # a request's config is current only inside it
                request.note_context(ensure_config().get("configurable"), _graph_context())
        return request

    def _end(self, run_id: UUID) -> tuple[_Run | None, LiveRequest | None]:
        run = self._runs.pop(run_id, None)
        return run, self._requests.get(run.root) if run else None

    def _evict_oldest(self) -> None:
        """Some runs never end, such as a stream that nobody reads to its end."""
        if len(self._runs) > MAX_OPEN_RUNS:
            run_id, run = self._runs.popitem(last=False)
            self._evicted[run_id] = None  # so that its later steps aren't taken for requests of their own
            if len(self._evicted) > MAX_OPEN_RUNS:
                self._evicted.popitem(last=False)
            if self._requests.pop(run.root, None):
                self._drop("too many requests were under way")
        if len(self._requests) > MAX_OPEN_REQUESTS:
            self._requests.popitem(last=False)
            self._drop("too many requests were under way")

    def _finish(self, run: _Run, request: LiveRequest, outputs: Any) -> None:
        """If `run` is the whole request, write it."""
        if run.parent is None and self._requests.pop(run.root, None) is not None:
            append_record(self.path, request.record(outputs), self._redact)
            self.recorded += 1
            for key in request.missing_keys:
                self._warn(f"A request had no {key!r}, so it was recorded without that context.")

    def _drop(self, reason: str) -> None:
        self.dropped += 1
        self._warn(f"A request was not recorded in {self.path} ({reason}). Further ones are counted in `dropped`.")

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            _log.warning("%s", message)


def _mark_retrieved(run: _Run) -> None:
    """The tools that `run` is inside return the same documents again, as text."""
    while run.parent:
        run = run.parent
        run.has_retrieved = True


def _graph_context() -> Any:
    """The runtime context of the LangGraph that is running, if one is."""
    if runtime := sys.modules.get("langgraph.runtime"):
        with suppress(RuntimeError):
            return getattr(runtime.get_runtime(), "context", None)
    return None


def _reason(error: Exception) -> str:
    """Another error's message is left out, as it may quote text that was to be redacted."""
    if isinstance(error, NotRecorded):
        return str(error)
    return error.strerror if isinstance(error, OSError) and error.strerror else type(error).__name__
