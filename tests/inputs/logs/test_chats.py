"""Conversations and agents, in each provider's message format."""

import json

import pytest
from langchain_core.load import dumpd
from langchain_core.messages import AIMessage, HumanMessage, ToolMessage, messages_to_dict

from recap_audit.inputs.queries import as_queries, read_queries

FOUND = "Cars cost twelve euros.\n\nVans cost more."
EARLIER = [{"role": "user", "content": "Bike fare?"}, {"role": "assistant", "content": "Free."}]
ASKED = {"role": "user", "content": "And a car?"}
REPLY = {"role": "assistant", "content": "<think>Hm.</think>Twelve."}


def openai_call(name, id_, **arguments):
    return {"id": id_, "type": "function", "function": {"name": name, "arguments": json.dumps(arguments)}}


OPENAI = [
    {"role": "system", "content": "Be brief."},
    EARLIER[0],
    {"role": "assistant", "content": None, "tool_calls": [openai_call("kb", "0", query="bike fare")]},
    {"role": "tool", "tool_call_id": "0", "content": "Served for an earlier turn."},
    EARLIER[1],
    ASKED,
    {"role": "assistant", "tool_calls": [openai_call("kb", "1", query="car fare"), openai_call("add", "2", a=1)]},
    {"role": "tool", "tool_call_id": "2", "content": "2"},
    {"role": "tool", "tool_call_id": "1", "content": FOUND},
    REPLY,
]
LANGCHAIN = [
    HumanMessage("Bike fare?"),
    AIMessage("Free."),
    HumanMessage("And a car?"),
    AIMessage("I'll look.", tool_calls=[{"name": "kb", "args": {"query": "car fare"}, "id": "1"}]),
    ToolMessage(FOUND, tool_call_id="1"),
    AIMessage([{"type": "reasoning", "text": "Hm."}, {"type": "text", "text": "Twelve."}]),
]
COMPLETION = {"object": "chat.completion", "choices": [{"index": 0, "message": REPLY}]}
CHATS = {
    "OpenAI": {"messages": OPENAI},
    "OpenAI, with the response": {"request": {"messages": OPENAI[:-1]}, "response": COMPLETION},
    "OpenAI, with choices": {"messages": OPENAI[:-1], **COMPLETION},
    "OpenAI batch": {"custom_id": "a", "body": {"messages": OPENAI[:-1]}, "response": {"body": COMPLETION}},
    "OpenAI Responses": {
        "input": [*EARLIER, {"role": "user", "content": [{"type": "input_text", "text": "And a car?"}]}],
        "output": [
            {"type": "reasoning", "summary": []},
            {
                "type": "file_search_call",
                "queries": ["car fare"],
                "results": [{"text": t} for t in FOUND.split("\n\n")],
            },
            {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": "Twelve."}]},
        ],
    },
    "Anthropic": {
        "messages": [
            *EARLIER,
            ASKED,
            {
                "role": "assistant",
                "content": [{"type": "tool_use", "id": "1", "name": "kb", "input": {"q": "car fare"}}],
            },
            {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "1", "content": FOUND}]},
            {
                "role": "assistant",
                "content": [{"type": "thinking", "thinking": "Hm."}, {"type": "text", "text": "Twelve."}],
            },
        ]
    },
    "LangChain dumpd": {"messages": dumpd(LANGCHAIN)},
    "LangChain messages_to_dict": {"messages": messages_to_dict(LANGCHAIN)},
    "LangChain, printed": {"messages": repr(LANGCHAIN)},
    "LangGraph thread": {"inputs": {"messages": [ASKED]}, "outputs": {"messages": dumpd(LANGCHAIN)}},
    "AgentExecutor": {
        "input": "And a car?",
        "chat_history": EARLIER,
        "output": "Thought: I know it.\nFinal Answer: Twelve.",
        "intermediate_steps": [[{"tool": "search_docs", "tool_input": "car fare"}, FOUND]],
    },
    "plain columns": {
        "question": "And a car?",
        "history": EARLIER,
        "standalone_question": "car fare",
        "answer": "Let me see.\n</think>\nTwelve.",
        "contexts": FOUND.split("\n\n"),
    },
}


@pytest.mark.parametrize("suffix", ["jsonl", "csv"])
@pytest.mark.parametrize("name", CHATS)
def test_a_follow_up_to_an_agent(save, caplog, name, suffix):
    row = CHATS[name]
    cells = [value if isinstance(value, str) else json.dumps(value) for value in row.values()]
    [query] = read_queries(save(f"log.{suffix}", [row] if suffix == "jsonl" else [list(row), cells]))
    assert (query.query, query.search_query, query.answer) == ("And a car?", "car fare", "Twelve.")
    assert [(turn.role, turn.text) for turn in query.history] == [("user", "Bike fare?"), ("assistant", "Free.")]
    assert [one.text for one in query.documents] == FOUND.split("\n\n")
    assert not caplog.records


@pytest.mark.parametrize(
    "row",
    [
        {"query": "And a car?", "chat_history": [["Bike fare?", "Free."]]},
        {"query": "And a car?", "history": [{"question": "Bike fare?", "answer": "Free."}]},
        {"query": "And a car?", "history": "Human: Bike fare?\nAI: Free."},
        {"query": "And a car?", "history": [*EARLIER, ASKED, REPLY]},
        {"query": "And a car?", "messages": EARLIER},
        {
            "conversations": [
                {"from": f, "value": v} for f, v in [("human", "Bike fare?"), ("gpt", "Free."), ("human", "And a car?")]
            ]
        },
        {
            "class_name": "SimpleChatStore",
            "store": {
                "u1": [
                    {"role": m["role"], "blocks": [{"block_type": "text", "text": m["content"]}]}
                    for m in [*EARLIER, ASKED]
                ]
            },
        },
        [*EARLIER, ASKED],
        {
            "messages": [
                message | {"role": message["role"].replace("user", "customer")} for message in [*EARLIER, ASKED]
            ]
        },
    ],
)
def test_ways_to_log_earlier_turns(save, row):
    [query] = read_queries(save("log.json", row))
    assert (query.query, [turn.text for turn in query.history]) == ("And a car?", ["Bike fare?", "Free."])


def chat(*texts):
    return {
        "messages": [{"role": ("user", "assistant")[place % 2], "content": text} for place, text in enumerate(texts)]
    }


def test_two_chats_that_end_alike_are_two_queries_and_pair_up_across_logs():
    old = as_queries(
        [chat("Kettle?", "A.", "Why?"), chat("Bus?", "B.", "Why?"), chat("Bus?", "B.", "Why?"), chat("Why?")]
    )
    new = as_queries([chat("Kettle?", "Reworded.", "Why?"), chat("Bus?", "Reworded.", "Why?"), chat("Why?")])
    assert len({query.id for query in old}) == len(old) == 3
    assert [query.id for query in old] == [query.id for query in new]
    assert len(as_queries([chat("List them", "A, B.", "The first?"), chat("List them", "B, A.", "The first?")])) == 2


def test_ignoring_the_log_keeps_the_conversation(save):
    [query] = read_queries(save("log.jsonl", [CHATS["OpenAI"]]), ignore_log=True)
    assert (query.answer, query.documents, len(query.history), query.search_query) == (None, None, 2, "car fare")


@pytest.mark.parametrize(
    ("tool", "result", "texts"),
    [
        ("lookup", json.dumps({"results": [{"id": "a", "content": "One."}]}), ["One."]),
        (
            "retrieve",
            "Source: {'page': 1}\nContent: One.\n\nMore.\n\nSource: {}\nContent: Two.",
            ["One.\n\nMore.", "Two."],
        ),
        ("searchDocs", "Fares\n\nOne.\n\n---\n\nTwo.", ["Fares\n\nOne.", "Two."]),
        ("search_docs", "[]", []),
        ("search_docs", "No results found.", []),
        ("search_docs", "Error: timeout", None),
        ("lookup_policy", "Cars cost twelve euros.", ["Cars cost twelve euros."]),
        ("lookup_order", "shipped", None),
        ("acme", "word " * 50, ["word " * 49 + "word"]),
        ("search_flights", json.dumps([{"flight": 7}]), None),
        ("web_search", "A page from elsewhere.", None),
        ("get_weather", "Sunny.", None),
    ],
)
def test_which_tools_retrieve(caplog, tool, result, texts):
    [query] = as_queries([{"messages": [ASKED, {"role": "tool", "name": tool, "content": result}, REPLY]}])
    assert (query.documents and [one.text for one in query.documents]) == texts
    assert (repr(tool) in caplog.text) == (texts is None)


def test_an_agent_that_rewrites_the_question_in_the_users_name():
    later = [
        {"role": "tool", "name": "kb", "content": "One."},
        {"role": "user", "content": "Car fare, reworded"},
        REPLY,
    ]
    [query] = as_queries([{"inputs": {"messages": [ASKED]}, "outputs": {"messages": [ASKED, *later]}}])
    assert (query.query, query.history, query.answer, len(query.documents)) == ("And a car?", [], "Twelve.", 1)


@pytest.mark.parametrize(
    "sources", [{"sources": [{"text": "One."}]}, {"context": {"citations": [{"content": "One."}]}}]
)
def test_documents_that_a_reply_carries(sources):
    [query] = as_queries([{"messages": [ASKED, REPLY | sources]}])
    assert (query.answer, [one.text for one in query.documents]) == ("Twelve.", ["One."])


def test_a_chat_that_stops_at_a_tool_call_has_no_answer():
    assert as_queries([{"messages": LANGCHAIN[:4]}])[0].answer is None
