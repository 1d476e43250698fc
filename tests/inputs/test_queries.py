import json
import random
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from langchain_core.documents import Document

from recap_audit.errors import SetupError
from recap_audit.inputs.queries import as_queries, read_queries
from recap_audit.state.records import Passage, Query


def ids(path, **options):
    return [query.id for query in read_queries(path, **options)]


def test_a_beir_folder(save, tmp_path):
    save("queries.jsonl", [{"_id": 7, "text": " Who? ", "metadata": {"answer": "gold"}}])
    assert read_queries(tmp_path) == [Query(id="7", query="Who?")]


def test_blank_means_not_logged_and_an_empty_list_means_nothing_retrieved(save):
    rows = [["query", "answer", "contexts"], ["a?", "", ""], ["b?", "None", "[]"], ["c?", "NULL", "nan"]]
    found = [(query.answer, query.documents) for query in read_queries(save("q.csv", rows))]
    assert found == [(None, None), ("None", []), (None, None)]


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        ("doc_ids", ["d1", 7]),
        ("doc_ids", "d1, 7"),
        ("retrieved_context_ids", "['d1' '7']"),
        ("documents", ["d1", "7"]),
        ("documents", "d1,7"),
        ("documents", [{"id": "d1"}, {"doc_id": 7.0}]),
    ],
)
def test_a_log_of_ids_alone(column, cell):
    assert as_queries([{"query": "Who?", column: cell}])[0].documents == [Passage(id="d1"), Passage(id="7")]


def test_ids_line_up_with_texts():
    [query] = as_queries([{"query": "Who?", "contexts": ["", "Two."], "context_ids": ["a", "b"]}])
    assert query.documents == [Passage(id="a"), Passage(id="b", text="Two.")]
    with pytest.raises(SetupError, match="Query 1, column 'context_ids': it has 1 ids for 2 documents"):
        as_queries([{"query": "Who?", "contexts": ["One.", "Two."], "context_ids": ["a"]}])


def test_two_tenants_may_use_one_document_id():
    rows = [{"query": "Who?", "tenant": name, "documents": [{"id": "d1", "text": name}]} for name in ("a", "b")]
    assert [query.documents[0].id for query in as_queries(rows)] == ["d1", "d1"]


def test_id_key_names_the_metadata_that_identifies_a_document():
    rows = [{"query": "Who?", "documents": [Document("One.", id="x", metadata={"sku": 4, "page": 2, "source": "a"})]}]
    assert as_queries(rows)[0].documents == [Passage(id="x", text="One.", source="a", page=2)]
    assert as_queries(rows, id_key="sku")[0].documents[0].id == "4"


def test_numbers_as_ids(save):
    assert ids(save("q.csv", "id,query\n7.0,a\n007,b\n1.5,c\n")) == ["7", "007", "1.5"]
    assert ids(save("q.jsonl", [{"id": 0, "query": "a"}, {"id": 7.0, "query": "b"}])) == ["0", "7"]


def test_derived_ids_survive_new_rows_reordering_and_another_log(save):
    rows = [
        {"query": "Who?", "answer": "Ann"},
        {"query": "Who?", "answer": "Bob"},
        {"query": "Who?", "answer": "Ann", "tenant": "acme"},
        {"query": "Why?", "answer": "Because"},
    ]
    before = ids(save("a.jsonl", [*rows, rows[0]]))
    assert len(set(before)) == len(before) == 4
    assert ids(save("b.jsonl", [{"query": "New?"}, *reversed(rows)]))[:0:-1] == before
    assert ids(save("c.jsonl", rows), ignore_log=True) == before
    assert ids(save("d.jsonl", rows), limit=1) == before[:1]
    assert ids(save("e.txt", "Why?")) == before[3:]


def test_ignore_log_keeps_the_context(save):
    path = save("q.jsonl", [{"id": "a", "query": "Who?", "answer": "Ann", "contexts": ["One."], "tenant": "acme"}])
    assert read_queries(path, ignore_log=True) == [Query(id="a", query="Who?", context={"tenant": "acme"})]


@pytest.mark.parametrize(
    ("cells", "columns", "context"),
    [
        ({"context": {"user": "u", "filter": {"year": 2020}}}, {}, {"user": "u", "filter": {"year": 2020}}),
        ({"context": "{'tenant': 'acme'}"}, {}, {"tenant": "acme"}),
        ({"context.filter.year": 2020, "context.user": None}, {}, {"filter": {"year": 2020}}),
        ({"filter": '{"year": 2020}', "Tenant": "acme"}, {}, {"filter": {"year": 2020}, "tenant": "acme"}),
        ({"context": "Some ground truth.", "filter": {}, "tenant": ""}, {}, None),
        ({"Tenant ID": 0}, {"context": "tenant_id"}, {"tenant_id": 0}),
        ({"meta": {"org": "acme"}}, {"context": "meta"}, {"org": "acme"}),
        ({"meta": {"org": "acme"}}, {"context": "meta.org"}, {"org": "acme"}),
        ({"meta": {"filter": {"year": 2020}}}, {"context": "meta.filter"}, {"filter": {"year": 2020}}),
    ],
)
def test_the_retrieval_context(save, cells, columns, context):
    assert read_queries(save("q.jsonl", [{"query": "Who?", **cells}]), columns=columns)[0].context == context


def test_mapped_columns_and_dotted_paths(save):
    trace = {"turns": [{"said": "Hi"}, {"said": "Who?"}], "hits": [{"key": "d4", "src": {"words": "Ann did."}}]}
    path = save(
        "q.csv", [["Log of March"], ["Nr.", "Trace", "query", "Die Antwort"], [3, json.dumps(trace), "x", "Ann"]]
    )
    columns = {
        "id": "Nr.",
        "query": "trace.turns[-1].said",
        "answer": "Die Antwort",
        "documents": "trace.hits.src.words",
        "document_ids": "trace.hits.*.key",
    }
    expected = Query(id="3", query="Who?", answer="Ann", documents=[Passage(id="d4", text="Ann did.")])
    assert read_queries(path, columns=columns) == [expected]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("ID,query\na,Who?\n\na,Why?\n", {}, r"q.csv, row 4, column 'id': the id 'a' is already used in row 2"),
        ("id,query,answer\na,Who?,Ann\na,Who?,Bob\n", {}, "row 3, column 'id'.*another answer"),
        ("id,query,tenant\na,Who?,x\na,Who?,y\n", {}, "row 3, column 'id'.*another context"),
        ("id,query\na,Who?\nb, \n", {}, r"q.csv, row 3, column 'query': the query is empty"),
        ("id,query\n", {}, "holds no query"),
        ("", {}, "holds no query"),
        ("nr,frage\n1,Wer?\n", {}, "no query column among 'nr', 'frage'.*--column query="),
        ("id,query\na,Who?\n", {"columns": {"answer": "reply"}}, "no column 'reply' among 'id', 'query'"),
        ("id,query\na,Who?\n", {"columns": {"question": "query"}}, "NAME is one of: id, query, answer"),
        ("id,query\na,Who?\n", {"limit": 0}, "--limit is 0"),
        ("id,query\na,Who?\n", {"sample": -1}, "--sample is -1"),
    ],
)
def test_refusals(save, text, options, message):
    with pytest.raises(SetupError, match=message):
        read_queries(save("q.csv", text), **options)


def test_broken_characters_can_be_written_afterwards(save):
    bad = "a\0b \ud83d"
    path = save("q.jsonl", [{"id": bad, "query": bad, "answer": bad, "contexts": [bad], "context": {bad: [bad]}}])
    assert read_queries(path)[0].model_dump_json().count("ab \ufffd") == 6


def test_limit_takes_the_first_distinct_queries(save):
    rows = [{"query": f"Question {number // 2}?"} for number in range(400)]
    assert [one.query for one in read_queries(save("q.jsonl", rows), limit=70)] == [f"Question {n}?" for n in range(70)]


def test_a_sample_is_seeded_nested_spread_and_blind_to_order(save):
    rows = [{"query": f"Question {number}?", "answer": answer} for number in range(300) for answer in "abc"]
    path = save("a.jsonl", rows)
    random.Random(1).shuffle(rows)
    sample = read_queries(path, sample=60)
    assert sample == read_queries(save("b.jsonl", rows), sample=60) != read_queries(path, sample=60, seed=1)
    assert sample[:7] == read_queries(path, sample=7) == read_queries(path, sample=60, limit=7)
    assert sample == read_queries(path, sample=700)[:60]
    assert {one.id for one in sample} < set(ids(path)) == set(ids(path, sample=5000))
    numbers = {int(one.query[9:-1]) for one in sample}
    assert len(numbers) == 60
    assert 20 <= sum(number < 150 for number in numbers) <= 40


def test_a_sample_does_not_hold_the_log_in_memory(save):
    rows = ({"query": f"Question {n if n % 2 else 0}?", "answer": f"{n} " + "word " * 2000} for n in range(2000))
    path = save("q.jsonl", list(rows))
    tracemalloc.start()
    assert len(read_queries(path, sample=20)) == 20
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 4


def test_python_values():
    own = Query(id="c", query="How?", answer="", documents=[Passage(id="[1]", text="One.")])
    queries = as_queries(iter(["Who?", {"id": 2, "question": "Why?", "contexts": np.array(["One.", "Two."])}, own]))
    assert [one.query for one in queries] == ["Who?", "Why?", "How?"]
    assert [passage.text for passage in queries[1].documents] == ["One.", "Two."]
    assert queries[2] == own
    assert as_queries(queries) == queries
    assert as_queries("Who?") == as_queries(pd.DataFrame({"query": ["Who?"], "answer": [np.nan]})) == queries[:1]


@pytest.mark.parametrize(
    ("items", "message"),
    [
        ([], "no query"),
        (["Who?", " "], "Query 2, column 'query': the query is empty"),
        ([3], "Query 1 is a int"),
        ([Query(id="a", query="Who?"), Query(id="a", query="Why?")], "the id 'a' is already used"),
        ([{"query": "Who?", "filter": len}], "column 'filter'.*can't be saved"),
        ([{"query": "Who?", "documents": [{"rank": 1}]}], "neither 'text' nor 'id'"),
        ([{"query": "Who?", "documents": [{"id": 1, "payload": {"words": "One."}}]}], "no 'text', but has 'words'"),
        ({"query": ["Who?", "Why?"], "answer": ["Ann"]}, "'answer' has 1 values for 2 queries"),
    ],
)
def test_python_values_are_refused_like_files(items, message):
    with pytest.raises(SetupError, match=message):
        as_queries(items)


def test_a_question_asked_many_times_is_sampled_and_limited_like_any_other(save):
    rows = [{"query": "Hello?", "answer": f"Reply {number}"} for number in range(100)]
    forwards, backwards = save("a.jsonl", rows), save("b.jsonl", rows[::-1])
    assert ids(forwards, sample=5) == ids(backwards, sample=5) == sorted(ids(forwards))[:5]
    assert ids(forwards, limit=5) == ids(forwards)[:5]


def test_cells_missing_from_the_end_of_a_row_are_blank(save):
    assert read_queries(save("q.csv", "id,query,response,answer\na,Who?\n")) == [Query(id="a", query="Who?")]
