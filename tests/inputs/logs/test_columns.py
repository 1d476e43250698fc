"""Plain logs: which columns are read, and what is said about them."""

import json
import logging

import pytest

from recap_audit.errors import SetupError
from recap_audit.inputs.queries import as_queries, as_release_0_1, read_queries, understood
from recap_audit.state.records import Passage, Query

TEXT = "Cars cost twelve euros."
NODES = [{"node": {"id_": "d1", "text": TEXT, "metadata": {}}, "score": 0.5}]


@pytest.mark.parametrize(
    "cells",
    [
        {"answer": "Ann", "documents": [{"_id": "d1", "_score": 3, "_source": {"text": TEXT}}]},
        {"answer": "Ann", "hits": {"hits": {"hits": [{"_id": "d1", "_source": {"content": TEXT}}]}}},
        {"answer": "Ann", "documents": [{"id": "d1", "payload": {"page_content": TEXT}}]},
        {"answer": "Ann", "matches": [{"id": "d1", "metadata": {"text": TEXT}}]},
        {"answer": "Ann", "documents": [{"document.id": "d1", "document.content": TEXT}]},
        {"answer": "Ann", "sources": [{"id": "d1", "text": TEXT}]},
        {"answer": "Ann", "context": [TEXT], "context_ids": ["d1"]},
        {"response": "Ann", "source_nodes": NODES},
        {"response": {"response": "Ann", "source_nodes": NODES, "metadata": {}}},
        {"response": "Ann", "source_nodes": [], "sources": [{"tool_name": "kb", "raw_output": NODES}]},
        {"answer": "GOLD", "actual_answer": "Ann", "retrieved_texts": [TEXT], "retrieved_ids": ["d1"]},
        {"output": {"content": "Ann", "sources": NODES}},
        {"result": "PASS", "reply": "Ann", "docs": NODES},
        {"answer": {"answer": "Ann", "confidence": 1}, "docs": NODES},
        {"output": json.dumps(json.dumps({"answer": "Ann", "contexts": NODES}))},
    ],
)
@pytest.mark.parametrize("suffix", ["jsonl", "csv"])
def test_answers_and_documents_as_applications_log_them(save, cells, suffix):
    row = {"question": "Who?", **cells}
    spelled = [value if isinstance(value, str) else json.dumps(value) for value in row.values()]
    [query] = read_queries(save(f"log.{suffix}", [row] if suffix == "jsonl" else [list(row), spelled]))
    assert (query.answer, query.documents, query.context) == ("Ann", [Passage(id="d1", text=TEXT)], None)


def test_llamaindex_batch_results_list_each_request_once(save):
    result = {"query": "Who?", "response": "Ann", "passing": True}
    path = save(
        "log.json", {"correctness": [result | {"contexts": None}], "faithfulness": [result | {"contexts": [TEXT]}]}
    )
    assert [(one.answer, one.documents) for one in read_queries(path)] == [("Ann", [Passage(text=TEXT)])]


def test_a_live_llamaindex_response():
    class Response:
        source_nodes = NODES

        def __str__(self):
            return "Ann"

    [query] = as_queries([{"query": "Who?", "response": Response()}])
    assert (query.answer, query.documents) == ("Ann", [Passage(id="d1", text=TEXT)])


def test_an_empty_list_under_a_vague_name_follows_the_other_rows():
    rows = [{"query": "Why?", "answer": "No idea.", "sources": []}]
    assert as_queries([*rows, {"query": "Who?", "answer": "Ann", "sources": NODES}])[0].documents == []
    assert as_queries([*rows, {"query": "Who?", "answer": "Ann", "sources": ["a.pdf"]}])[0].documents is None


@pytest.mark.parametrize(
    "text", ['"exact phrase"', "[Draft] who?", "[urgent]", '{"a": 1} fails, why?', "{name} is unset"]
)
def test_a_question_that_only_looks_like_json(save, text):
    assert read_queries(save("q.csv", [["id", "query"], ["a", text]]))[0].query == text


@pytest.mark.parametrize(
    ("cell", "message"), [('{"frage": "Wer?"}', r"--column query=query\.frage"), ('{"question": "Who ru', "cut off")]
)
def test_json_is_never_audited_as_the_question(save, cell, message):
    with pytest.raises(SetupError, match=message):
        read_queries(save("q.csv", [["id", "query"], ["a", cell]]))


def test_an_envelopes_message_is_no_question(save):
    assert [one.query for one in read_queries(save("q.json", {"message": "ok", "data": [{"query": "Who?"}]}))] == [
        "Who?"
    ]


def test_promptfoo_keeps_the_question_under_vars(save):
    assert [one.query for one in read_queries(save("tests.yaml", "- vars:\n    question: Who?\n"))] == ["Who?"]


def test_a_dict_of_columns():
    queries = as_queries({"question": ["Who?", "Why?"], "contexts": [["One."], []], "tenant": "acme"})
    assert [(one.query, len(one.documents), one.context) for one in queries] == [
        ("Who?", 1, {"tenant": "acme"}),
        ("Why?", 0, {"tenant": "acme"}),
    ]


def test_what_was_understood_is_said_once(save, caplog):
    caplog.set_level(logging.INFO)
    rows = [
        {"question": "Who?", "answer": "GOLD", "response": "Ann", "contexts": ["One.", "Two."]},
        {"question": "Why?"},
    ]
    path = save("log.jsonl", rows)
    queries = as_queries(read_queries(path))
    assert caplog.messages == [understood(queries)]
    assert understood(queries) == (
        f"Read {path}: 2 queries from 'question'; 1 answer from 'response'; 2 documents for 1 query from 'contexts'. "
        "Not used: 'answer'."
    )


@pytest.mark.parametrize(
    ("cells", "warning"),
    [
        ({"answer": "Ann"}, "1 of 1 query came with a logged answer but no documents"),
        ({"answer": "Ann", "context": TEXT}, "--column documents=context"),
        ({"answer": "Ann", "sources": ["a.pdf"]}, "--column documents=sources"),
        ({"belege": [TEXT]}, "--column documents=belege"),
        ({"metadata": {"top": NODES}}, "--column documents=metadata.top"),
        ({"our_reply_v2": "Ann did."}, "--column answer=our_reply_v2"),
        ({"earlier_turns": ["Hello?"]}, "--column history=earlier_turns"),
        ({"history": ["Hello?"]}, "makes its own search from the conversation"),
        ({"conversation_id": "c1"}, "each question is audited alone"),
    ],
)
def test_what_may_have_been_overlooked_is_a_warning(save, caplog, cells, warning):
    read_queries(save("log.jsonl", [{"question": "Who?", **cells}]))
    assert warning in caplog.text


@pytest.mark.parametrize(
    "cells",
    [{}, {"expected_answer": "Ann did.", "reference_contexts": [TEXT]}, {"response_time": "1.5", "source": "web"}],
)
def test_no_warning_without_cause(save, caplog, cells):
    read_queries(save("log.jsonl", [{"question": "Who?", **cells}]))
    assert not caplog.records


def test_the_ids_and_inputs_of_release_0_1(save):
    """The expected values are what that release returned for this file."""
    chat = [["user", "Kettle?"], ["assistant", "A."], ["user", "Why?"], ["assistant", "Because."]]
    rows = [
        {"messages": chat},
        {"messages": chat[2:]},
        {"query": "Who?", "response": "<think>Hm</think>Ann", "source_nodes": NODES},
        {"query": "How?", "result": "PASS", "bot_answer": "So.", "docs": [{"id": "d1", "metadata": {"text": TEXT}}]},
    ]
    queries = read_queries(save("log.jsonl", rows))
    assert len(queries) == 4
    assert as_release_0_1(as_queries(queries)) == [
        Query(id="q-841a75ace3ec", query="Why?"),
        Query(id="q-3a0cfd543b34", query="Who?", answer="<think>Hm</think>Ann"),
        Query(id="q-0ed7dacb1620", query="How?", answer="PASS", documents=[Passage(id="d1")]),
    ]
    assert [query.id for query in as_release_0_1(list(queries))] == [
        "q-841a75ace3ec",
        "q-3a0cfd543b34",
        "q-0ed7dacb1620",
    ]


def test_release_0_1_kept_a_lists_numbers(save):
    queries = read_queries(save("q.txt", "1. Who runs it?\n2. What does it cost?\n"))
    assert [one.query for one in queries] == ["Who runs it?", "What does it cost?"]
    assert [(one.id, one.query) for one in as_release_0_1(queries)] == [
        ("q-0e5be4d63dd6", "1. Who runs it?"),
        ("q-a75c6e6ce170", "2. What does it cost?"),
    ]


@pytest.mark.parametrize("pasted", ['{"error": "invalid_grant"}', '{"query": {"match_all": {}}}', '{"type": "err'])
def test_json_among_plain_questions_is_what_a_user_pasted(save, pasted):
    rows = [["id", "query"], ["a", pasted], ["b", "Why does it leak?"], ["c", "How do I reset it?"]]
    assert read_queries(save("q.csv", rows))[0].query == pasted
