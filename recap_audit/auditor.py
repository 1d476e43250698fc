"""Auditor: runs audits of one query or of many."""

import asyncio
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from langchain_core.runnables import RunnableConfig

from recap_audit.engines.llm.budget import InMemoryBudget
from recap_audit.errors import Halted, SetupError
from recap_audit.graph.build import AuditGraph, compile_graph
from recap_audit.graph.components import AuditComponents, Recipe
from recap_audit.inputs.queries import as_queries, read_queries, understood
from recap_audit.report.html import write_report
from recap_audit.report.progress import progress_display
from recap_audit.retrievers.context import cleaned
from recap_audit.runs.estimate import Estimates, estimate_both
from recap_audit.runs.executors.base import Executor
from recap_audit.runs.executors.threads import ThreadExecutor
from recap_audit.runs.run import Run, stored_manifest
from recap_audit.runs.runner import Progress, run_queries
from recap_audit.state.records import Query
from recap_audit.state.result import AuditResult
from recap_audit.state.settings import Limits, Settings, Step
from recap_audit.text.cleaning import printable
from recap_audit.threads import CancelToken, to_thread

Queries = Iterable[str | Mapping[str, Any] | Query] | str | Path


class Auditor:
    """Finds what a retriever missed.

    Args:
        retriever: A LangChain retriever or vector store, a Runnable from text to documents, or a function.
        llm: Any LangChain chat model. Without one, the free local engine runs.
        settings: What shapes the results: the profile, sizes and prompts. By default, the `paper` profile with a
            model and `lean` without.
        limits: Concurrency, rates, timeouts and the cap on cost. All audits and runs of one Auditor share
            one `max_cost`.
        step_llms: A different model for some steps, such as {"judge": cheaper_model}.
        reader: What writes the answer that is audited: a chat model, or your application's own chain.

    Raises:
        SetupError: An argument can't be used. Nothing has been paid for.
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
        self._budget = InMemoryBudget()
        self._recipe: Recipe | None = None
        self._components: AuditComponents | None = AuditComponents(
            retriever, llm, settings, limits, step_llms, reader, self._budget
        )

    @classmethod
    def from_recipe(cls, recipe: Recipe) -> Self:
        """An auditor that can also run on workers. Nothing is loaded until it is needed.

        Args:
            recipe: The retriever and models by name, so that each worker can build its own.
        """
        auditor = cls.__new__(cls)
        auditor._recipe, auditor._components, auditor._budget = recipe, None, InMemoryBudget()
        return auditor

    @property
    def settings(self) -> Settings:
        """The settings in effect, with the profile's values filled in."""
        return self._ensure_built().settings

    @cached_property
    def graph(self) -> AuditGraph:
        """The audit of one query as a compiled LangGraph, to stream or draw."""
        return compile_graph(self._ensure_built().deps())

    def audit(
        self,
        query: str,
        answer: str | None = None,
        documents: Sequence[Any] | None = None,
        *,
        history: Sequence[Any] | None = None,
        context: dict[str, Any] | None = None,
        config: RunnableConfig | None = None,
    ) -> AuditResult:
        """Audit one query. Nothing is saved.

        Args:
            query: What the user asked; in a conversation, the last turn.
            answer: The answer that your application gave. By default, one is written from the served documents.
            documents: What your application retrieved: Documents, dicts or texts. By default, it is retrieved now.
            history: The conversation's earlier turns, as LangChain messages, {"role", "content"} dicts or
                (role, text) pairs.
            context: The filter, tenant or user that every search for this query is limited to.
            config: A LangChain RunnableConfig, for callbacks, tracing and `configurable` values.

        Returns:
            The result. If a step failed, its `status` and `error` say so.

        Raises:
            Halted: The cap on cost was reached, or the provider is down or out of credit.
            SetupError: The input, key or model name is wrong.
        """
        result: AuditResult = self.graph.invoke(_input(query, answer, documents, history, context), config)["result"]
        return result

    async def aaudit(
        self,
        query: str,
        answer: str | None = None,
        documents: Sequence[Any] | None = None,
        *,
        history: Sequence[Any] | None = None,
        context: dict[str, Any] | None = None,
        config: RunnableConfig | None = None,
    ) -> AuditResult:
        """`audit` for async code. Cancelling it starts no further model call.

        Args:
            query: What the user asked; in a conversation, the last turn.
            answer: The answer that your application gave, if known.
            documents: What your application retrieved, if known.
            history: The conversation's earlier turns.
            context: The filter, tenant or user that every search for this query is limited to.
            config: A LangChain RunnableConfig.
        """
        output = await self.graph.ainvoke(_input(query, answer, documents, history, context), config)
        result: AuditResult = output["result"]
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
        """Audit many queries into a run folder, resuming whatever it already holds.

        A resumed run ends with the results of an unbroken one. A query that had a transient error runs again, and
        reuses its paid replies. If that fails too, the earlier result stays. Ctrl-C and SIGTERM wait 5 seconds for
        calls in flight. Only one process can write to a folder.

        Args:
            queries: The path of a query file or log, or a list of texts, dicts or Query objects, or a DataFrame.
            out: The run folder. It gets the results and report.html.
            progress: Show progress on standard error.
            config: A LangChain RunnableConfig for every query. It is not saved, and can't be sent to workers.
            client: A Dask client, or its scheduler's address. It needs `Auditor.from_recipe`.
            workers: A number of local processes to audit in. It needs `Auditor.from_recipe`.
            store: A postgresql:// address for unfinished work and spend, when workers are on other machines.

        Raises:
            Halted: It stopped unfinished. The same call resumes it.
            SetupError: The input is wrong, or `out` was started with different settings.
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
        """`run` for async code. Cancelling it saves the folder first.

        Args:
            queries: The path of a query file or log, or a list of queries.
            out: The run folder.
            progress: Show progress on standard error.
            config: A LangChain RunnableConfig for every query.
            client: A Dask client, or its scheduler's address.
            workers: A number of local processes to audit in.
            store: A postgresql:// address for unfinished work and spend.
        """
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
        """What `run` would cost, under this profile and the other. It retrieves, but calls no model and needs no key.

        Args:
            queries: As for `run`.
        """
        components = self._components
        if components is None:
            assert self._recipe is not None
            components = self._recipe.build(need_key=False)  # not kept, since its models can't be called
        return estimate_both(components, self._read(queries))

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
            executor = ThreadExecutor(self._components_for(Path(out), progress), config)
        elif self._recipe is None or config:
            raise SetupError(
                "Workers build their own retriever and model, so they need names, not objects or a config: "
                "use Auditor.from_recipe(Recipe(source=RetrieverSource(retriever='module:name'), model=...))."
            )
        else:
            from recap_audit.runs.executors.dask import DaskExecutor

            executor = DaskExecutor(self._recipe, client, workers, store, progress, self._budget)
        with _progress_display(records) if progress else nullcontext(lambda _: None) as on_progress:
            return run_queries(executor, records, Path(out), store, on_progress, write_report, cancel)

    def _read(self, queries: Queries) -> list[Query]:
        id_key = (self._recipe or self._ensure_built()).settings.id_key
        return (
            read_queries(Path(queries), id_key=id_key)
            if isinstance(queries, str | Path)
            else as_queries(queries, id_key)
        )

    def _components_for(self, out: Path, progress: bool) -> AuditComponents:
        """A stored run may have older chunks. Their index is not kept for the next run, and today's is not built."""
        if self._components is None and self._recipe and self._recipe.source.corpus and (saved := stored_manifest(out)):
            return self._recipe.build(progress, budget=self._budget, stored=saved.fingerprints.retriever)
        return self._ensure_built(progress)

    def _ensure_built(self, progress: bool = False) -> AuditComponents:
        if self._components is None:
            assert self._recipe is not None
            self._components = self._recipe.build(progress, budget=self._budget)
        return self._components


@contextmanager
def _progress_display(queries: Sequence[Query]) -> Iterator[Callable[[Progress], None]]:
    """Progress, preceded by what was read. That line waits for set-up to succeed, so that an error stands alone."""
    heading = [understood(queries)]

    def on_progress(progress: Progress) -> None:
        if heading:
            print(printable(heading.pop()), file=sys.stderr)
        show(progress)

    with progress_display() as show:
        yield on_progress


def _input(query: str, answer: Any, documents: Any, history: Any, context: dict[str, Any] | None) -> Any:
    return {"query": query, "answer": answer, "documents": documents, "history": history, "context": cleaned(context)}
