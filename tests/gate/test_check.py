import pytest
from langchain_core.documents import Document

from recap_audit.errors import SetupError
from recap_audit.gate.check import check
from recap_audit.state.records import Passage
from tests.support.gate_runs import fact, failure, holding, number_in, result, serving


@pytest.fixture
def base(run):
    return run([result(n, [fact(n, "a")], missed=[fact(n, "b")], rejected=[fact(n, "z")]) for n in range(30)])


@pytest.mark.parametrize(
    ("letters", "verdict", "coverage"),
    [("a", "pass", 0.5), ("ab", "pass", 1), ("b", "pass", 0.5), ("z", "regression", 0), ("", "regression", 0)],
)
def test_known_evidence_is_credited_even_if_the_old_retriever_missed_it(base, letters, verdict, coverage):
    found = check(base, serving(letters))
    assert (found.verdict, found.coverage.base, found.coverage.new, found.gap_rate) == (verdict, 0.5, coverage, None)


def test_it_says_how_much_nobody_has_judged(base):
    def renamed(query):
        return [passage.text for passage in serving("azxy")(query)]

    found = check(base.path, renamed)
    assert (found.passed, found.unjudged_new) == (True, 0.5)
    assert "can't credit documents that nobody has judged, and 60 of the 120" in found.notes[0]


def test_k_is_the_runs_unless_given(run):
    cut = run(holding("ab"), k=1)
    assert check(cut, serving("ab")).verdict == "regression"
    assert check(cut, serving("ab"), k=2).passed
    with pytest.raises(SetupError, match="k = 0"):
        check(cut, serving("ab"), k=0)


def test_each_query_is_searched_once_in_its_own_context(run):
    asked = []

    def retrieve(query, tenant):
        asked.append((number_in(query), tenant))
        return serving("a")(query)

    assert check(run([result(n, [fact(n, "a")], context={"tenant": f"t{n}"}) for n in range(30)]), retrieve).passed
    assert sorted(asked) == [(n, f"t{n}") for n in range(30)]


def test_the_runs_id_key_names_the_documents(run):
    def ids_only(query):
        return [Document("", metadata={"uid": f"a{number_in(query)}"})]

    assert check(run(holding("a"), id_key="uid"), ids_only).passed
    assert not check(run(holding("a")), ids_only).passed


def test_a_retriever_that_raises_is_inconclusive_and_is_not_asked_to_the_end(run):
    calls = []

    def broken(query):
        calls.append(query)
        raise KeyError("no such index")

    found = check(run(holding("a", range(200))), broken)
    assert (found.exit_code, "no such index" in found.reasons[0]) == (3, True)
    assert len(calls) < 50


def test_a_few_errors_are_left_out_and_named(base):
    found = check(base, lambda query: serving("a")(query) if number_in(query) else {}["shard"])
    assert (found.passed, found.counts.failed, found.counts.comparable) == (True, 1, 29)
    assert any("shard" in note for note in found.notes)


def test_an_unsound_run_is_no_baseline(run):
    assert check(run(holding("a"), planned=60), serving("a")).verdict == "inconclusive"
    assert check(run([*holding("a"), *map(failure, range(30, 40))]), serving("a")).verdict == "inconclusive"


def test_ids_that_now_name_other_text_are_no_credit(base):
    found = check(base, lambda query: [Passage(id=f"a{number_in(query)}", text="The canteen opens at noon.")])
    assert (found.verdict, found.unjudged_new) == ("regression", 1)
