import csv
import io
import json

import ir_measures
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from recap_audit.analysis.exports import export, export_lines
from recap_audit.cli.main import app
from recap_audit.errors import SetupError
from recap_audit.state.records import Passage, Screened, Topic, Unjudged, Verdict
from tests.support.made_up_runs import DENIALS, DISPUTED, audited, failed, off_topic, write_run


def csv_rows(run, format="csv"):
    return list(csv.DictReader(io.StringIO("".join(export_lines(run, format)).removeprefix("\ufeff"), newline="")))


def qrels_of(run):
    path = export(run, "qrels", run.path / "out.qrels")
    return {(qrel.query_id, qrel.doc_id): qrel.relevance for qrel in ir_measures.read_trec_qrels(str(path))}


def negatives(tmp_path, result):
    return [json.loads(line)["negative_id"] for line in export_lines(write_run(tmp_path, [result]), "triples")]


def test_csv_has_a_row_for_each_evidence_by_confidence(tmp_path):
    run = write_run(tmp_path, [audited("a", {"x": 0.4, "y": 0.9}, ranks={"y": 14}), audited("b"), failed("c")])
    first, second = csv_rows(run)
    expected = {"engine": "local", "query_id": "a", "gap": "topic of y", "doc_id": "y", "source": "y.md", "rank": "14"}
    assert first.items() >= (expected | {"probe": "Who owns the mill?", "reason": "reason for y"}).items()
    assert (first["finding"], first["kind"], second["kind"], second["rank"]) == ("missed", "gap", "lead", "")
    assert "not in the top 500" in second["to_close"]


def test_csv_has_contradictions_first_and_each_gaps_importance(tmp_path):
    minor = Topic(id=1, label="detail", source="probe", is_gap=True, evidence=["x"], importance="minor")
    result = audited("a", {"x": 0.9}, DENIALS, topics=[minor], engine="llm: m", **DISPUTED)
    rows = [
        (row["gap"], row["kind"], row["importance"], row["doc_id"]) for row in csv_rows(write_run(tmp_path, [result]))
    ]
    assert rows == [
        *(("the year", "contradiction", "", name) for name in ("d1", "d2")),
        ("detail", "minor", "minor", "x"),
    ]


def test_the_queries_format_has_every_query_with_its_finding(tmp_path):
    results = [audited("a", {"x": 0.5}), audited("b", {"x": 0.1}), audited("=c", no_evidence=True), audited("d")]
    rows = csv_rows(write_run(tmp_path, [*results, failed("e")]), "queries")
    found = {row["query_id"]: row["finding"] for row in rows}
    assert found == {"a": "missed", "b": "possible", "'=c": "no_evidence", "d": "covered", "e": ""}
    assert "No evidence for: =c." in CliRunner().invoke(app, ["export", str(tmp_path), "--format", "qrels"]).stderr


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", "\r=1", " =1", "\u200b=1", "＝1", "\0=1"])
def test_csv_cells_never_start_a_formula(tmp_path, text):
    documents = {text: Passage(id=text, title=text, source=text, text=text)}
    (row,) = csv_rows(write_run(tmp_path, [audited(text, {text: 0.5}, query=text, documents=documents)]))
    assert [row[name][0] for name in ("query_id", "query", "doc_id", "title", "source")] == ["'"] * 5


def test_csv_starts_no_formula_where_semicolons_split_cells(tmp_path):
    (row,) = csv_rows(write_run(tmp_path, [audited("a", {"x": 0.5}, query='a;=1+1;b\n=2;"=3')]))
    assert row["query"] == 'a; =1+1;b =2; "=3'


def test_csv_is_marked_as_utf8(tmp_path):
    query = 'Wer mahlt, "Müller" 磨坊?'
    path = export(write_run(tmp_path, [audited("a", {"x": 0.5}, query=query)]), "csv", tmp_path / "new" / "gaps.csv")
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    with path.open(encoding="utf-8-sig", newline="") as file:
        assert next(csv.DictReader(file))["query"] == query


def test_qrels_hold_only_what_was_judged(tmp_path):
    others = [off_topic("noise"), off_topic("rest", partial=True), Verdict(doc_id="denial", verdict="CONTRADICTORY")]
    result = audited(
        "a",
        {"x": 0.5},
        others,
        initial_ids=["s1", "s2", "unread"],
        unjudged=[Unjudged(doc_id="unread", reason="filter"), Unjudged(doc_id="u", reason="filter", iteration=1)],
        screened=[Screened(doc_id="z", score=0.1)],
        copies={"x-again": "x", "z-again": "z"},
    )
    run = write_run(tmp_path, [result, failed("b").model_copy(update={"initial_ids": ["s1"]})])
    expected = {"s1": 1, "s2": 0, "noise": 0, "denial": 1, "x": 1, "x-again": 1}
    assert qrels_of(run) == {("a", doc_id): grade for doc_id, grade in expected.items()}


def test_qrels_keep_ids_without_white_space(tmp_path):
    run = write_run(tmp_path, [audited("q 1", dict.fromkeys(["a b", "a%20b", "c d"], 0.5), [], initial_ids=["s1"])])
    assert set(qrels_of(run)) == {("q%201", doc_id) for doc_id in ("s1", "a%20b%", "a%20b", "c%20d")}


@given(
    st.sets(
        st.lists(st.sampled_from([" ", "%", "%20", "%25", "\t", "\n", "\xa0", "_", "é"]), min_size=1, max_size=3).map(
            "".join
        ),
        max_size=8,
    )
)
def test_qrels_ids_never_collide(tmp_path, ids):
    run = write_run(tmp_path, [audited(name, dict.fromkeys(ids, 0.5)) for name in ids])
    assert len(qrels_of(run)) == len(ids) * (len(ids) + 3)


def test_a_triple_holds_the_texts(tmp_path):
    run = write_run(tmp_path, [audited("a", {"x": 0.5}, [], ranks={"s1": 1, "s2": 2, "x": 14})])
    (triple,) = map(json.loads, export_lines(run, "triples"))
    assert (triple["query"], triple["positive_rank"], triple["negative_rank"]) == ("Question a?", 14, 2)
    assert (triple["finding"], triple["kind"]) == ("missed", "gap")
    assert triple["positive"].endswith("text of x.")
    assert triple["negative"].endswith("text of s2.")


def test_negatives_were_judged_off_topic_and_outranked_the_evidence(tmp_path):
    others = [*map(off_topic, ("above", "below", "unranked")), Verdict(doc_id="known", verdict="REDUNDANT")]
    ranks = {"s1": 1, "s2": 2, "known": 3, "u": 4, "z": 5, "above": 6, "x": 7, "below": 8}
    unread = {"unjudged": [Unjudged(doc_id="u", reason="filter")], "screened": [Screened(doc_id="z", score=0)]}
    assert negatives(tmp_path, audited("a", {"x": 0.5}, others, ranks=ranks, **unread)) == ["s2", "above"]


def test_without_ranks_only_what_was_served_is_known_to_outrank(tmp_path):
    assert negatives(tmp_path, audited("a", {"x": 0.5}, rank_depth=0)) == ["s2"]


def test_a_logged_document_that_now_ranks_lower_is_no_negative(tmp_path):
    assert negatives(tmp_path, audited("a", {"x": 0.5}, initial_from="log", ranks={"x": 5, "s2": 30})) == []


def test_the_run_is_never_overwritten(tmp_path):
    run = write_run(tmp_path, [audited("a")])
    with pytest.raises(SetupError, match="part of the run"):
        export(run, "csv", tmp_path / "results.jsonl")
    assert len(run) == 1


def test_the_command_keeps_data_and_messages_apart(tmp_path):
    run = write_run(tmp_path, [audited("a", {"x": 0.5}), failed("b")], queries=3)
    printed = CliRunner().invoke(app, ["export", str(tmp_path), "--format", "qrels"])
    assert (printed.exit_code, printed.stdout) == (0, "".join(export_lines(run, "qrels")))
    assert "engine: local" in printed.stderr
    assert "1 failed and 1 unfinished" in printed.stderr
    saved = CliRunner().invoke(app, ["export", str(tmp_path), "--format", "qrels", "--out", str(tmp_path / "q")])
    assert (saved.stdout, (tmp_path / "q").read_text()) == ("", printed.stdout)
    assert CliRunner().invoke(app, ["export", str(tmp_path), "--format", "xml"]).exit_code == 2
