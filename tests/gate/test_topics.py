"""Deciding by topics: their weights, their matching across runs, and the local engine's scored topics."""

import pytest

from recap_audit.engines.local.engine import LocalEngine
from recap_audit.gate.check import check
from recap_audit.gate.compare import compare
from recap_audit.state.records import Contradiction, Passage, Topic, Verdict
from tests.support.gate_runs import LOCAL, fact, holding, result, serving

A, B, C = (fact(0, letter) for letter in "abc")


@pytest.fixture
def change(run):
    return lambda base, new, **options: compare(run([base], **options), run([new], **options)).queries[0]


def test_a_lost_topic_is_not_diluted_by_the_many_documents_of_another(run):
    def audit(n, letters):
        served = [fact(n, letter) for letter in letters]
        topics = {"the crew": [one.id for one in served if one.id[0] != "a"]}
        return result(n, served, topics=topics | ({"the locker": [f"a{n}"]} if "a" in letters else {}))

    many = "bcdefghijklmnopqrstuvwxy"
    base, new = (run([audit(n, many + "a" * (n >= lost)) for n in range(30)]) for lost in (0, 9))
    found = compare(base, new)
    assert found.verdict == "regression"
    assert found.topic_coverage.change.mean == pytest.approx(-0.15)
    assert found.coverage.change.mean == pytest.approx(-0.012)


def test_losing_a_spare_document_passes_with_a_warning(run):
    base = run([result(n, [fact(n, "a"), fact(n, "b")], topics={"logs": [f"a{n}", f"b{n}"]}) for n in range(30)])
    found = compare(base, run(holding("a")))
    assert (found.headline, found.topic_coverage.change.mean) == ("pass, with a warning", 0)
    assert "Pooled coverage fell by 0.500" in found.warnings[0]
    assert (len(found.traded), found.worse) == (30, [])


@pytest.mark.parametrize(
    ("rating", "coverage"),
    [
        ({"importance": "major", "confidence": 0.2}, 0.5),
        ({"importance": "minor", "confidence": 0.9}, 0.8),
        ({"confidence": 0.7}, 0.5),
        ({"confidence": 0.6}, 0.8),
    ],
)
def test_a_topic_weighs_by_its_importance_or_else_its_confidence(run, rating, coverage):
    audit = result(0, [A], missed=[B])
    audit = audit.model_copy(update={"topics": [audit.topics[0], audit.topics[1].model_copy(update=rating)]})
    assert check(run([audit]), serving("a")).queries[0].topic_base == coverage


def test_topics_of_two_runs_are_one_if_their_evidence_is(change):
    base = result(0, [A, C], topics={"where the log is": ["a0"], "the key": ["c0"]})
    new = result(0, [B, C], missed=[A], topics={"storage": ["b0", "a0"], "how to open it": ["c0"]})
    found = change(base, new)
    assert (found.topic_base, found.topic_new, found.topics_lost) == (1, 1, [])


def test_a_document_with_two_topics_passes_only_the_right_one_on(change):
    base = result(0, [A], topics={"the locker number": ["a0"], "the colour of the log": ["a0"]})
    new = result(0, [B], missed=[A], topics={"number of the locker": ["b0", "a0"]})
    found = change(base, new)
    assert (found.topic_new, found.topics_lost) == (0.5, ["the colour of the log"])
    assert change(new, base).topics_gained == ["the colour of the log"]


def test_a_document_that_adds_a_topic_still_backs_the_known_ones(run):
    verdicts = [Verdict(doc_id="b0", verdict="NEW_TOPIC", covers=[1])]
    assert check(run([result(0, [A], missed=[B], verdicts=verdicts)]), serving("b")).queries[0].topic_new == 1


def test_serving_a_contradiction_is_a_gain(run):
    disputes = {"contradictions": ["b0"], "contradiction_groups": [Contradiction(label="moved", evidence=["b0"])]}
    found = check(run([result(0, [A], rejected=[B], **disputes)]), serving("ab")).queries[0]
    assert (found.topic_base, found.topics_gained) == (0.5, ["moved"])


def test_a_topic_that_no_document_backs_is_left_out(change):
    audit = result(0, [A])
    invented = audit.model_copy(update={"topics": [*audit.topics, Topic(id=2, label="made up", source="answer")]})
    assert change(invented, invented).topic_base == 1


@pytest.fixture
def chances(monkeypatch):
    """The local scorer's chance for each document, by the first letter of its id."""
    by_letter = {}

    def relevance(self, query, passages, settings):
        return [by_letter.get(passage.id[0], 0.01) for passage in passages]

    monkeypatch.setattr(LocalEngine, "relevance", relevance)
    return by_letter


def test_a_local_run_favours_neither_what_it_was_served_nor_what_it_tied_to_a_topic(run, chances):
    chances.update(b=0.99, c=0.99)
    found = check(run(holding("c"), **LOCAL), serving("b"))
    assert (found.topic_coverage.change.mean, found.coverage.change.mean, found.unjudged_new) == (0, -1, 0)


@pytest.mark.parametrize(("old", "new", "verdict"), [(0.5, 0.45, "inconclusive"), (0.95, 0.3, "regression")])
def test_a_trade_of_documents_is_only_as_sure_as_the_local_scorer(run, chances, old, new, verdict):
    chances.update(a=old, b=new)
    found = check(run(holding("a", range(200)), **LOCAL), serving("b", deeper="a"))
    assert found.verdict == verdict
    assert ("can't tell which are better" in found.reasons[-1]) == (verdict == "inconclusive")


def test_fewer_documents_are_surely_worse_however_unsure_the_scorer_is(run, chances):
    chances.update(a=0.3, b=0.3)
    assert check(run(holding("ab"), **LOCAL), serving("a", deeper="b")).verdict == "regression"


def test_a_chunk_is_not_taken_on_trust_for_its_whole_document(run, chances):
    def page(n):
        rest = f" Gulls of pier {n} nest on the mast each spring, and volunteers count them from the harbour wall." * 3
        return Passage(id=f"a{n}", text=fact(n, "a").text + rest)

    chances.update(a=0.6)
    found = check(run([result(n, [page(n)]) for n in range(30)], **LOCAL), serving("a"))
    assert (found.verdict, found.topic_coverage.change.mean) == ("inconclusive", 0)
    assert "Only parts of documents" in found.reasons[-1]
