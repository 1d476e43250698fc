"""The parts of an audit: as live objects (AuditComponents), or by name (Recipe)."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from langchain_core.language_models import BaseChatModel

from recap_audit.engines.llm.budget import InMemoryBudget, SharedBudget
from recap_audit.engines.llm.models import load_model
from recap_audit.engines.llm.pricing import ModelPricing
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.engines.protocol import Engine
from recap_audit.errors import SetupError
from recap_audit.nodes.deps import NodeDeps
from recap_audit.private_apis import chat_providers
from recap_audit.prompts.catalog import check_overrides
from recap_audit.readers.reader import Reader
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.retrievers.imports import load_object
from recap_audit.retrievers.source import RetrieverSource
from recap_audit.state.settings import Limits, Options, Settings, Step

if TYPE_CHECKING:
    from recap_audit.engines.llm.gateway import RunResources


class AuditComponents:
    """The engine, retriever, reader and settings of an audit, all checked before any call is paid for."""

    def __init__(
        self,
        retriever: Any,
        llm: Any = None,
        settings: Settings | None = None,
        limits: Limits | None = None,
        step_llms: Mapping[Step, Any] | None = None,
        reader: Any = None,
        budget: InMemoryBudget | None = None,
    ) -> None:
        self.budget = budget or InMemoryBudget()  # what all audits and runs on these components have spent
        self.settings = (settings or Settings()).with_default_profile("lean" if llm is None else "paper")
        self.limits = limits or Limits()
        self._llm, self._step_llms = llm, dict(step_llms or {})
        if reader is not None and isinstance(getattr(reader, "bound", reader), BaseChatModel):
            self._step_llms["answer"], reader = reader, None
        if llm is None and (steps := sorted({*self._step_llms, *self.settings.prompts} - {"answer"})):
            raise SetupError(
                f"A model or prompt is set for '{steps[0]}', but the local engine uses none. Give --model."
            )
        check_overrides(self.settings)
        self.retriever = RetrieverAdapter(retriever, id_key=self.settings.id_key, limits=self.limits)
        self.reader = None if reader is None else Reader(reader, self.limits)
        self.engine = self.make_engine()
        self.settings = self.settings.with_lean_values(self.engine.lean)
        self.pricing_by_step: Mapping[Step, ModelPricing] = getattr(self.engine, "pricing_by_step", {})

    @property
    def calls_model(self) -> bool:
        return self._llm is not None or bool(self._step_llms)

    @property
    def others_may_spend(self) -> bool:
        """The user's retriever, embedder or reader may make paid calls that we can't see."""
        return self.retriever.may_spend or self.reader is not None

    def make_engine(self, resources: "RunResources | None" = None) -> Engine:
        """A new engine. With a run's `resources`, its calls count toward both the run's cap and `budget`."""
        if not self.calls_model:
            return LocalEngine()
        from recap_audit.engines.llm.engine import LlmEngine
        from recap_audit.engines.llm.gateway import RunResources
        from recap_audit.engines.mixed import LocalEngineWithReader

        if resources is None:
            resources = RunResources(self.budget)
        else:
            resources = replace(resources, journal=SharedBudget(resources.journal, self.budget))
        if self._llm is None:
            return LocalEngineWithReader(LlmEngine(self._step_llms["answer"], None, self.limits, resources))
        return LlmEngine(self._llm, self._step_llms, self.limits, resources)

    def deps(self) -> NodeDeps:
        return NodeDeps(self.engine, self.retriever, self.settings, self.reader)

    def check_context(self, context: dict[str, Any] | None, needs_answer: bool) -> None:
        self.retriever.check_context(context)
        if self.reader and needs_answer:
            self.reader.check_context(context)


class Recipe(Options):
    """An audit described by names alone, so that any worker can build it. Keys come from each one's environment.

    Args:
        source: The corpus to index, or the import path of your retriever.
        model: The chat model as PROVIDER:NAME, such as "openai:gpt-4.1". Without one, the free local engine runs.
        base_url: An OpenAI-compatible server or an Azure endpoint, for the models and for an OpenAI embedder.
        step_models: A different model for some steps, such as {"judge": "openai:gpt-4.1-mini"}.
        reader: MODULE:NAME of your application's chain, which then writes the answers that are audited.
        settings: What shapes the results: the profile, sizes and prompts.
        limits: Concurrency, rates, timeouts and the cap on cost.
    """

    source: RetrieverSource
    model: str | None = None
    base_url: str | None = None
    step_models: dict[Step, str] = {}
    reader: str | None = None
    settings: Settings = Settings()
    limits: Limits = Limits()

    def build(
        self,
        progress: bool = False,
        *,
        need_key: bool = True,
        budget: InMemoryBudget | None = None,
        stored: Mapping[str, Any] | None = None,
    ) -> AuditComponents:
        """Load the models, the reader and the retriever, building its index if need be.

        Args:
            progress: Show a progress bar while an index is built.
            need_key: False for an estimate, in which the models are named and priced but never called.
            budget: What has been spent toward `limits.max_cost` so far. By default, nothing.
            stored: The retriever's fingerprint in a run being resumed, so that only that run's chunks are indexed.
        """
        if self.base_url and not (self.model or self.step_models or self.source.uses_base_url):
            raise SetupError("--base-url needs --model or --embedder openai:NAME: name what this server offers.")
        # Models first: a missing key should not wait for an index to be built.
        names = dict.fromkeys(name for name in (self.model, *self.step_models.values()) if name is not None)
        models = {name: load_model(name, self.base_url, need_key=need_key) for name in names}
        check_overrides(self.settings.with_default_profile("lean" if self.model is None else "paper"))
        reader = load_object(self.reader) if self.reader else None
        step_llms = {step: models[name] for step, name in self.step_models.items()}
        llm = None if self.model is None else models[self.model]
        source = self.source
        if self.base_url and not source.base_url and _serves_embedder(self.base_url, names, source.embedder):
            source = source.model_copy(update={"base_url": self.base_url})
        retriever = source.build(progress, stored)
        return AuditComponents(retriever, llm, self.settings, self.limits, step_llms, reader, budget)


def _serves_embedder(base_url: str, models: Collection[str], embedder: str) -> bool:
    """Not if it is the address of another provider's API, which must not be sent the embedder's key."""

    def api(name: str) -> str:
        provider = name.partition(":")[0].lower().replace("-", "_")
        if provider in ("azure", "azure_openai"):
            return "azure"
        is_compatible = provider == "ollama" and base_url.rstrip("/").endswith("/v1")
        return provider if provider in chat_providers() and not is_compatible else "openai"

    return not models or api(embedder) in map(api, models)
