import random

import pytest

from recap_audit.errors import SetupError
from recap_audit.gate.compare import compare
from recap_audit.gate.decision import Measurements, Rules, decide, detectable_drop
from recap_audit.gate.pool import Shift
from recap_audit.state.records import Passage, Unjudged
from tests.support.gate_runs import fact, failure, holding, result


def outcome(found):
    return found.verdict, found.exit_code, found.passed


def why(found):
    assert outcome(found) == ("inconclusive", 3, False)
    return " ".join(found.reasons)


def test_a_loss_is_a_regression_even_though_gaps_fell(run):
    base = run([result(n, [fact(n, "a"), fact(n, "b")], missed=[fact(n, "c"), fact(n, "d")]) for n in range(30)])
    found = compare(base, run(holding("a")))
    assert outcome(found) == ("regression", 1, False)
    assert (found.coverage.base, found.coverage.new, found.coverage.change.high) == (0.5, 0.25, -0.25)
    assert (found.gap_count.change.mean, found.gap_rate.change.mean) == (-2, -0.5)
    assert "no comfort" in found.notes[0]
    assert not found
    with pytest.raises(AssertionError, match=r"fell by 0\.250"):
        found.assert_passed()


@pytest.mark.parametrize("letters", ["ab", "abc"])
def test_the_same_or_better_passes_and_says_what_it_could_detect(run, letters):
    found = compare(run(holding("ab")).path, str(run(holding(letters)).path))
    found.assert_passed()
    assert outcome(found) == ("pass", 0, True)
    assert 0.1 < found.detectable_drop < 0.3  # no spread, yet 30 queries can't show a small drop
    assert f"{found.detectable_drop:.3f}" in found.reasons[1]


def test_a_failure_with_shorter_documents_advises_a_larger_k(run):
    stubs = [result(n, off_topic=[Passage(id="stub", text="See the index.")]) for n in range(30)]
    assert "raise k" in compare(run(holding("a")), run(stubs)).notes[0]
    assert "raise k" not in str(compare(run(holding("ab")), run(holding("a"))))


def test_a_drop_of_exactly_the_allowance_passes(run):
    base, new = run(holding("ab", range(100))), run(holding("a", range(6)) + holding("ab", range(6, 100)))
    assert compare(base, new).passed
    assert compare(base, new, max_drop=0.029).verdict == "regression"


def test_a_large_drop_that_may_be_chance_is_inconclusive(run):
    found = compare(run(holding("ab")), run(holding("a", range(2)) + holding("ab", range(2, 30))))
    assert "includes zero" in why(found)
    with pytest.raises(AssertionError, match="INCONCLUSIVE"):
        found.assert_passed()


def test_empty_pools_are_skipped_and_counted(run):
    results = holding("a", range(19)) + [result(n, off_topic=[fact(n, "z")]) for n in range(19, 30)]
    base, new = run(results), run(results)
    found = compare(base, new)
    assert "Too few comparable queries: 19" in why(found)
    assert (found.counts.empty_pool, found.counts.comparable) == (11, 19)
    assert compare(base, new, min_queries=19).passed


def test_one_question_asked_often_is_one_query(run):
    results = [result(0, [fact(0, "a")], query_id=f"copy{n}") for n in range(30)]
    found = compare(run(results), run(results))
    assert "Too few comparable queries: 1," in why(found)
    assert found.counts.repeated == 29


def test_reused_query_ids_pair_by_text(run):
    shifted = [one.model_copy(update={"query_id": f"q{(n + 1) % 30}"}) for n, one in enumerate(holding("ab"))]
    found = compare(run(holding("ab")), run(shifted))
    assert (found.passed, found.counts.paired, found.worse) == (True, 30, [])


@pytest.mark.parametrize("other", [{"query": "Something else?"}, {"context": {"tenant": "b"}}])
def test_other_questions_or_contexts_never_pair(run, other):
    found = compare(run(holding("ab")), run(holding("ab", **other)))
    assert "no question in common" in why(found)
    assert found.coverage is None


@pytest.mark.parametrize(
    ("failed", "unfinished", "passes"), [(3, 0, True), (4, 0, False), (0, 4, False), (2, 2, False)]
)
def test_failed_and_unfinished_queries_share_one_limit(run, failed, unfinished, passes):
    base = run(holding("a"))
    new = run([*map(failure, range(failed)), *holding("a", range(failed, 30 - unfinished))], planned=30)
    assert compare(base, new).passed == compare(new, base).passed == passes
    assert passes or f"{failed} failed and {unfinished} are unfinished" in why(compare(base, new))
    assert compare(base, new, max_failed=0.2).passed


@pytest.mark.parametrize(("letter", "kind"), [("z", "candidates"), ("a", "served documents")])
def test_too_many_unjudged_documents(run, letter, kind):
    def half_judged(n):
        unjudged = [Unjudged(doc_id=f"{letter}{n}", reason="filtered")]
        return result(n, [fact(n, "a"), fact(n, "b")], rejected=[fact(n, "y"), fact(n, "z")], unjudged=unjudged)

    base, new = run(holding("ab")), run([half_judged(n) for n in range(30)])
    assert f"30 of 60 {kind}" in why(compare(base, new))
    assert compare(base, new, max_unjudged=0.5).passed


@pytest.mark.parametrize(
    "other",
    [
        {"engine": "llm"},
        {"prints": {"engine": {"models": {"judge": "other"}}}},
        {"prints": {"engine": {"prompts": {"judge": "0a1b"}}}},
        {"depth": 7},
        {"roles": False},
        {"temperatures": {"judge": 1}},
    ],
)
def test_runs_that_were_judged_differently_give_no_verdict(run, other):
    assert "judged differently" in why(compare(run(holding("ab")), run(holding("a"), **other)))


def test_what_is_under_test_may_differ(run):
    other = {"k": 3, "id_key": "uid", "rank_depth": 0, "profile": "paper", "temperatures": {"generate": 0.3}}
    found = compare(run(holding("a")), run(holding("a"), prints={"retriever": {"search": "bm25"}}, **other))
    assert found.passed
    assert "k: the retriever's own, now 3" in found.differences


def test_one_log_tests_no_retriever(run):
    logged = holding("ab", initial_from="log")
    assert "--ignore-log" in why(compare(run(logged), run(logged)))
    assert compare(run(logged), run(holding("ab"))).passed


def test_two_logs_are_compared_on_all_their_queries(run):
    new = holding("a", range(10), initial_from="log") + holding("ab", range(10, 30), initial_from="log")
    found = compare(run(holding("ab", initial_from="log")), run(new))
    assert (found.verdict, found.counts.comparable) == ("regression", 30)


def test_logged_queries_do_not_dilute_the_others(run):
    logged = holding("ab", range(30, 600), initial_from="log")
    found = compare(run(holding("ab") + logged), run(holding("a") + logged))
    assert (found.verdict, found.counts.same_log, found.coverage.change.mean) == ("regression", 570, -0.5)


@pytest.mark.parametrize("count", [5, 30])
@pytest.mark.parametrize("fields", [{"status": "ok"}, {"stop_reason": "no_probes"}, {"cold_start": True}])
def test_a_retriever_that_returns_nothing_is_a_regression(run, count, fields):
    found = compare(run(holding("a", range(count))), run([failure(n, **fields) for n in range(count)]))
    assert outcome(found) == ("regression", 1, False)
    assert "returned nothing" in found.reasons[0]


@pytest.mark.parametrize(("done", "verdict"), [(8, "regression"), (1, "inconclusive")])
def test_an_audit_that_halted_because_nothing_came_back(run, done, verdict):
    new = run([failure(n, stop_reason="no_probes") for n in range(done)], planned=30)
    assert compare(run(holding("a")), new).verdict == verdict


def test_a_retriever_that_raises_is_inconclusive(run):
    new = run([failure(0, cold_start=True), *map(failure, range(1, 30))])
    assert "retrieving: down" in why(compare(run(holding("a")), new))


def test_repeats_show_noise_on_their_own_side(run):
    base, new = run(holding("ab")), run(holding("a"), k=1)
    noisy = [result(n, [fact(n, "a")], missed=[fact(n, "c")] * (n < 6)) for n in range(30)]
    found = compare(base, new, repeats=[run(holding("ab")), run(noisy, k=1)])
    assert (found.coverage.noise, found.gap_count.noise) == (0, pytest.approx(0.2))
    assert found.signal_table()[0][-1] == "Noise"
    for wrong in (base, run(holding("ab"), k=5), run(holding("ab"), depth=5), run(holding("ab", range(40, 50)))):
        with pytest.raises(SetupError, match=r"repeat|in common"):
            compare(base, new, repeats=[wrong])


@pytest.mark.parametrize("rule", [{"max_drop": 3}, {"max_drop": float("nan")}, {"min_queries": 0}, {"max_failed": 10}])
def test_impossible_rules(run, rule):
    with pytest.raises(SetupError, match=next(iter(rule))):
        compare(run([]), run([]), **rule)


def test_a_drop_of_the_detectable_size_is_caught_about_four_times_in_five():
    drop = detectable_drop([Shift(1.0, 1.0)] * 100, max_drop=0.03)
    draw = random.Random(0)
    samples = ([Shift(1.0, float(draw.random() >= drop)) for _ in range(100)] for _ in range(100))
    assert 72 <= sum(decide(Measurements(sample), Rules()).verdict == "regression" for sample in samples) <= 97
