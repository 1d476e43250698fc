"""What an audit is made of, as live objects or by name."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from langchain_core.language_models import BaseChatModel

from recap_audit.engines.llm.models import load_model
from recap_audit.engines.llm.pricing import ModelPricing
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.engines.protocol import Engine
from recap_audit.errors import SetupError
from recap_audit.nodes.deps import NodeDeps
from recap_audit.prompts.catalog import check_overrides
from recap_audit.readers.reader import Reader
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.retrievers.imports import load_object
from recap_audit.retrievers.source import RetrieverSource
from recap_audit.state.settings import Limits, Options, Settings, Step

if TYPE_CHECKING:
    from recap_audit.engines.llm.gateway import RunResources


class AuditComponents:
    """Everything is checked here, before any call is paid for."""

    def __init__(
        self,
        retriever: Any,
        llm: Any = None,
        settings: Settings | None = None,
        limits: Limits | None = None,
        step_llms: Mapping[Step, Any] | None = None,
        reader: Any = None,
    ) -> None:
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
        if not self.calls_model:
            return LocalEngine()
        from recap_audit.engines.llm.engine import LlmEngine
        from recap_audit.engines.mixed import LocalEngineWithReader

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
    """An audit by names alone, so that any process can build it from its own environment. It holds no key."""

    source: RetrieverSource
    model: str | None = None  # PROVIDER:NAME
    base_url: str | None = None
    step_models: dict[Step, str] = {}
    reader: str | None = None  # MODULE:NAME of the application's chain
    settings: Settings = Settings()
    limits: Limits = Limits()

    def build(self, progress: bool = False) -> AuditComponents:
        if self.base_url and not (self.model or self.step_models):
            raise SetupError("--base-url needs --model: name the model that this server offers.")
        # Models first: a missing key should not wait for an index to be built.
        names = dict.fromkeys(name for name in (self.model, *self.step_models.values()) if name is not None)
        models = {name: load_model(name, self.base_url) for name in names}
        check_overrides(self.settings.with_default_profile("lean" if self.model is None else "paper"))
        reader = load_object(self.reader) if self.reader else None
        step_llms = {step: models[name] for step, name in self.step_models.items()}
        llm = None if self.model is None else models[self.model]
        return AuditComponents(self.source.build(progress=progress), llm, self.settings, self.limits, step_llms, reader)
