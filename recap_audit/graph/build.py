"""The graph: its nodes, and the named branches between them.

- A node is one synchronous function. Under `ainvoke` it runs on a thread, and an async retriever's calls go back to the
  caller's event loop. So the sync API also works inside a running loop.
- Nodes trust no engine. They check anchors, probes, topic numbers and the cap. They put verdicts in the candidates'
  order, so results don't depend on which call finished first.
- The judge fans out inside its node, not with `Send`. Checkpoints lose replies that arrive just before a kill, and one
  failing `Send` cancels its siblings. The journal saves each reply as it arrives.
- Failure is data. `StepFailed` becomes an unjudged document or a failed query. `Halted` and `SetupError` stop the run.
- A profile is a set of settings, and both profiles run the same graph.
- Optional inputs last one step, and `initial` resets every other field. So a thread's next query inherits nothing.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from langchain_core.runnables import RunnableConfig
from langchain_core.runnables.graph import Graph
from langgraph.graph import END, START, StateGraph
from langgraph.graph.state import CompiledStateGraph

from recap_audit.graph.components import AuditComponents
from recap_audit.graph.serde import with_serde_allowlist
from recap_audit.graph.steps import as_node, settings_form, settings_now
from recap_audit.nodes.dedup import dedup
from recap_audit.nodes.deps import NodeDeps
from recap_audit.nodes.expand import expand
from recap_audit.nodes.extract import extract
from recap_audit.nodes.generate import generate
from recap_audit.nodes.initial import initial
from recap_audit.nodes.judge import judge
from recap_audit.nodes.ledger import ledger
from recap_audit.nodes.reconcile import reconcile
from recap_audit.nodes.terminate import terminate
from recap_audit.state import branches
from recap_audit.state.audit_state import AuditInput, AuditOutput, AuditState
from recap_audit.state.settings import Limits, Settings, Step

Rule = Callable[[AuditState, Settings], str]

NODES = (initial, extract, reconcile, ledger, generate, expand, judge, dedup, terminate)
EDGES: dict[str, tuple[Rule, dict[Hashable, str]]] = {
    "initial": (branches.after_setup_step, {"ok": "extract", "failed": "terminate"}),
    "extract": (branches.after_setup_step, {"ok": "reconcile", "failed": "terminate"}),
    "reconcile": (branches.after_reconcile, {"ok": "ledger", "topic_cap": "terminate", "failed": "terminate"}),
    "ledger": (branches.after_setup_step, {"ok": "generate", "failed": "terminate"}),
    "generate": (branches.after_generate, {"ok": "expand", "no_probes": "terminate"}),
    "expand": (branches.after_expand, {"ok": "judge", "no_probes": "terminate"}),
    "judge": (branches.after_judge, {"ok": "dedup", "judge_failed": "terminate"}),
    "dedup": (
        branches.after_round,
        {
            "new_topics": "generate",
            "anti_collapse_veto": "generate",
            "untried_anchors": "generate",
            "answered": "terminate",
            "converged": "terminate",
            "topic_cap": "terminate",
            "round_limit": "terminate",
        },
    ),
}


class AuditGraph(CompiledStateGraph[AuditState, Any, AuditInput, AuditOutput]):
    """LangGraph draws one edge between two nodes. This draws every named branch."""

    def get_graph(self, config: RunnableConfig | None = None, *, xray: int | bool = False) -> Graph:
        drawing = super().get_graph(config, xray=xray)
        drawing.edges = [edge for edge in drawing.edges if not edge.conditional]
        for source, (_, targets) in EDGES.items():
            for branch, target in targets.items():
                label = None if branch == "ok" else str(branch)
                drawing.add_edge(drawing.nodes[source], drawing.nodes[target], label, conditional=True)
        return drawing

    async def aget_graph(self, config: RunnableConfig | None = None, *, xray: int | bool = False) -> Graph:
        return self.get_graph(config, xray=xray)


def build_graph(
    retriever: Any,
    llm: Any = None,
    checkpointer: Any = None,
    *,
    settings: Settings | None = None,
    limits: Limits | None = None,
    step_llms: Mapping[Step, Any] | None = None,
    reader: Any = None,
    interrupt_before: Sequence[str] = (),
) -> AuditGraph:
    """The audit loop as a compiled LangGraph. It takes {"query": ...} and ends with {"result": AuditResult}.

    The input may also have `query_id`, `answer`, `documents`, `history` and `context`. As a node of your own graph, it
    needs `query` and `result` in the state. If the state also has `answer` or `documents`, those are audited.
    `graph.invoke(..., context={"max_iter": 1})` changes settings for one request. Studio shows them as a form.

    Args:
        retriever: A LangChain retriever or vector store, a Runnable from text to documents, or a function.
        llm: Any LangChain chat model. Without one, the free local engine runs.
        checkpointer: A LangGraph checkpointer, which interrupts need.
        settings: What shapes the results. A request can change the loop's settings through its `context`.
        limits: Concurrency, rates, timeouts and the cap on cost, shared by all requests to this graph.
        step_llms: A different model for some steps, such as {"judge": cheaper_model}.
        reader: What writes the answer that is audited: a chat model, or your application's own chain.
        interrupt_before: Nodes to pause at, such as ["expand"] to edit the probes.
    """
    return compile_graph(
        AuditComponents(retriever, llm, settings, limits, step_llms, reader).deps(), checkpointer, interrupt_before
    )


def compile_graph(deps: NodeDeps, checkpointer: Any = None, interrupt_before: Sequence[str] = ()) -> AuditGraph:
    form = settings_form(deps.settings)
    builder = StateGraph(AuditState, form, input_schema=AuditInput, output_schema=AuditOutput)
    for step in NODES:
        builder.add_node(step.__name__, as_node(step, deps))
    builder.add_edge(START, "initial")
    for source, (rule, targets) in EDGES.items():
        builder.add_conditional_edges(source, _router(rule, deps), targets)
    builder.add_edge("terminate", END)
    graph = builder.compile(with_serde_allowlist(checkpointer), interrupt_before=list(interrupt_before), name="audit")
    graph.__class__ = AuditGraph
    assert isinstance(graph, AuditGraph)
    return graph


def _router(rule: Rule, deps: NodeDeps) -> Callable[[AuditState], str]:
    def route(state: AuditState) -> str:
        return rule(state, settings_now(deps))

    route.__name__ = rule.__name__
    return route
