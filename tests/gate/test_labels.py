"""A person's labels override the engine's."""

import pytest

from recap_audit.errors import SetupError
from recap_audit.gate.check import check
from recap_audit.gate.compare import compare
from recap_audit.gate.tune import tune
from recap_audit.state.records import Passage
from tests.support.gate_runs import LOCAL, fact, holding, result, serving


def graded(letter, grade):
    return {f"q{n}": {f"{letter}{n}": grade} for n in range(30)}


@pytest.mark.parametrize("engine", [{}, LOCAL])
def test_a_document_that_is_not_needed_may_be_lost(run, engine):
    base, new = run(holding("ab"), **engine), run(holding("a"), **engine)
    assert compare(base, new).verdict == "regression"
    for found in (compare(base, new, labels=graded("b", 0)), check(base, serving("a"), labels=graded("b", 0))):
        assert (found.headline, found.topic_coverage.new, found.coverage.new) == ("pass", 1, 1)
        assert "30 of 30 labels were applied." in found.notes


def test_a_needed_document_counts_though_the_engine_rejected_it_or_had_a_spare(run):
    ignored = run([result(n, [fact(n, "a")], off_topic=[fact(n, "b")]) for n in range(30)])
    spare = run([result(n, [fact(n, "a"), fact(n, "b")], topics={"logs": [f"a{n}", f"b{n}"]}) for n in range(30)])
    for base in (ignored, spare):
        assert check(base, serving("a")).passed
        assert check(base, serving("a"), labels=graded("b", 1)).topic_coverage.change.mean == -0.5


def test_labels_give_evidence_to_a_query_without_any(run):
    base = run([result(n, off_topic=[fact(n, "b")]) for n in range(30)])
    found = check(base, serving("z"), labels=graded("b", 1))
    assert (found.verdict, found.no_evidence) == ("regression", [])


def test_a_label_may_name_a_document_that_only_the_new_retriever_serves(run):
    found = check(run(holding("a")), serving("ax"), labels=graded("x", 1))
    assert (found.improved, found.unjudged_new) == (True, 0)
    tuned = tune(run(holding("a")), {"more": serving("ax")}, k=2, labels=graded("x", 1))
    assert [(one.name, one.coverage) for one in tuned.candidates] == [("more, k 2", 1), ("as audited", 0.5)]


def test_a_file_with_encoded_ids_and_the_id_of_a_chunked_document(run, tmp_path):
    notes, chunk = (Passage(id=name, text=fact(0, letter).text) for name, letter in (("my notes", "b"), ("log#2", "c")))
    base = run([result(0, [fact(0, "a"), notes, chunk], query_id="first one")])
    (tmp_path / "labels.txt").write_text("first%20one 0 my%20notes 0\nfirst%20one 0 log 0\nfirst%20one 0 other 1\n")
    found = check(base, serving("a"), labels=tmp_path / "labels.txt")
    assert found.topic_coverage.new == 1
    assert any(note.startswith("2 of 3 labels were applied.") for note in found.notes)


def test_labels_of_other_queries_are_refused(run):
    with pytest.raises(SetupError, match="other queries, such as 'x'"):
        check(run(holding("a")), serving("a"), labels={"x": {"a0": 1}})
