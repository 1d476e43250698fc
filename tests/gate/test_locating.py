"""Telling evidence that slid down the ranking from evidence that has left the index."""

import pytest

from recap_audit.gate.check import check
from recap_audit.gate.compare import compare
from tests.support.gate_runs import fact, holding, number_in, result, serving


def first_loss(found):
    lost = found.worse[0].documents_lost[0]
    return lost.fate, lost.rank


@pytest.fixture
def base(run):
    return run(holding("ab"))


def test_evidence_below_the_cut_has_a_rank(base):
    found = check(base, serving("ax", deeper="yb"))
    assert (first_loss(found), found.left_index) == (("slid", 4), 0)
    assert found.whereabouts == "Evidence no longer served: 30 slid down the ranking."


def test_evidence_that_only_its_own_text_finds_is_still_in_the_index(base):
    def retrieve(query, k=1):
        return serving("a" if query.endswith("?") else "ab")(query)

    assert first_loss(check(base, retrieve)) == ("slid", None)


def test_evidence_that_its_own_text_does_not_find_has_left(base):
    found = check(base, serving("a"))
    assert (first_loss(found), found.left_index, found.lost_documents) == (("gone", None), 0.5, {"gone": 30})
    assert "has left the index" in found.reasons[1]


@pytest.mark.parametrize("otherwise", [lambda query: [], lambda query: {}["too long"]])
def test_a_retriever_that_can_not_search_by_text_proves_nothing_gone(base, otherwise):
    found = check(base, lambda query: serving("a")(query) if query.endswith("?") else otherwise(query))
    assert (first_loss(found), found.left_index, found.verdict) == (("unknown", None), 0, "regression")


def test_gains_elsewhere_do_not_make_up_for_answers_that_left_the_index(run):
    base = run([result(n, [fact(n, "a"), fact(n, "b")], missed=[fact(n, "c")]) for n in range(60)])

    def trading(deeper):
        def retrieve(query, k=None):
            n = number_in(query)
            return (serving("a", deeper) if n < 12 else serving("abc" if n < 23 else "ab"))(query, k)

        return retrieve

    assert check(base, trading("b"), max_drop=0.05).passed
    found = check(base, trading(""), max_drop=0.05)
    assert (found.verdict, "left the index" in found.reasons[0]) == ("regression", True)


def test_compare_goes_by_what_the_new_audit_saw(base, run):
    slid = run([result(n, [fact(n, "a"), fact(n, "x")], missed=[fact(n, "b")], ranks={f"b{n}": 7}) for n in range(30)])
    assert compare(base, slid).queries[0].documents_lost[0].rank == 7
    unseen = run([result(n, [fact(n, "a")], off_topic=[fact(n, "z")]) for n in range(30)])
    assert first_loss(compare(base, unseen)) == ("unseen", None)
    assert first_loss(compare(base, unseen, retriever=serving("az"))) == ("gone", None)
    assert first_loss(compare(base, run(holding("a")))) == ("unknown", None)  # k is smaller


def test_nothing_has_left_an_index_of_the_same_documents(run):
    same = {"prints": {"retriever": {"corpus": "0a1b"}}}
    assert first_loss(compare(run(holding("ab"), **same), run(holding("a"), **same))) == ("slid", None)
