"""What a node may use besides the state."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from langchain_core.runnables import RunnableConfig

from recap_audit.engines.protocol import Engine, StepContext
from recap_audit.errors import StepFailed
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.state.audit_state import AuditState
from recap_audit.state.records import Flaw, Passage
from recap_audit.state.settings import Settings
from recap_audit.state.usage import Spend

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
    # These are made anew for each step, and the graph writes the last two back into the state.
    config: RunnableConfig | None = None
    memory: dict[str, Any] = field(default_factory=dict)
    spent: list[tuple[str, Spend]] = field(default_factory=list)

    def step_context(self, state: AuditState, iteration: int | None = None) -> StepContext:
        return StepContext(
            case=state["case"],
            settings=self.settings,
            iteration=state["iterations"] if iteration is None else iteration,
            topics=state["topics"],
            anchors=state["anchors"],
            probes=state["asked"],
            evidence=state["evidence"],
            memory=self.memory,
            spent=self.spent,
            config=self.config,
        )


def record_failure(state: AuditState, step: str, failure: StepFailed, fatal: bool = False) -> Update:
    flaw = Flaw(message=f"{step}: {failure.reason}", fatal=fatal, retryable=failure.retryable)
    return {"flaws": [*state["flaws"], flaw]}
