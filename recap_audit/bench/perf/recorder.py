"""What `Recorder` adds to a request: `python -m recap_audit.bench.perf.recorder`.

Each application runs on instant stand-ins for its retriever and model, in alternating batches with and without a
recorder. The figure is the median difference in CPU time, so it includes LangChain's own cost of calling a handler.
"""

import argparse
import asyncio
import re
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from langchain.agents import create_agent
from langchain_core.documents import Document
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, BaseMessage
from langchain_core.output_parsers import StrOutputParser
from langchain_core.outputs import ChatGeneration, ChatResult
from langchain_core.prompts import ChatPromptTemplate
from langchain_core.retrievers import BaseRetriever
from langchain_core.runnables import RunnableConfig, RunnablePassthrough
from langchain_core.tools import create_retriever_tool

from recap_audit.recorder import Recorder

_QUESTION = "How do I rotate a key?"
_DOCUMENTS = [
    Document(f"Passage {number}. " + "Keys are rotated on a schedule. " * 31, id=str(number), metadata={"page": number})
    for number in range(10)
]
_EMAIL = re.compile(r"\b[\w.+-]+@[\w.-]+")

Application = Callable[[RunnableConfig], object]


class _Retriever(BaseRetriever):
    def _get_relevant_documents(self, query: str, **kwargs: Any) -> list[Document]:
        return _DOCUMENTS


class _Model(BaseChatModel):
    searches: bool = False

    @property
    def _llm_type(self) -> str:
        return "instant"

    def bind_tools(self, tools: Any, **kwargs: Any) -> "_Model":
        return _Model(searches=True)

    def _generate(self, messages: list[BaseMessage], *args: Any, **kwargs: Any) -> ChatResult:
        call = {"name": "search_docs", "args": {"query": "rotate key"}, "id": "1"}
        searching = self.searches and messages[-1].type != "tool"
        reply = AIMessage("", tool_calls=[call]) if searching else AIMessage("Set a rotation policy. " * 20)
        return ChatResult(generations=[ChatGeneration(message=reply)])


def added_ms(application: Application, recorder: Recorder, batches: int, size: int = 10) -> tuple[float, float]:
    """The CPU milliseconds of one request to `application`, and those that `recorder` adds.

    Each figure is the median of `batches` batches of `size` requests.
    """

    def batch(config: RunnableConfig) -> float:
        began = time.process_time()
        for _ in range(size):
            application(config)
        return (time.process_time() - began) * 1000 / size

    shared: RunnableConfig = {"metadata": {"tenant": "acme"}}
    pairs = [(batch(shared), batch({**shared, "callbacks": [recorder]})) for _ in range(batches + 1)][1:]
    return statistics.median(bare for bare, _ in pairs), statistics.median(full - bare for bare, full in pairs)


def main(arguments: list[str] | None = None) -> None:
    """Print a table. `arguments` are those of the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, default=100, help="Batches of 10 requests, for each row.")
    batches = parser.parse_args(arguments).batches
    prompt = ChatPromptTemplate.from_template("{context}\n\n{question}")
    chain: Any = {"context": _Retriever(), "question": RunnablePassthrough()} | prompt | _Model() | StrOutputParser()
    agent: Any = create_agent(_Model(), [create_retriever_tool(_Retriever(), "search_docs", "Search the manual.")])
    chat = {"messages": [("user", "What is a key?"), ("assistant", "A secret."), ("user", _QUESTION)]}
    long_chat = {"messages": chat["messages"][:2] * 10 + chat["messages"][2:]}
    redact = {"redact": lambda text: _EMAIL.sub("[email]", text) if "@" in text else text, "context_keys": ["tenant"]}
    print("| Application | Request (ms) | Added (ms) |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, asyncio.Runner() as loop:
        cases: list[tuple[str, Application, dict[str, Any]]] = [
            ("chain", partial(chain.invoke, _QUESTION), {}),
            ("chain, streamed", lambda config: list(chain.stream(_QUESTION, config)), {}),
            ("chain, async", lambda config: loop.run(chain.ainvoke(_QUESTION, config)), {}),
            ("chain, with redaction and a context key", partial(chain.invoke, _QUESTION), redact),
            ("chain, 1 request in 100 sampled", partial(chain.invoke, _QUESTION), {"sample": 0.01}),
            ("LangGraph agent, one search", partial(agent.invoke, chat), {}),
            ("the same, after 20 earlier turns", partial(agent.invoke, long_chat), {}),
        ]
        for name, application, options in cases:
            recorder = Recorder(Path(folder, "log.jsonl"), **options)
            request, added = added_ms(application, recorder, batches)
            if recorder.dropped:
                raise RuntimeError(f"{name}: {recorder.dropped} requests were not recorded.")
            print(f"| {name} | {request:.2f} | {added:.2f} |", flush=True)


if __name__ == "__main__":
    main()
