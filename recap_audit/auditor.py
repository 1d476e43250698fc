"""Auditor: runs audits of one query or of many."""

import asyncio
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from langchain_core.runnables import RunnableConfig

from recap_audit.errors import Halted, SetupError
from recap_audit.graph.build import AuditGraph, compile_graph
from recap_audit.graph.components import AuditComponents, Recipe
from recap_audit.inputs.queries import as_queries, read_queries
from recap_audit.report.html import write_report
from recap_audit.report.progress import progress_display
from recap_audit.retrievers.context import cleaned
from recap_audit.runs.estimate import Estimates, estimate_both
from recap_audit.runs.executors.base import Executor
from recap_audit.runs.executors.threads import ThreadExecutor
from recap_audit.runs.run import Run
from recap_audit.runs.runner import run_queries
from recap_audit.state.records import Query
from recap_audit.state.result import AuditResult
from recap_audit.state.settings import Limits, Settings, Step
from recap_audit.threads import CancelToken, to_thread

Queries = Iterable[str | Mapping[str, Any] | Query] | str | Path


class Auditor:
    """Finds what a retriever missed.

    retriever: a LangChain retriever or vector store, a Runnable from text to documents, or a function.
    llm: any LangChain chat model. Without one, the free local engine runs.
    step_llms: another model for some steps, such as {"judge": cheaper}.
    reader: what writes the answer that is audited: a chat model, or the application's own chain.
    """

    def __init__(
        self,
        retriever: Any,
        llm: Any = None,
        settings: Settings | None = None,
        *,
        limits: Limits | None = None,
        step_llms: Mapping[Step, Any] | None = None,
        reader: Any = None,
    ) -> None:
        self._recipe: Recipe | None = None
        self._components: AuditComponents | None = AuditComponents(retriever, llm, settings, limits, step_llms, reader)

    @classmethod
    def from_recipe(cls, recipe: Recipe) -> Self:
        """An auditor made of names, which workers can build for themselves. Nothing is loaded until it is needed."""
        auditor = cls.__new__(cls)
        auditor._recipe, auditor._components = recipe, None
        return auditor

    @property
    def settings(self) -> Settings:
        return self._ensure_built().settings

    @cached_property
    def graph(self) -> AuditGraph:
        return compile_graph(self._ensure_built().deps())

    def audit(
        self,
        query: str,
        answer: str | None = None,
        documents: Sequence[Any] | None = None,
        *,
        context: dict[str, Any] | None = None,
        config: RunnableConfig | None = None,
    ) -> AuditResult:
        """One query. `answer` and `documents` are what production served; `context` goes with every probe."""
        given: Any = {"query": query, "answer": answer, "documents": documents, "context": cleaned(context)}
        result: AuditResult = self.graph.invoke(given, config)["result"]
        return result

    async def aaudit(
        self,
        query: str,
        answer: str | None = None,
        documents: Sequence[Any] | None = None,
        *,
        context: dict[str, Any] | None = None,
        config: RunnableConfig | None = None,
    ) -> AuditResult:
        given: Any = {"query": query, "answer": answer, "documents": documents, "context": cleaned(context)}
        result: AuditResult = (await self.graph.ainvoke(given, config))["result"]
        return result

    def run(
        self,
        queries: Queries,
        out: str | Path,
        *,
        progress: bool = True,
        config: RunnableConfig | None = None,
        client: Any = None,
        workers: int | None = None,
        store: str | None = None,
    ) -> Run:
        """Audit many queries (a list, or a file's path) into the folder `out`, resuming what it holds.

        client, workers: a Dask client or its scheduler's address, or a number of local processes.
        store: a postgresql:// address.
        Raises Halted if it stops unfinished; the same call then carries on.
        """
        return self._run(CancelToken(), queries, out, progress, config, client, workers, store)

    async def arun(
        self,
        queries: Queries,
        out: str | Path,
        *,
        progress: bool = True,
        config: RunnableConfig | None = None,
        client: Any = None,
        workers: int | None = None,
        store: str | None = None,
    ) -> Run:
        cancel = CancelToken()
        work = asyncio.ensure_future(
            to_thread(lambda: self._run(cancel, queries, out, progress, config, client, workers, store))
        )
        try:
            return await asyncio.shield(work)
        except asyncio.CancelledError:
            cancel.set(Halted("It was cancelled."))
            with suppress(Halted):
                await work  # so that the folder is saved and unlocked
            raise

    def estimates(self, queries: Queries) -> Estimates:
        """What `run` would cost, under these settings and under the other profile. It retrieves, but calls no model."""
        return estimate_both(self._ensure_built(), self._read(queries))

    def _run(
        self,
        cancel: CancelToken,
        queries: Queries,
        out: str | Path,
        progress: bool,
        config: RunnableConfig | None,
        client: Any,
        workers: int | None,
        store: str | None,
    ) -> Run:
        records = self._read(queries)
        executor: Executor
        if client is None and workers is None:
            executor = ThreadExecutor(self._ensure_built(progress), config)
        elif self._recipe is None or config:
            raise SetupError(
                "Workers build their own retriever and model, so they need names, not objects or a config: "
                "use Auditor.from_recipe(Recipe(source=RetrieverSource(retriever='module:name'), model=...))."
            )
        else:
            from recap_audit.runs.executors.dask import DaskExecutor

            executor = DaskExecutor(self._recipe, client, workers, store, progress)
        with progress_display() if progress else nullcontext(lambda _: None) as on_progress:
            return run_queries(executor, records, Path(out), store, on_progress, write_report, cancel)

    def _read(self, queries: Queries) -> list[Query]:
        id_key = (self._recipe or self._ensure_built()).settings.id_key
        return (
            read_queries(Path(queries), id_key=id_key)
            if isinstance(queries, str | Path)
            else as_queries(queries, id_key)
        )

    def _ensure_built(self, progress: bool = False) -> AuditComponents:
        if self._components is None:
            assert self._recipe is not None
            self._components = self._recipe.build(progress)
        return self._components
