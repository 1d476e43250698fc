"""A pass is never blind, wide or silent."""

import random

import pytest

from recap_audit.gate.check import check
from recap_audit.gate.compare import compare
from recap_audit.gate.decision import Measurements, Rules, decide
from recap_audit.gate.pool import Shift
from recap_audit.report.comparison import comparison_markdown, print_comparison, write_comparison
from recap_audit.state.records import Turn
from tests.support.gate_runs import fact, holding, number_in, result, serving


def ruling(changes, **rules):
    return decide(Measurements([Shift(0.8, 0.8 + change) for change in changes]), Rules(**rules))


def test_a_wide_interval_does_not_pass():
    found = ruling([-0.7, 0.7] * 10)
    assert found.verdict == "inconclusive"
    assert "doesn't rule out a drop" in found.reasons[1]


def test_a_true_drop_seldom_passes_on_few_queries():
    draw = random.Random(0)

    def passes(loss, **rules):
        samples = ([-loss * (draw.random() < 0.075 / loss) for _ in range(20)] for _ in range(200))
        return sum(ruling(sample, **rules).verdict == "pass" for sample in samples)

    assert passes(0.5) <= 14  # only where none of the 20 lost anything
    assert passes(0.8, strict=True) == 0


def test_a_gain_is_an_improvement_unless_it_may_be_chance(run):
    found = compare(run(holding("a")), run(holding("ab")))
    assert (found.verdict, found.improved, found.exit_code, found.headline) == ("pass", True, 0, "pass: an improvement")
    assert not ruling([0.2] + [0] * 29).improved
    traded = decide(Measurements([Shift(0.8, 0.83, doubt=0.02)] * 30), Rules())
    assert (traded.verdict, traded.improved) == ("pass", False)


def test_a_small_sure_fall_passes_with_a_warning():
    found = ruling([-0.1] * 20 + [0] * 80)
    assert (found.verdict, "not chance" in found.warnings[0]) == ("pass", True)
    assert not ruling([-0.1] + [0] * 99).warnings


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ([-0.5] * 4 + [0] * 96, "inconclusive"),
        ([0] * 30, "inconclusive"),
        ([0] * 100, "pass"),
        ([0.1] * 30, "pass"),
    ],
)
def test_strict_passes_only_what_rules_out_the_drop(changes, verdict):
    assert (ruling(changes).verdict, ruling(changes, strict=True).verdict) == ("pass", verdict)


def test_strict_passes_few_queries_if_nothing_has_changed(run):
    assert compare(run(holding("a")), run(holding("a")), strict=True).passed
    assert not compare(run(holding("a")), run(holding("a"), k=9), strict=True).passed


def with_blind_queries(count, letter="z"):
    return holding("a") + [result(n, off_topic=[fact(n, letter)]) for n in range(30, 30 + count)]


@pytest.mark.parametrize(
    ("count", "letters", "verdict"), [(4, "y", "inconclusive"), (3, "y", "pass"), (4, "z", "pass"), (4, "zy", "pass")]
)
def test_a_loss_among_many_queries_without_evidence_is_inconclusive(run, count, letters, verdict):
    base = run(with_blind_queries(count))
    found = check(base, lambda query: serving("a" if number_in(query) < 30 else letters)(query))
    assert (found.verdict, found.counts.comparable, len(found.no_evidence)) == (verdict, 30, count)
    if len(letters) == 1:
        assert compare(base, run(with_blind_queries(count, letters))).verdict == verdict


def test_queries_without_evidence_do_not_hide_a_regression(run):
    assert check(run(with_blind_queries(9)), serving("y")).verdict == "regression"


def test_the_engines_own_call_of_no_evidence_counts(run):
    base = run(holding("a") + holding("a", range(30, 40), no_evidence=True))
    assert check(base, serving("a")).counts.empty_pool == 10


def test_every_summary_names_the_queries_without_evidence(run, tmp_path, capsys):
    emptied = [result(0, off_topic=[fact(0, "z")]), *with_blind_queries(1)[1:]]
    found = compare(run(with_blind_queries(1)), run(emptied))
    assert [(one.query_id, one.compared) for one in found.no_evidence] == [("q30", False), ("q0", True)]
    print_comparison(found)
    page = write_comparison(found, tmp_path / "gate.html").read_text()
    for text in (capsys.readouterr().out, comparison_markdown(found), page, str(found), found._repr_html_()):
        assert "ferry 30 keep" in text
        assert "corpus may lack" in text


def test_a_mixed_run_gives_no_verdict(run):
    found = compare(run(holding("a")), run(holding("a"), manifest={"mixed": True}))
    assert (found.verdict, "fresh --out" in found.reasons[0]) == ("inconclusive", True)


def test_chats_that_end_in_the_same_words_are_different_queries(run):
    def chat(n):
        said = {"query": "And its logs?", "search_query": f"The logs of ferry {n}?"}
        return result(n, [fact(n, "a")], history=[Turn(role="user", text=f"Tell me of ferry {n}.")], **said)

    base = run([chat(n) for n in range(30)])
    renumbered = run([chat(n).model_copy(update={"query_id": f"q{29 - n}"}) for n in range(30)])
    for found in (check(base, serving("a")), compare(base, renumbered)):
        assert (found.passed, found.counts.comparable, found.topic_coverage.new) == (True, 30, 1)
