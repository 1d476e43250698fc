"""The compiled graph as a citizen of LangGraph."""

import asyncio
import logging
from dataclasses import dataclass
from typing import Any

import pytest
from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.runnables import RunnableLambda
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, StateGraph
from typing_extensions import TypedDict

from recap_audit import Auditor, AuditResult, Settings, SetupError, build_graph
from recap_audit.inputs.queries import as_queries
from tests.support import library
from tests.support.scripted_engine import ScriptedEngine, graph_of, own_documents

THREAD = {"configurable": {"thread_id": "one"}}


def test_a_second_query_on_a_thread_inherits_nothing(model, caplog):
    def graph(checkpointer=None):
        return build_graph(library.search, llm=model.llm(), checkpointer=checkpointer, settings=Settings(depth=4))

    shared = graph(InMemorySaver())
    first = {"query": "first", "query_id": "a", "answer": "I don't know.", "documents": library.DOCUMENTS[:2]}
    with caplog.at_level(logging.WARNING):
        shared.invoke(first, THREAD)
        second = shared.invoke({"query": "second"}, THREAD)["result"]
    assert second == graph().invoke({"query": "second"})["result"]
    assert shared.get_state(THREAD).values["result"] == second
    assert not caplog.records


def test_nor_from_a_query_that_was_refused():
    graph = graph_of(ScriptedEngine(), checkpointer=InMemorySaver())
    with pytest.raises(SetupError, match="empty"):
        graph.invoke({"query": " ", "answer": "stale", "documents": ["stale"]}, THREAD)
    result = graph.invoke({"query": "q"}, THREAD)["result"]
    assert (result.initial_ids, result.answer) == (["q/0", "q/1"], "Ada Vell built it in 1901.")


def test_a_person_can_edit_the_probes():
    graph = graph_of(ScriptedEngine({"mine/0": "owners"}), checkpointer=InMemorySaver(), max_iter=1)
    graph.invoke({"query": "q"}, THREAD, interrupt_before=["expand"])
    proposed = graph.get_state(THREAD).values["probes"]
    graph.update_state(THREAD, {"probes": [proposed[1], "mine", {"question": "mine too"}]})
    result = graph.invoke(None, THREAD)["result"]
    assert [probe.question for probe in result.probes] == ["b1", "mine", "mine too"]
    assert result.gaps[0].evidence == ["mine/0"]


def test_it_is_a_subgraph_that_leaves_the_parents_keys_alone():
    class App(TypedDict, total=False):
        query: str
        answer: str
        context: list[str]
        result: Any

    @dataclass
    class AppContext:
        depth: str = "not ours"

    app = StateGraph(App, AppContext)
    app.add_node("write", lambda state: {"answer": "Ada did.", "context": ["mine"]})
    app.add_node("audit", graph_of(ScriptedEngine()))
    app.add_edge(START, "write").add_edge("write", "audit")
    state = app.compile(InMemorySaver()).invoke({"query": "q"}, THREAD, context=AppContext())
    assert (state["answer"], state["context"], state["result"].answer) == ("Ada did.", ["mine"], "Ada did.")


def test_it_streams_progress():
    events = list(graph_of(ScriptedEngine({"a1/0": "owners"}), max_iter=1).stream({"query": "q"}, stream_mode="custom"))
    steps = ["initial", "extract", "reconcile", "ledger", "generate", "expand", "judge", "dedup", "terminate"]
    assert [event["step"] for event in events] == steps
    assert (events[-1]["gaps"], events[-1]["documents"]) == (1, 6)


def test_the_context_changes_settings_for_one_request():
    graph = graph_of(ScriptedEngine({"a1/0": "owners"}))
    assert graph.invoke({"query": "q"}, context={"max_iter": 1, "depth": 3})["result"].candidate_ids[-1] == "b1/2"
    assert graph.invoke({"query": "q"})["result"].iterations == 2


def test_sync_and_async_agree_and_an_async_retriever_runs_on_the_callers_loop(tmp_path):
    loops = set()

    async def retriever(query, k=3):
        loops.add(asyncio.get_running_loop())
        return library.search(query, k)

    async def main():
        auditor = Auditor(retriever)
        result = await auditor.aaudit("Who owns Corvin Mill?")
        run = await auditor.arun(["Who owns Corvin Mill?"], tmp_path / "run", progress=False)
        assert loops == {asyncio.get_running_loop()}
        assert run.results[0].candidate_ids == result.candidate_ids
        return result, auditor.audit("Who owns Corvin Mill?")  # blocking, inside a running loop, as in Jupyter

    first, second = asyncio.run(main())
    assert isinstance(first, AuditResult)
    assert first == second


def test_callbacks_and_config_reach_every_call(model, tmp_path):
    class Watcher(BaseCallbackHandler):
        def __init__(self):
            self.tags = []

        def on_chat_model_start(self, serialized, messages, tags, **rest):
            self.tags.append(tags)

    seen = []

    def retriever(query, config):
        seen.append(config["configurable"]["api_token"])
        return own_documents(query)

    watcher = Watcher()
    config = {"callbacks": [watcher], "tags": ["mine"], "configurable": {"api_token": "hush-hush"}}
    Auditor(RunnableLambda(retriever), model.llm()).run(["q"], tmp_path / "run", config=config, progress=False)
    assert len(watcher.tags) == len(model.calls) > 10
    assert all("mine" in tags for tags in watcher.tags)
    assert set(seen) == {"hush-hush"}


def test_a_result_shows_users_markup_as_text():
    result = graph_of(ScriptedEngine({"a1/0": "<script>x</script>"})).invoke({"query": "q"})["result"]
    assert "&lt;script&gt;" in result._repr_html_()
    assert "<script>" not in result._repr_html_()
    assert result.to_dataframe()["doc_id"].tolist() == ["a1/0"]


def test_a_tenant_reaches_every_search_and_a_blank_one_is_refused(caplog):
    tenants = set()

    def retriever(query, k=2, tenant=None):
        tenants.add(tenant)
        return own_documents(query, k)

    graph_of(ScriptedEngine({"a1/0": "owners"}), retriever).invoke({"query": "q", "context": {"tenant": "ann"}})
    assert tenants == {"ann"}
    with pytest.raises(SetupError, match="tenant is blank"):
        Auditor(retriever).audit("q", context={"tenant": None})
    as_queries([{"query": "q", "tenant": "ann"}, {"query": "r", "user_id": 7}])
    assert "Query 2 has no retrieval context" in caplog.text
