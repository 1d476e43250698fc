"""`tune` on an application's retrievers, where the test decides what is evidence."""

import pytest

from recap_audit import SetupError, tune
from recap_audit.gate.tuning.saved_searches import FILE
from recap_audit.report.tuning import print_tuning, tuning_markdown, write_tuning
from tests.support.gate_runs import fact, number_in, result, serving


def audited(run, count=40, **options):
    def audit(n):
        return result(n, [fact(n, "a")], off_topic=[fact(n, "z")], missed=[fact(n, "b"), fact(n, "c")])

    return run([audit(n) for n in range(count)], k=2, **options)


def test_candidates_are_ranked_and_two_are_recommended(run):
    found = tune(audited(run), {"today": serving("azbc"), "reranked": serving("abcz")}, k=[2, 3, 4])
    assert [(one.name, round(3 * one.coverage)) for one in found.candidates] == [
        ("reranked, k 3", 3),
        ("today, k 4", 3),
        ("reranked, k 4", 3),
        ("reranked, k 2", 2),
        ("today, k 3", 2),
        ("today, k 2", 1),
    ]
    assert (found.current.settings, found.exit_code) == ({"retriever": "today", "k": 2}, 0)
    assert found.candidates[0].tokens == pytest.approx(1.5 * found.current.tokens)
    assert (found.best.candidate, found.best.gain.mean) == ("reranked, k 2", pytest.approx(1 / 3))
    assert (found.cheapest.candidate, found.cheapest.gain.mean) == ("reranked, k 3", pytest.approx(2 / 3))
    assert all(one.search_ms > 0 for one in found.candidates)


def test_k_is_halved_and_doubled_unless_given_and_today_may_be_best(run):
    found = tune(audited(run), serving("azbc"))
    assert sorted(one.settings["k"] for one in found.candidates) == [1, 2, 4]
    assert (found.best.candidate, found.best.gain.mean) == (None, 0)  # k 1 loses nothing, and gains nothing
    assert tune(audited(run), serving("zabc")).best.text.startswith("Keep")


def test_a_lead_on_the_choosing_half_alone_is_not_recommended(run, monkeypatch):
    monkeypatch.setattr("recap_audit.gate.tuning.recommendation.digest", lambda question: number_in(question))
    found = tune(audited(run), {"lucky": lambda query: serving("az" if number_in(query) % 2 else "ab")(query)}, k=2)
    assert found.candidates[0].change.low > 0
    assert (found.best.chosen, found.best.candidate, found.best.gain.mean) == ("lucky, k 2", None, 0)
    assert "can't tell" in found.best.text


def test_too_few_queries_can_not_tell(run):
    found = tune(audited(run, 5), serving("abc"))
    assert (found.best.candidate, found.cheapest.candidate, "can't tell" in found.best.text) == (None, None, True)


def test_an_unsound_run_gives_no_recommendation(run):
    found = tune(audited(run, planned=80), serving("abc"))
    assert (found.exit_code, found.best, "unfinished" in found.problems[0]) == (3, None, True)


def test_a_broken_candidate_is_named_and_costs_the_others_nothing(run):
    def flaky(query):
        return serving("ab")(query) if number_in(query) else {}["shard"]

    found = tune(audited(run), {"down": lambda query: {}["no such index"], "flaky": flaky}, k=2)
    assert (found.exit_code, found.queries, found.best.candidate) == (3, 39, "flaky, k 2")
    assert (found.candidates[-1].coverage, "no such index" in found.problems[0]) == (None, True)


def test_it_resumes_without_searching_again_and_then_forgets(run):
    base, asked, stop = audited(run, 60), [], {50}

    def retrieve(query, k=2):
        if number_in(query) in stop:
            raise KeyboardInterrupt
        asked.append(number_in(query))
        return serving("ab")(query)

    with pytest.raises(KeyboardInterrupt):
        tune(base, retrieve, k=2)
    stop.clear()
    resumed = tune(base, retrieve, k=2)
    assert (asked.count(0), resumed.queries, (base.path / FILE).exists()) == (1, 60, False)
    assert [one.coverage for one in resumed.candidates] == [
        one.coverage for one in tune(base, retrieve, k=2).candidates
    ]
    assert asked.count(0) == 2


def test_a_dry_run_searches_nothing(run):
    found = tune(audited(run), lambda query: pytest.fail("searched"), dry_run=True)
    assert (len(found.candidates), found.measured) == (3, [])
    assert "120 searches" in found.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"k": 0}, "k must be"), ({"search": "bm25"}, "built-in index"), ({"k": range(1, 200)}, "more than 100")],
)
def test_bad_choices(run, options, message):
    with pytest.raises(SetupError, match=message):
        tune(audited(run, 1), serving("a"), **options)


def test_every_output_has_the_advice_and_keeps_users_text_as_text(run, tmp_path, capsys):
    markup = "<script>x</script> [bold]y \x1b[31m @team"
    blind = result(40, off_topic=[fact(40, "z")], query=f"40 {markup}")
    base = run([*(result(n, [fact(n, "a")], missed=[fact(n, "b")]) for n in range(40)), blind])
    found = tune(base, {markup: serving("ab")}, k=[1, 2])
    print_tuning(found)
    terminal, markdown = capsys.readouterr().out, tuning_markdown(found)
    page = write_tuning(found, tmp_path / "tune.html").read_text()
    for text in (terminal, markdown, page, str(found), found._repr_html_()):
        assert "is itself the best" in text
        assert "corpus may lack" in text
    assert ("[bold]y" in terminal, "\x1b" in terminal + str(found)) == (True, False)
    assert ("<script>" in page + found._repr_html_(), page.count("<circle")) == (False, len(found.candidates))
    assert not any(sign in "".join(markdown.split("`")[::2]) for sign in ("<script", "@team"))
