"""An engine whose every reply a test dictates, and a graph around it."""

from langchain_core.documents import Document

from recap_audit import Settings
from recap_audit.graph.build import compile_graph
from recap_audit.nodes.deps import NodeDeps
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.state.records import Probe, Verdict
from recap_audit.state.settings import LEAN


def own_documents(query, k=2):
    """Every query brings documents of its own: "a" brings a/0, a/1, ..."""
    return [Document(id=f"{query}/{rank}", page_content=f"Text {rank} of {query}") for rank in range(k)]


class ScriptedEngine:
    name = "scripted"
    lean = LEAN
    converges_without_probes = False

    def __init__(self, novel=None, **steps):
        """`novel` maps document ids to labels; `steps` replace methods."""
        self.novel = novel or {}
        vars(self).update(steps)

    def answer(self, ctx):
        return "Ada Vell built it in 1901."

    def extract(self, ctx):
        return ["who built it"]

    def reconcile(self, ctx):
        return [Verdict(doc_id=document.id, verdict="REDUNDANT", covers=[1]) for document in ctx.case.initial]

    def find_anchors(self, ctx):
        return []

    def grow_anchors(self, ctx, documents, verdicts):
        return []

    def generate(self, ctx):
        return [Probe(question=f"{letter}{ctx.iteration}", role="concept-anchored") for letter in "ab"]

    def judge(self, ctx, candidates):
        labels = {candidate.passage.id: self.novel.get(candidate.passage.id) for candidate in candidates}
        return [
            Verdict(doc_id=i, verdict="NEW_TOPIC" if label else "IRRELEVANT", label=label)
            for i, label in labels.items()
        ]

    def finds_no_evidence(self, ctx):
        return None

    def cluster(self, ctx, labels):
        return []


def graph_of(engine, retriever=own_documents, checkpointer=None, **settings):
    deps = NodeDeps(engine, RetrieverAdapter(retriever), Settings(**{"profile": "paper", "depth": 2, **settings}))
    return compile_graph(deps, checkpointer)


def audit(engine, retriever=own_documents, given=None, **settings):
    return graph_of(engine, retriever, **settings).invoke({"query": "q", **(given or {})})["result"]
