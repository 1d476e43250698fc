import random

import pytest

from recap_audit.analysis import overview as overview_module
from recap_audit.analysis.blind_spots import Recurring
from recap_audit.analysis.overview import Overview
from recap_audit.analysis.screening_loss import ScreeningLoss
from recap_audit.state.records import Passage, Screened, Topic, Verdict
from tests.support.made_up_runs import audited, failed, off_topic, write_run


def test_figures_leave_failed_queries_out_and_agree_with_the_manifest(tmp_path):
    run = write_run(tmp_path, [audited("a", {"x": 0.9, "y": 0.5, "z": 0.1}), audited("b"), failed("c")])
    overview = Overview(run)
    assert (overview.audited, overview.with_gaps, overview.share_missed.mean) == (2, 1, 0.5)
    assert overview.gap_count.mean == run.summary.gap_count == 1.5
    assert overview.gap_rate.mean == run.summary.gap_rate == 0.375
    assert overview.stop_reasons == {"converged": 2, "failed": 1}
    assert overview.topic_sources == {"answer": 2, "probe": 3}
    assert overview.probes == {("entity-anchored", 1): 2, ("concept-anchored", 1): 2}
    assert +overview.fruitful_probes == {("entity-anchored", 1): 1}


def test_no_gap_in_a_few_queries_is_not_certainty(tmp_path):
    share = Overview(write_run(tmp_path, [audited(str(number)) for number in range(10)])).share_missed
    assert share.mean == 0
    assert share.high > 0.25


def test_causes_count_headline_misses_and_keep_unknown_ranks_apart(tmp_path):
    deep = audited("a", {"w": 0.5, "x": 0.5, "y": 0.5, "lead": 0.2}, ranks={"w": 4, "x": 70, "lead": 3})
    causes = Overview(write_run(tmp_path, [deep, audited("b", {"z": 0.5}, rank_depth=20)])).causes
    assert (causes.total, causes.served_at, causes.unknown_at) == (4, {20: 1, 50: 1, 100: 2}, {50: 1, 100: 1})
    assert causes.ranked()[-1][1:] == (("Just below the cut", "Raise k to 4, or rerank."), 1)


def test_blind_spots_count_queries_and_tell_tenants_apart(tmp_path):
    def about(label):
        return [Topic(id=1, label=label, source="probe", is_gap=True, evidence=["m1"], confidence=0.5)]

    results = [
        audited("a", {"m1": 0.5, "m2": 0.5}),
        audited("b", {"m1": 0.5}, topics=about("The mill's owners")),
        audited("c", {"m1": 0.5}, topics=about("owner of a mill"), documents={"m1": Passage(id="m1", text="Other.")}),
    ]
    spots = Overview(write_run(tmp_path, results)).blind_spots
    assert spots.documents.top(5) == [(("a", "m1"), 2), (("a", "m2"), 1), (("c", "m1"), 1)]
    assert spots.sources.top(5) == [("m.md", 2)]
    assert spots.topics.top(5, at_least=2) == [("The mill's owners", 2)]


def test_a_full_counter_keeps_what_recurs():
    counter = Recurring(capacity=10)
    for number in range(1000):
        counter.add("often", "often")
        counter.add(number, number)
    assert counter.top(1) == [("often", 1000)]
    assert len(counter) <= 10
    assert not counter.exact


def test_warnings_that_differ_in_numbers_are_one(tmp_path):
    results = [audited(str(number), warnings=[f"{number} of 12 are lost (req_a{number}b)"]) for number in range(5)]
    warnings = Overview(write_run(tmp_path, [*results, audited("z", warnings=["Other."])])).warnings
    assert warnings.top(5) == [("0 of 12 are lost (req_a0b)", 5), ("Other.", 1)]


def test_the_most_urgent_queries_are_listed_first_and_kept_when_there_are_too_many(tmp_path, monkeypatch):
    results = [audited("clean"), failed("bad"), audited("many", {"x": 0.5, "y": 0.6}), audited("sure", {"x": 0.9})]
    results += [audited("lead", {"x": 0.4}), audited("none", no_evidence=True)]
    run = write_run(tmp_path, results)
    assert Overview(run).listed == ["sure", "many", "bad", "none", "lead", "clean"]
    monkeypatch.setattr(overview_module, "MOST_QUERIES_LISTED", 2)
    assert Overview(run).listed == ["sure", "many"]
    monkeypatch.setattr(overview_module, "MOST_EVIDENCE_LISTED", 2)
    assert (Overview(run).listed, Overview(run).audited) == (["sure"], 5)


def test_screening_loss_scales_the_sample_to_what_was_screened():
    sample = [off_topic(f"n{number}", sampled=True) for number in range(9)]
    sample.append(Verdict(doc_id="x", verdict="NEW_TOPIC", label="x", sampled=True))
    screened = [Screened(doc_id=f"z{number}", score=0) for number in range(60)]
    loss = ScreeningLoss()
    loss.add(audited("a", {"x": 0.5, "y": 0.5}, sample, screened=screened))
    assert (loss.documents.mean, loss.share.mean, loss.level) == (pytest.approx(6), pytest.approx(0.75), "high")


@pytest.mark.parametrize(
    ("loss", "level"),
    [
        (ScreeningLoss(0, 0, 0, 50), "off"),
        (ScreeningLoss(500, 0, 0, 50), "unsure"),
        (ScreeningLoss(500, 20, 0, 50), "unsure"),
        (ScreeningLoss(500, 20, 0, 0), "unsure"),
        (ScreeningLoss(10_000, 400, 1, 2000), "low"),
    ],
)
def test_screening_levels(loss, level):
    assert loss.level == level


def test_the_screening_interval_covers_the_true_loss():
    draws, covered = random.Random(0), 0
    for _ in range(200):
        sampled = [draws.random() < 0.04 for _ in range(5000)]  # the first 250 are evidence
        hits = sum(sampled[:250])
        lost = ScreeningLoss(5000 - sum(sampled), sum(sampled), hits, 300 + hits).documents
        covered += lost.low <= 250 - hits <= lost.high
    assert covered >= 180
