"""One log, in the shape that each tool gives it."""

import json

import numpy as np
import pandas as pd
import pytest
from langchain_core.documents import Document
from langchain_core.load import dumpd
from langchain_core.messages import AIMessage, HumanMessage

from recap_audit.errors import SetupError
from recap_audit.inputs.queries import read_queries

LOG = [
    ("Who built the Petrel?", "A yard that's gone.", ['The "Petrel" wasn\'t cheap, at €2m.', "The yard\nburned down."]),
    ("Is the crêperie open?", "Yes, daily.", ["Crêpes | galettes: served from 9 to 5."]),
]
GOLD = "This is ground truth."


def served(path, **options):
    return [(one.query, one.answer, [d.text for d in one.documents]) for one in read_queries(path, **options)]


def documents(texts):
    return [Document(text, metadata={"source": "guide.pdf", "page": 3}) for text in texts]


def dumped(texts):
    return [document.model_dump() for document in documents(texts)]


SHAPES = {
    "ragas 0.1": lambda q, a, d: {"question": q, "contexts": d, "answer": a, "ground_truths": [GOLD]},
    "ragas 0.1, arrays": lambda q, a, d: {"question": q, "contexts": np.array(d, dtype=object), "answer": a},
    "ragas": lambda q, a, d: {
        "user_input": q,
        "reference_contexts": [GOLD],
        "retrieved_contexts": d,
        "reference": GOLD,
        "response": a,
        "context_recall": 0.5,
    },
    "deepeval": lambda q, a, d: {"input": q, "actual_output": a, "context": [GOLD], "retrieval_context": d},
    "deepeval, joined": lambda q, a, d: {
        "input": q,
        "expected_output": GOLD,
        "actual_output": a,
        "retrieval_context": "|".join(d),
        "context": GOLD,
    },
    "deepeval, sources": lambda q, a, d: {
        "input": q,
        "actual_output": a,
        "retrieval_context": "|".join(f"deepeval_source=guide.pdf,deepeval_context={text}" for text in d),
    },
    "deepeval test run": lambda q, a, d: {"input": q, "actualOutput": a, "retrievalContext": d, "context": [GOLD]},
    "RAGChecker": lambda q, a, d: {
        "query": q,
        "gt_answer": GOLD,
        "response": a,
        "retrieved_context": [{"doc_id": None, "text": text} for text in d],
    },
    "LangSmith": lambda q, a, d: {
        "inputs": {"question": q, "chat_history": []},
        "reference_outputs": {"answer": GOLD},
        "outputs": {"input": q, "answer": a, "context": dumped(d)},
    },
    "LangSmith, dumpd": lambda q, a, d: {
        "inputs": {"input": {"query": q}},
        "outputs": {"output": {"result": a, "source_documents": dumpd(documents(d))}},
    },
    "LangSmith, prefixed": lambda q, a, d: {"input_question": q, "output_answer": a, "output_context": dumped(d)},
    "LangSmith to_pandas": lambda q, a, d: {
        "inputs.question": q,
        "reference.answer": GOLD,
        "outputs.answer": a,
        "outputs.documents": dumped(d),
    },
    "LangGraph": lambda q, a, d: {
        "inputs": {"messages": [["user", "Hello"], ["ai", "Hi"], {"role": "user", "content": q}]},
        "outputs": {"messages": dumpd([HumanMessage(q), AIMessage([{"type": "text", "text": a}])]), "docs": d},
    },
    "a retrieval chain": lambda q, a, d: {"input": q, "context": dumped(d), "answer": a},
    "scored pairs": lambda q, a, d: {"query": q, "answer": a, "docs": [[one, 0.5] for one in dumped(d)]},
    "printed documents": lambda q, a, d: {"query": q, "answer": a, "docs": [str(one) for one in documents(d)]},
    "answer beside response": lambda q, a, d: {"Question": q, "Answer": GOLD, "Response": a, "Retrieved Docs": d},
}
WRITERS = {
    "log.jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "log.json": lambda frame, path: frame.to_json(path),
    "log.csv": lambda frame, path: frame.to_csv(path),
    "log.tsv": lambda frame, path: frame.to_csv(path, sep="\t", encoding="utf-16"),
    "log.xlsx": lambda frame, path: frame.to_excel(path),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("shape", SHAPES)
def test_each_tool_in_each_format(tmp_path, shape, name):
    WRITERS[name](pd.DataFrame([SHAPES[shape](*entry) for entry in LOG]), tmp_path / name)
    assert served(tmp_path / name) == LOG
    queries = read_queries(tmp_path / name)
    assert all(one.id.startswith("q-") and one.context is None for one in queries)
    assert not any(passage.id for one in queries for passage in one.documents)


@pytest.mark.parametrize(
    "spell",
    [
        lambda texts: repr(documents(texts)),
        lambda texts: str(np.array(documents(texts), dtype=object)),
        lambda texts: repr(np.array(texts)),
        lambda texts: repr(list(np.array(texts))),
        lambda texts: repr([(one, np.float32(0.25)) for one in documents(texts)]),
        lambda texts: json.dumps([repr(texts)]),
        lambda texts: repr(texts).replace("The ", "The\xa0") + "\0",
    ],
)
def test_lists_printed_into_a_cell(save, spell):
    assert served(save("log.csv", [["query", "answer", "contexts"], *([q, a, spell(d)] for q, a, d in LOG)])) == LOG


@pytest.mark.parametrize("text", ["[1] See the timetable.", "[Draft] notice]", "| a | b |\n|---|---|\n| 1 | 2 |"])
def test_a_passage_that_only_looks_like_a_list(save, text):
    assert served(save("log.csv", [["query", "contexts"], ["Who?", text]])) == [("Who?", None, [text])]


@pytest.mark.parametrize("cell", ["['one', 'tw", "['one' ... 'last']", '[{"text": "one"}, {"te'])
def test_a_list_that_was_cut_off_is_refused_unless_the_log_is_ignored(save, cell):
    path = save("log.csv", [["query", "contexts"], ["Who?", cell]])
    with pytest.raises(SetupError, match=r"log.csv, row 2, column 'contexts': .* cut off"):
        read_queries(path)
    assert read_queries(path, ignore_log=True)[0].query == "Who?"


HEADER = ["query_id", "query", "query_run", "passage_id", "passage", "generated_answer"]


def passage_rows(mark="[{}]", run=1):
    return [
        [f"q{number}", query, run, mark.format(place), text, answer if place == 1 else ""]
        for number, (query, answer, texts) in enumerate(LOG)
        for place, text in enumerate(texts, 1)
    ]


@pytest.mark.parametrize("mark", ["[{}]", "{}", "doc_{}", "00{}"])
def test_a_row_for_each_passage_with_positions_for_ids(save, mark):
    first, second, other = passage_rows(mark)
    path = save("log.csv", [HEADER, second, other, first])
    assert served(path) == LOG
    assert [passage.id for passage in read_queries(path, limit=1)[0].documents] == ["", ""]


def test_a_row_for_each_passage_keeps_real_ids_and_fills_merged_cells(save):
    first, second, other = passage_rows("d{}")
    second[:3], other[3] = [None, None, None], "d9"
    path = save("log.xlsx", [HEADER, first, second, other])
    assert served(path) == LOG
    assert [[d.id for d in one.documents] for one in read_queries(path)] == [["d1", "d2"], ["d9"]]


def test_repeated_runs_stay_apart_and_a_failed_call_is_no_log(save):
    failed = ["q7", "Who?", 1, "ERROR", "Runtime error: timeout", "API_ERROR"]
    queries = read_queries(save("log.csv", [HEADER, *passage_rows(run=2), *passage_rows(), failed]))
    assert [one.id for one in queries] == ["q0-run2", "q1-run2", "q0", "q1", "q7"]
    assert [len(one.documents) for one in queries[:4]] == [2, 1, 2, 1]
    assert (queries[4].answer, queries[4].documents) == (None, None)


def run(run_id, parent, kind, inputs, outputs):
    fields = {"id": run_id, "trace_id": run_id[0], "parent_run_id": parent, "run_type": kind}
    return fields | {"inputs": inputs, "outputs": outputs}


def trace(root, query, answer, texts):
    return [
        run(root + "2", root + "1", "retriever", {"query": query}, {"documents": dumped(["Dropped by the reranker."])}),
        run(root + "1", root, "retriever", {"query": query}, {"documents": dumped(texts)}),
        run(root + "3", root, "llm", {"prompts": ["Answer this."]}, {"generations": []}),
        run(root, None, "chain", {"input": query}, {"output": answer}),
    ]


def test_a_langsmith_trace_is_one_query(save):
    runs = trace("a", *LOG[0]) + trace("b", *LOG[1])
    assert served(save("runs.jsonl", runs)) == LOG
    assert [one.id for one in read_queries(save("runs.jsonl", runs))] == ["a", "b"]
    assert served(save("nested.jsonl", [runs[3] | {"child_runs": runs[1:3]}])) == LOG[:1]
    assert served(save("retrievers.jsonl", [runs[1], runs[5]])) == [(q, None, d) for q, _, d in LOG]


@pytest.mark.parametrize(
    "row",
    [
        {"user_input": "Who?", "reference": GOLD, "reference_contexts": [GOLD], "reference_context_ids": ["d1"]},
        {"question": "Who?", "contexts": [GOLD], "ground_truth": GOLD, "evolution_type": "simple"},
        {"input": "Who?", "actual_output": None, "expected_output": GOLD, "context": [GOLD], "retrieval_context": None},
        {"dataset_id": "x", "inputs": {"question": "Who?"}, "outputs": {"answer": GOLD}},
        {"question": "Who?", "answer": GOLD, "supporting_facts": [["T", 0]], "context": [["T", [GOLD]]]},
        {"question": "Who?", "passage": GOLD, "doc_id": "d1"},
    ],
)
def test_ground_truth_is_never_a_log(save, row):
    [query] = read_queries(save("set.jsonl", [row]))
    assert (query.query, query.answer, query.documents, query.context) == ("Who?", None, None, None)
