"""What a node may use besides the state."""

from dataclasses import dataclass
from typing import Any, Protocol

from langchain_core.runnables import RunnableConfig

from recap_audit.engines.protocol import Engine, StepContext
from recap_audit.errors import StepFailed
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.state.audit_state import AuditState
from recap_audit.state.records import Flaw, Passage
from recap_audit.state.settings import Settings
from recap_audit.state.usage import Usage

Update = dict[str, Any]


class AnswerWriter(Protocol):
    """The application's own chain."""

    def answer(
        self, query: str, documents: list[Passage], *, context: Any = None, config: RunnableConfig | None = None
    ) -> str: ...

    def check_context(self, context: Any) -> None: ...


@dataclass(frozen=True)
class NodeDeps:
    engine: Engine
    retriever: RetrieverAdapter
    settings: Settings
    reader: AnswerWriter | None = None
    config: RunnableConfig | None = None  # set anew for each step

    def step_context(self, state: AuditState) -> StepContext:
        """A new context with its own copy of the engine's memory. Return `memory_and_spend` of it from the node."""
        return StepContext(
            case=state["case"],
            settings=self.settings,
            iteration=state["iterations"],
            topics=state["topics"],
            anchors=state["anchors"],
            probes=state["asked"],
            evidence=state["evidence"],
            memory=dict(state["memory"]),
            config=self.config,
        )


def memory_and_spend(state: AuditState, ctx: StepContext) -> Update:
    """What the engine noted and paid in this step. Unchanged values are left out, to keep checkpoints small."""
    update: Update = {} if ctx.memory == state["memory"] else {"memory": ctx.memory}
    if ctx.spent:
        update["usage"] = state["usage"].plus(Usage.of(ctx.spent).steps)
    return update


def record_failure(step: str, failure: StepFailed, fatal: bool = False) -> Flaw:
    """For a node's `flaws`, which the state's reducer adds to the earlier ones."""
    return Flaw(message=f"{step}: {failure.reason}", step=step, fatal=fatal, retryable=failure.retryable)
