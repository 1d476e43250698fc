"""Makes a node of a step's function: its settings, its progress event, and its async form."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

from langchain_core.runnables import Runnable, RunnableConfig
from langgraph.runtime import get_runtime
from pydantic import BaseModel, Field, create_model

from recap_audit.nodes.deps import NodeDeps, Update
from recap_audit.state.audit_state import AuditState
from recap_audit.state.settings import Options, Settings
from recap_audit.threads import to_thread

# LangGraph saves the plain values of `configurable` and `metadata` in checkpoints. A run tucks the caller's in here.
UNSAVED = "recap_unsaved"
_NOT_IN_FORM = ("prompts", "temperatures", "id_key")


class _LoopSettings(Options):
    """So that a misspelt key is an error."""


class Node(Runnable[AuditState, Update]):
    """One synchronous function for both `invoke` and `ainvoke`. LangGraph already traces the node around it."""

    def __init__(self, name: str, run: Callable[[AuditState, RunnableConfig], Update]) -> None:
        self.name, self._run = name, run

    def invoke(self, input: AuditState, config: RunnableConfig | None = None, **kwargs: Any) -> Update:
        return self._run(input, config or {})

    async def ainvoke(self, input: AuditState, config: RunnableConfig | None = None, **kwargs: Any) -> Update:
        return await to_thread(lambda: self.invoke(input, config))


def as_node(step: Callable[[AuditState, NodeDeps], Update], deps: NodeDeps) -> Node:
    name = step.__name__

    def run(state: AuditState, config: RunnableConfig) -> Update:
        update = step(state, replace(deps, settings=settings_now(deps), config=_restored(config)))
        get_runtime().stream_writer(_progress(name, {**state, **update}))
        return update

    return Node(name, run)


def settings_form(defaults: Settings) -> type[BaseModel]:
    """The graph's context: loop settings that one request may change, which Studio shows as a form."""
    fields: dict[str, Any] = {
        name: (field.rebuild_annotation(), Field(getattr(defaults, name), description=field.description))
        for name, field in Settings.model_fields.items()
        if name not in _NOT_IN_FORM
    }
    return create_model("LoopSettings", __base__=_LoopSettings, **fields)


def settings_now(deps: NodeDeps) -> Settings:
    """The graph's settings, with what this request's context changes. A parent graph's own context is ignored."""
    base = deps.settings
    context: Any = getattr(get_runtime(), "context", None)  # there is no runtime in update_state
    if isinstance(context, Settings):
        settings = context.with_default_profile(base.profile or "paper")
    elif isinstance(context, _LoopSettings):
        settings = base.changed(**context.model_dump(exclude_unset=True))
    else:
        return base
    return settings.with_default_profile(base.profile or "paper").with_lean_values(deps.engine.lean)


def _restored(config: RunnableConfig) -> RunnableConfig:
    restored: Any = dict(config)
    for part, values in config.get("configurable", {}).get(UNSAVED, {}).items():
        restored[part] = {**values, **restored.get(part, {})}
    return cast(RunnableConfig, restored)


def _progress(step: str, state: Any) -> dict[str, Any]:
    return {
        "step": step,
        "query_id": state["case"].query_id,
        "iteration": state["iterations"],
        "documents": len(state["seen"]),
        "topics": len(state["topics"]),
        "gaps": sum(topic.is_gap for topic in state["topics"]),
    }
