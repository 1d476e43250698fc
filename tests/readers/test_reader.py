from dataclasses import dataclass
from operator import itemgetter

import pytest
from langchain_classic.chains import ConversationalRetrievalChain, RetrievalQA, create_history_aware_retriever
from langchain_classic.chains import create_retrieval_chain as retrieval_chain
from langchain_classic.chains.combine_documents import create_stuff_documents_chain as stuff_chain
from langchain_classic.chains.question_answering import load_qa_chain
from langchain_classic.memory import ConversationBufferMemory
from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.language_models import SimpleChatModel
from langchain_core.messages import AIMessage, AIMessageChunk
from langchain_core.output_parsers import StrOutputParser
from langchain_core.prompts import ChatPromptTemplate
from langchain_core.runnables import RunnableLambda, RunnablePassthrough
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph
from typing_extensions import TypedDict

from recap_audit.errors import SetupError, StepFailed
from recap_audit.readers.reader import Reader
from recap_audit.state.records import Passage
from recap_audit.state.settings import Limits
from tests.support.retrievers import memory_store

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

QUESTION = "Which report is on rivers?"
SERVED = [Passage(id="p", text="The served passage.")]
STORE = memory_store()


class Echo(SimpleChatModel):
    _llm_type = "echo"

    def _call(self, messages, stop=None, run_manager=None, **_):
        return "\n".join(message.text for message in messages)


class Calls(BaseCallbackHandler):
    count = 0

    def on_chat_model_start(self, *_, **__):
        self.count += 1


def prompt(question="question", context="context"):
    return ChatPromptTemplate.from_template(f"{{{context}}} / {{{question}}}")


def joined(documents):
    return " ".join(document.page_content for document in documents)


class State(TypedDict):
    question: str
    context: list
    answer: str


def retrieve(state):
    return {"context": STORE.similarity_search(state["question"])}


def generate(state):
    return {"answer": Echo().invoke(f"{joined(state['context'])} / {state['question']}").text}


async def generate_async(state):
    return {"answer": (await Echo().ainvoke(f"{joined(state['context'])} / {state['question']}")).text}


def graph(*nodes, state=State, checkpointer=None, **options):
    builder = StateGraph(state, **options).add_sequence(nodes)
    return builder.add_edge(START, nodes[0].__name__).compile(checkpointer=checkpointer)


def with_documents(query, documents):
    return Echo().invoke(f"{joined(documents)} / {query}")


async def with_text(question, context: str):
    return {"answer": (await Echo().ainvoke(f"{context} / {question}")).text}


CHAT = ChatPromptTemplate([("system", "{context}"), ("placeholder", "{chat_history}"), ("human", "{input}")])
REWRITE = ChatPromptTemplate.from_template("{input}")
SEARCH = STORE.as_retriever()
RETRIEVING = {
    "lcel": lambda: {"context": SEARCH | joined, "question": RunnablePassthrough()} | prompt() | Echo(),
    "itemgetter": lambda: (
        {"context": itemgetter("ask") | SEARCH | joined, "question": itemgetter("ask")} | prompt() | Echo()
    ),
    "assign": lambda: (
        RunnablePassthrough.assign(context=(lambda x: x["question"]) | SEARCH | joined) | prompt() | Echo()
    ),
    "retrieval_chain": lambda: retrieval_chain(SEARCH, stuff_chain(Echo(), prompt("input"))),
    "history": lambda: retrieval_chain(
        create_history_aware_retriever(Echo(), SEARCH, REWRITE), stuff_chain(Echo(), CHAT)
    ),
    "retrieval_qa": lambda: RetrievalQA.from_chain_type(Echo(), retriever=SEARCH, return_source_documents=True),
    "conversational": lambda: ConversationalRetrievalChain.from_llm(Echo(), SEARCH),
}
CLOSED = {
    "graph": lambda: graph(retrieve, generate),
    "async graph": lambda: graph(retrieve, generate_async, checkpointer=InMemorySaver()),
    "function": lambda: lambda query: with_documents(query, SEARCH.invoke(query)),
    "lambda": lambda: RunnableLambda(lambda x: with_documents(x.get("query"), SEARCH.invoke(x.get("query")))),
    "assign in code": lambda: (
        RunnablePassthrough.assign(context=lambda x: joined(SEARCH.invoke(x["question"])))
        | ChatPromptTemplate.from_template("{context} / {question}")
        | Echo()
    ),
}
READING = {
    "stuff": lambda: stuff_chain(Echo(), prompt("input")),
    "stuff, other names": lambda: stuff_chain(Echo(), prompt("query", "docs"), document_variable_name="docs"),
    "prompt": lambda: (prompt("query", "documents") | Echo() | StrOutputParser()).with_retry(),
    "chat prompt": lambda: CHAT | Echo(),
    "qa_chain": lambda: load_qa_chain(Echo()),
    "graph": lambda: graph(generate),
    "function": lambda: with_documents,
    "async function": lambda: with_text,
    "stream": lambda: lambda query, docs: iter(map(AIMessageChunk, with_documents(query, docs).text)),
}


def answer_once(chain, context=None):
    calls = Calls()
    answer = Reader(chain).answer(QUESTION, SERVED, context=context, config={"callbacks": [calls]})
    assert calls.count == 1
    assert QUESTION in answer and "page_content" not in answer and "{'" not in answer
    return answer


@pytest.mark.parametrize("kind", READING)
def test_a_chain_that_reads_gets_the_documents(kind):
    assert "The served passage." in answer_once(READING[kind](), {"tenant": "a"})
    assert Reader(READING[kind]()).fingerprint() == Reader(READING[kind]()).fingerprint()


@pytest.mark.parametrize("kind", RETRIEVING)
def test_a_chain_that_retrieves_does_so_within_the_context(kind):
    chain = RETRIEVING[kind]()
    for tenant, other in ("ab", "ba"):
        answer = answer_once(chain, {"tenant": tenant})
        assert answer.count(f"tenant {tenant}") == 4 and f"tenant {other}" not in answer
    assert "on rivers." in answer_once(chain)


@pytest.mark.parametrize("kind", CLOSED)
def test_a_chain_that_retrieves_out_of_our_reach_refuses_a_context(kind):
    chain = CLOSED[kind]()
    assert "on rivers." in answer_once(chain)
    with pytest.raises(SetupError, match="can't be applied"):
        Reader(chain).check_context({"tenant": "a"})
    with pytest.raises(SetupError, match="can't be applied"):
        Reader(chain).answer(QUESTION, SERVED, context={"tenant": "a"})


def test_a_key_that_only_the_prompt_takes_still_restricts_the_retriever():
    template = ChatPromptTemplate.from_template("For {tenant}: {context} / {question}")
    chain = RunnablePassthrough.assign(context=itemgetter("question") | SEARCH | joined) | template | Echo()
    answer = answer_once(chain, {"tenant": "b"})
    assert "For b:" in answer and "tenant a" not in answer
    with pytest.raises(SetupError, match="needs the input 'tenant'"):
        Reader(chain).check_context(None)


def test_a_graph_takes_the_context_through_its_runtime_or_its_config():
    @dataclass
    class Shop:
        tenant: str

    def by_runtime(state, runtime):
        return {"answer": runtime.context.tenant}

    def by_config(state, config):
        return {"answer": config["configurable"]["tenant"]}

    for chain in (graph(retrieve, by_runtime, context_schema=Shop), graph(retrieve, by_config)):
        assert Reader(chain).answer("q", [], context={"tenant": "b"}) == "b"


def test_a_chat_graph_called_from_a_graph_keeps_to_its_own_thread():
    def reply(state):
        return {"messages": [AIMessage(f"{len(state['messages'])}: {state['messages'][-1].text}")]}

    reader, ours = Reader(graph(reply, state=MessagesState, checkpointer=InMemorySaver())), InMemorySaver()

    def read(state, config):
        return {"answer": reader.answer("one", [], config=config) + ", " + reader.answer("two", [])}

    result = graph(read, checkpointer=ours).invoke({"question": "q"}, {"configurable": {"thread_id": "t"}})
    assert result["answer"] == "1: one, 1: two"
    assert {saved.config["configurable"]["checkpoint_ns"] for saved in ours.list(None)} == {""}


@pytest.mark.parametrize(
    ("error", "tries"), [(RuntimeError("x"), 1), (NotImplementedError(), 1), (ConnectionError(), 3)]
)
def test_only_a_plainly_passing_fault_is_paid_for_again(error, tries):
    calls = []

    def fail(query):
        calls.append(query)
        raise error

    with pytest.raises(StepFailed, match="the reader failed"):
        Reader(fail, Limits(backoff=0)).answer("q", [])
    assert len(calls) == tries


def test_what_cannot_be_a_reader_is_refused():
    remembering = ConversationalRetrievalChain.from_llm(Echo(), SEARCH, memory=ConversationBufferMemory())
    for chain in (remembering, "gpt", lambda: "x", ChatPromptTemplate.from_template("{one} {other}") | Echo()):
        with pytest.raises(SetupError):
            Reader(chain)
    with pytest.raises(SetupError, match="no answer"):
        Reader(lambda query: None).answer("q", [])


def test_another_prompt_is_another_fingerprint():
    one, other = (Reader(ChatPromptTemplate.from_template(text) | Echo()) for text in ("{question}", "Say: {question}"))
    assert one.fingerprint() != other.fingerprint()
