"""Real chains and agents, recorded and read back."""

import asyncio
import json
import multiprocessing
import os
import random
import tracemalloc
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass

import pytest
from langchain.agents import create_agent
from langchain_classic.chains import create_history_aware_retriever, create_retrieval_chain
from langchain_classic.retrievers import EnsembleRetriever
from langchain_core.documents import Document
from langchain_core.language_models import FakeListChatModel, GenericFakeChatModel
from langchain_core.messages import AIMessage, HumanMessage
from langchain_core.output_parsers import StrOutputParser
from langchain_core.prompts import ChatPromptTemplate, MessagesPlaceholder
from langchain_core.retrievers import BaseRetriever
from langchain_core.runnables import RunnableLambda, RunnableParallel, RunnablePassthrough
from langchain_core.tools import create_retriever_tool, tool
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, StateGraph
from pydantic import BaseModel

from recap_audit.bench.perf import recorder as benchmark
from recap_audit.errors import SetupError
from recap_audit.inputs.queries import read_queries
from recap_audit.recorder import Recorder, handler
from recap_audit.state.records import Passage


def found(query):
    return [Document(f"About {query}.", id=f"id {query}", metadata={"source": "a.pdf", "page": 0, "sku": 7})]


class Echo(BaseRetriever):
    def _get_relevant_documents(self, query, **kwargs):
        return found(query)


class FirstOnly(BaseRetriever):
    inner: BaseRetriever

    def _get_relevant_documents(self, query, *, run_manager):
        self.inner.invoke("dropped", {"callbacks": run_manager.get_child()})
        return found(query)


class ToolCaller(GenericFakeChatModel):
    def bind_tools(self, tools, **kwargs):
        return self


def scripted(*replies):
    return ToolCaller(messages=iter(replies), disable_streaming=True)


def call(name, **args):
    return AIMessage("Let me look.", tool_calls=[{"name": name, "args": args, "id": uuid.uuid4().hex}])


def rag(retriever=None):
    prompt = ChatPromptTemplate.from_template("{context} {question}")
    steps = {"context": retriever or Echo(), "question": RunnablePassthrough()}
    return steps | prompt | FakeListChatModel(responses=["Ann."]) | StrOutputParser()


def logged(path):
    return [(one.query, one.answer, one.documents and [d.text for d in one.documents]) for one in read_queries(path)]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "logs" / "requests.jsonl"


async def drained(stream):
    return [chunk async for chunk in stream]


CALLS = {
    "invoke": lambda app, given, config: app.invoke(given, config),
    "stream": lambda app, given, config: list(app.stream(given, config)),
    "ainvoke": lambda app, given, config: asyncio.run(app.ainvoke(given, config)),
    "astream": lambda app, given, config: asyncio.run(drained(app.astream(given, config))),
    "astream_events": lambda app, given, config: asyncio.run(drained(app.astream_events(given, config))),
    "with_config": lambda app, given, config: app.with_config(config).invoke(given),
}


@pytest.mark.parametrize("how", CALLS)
def test_a_chain_however_it_is_called(path, how):
    with Recorder(path) as recorder:
        CALLS[how](rag(), "Who?", {"callbacks": [recorder]})
    [query] = read_queries(path)
    assert (query.query, query.answer, query.history, query.context) == ("Who?", "Ann.", [], None)
    assert query.documents == [Passage(id="id Who?", text="About Who?.", source="a.pdf", page=0)]
    assert (recorder.recorded, recorder.dropped, len(recorder._runs)) == (1, 0, 0)


@pytest.mark.parametrize("how", CALLS)
def test_an_agent_serves_all_that_its_retrieval_tools_returned(path, how):
    @tool
    def weather(city: str):
        """The weather."""
        return "Sunny."

    @tool(response_format="content_and_artifact")
    def look_up(topic: str):
        """Searches without a retriever."""
        return "formatted for the model", found(topic)

    model = scripted(
        call("kb", query="ice"), call("weather", city="Orvel"), call("look_up", topic="snow"), "<think>Hm</think>No."
    )
    agent = create_agent(model, [create_retriever_tool(Echo(), "kb", "The manual."), weather, look_up])
    CALLS[how](agent, {"messages": [("user", "Does the ferry run in winter?")]}, {"callbacks": [Recorder(path)]})
    assert logged(path) == [("Does the ferry run in winter?", "No.", ["About ice.", "About snow."])]
    assert read_queries(path)[0].search_query is None


def test_a_threads_earlier_turns_are_history_and_its_earlier_documents_are_not_served(path):
    model = scripted(call("kb", query="bike fare"), "Free.", call("kb", query="car fare"), "Twelve.", "Bye.")
    agent = create_agent(model, [create_retriever_tool(Echo(), "kb", "The manual.")], checkpointer=InMemorySaver())
    config = {"callbacks": [Recorder(path)], "configurable": {"thread_id": "1"}}
    for turn in ("What does a bike cost?", "And a car?", "Thanks"):
        agent.invoke({"messages": [HumanMessage(turn)]}, config)
    _, second, third = read_queries(path)
    assert [turn.text for turn in second.history] == ["What does a bike cost?", "Let me look.", "Free."]
    assert (second.search_query, [d.text for d in second.documents]) == ("car fare", ["About car fare."])
    assert (third.answer, third.documents) == ("Bye.", None)


@pytest.mark.parametrize("how", ["invoke", "stream"])
@pytest.mark.parametrize("has_own_memory", [False, True])
def test_a_conversational_chain_gives_its_standalone_query(path, how, has_own_memory):
    prompt = ChatPromptTemplate([MessagesPlaceholder("chat_history"), ("human", "{input}")])
    retriever = create_history_aware_retriever(FakeListChatModel(responses=["car fare"]), Echo(), prompt)
    chain = create_retrieval_chain(retriever, RunnableLambda(lambda _: "Twelve."))
    given = {"input": "And a car?", "chat_history": [HumanMessage("Bike fare?"), AIMessage("Free.")]}
    app = RunnableLambda(lambda _: given) | chain | (lambda outputs: outputs["answer"]) if has_own_memory else chain
    CALLS[how](app, "And a car?" if has_own_memory else given, {"callbacks": [Recorder(path)]})
    [query] = read_queries(path)
    assert (query.query, query.search_query, query.answer) == ("And a car?", "car fare", "Twelve.")
    assert [(turn.role, turn.text) for turn in query.history] == [("user", "Bike fare?"), ("assistant", "Free.")]


@pytest.mark.parametrize(
    "retriever",
    [FirstOnly(inner=Echo()), EnsembleRetriever(retrievers=[FirstOnly(inner=Echo()), Echo()]), RunnableLambda(found)],
)
def test_only_the_outermost_retrieval_is_served(path, retriever):
    rag(retriever).invoke("Who?", {"callbacks": [Recorder(path)]})
    assert logged(path) == [("Who?", "Ann.", ["About Who?."])]


@pytest.mark.parametrize("how", ["invoke", "ainvoke", "stream"])
def test_a_retriever_that_passes_no_callbacks_on_is_told_from_two_side_by_side(path, how):
    class Reranker(BaseRetriever):
        def _get_relevant_documents(self, query, **kwargs):
            Echo().invoke("dropped")
            Echo().invoke("dropped too")
            return found(query)

    both = RunnableParallel(first=Reranker(), second=(lambda _: "more") | Echo()) | (lambda _: Echo().invoke("last"))
    CALLS[how](rag(both), "Who?", {"callbacks": [Recorder(path)]})
    assert sorted(logged(path)[0][2]) == ["About Who?.", "About last.", "About more."]


def test_an_answer_under_an_unusual_name(path):
    chain = {"question": RunnablePassthrough(), "antwort": rag() | (lambda _: "Ann did."), "route": lambda _: "rag"}
    RunnableParallel(chain).invoke("Who did?", {"callbacks": [Recorder(path)]})
    assert logged(path) == [("Who did?", "Ann did.", ["About Who did?."])]


def test_a_retriever_alone_an_empty_result_and_the_id_key(path):
    class Nothing(BaseRetriever):
        def _get_relevant_documents(self, query, **kwargs):
            return []

    config = {"callbacks": [Recorder(path, id_key="sku")]}
    Echo().invoke("Who?", config)
    rag(Nothing()).invoke("Why?", config)
    assert logged(path) == [("Who?", None, ["About Who?."]), ("Why?", "Ann.", [])]
    assert read_queries(path)[0].documents[0].id == "7"


def test_a_graph_with_a_typed_state_and_the_named_context_keys(path, caplog):
    class State(BaseModel):
        question: str
        region: str
        answer: str = ""

    @dataclass
    class Context:
        groups: list

    graph = StateGraph(State, context_schema=Context)
    graph.add_node("rag", lambda state: {"answer": rag().invoke(state.question)}).add_edge(START, "rag")
    recorder = Recorder(path, context_keys=["region", "tenant", "user", "groups", "absent"])
    user = uuid.uuid4()
    config = {"callbacks": [recorder], "metadata": {"tenant": "acme"}, "configurable": {"user": user, "key": "sk-1"}}
    graph.compile().invoke(State(question="Who?", region="eu"), config, context=Context(["hr"]))
    assert logged(path) == [("Who?", "Ann.", ["About Who?."])]
    assert read_queries(path)[0].context == {"region": "eu", "tenant": "acme", "user": str(user), "groups": ["hr"]}
    assert "no 'absent'" in caplog.text


@pytest.mark.parametrize(
    "question", ['{"error": "quota"}', '["a", "b"]', '{"question": "cut', "a\u2028b\nc", "\ud83d?"]
)
def test_any_question_can_be_read_back(path, question):
    rag().invoke(question, {"callbacks": [Recorder(path)]})
    assert read_queries(path)[0].query == question.replace("\ud83d", "\ufffd")


def test_a_question_under_an_unusual_name(path):
    (RunnableLambda(lambda given: given["frage"]) | rag()).invoke(
        {"frage": "Wer?", "k": 3}, {"callbacks": [Recorder(path)]}
    )
    assert logged(path) == [("Wer?", "Ann.", ["About Wer?."])]


def ask_many(recorder, name):
    questions = [f"{name} {number} " + "long " * 2000 + "?" for number in range(12)]
    config = {"callbacks": [recorder]}
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda question: rag().invoke(question, config), questions[:6]))
    asyncio.run(rag().abatch(questions[6:], config))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_threads_tasks_and_processes_share_a_file(path):
    recorder = Recorder(path)
    workers = [multiprocessing.get_context("fork").Process(target=ask_many, args=(recorder, name)) for name in "ab"]
    for worker in workers:
        worker.start()
    ask_many(recorder, "c")
    for worker in workers:
        worker.join()
    assert len(logged(path)) == 36
    assert all(documents == [f"About {query}."] for query, _, documents in logged(path))


def test_a_sample_is_of_whole_requests_and_leaves_the_applications_random_numbers_alone(path, monkeypatch):
    state = random.getstate()
    rag().invoke("Who?", {"callbacks": [Recorder(path, 0)]})
    assert not path.exists()
    assert random.getstate() == state
    monkeypatch.setattr(handler, "_random", random.Random(0))
    recorder = Recorder(path, 0.25)
    for number in range(100):
        rag().invoke(f"Who {number}?", {"callbacks": [recorder]})
    draws = random.Random(0)
    assert [query for query, _, _ in logged(path)] == [f"Who {n}?" for n in range(100) if draws.random() < 0.25]
    assert {answer for _, answer, _ in logged(path)} == {"Ann."}
    with pytest.raises(SetupError, match="from 0 to 1"):
        Recorder(path, 10)


def test_every_text_is_redacted(path):
    recorder = Recorder(path, redact=lambda text: text.replace("ann@x.org", "[email]"), context_keys=["user"])
    chain = RunnableLambda(lambda given: Echo().invoke("mail of ann@x.org")[0].page_content)
    given = {"question": "Is ann@x.org mine?", "history": [("user", "I am ann@x.org")], "user": {"ann@x.org"}}
    chain.invoke(given, {"callbacks": [recorder]})
    assert "ann@x.org" not in path.read_text()
    assert path.read_text().count("[email]") == 7
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("redact", [int, lambda text: None])
def test_a_failing_redaction_writes_and_logs_nothing_of_the_request(path, caplog, redact):
    recorder = Recorder(path, redact=redact)
    assert rag().batch(["Secret?", "Secret!"], {"callbacks": [recorder], "max_concurrency": 1}) == ["Ann.", "Ann."]
    assert (path.exists(), recorder.dropped, len(caplog.records)) == (False, 2, 1)
    assert "Secret" not in caplog.text


def test_a_file_that_cant_be_written_never_reaches_the_application(tmp_path, caplog):
    assert rag().invoke("Who?", {"callbacks": [Recorder(tmp_path)]}) == "Ann."
    assert "Is a directory" in caplog.text


def test_a_line_cut_short_by_a_full_disk_spoils_no_other(path, monkeypatch):
    config, write = {"callbacks": [Recorder(path)]}, os.write
    rag().invoke("First?", config)
    with monkeypatch.context() as patch:
        patch.setattr(os, "write", lambda file, data: write(file, data[:30]))
        rag().invoke("Second?", config)
    rag().invoke("Third?", config)
    assert [query for query, _, _ in logged(path)] == ["First?", "Third?"]


def test_failed_and_huge_requests_are_not_recorded(path):
    recorder = Recorder(path)
    config = {"callbacks": [recorder]}
    with pytest.raises(ZeroDivisionError):
        (rag() | (lambda _: 1 / 0)).invoke("Who?", config)
    rag().invoke("x" * 1_100_000, config)
    assert (path.exists(), recorder.dropped, len(recorder._requests)) == (False, 1, 0)


def test_requests_that_never_end_take_bounded_memory(path, monkeypatch):
    monkeypatch.setattr(handler, "MAX_OPEN_RUNS", 200)
    monkeypatch.setattr(handler, "MAX_OPEN_REQUESTS", 20)
    recorder = Recorder(path)
    tracemalloc.start()
    for number in range(5000):
        recorder.on_chain_start({}, f"{number} " * 2000, run_id=uuid.uuid4())
    used = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert used < 1_000_000
    rag().invoke("Who?", {"callbacks": [recorder]})
    assert json.loads(path.read_text())["query"] == "Who?"


def test_the_benchmark_runs(capsys):
    benchmark.main(["--batches", "1"])
    assert "| LangGraph agent, one search |" in capsys.readouterr().out


@pytest.mark.parametrize(("searches", "recorded"), [(["down"], 0), (["down", "pump"], 1)])
def test_an_apology_for_a_failed_search_is_not_what_was_served(tmp_path, searches, recorded):
    class Flaky(BaseRetriever):
        def _get_relevant_documents(self, query, **kwargs):
            if query == "down":
                raise OSError
            return found(query)

    @tool
    def search(query: str):
        """Searches the manual."""
        for one in searches:
            with suppress(OSError):
                return Flaky().invoke(one)
        return "Sorry, the search is unavailable."

    recorder = Recorder(tmp_path / "log.jsonl")
    RunnableLambda(lambda question: search.invoke(question) and "Hold it.").invoke("Why?", {"callbacks": [recorder]})
    assert (recorder.recorded, recorder.dropped) == (recorded, 1 - recorded)
