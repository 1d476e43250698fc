import gzip

import pandas as pd
import pytest

from recap_audit import Auditor, export, score
from recap_audit.errors import SetupError
from recap_audit.inputs.qrels import decode_id, read_grades, read_qrels

LABELS = [["q1", "d1", 1], ["q1", "d2", 0], ["q2", "d3", 2], ["q3", "d1", -1]]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("r.tsv", [["query-id", "corpus-id", "score"], *LABELS]),
        ("r.tsv", LABELS + LABELS),
        ("r.tsv", [["Anfrage", "Dokument", "Note"], *LABELS]),
        ("r.csv", [["Labels of March"], [], ["Relevance", "Doc ID", "Query ID"], *(row[::-1] for row in LABELS)]),
        ("r.csv", "qid;docid;rel\nq1;d1;1,0\nq1;d2;0,0\nq2;d3;2E+00\n;;\n"),
        ("r.txt", "# judged twice\nq1 0 d1 1\r\nq1  0\td2 0\n\nq2 Q0 d3 2"),
        ("r.txt", "topic iteration docno relevance\nq1 0 d1 1\nq2 4.5 d3 2\n".encode("utf-16")),
        ("r.xlsx", [["query_id", "doc_id", "grade"], *LABELS]),
        ("r.jsonl", [dict(zip(("query-id", "corpus-id", "score"), row, strict=True)) for row in LABELS]),
        ("r.json", {"q1": {"d1": 1, "d2": 0}, "q2": {"d3": 2}}),
    ],
)
def test_layouts(save, name, content):
    assert read_qrels(save(name, content)) == {"q1": {"d1"}, "q2": {"d3"}}
    assert read_qrels(save(name, content), min_grade=2) == {"q2": {"d3"}}


def test_a_beir_folder_with_spaces_in_its_ids(save, tmp_path):
    save("qrels/test.tsv", "1\tPort Blair\t1\n1\tRush, band\t1\n")
    assert read_qrels(tmp_path) == {"1": {"Port Blair", "Rush, band"}}


def test_numeric_ids_in_json(save):
    assert read_qrels(save("r.json", {"1": {"10": 1, "11": 0}, "2": {"12": 1}})) == {"1": {"10"}, "2": {"12"}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("q1\td1\t1\nq1\td2\thigh\n", "row 2, column 3: 'high' is not a grade"),
        ("q1\td1\t1\nq1\td1\t0\n", "row 2: an earlier row gives 'd1' another grade"),
        ("q1\td1\t1\nq1\t\t1\n", "row 2, column 2: the id is empty"),
        ("q1 Q0 d1 1 13.2 bm25\n", "row 1: it has 6 columns"),
        ("query-id\tcorpus-id\tscore\nq1\td1\t0\n", "no label with a grade of 1 or more"),
        ("", "no label"),
    ],
)
def test_refusals(save, text, message):
    with pytest.raises(SetupError, match=message):
        read_qrels(save("r.tsv", text))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("r.csv", "query_id,doc_id,is_relevant,annotator_id\n1,7,True,3\n1,8,yes,3\n1,9,False,3\n"),
        ("r.csv", "rating,query_id,doc_id\n1,1,7\n2,1,8\n0,1,9\n"),
        ("r.csv", "query_id,doc_id,relevance\n1.0,7.0,1.0\n1.0,8.0,1.0\n"),
        ("r.csv", ",query_id,query_text,doc_id,annotator_id\n0,1,Who?,7,0\n1,1,Who?,8,0\n"),
        ("r.csv", "query_id,doc_id\n1,\"['7', '8']\"\n"),
        ("r.csv", 'query_id,doc_ids\n1,"[7, 8]"\n'),
        ("r.jsonl", [{"query_id": 1, "doc_id": n, "relevance_score": int(n < 9), "iteration": "0"} for n in (7, 8, 9)]),
        ("r.jsonl", [{"query_id": 1, "relevant_doc_ids": [7, 8]}, {"query_id": 2, "relevant_doc_ids": []}]),
        ("r.jsonl", [{"1": {"7": 1, "8": 1}}, {"2": {"9": 0}}]),
        ("r.json", {"1": ["7", "8"]}),
        ("r.json", {"queries": {"1": "Who?"}, "corpus": {"7": "Ann."}, "relevant_docs": {"1": ["7", "8"]}}),
    ],
)
def test_other_grade_columns_lists_and_numbers(save, name, content):
    assert read_qrels(save(name, content)) == {"1": {"7", "8"}}


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("r.csv", "query_id,doc_id,rank\nq1,d1,1\n", "which of 'query_id', 'doc_id', 'rank' is the grade"),
        ("r.csv", "Note,query_id,doc_id\n0,q1,d1\n", "which of 'Note'"),
        ("r.csv", "query_id,doc_id,score,relevance\nq1,d1,13.2,0\n", "which of"),
        ("r.jsonl", [{"query_id": "q1", "doc_id": "d1", "stars": 0}], "which of"),
        ("r.jsonl", [{"a": "q1", "b": "d1", "c": 1}], "ids can't be found among 'a', 'b', 'c'"),
        ("r.csv", "query_id,is_relevant,annotator_id\nq1,1,3\n", "can't be found among 'query_id'"),
        ("r.csv", "q1,d1,1,3\n", "TREC's layout has 0 there"),
    ],
)
def test_a_grade_column_is_never_guessed(save, name, content, message):
    with pytest.raises(SetupError, match=message):
        read_qrels(save(name, content))


def test_parquet_and_gzip(save, tmp_path):
    pd.DataFrame({"query-id": [1, 1], "corpus-id": [7, 8], "score": [1, 0]}).to_parquet(tmp_path / "r.parquet")
    assert (
        read_qrels(tmp_path / "r.parquet") == read_qrels(save("r.txt.gz", gzip.compress(b"1 0 7 1\n"))) == {"1": {"7"}}
    )


def test_grades_of_zero_are_kept(save):
    assert read_grades(save("r.txt", "q1 0 d1 0\n")) == {"q1": {"d1": 0}}


def test_an_exports_encoded_ids_are_read_back_and_a_urls_own_are_not(tmp_path):
    texts = {"user guide.pdf": "The kettle boils a litre.", "a%20b": "The kettle is tin.", "a b": "The kettle is red."}
    documents = [{"id": id_, "text": text} for id_, text in texts.items()]
    run = Auditor(lambda query: documents).run(
        [{"id": "q 1", "query": "What is the kettle?"}], tmp_path / "run", progress=False
    )
    grades = read_grades(export(run, "qrels", tmp_path / "qrels.txt"))
    assert [decode_id(query, {"q 1"}) for query in grades] == ["q 1"]
    assert {decode_id(document, texts) for document in grades["q%201"]} == set(texts)
    (tmp_path / "all.txt").write_text("".join(f"q%201 0 {document} 1\n" for document in grades["q%201"]))
    assert score(run, tmp_path / "all.txt").recall_initial == 1
