"""One query of a run, from its checkpoint if it has one. The same code serves a thread and a Dask worker."""

import hashlib
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from langchain_core.runnables import RunnableConfig

from recap_audit.engines.llm.gateway import RunResources
from recap_audit.engines.llm.rate_limiter import RateLimiter
from recap_audit.errors import Halted, SetupError
from recap_audit.graph.build import compile_graph
from recap_audit.graph.components import AuditComponents
from recap_audit.graph.steps import UNSAVED
from recap_audit.nodes.deps import AnswerWriter
from recap_audit.runs.storage.databases import is_storage_error
from recap_audit.runs.storage.journal import SqlJournal
from recap_audit.runs.storage.manifest import Manifest
from recap_audit.runs.storage.release_0_1 import as_released_result
from recap_audit.runs.tracebacks import RecordsFailures, collected_failures, format_traceback
from recap_audit.state.records import Candidate, Passage, Query
from recap_audit.state.result import AuditResult
from recap_audit.state.usage import Spend
from recap_audit.text.secrets import describe
from recap_audit.threads import CancelToken

_QUERY_ID = "recap_query_id"


@dataclass(frozen=True)
class Finished:
    """A result as the run folder stores it."""

    query_id: str
    line: str
    documents: dict[str, str]  # Passage.key -> its line
    retryable: bool
    error: str | None
    traceback: str | None = None  # of the exception that failed the query


def input_hash(query: Query) -> str:
    """Tells whether a stored result was audited from this very input."""
    # Stored runs hold hashes from before these fields existed.
    unused = {name for name in ("history", "search_query") if not getattr(query, name)}
    try:
        text = json.dumps(query.model_dump(exclude=unused), sort_keys=True)
    except TypeError:
        raise SetupError(
            f"The context of query {query.id} can't be saved as JSON. In a run, give plain values, not functions."
        ) from None
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def thread_id(prefix: str, query_id: str, hashed_input: str) -> str:
    """The query's LangGraph checkpoint thread."""
    return f"{prefix}:{query_id}:{hashed_input}"


class Worker:
    """Audits one query at a time for each thread that calls it."""

    def __init__(
        self,
        components: AuditComponents,
        manifest: Manifest,
        journal: SqlJournal | None,
        cancel: CancelToken,
        note: Callable[[str], None],
        rate_limiter: RateLimiter | None = None,
        config: RunnableConfig | None = None,
    ) -> None:
        """Without a journal there are no checkpoints: free work is quicker to repeat than to save."""
        self._as_released = manifest.package_version is None and not manifest.upgrades
        self._checkpoint_prefix = manifest.checkpoint_prefixes[-1]
        self._journal, self._cancel, self._config = journal, cancel, config or {}
        deps = components.deps()
        if journal:
            reader = deps.reader and _JournalledReader(deps.reader, journal)
            deps = replace(
                deps, engine=components.make_engine(RunResources(journal, rate_limiter, cancel, note)), reader=reader
            )
        recorded: Any = {
            "retriever": RecordsFailures(deps.retriever),
            "reader": deps.reader and RecordsFailures(deps.reader),
        }
        deps = replace(deps, **recorded)
        self._engine_name = deps.engine.name
        self._graph = compile_graph(deps)
        self._checkpointer = self._graph.checkpointer = journal.database.checkpointer if journal else None

    def audit(self, query: Query) -> Finished:
        """Raises Halted or SetupError for what concerns the whole run. Any other error fails this query alone."""
        documents: dict[str, Passage] = {}
        hashed_input = input_hash(query)
        try:
            with collected_failures() as failures:
                result = self._run_graph(query, thread_id(self._checkpoint_prefix, query.id, hashed_input), documents)
        except (Halted, SetupError):
            raise
        except Exception as error:
            if is_storage_error(error):
                raise
            failures.append(error)
            failure = {"status": "failed", "error": describe(error), "retryable": True, "context": query.context}
            result = AuditResult.model_validate(
                {"query_id": query.id, "query": query.query, "engine": self._engine_name, **failure}
            )
        documents.update((passage.key, passage) for passage in result.documents.values())
        if self._journal:  # its usage includes interrupted and repeated attempts
            result = result.model_copy(update={"usage": self._journal.usage(query.id)})
        if self._as_released:
            result = as_released_result(result)
        lines = {key: _document_line(key, documents[key]) for key in result.document_keys.values()}
        traceback = format_traceback(failures[-1]) if failures and result.status == "failed" else None
        return Finished(query.id, _result_line(result, hashed_input), lines, result.retryable, result.error, traceback)

    def _run_graph(self, query: Query, thread: str, documents: dict[str, Passage]) -> AuditResult:
        unsaved = {part: self._config.get(part, {}) for part in ("configurable", "metadata")}
        configurable = {"thread_id": thread, _QUERY_ID: query.id, UNSAVED: unsaved}
        config: RunnableConfig = {**self._config, "configurable": configurable, "metadata": {}}
        saved = self._saved_state(config, documents)
        result = saved.get("result")
        if result is None:
            given = {"query": query.query, "query_id": query.id, "answer": query.answer, "documents": query.documents}
            start: Any = (
                None
                if saved
                else {**given, **query.model_dump(include={"history", "search_query"}), "context": query.context}
            )
            durability: Any = "sync" if self._checkpointer else None
            self._cancel.check()
            for updates in self._graph.stream(start, config, stream_mode="updates", durability=durability):
                for update in updates.values():
                    if isinstance(update, dict):
                        _keep(update.get("candidates", ()), documents)
                        result = update.get("result")
                if result is None:
                    self._cancel.check()
        assert isinstance(result, AuditResult)
        return result

    def _saved_state(self, config: RunnableConfig, documents: dict[str, Passage]) -> dict[str, Any]:
        """The thread's last state, or {} to start again. Adds its checkpoints' candidates to `documents`."""
        if not self._checkpointer or not self._checkpointer.get_tuple(config):
            return {}
        state: dict[str, Any] = self._graph.get_state(config).values
        if "case" not in state or any(entry.retryable for entry in (*state["flaws"], *state["unjudged"])):
            self._checkpointer.delete_thread(config["configurable"]["thread_id"])  # the journal replays what worked
            return {}
        _keep(state["candidates"], documents)
        for saved in list(self._checkpointer.list(config)):
            _keep(saved.checkpoint["channel_values"].get("candidates", ()), documents)
        return state


class _JournalledReader:
    """The application's chain costs money too, and a different answer would invalidate every journalled reply."""

    def __init__(self, reader: AnswerWriter, journal: SqlJournal) -> None:
        self._reader, self._journal = reader, journal

    def check_context(self, context: Any) -> None:
        self._reader.check_context(context)

    def answer(
        self, query: str, documents: list[Passage], *, context: Any = None, config: RunnableConfig | None = None
    ) -> str:
        query_id = (config or {})["configurable"][_QUERY_ID]
        key = "reader:" + hashlib.sha256(json.dumps([query, [doc.key for doc in documents]]).encode()).hexdigest()[:32]
        if entry := self._journal.recall(query_id, [key]).get(key):
            return str(json.loads(entry)["reply"])
        answer = self._reader.answer(query, documents, context=context, config=config)
        self._journal.settle(query_id, "answer", Spend(), {key: json.dumps({"reply": answer})})
        return answer


def _keep(candidates: Iterable[Candidate], documents: dict[str, Passage]) -> None:
    documents.update((candidate.whole.key, candidate.whole) for candidate in candidates)


def _document_line(key: str, passage: Passage) -> str:
    return f'{{"key":"{key}",{passage.model_dump_json(exclude_defaults=True)[1:]}'


def _result_line(result: AuditResult, hashed_input: str) -> str:
    # Most verdicts are three fields and their probes; their defaults would double the line.
    verdicts = result.model_dump_json(include={"verdicts"}, exclude_defaults=True)[1:-1] or '"verdicts":[]'
    rest = result.model_dump_json(exclude={"documents", "verdicts"})[:-1]
    return f'{rest},{verdicts},"input_hash":"{hashed_input}"}}'
