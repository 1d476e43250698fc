from recap_audit.state.records import Turn, Verdict
from tests.support.made_up_runs import DENIALS, DISPUTED, audited, failed, write_run


def test_a_result_shows_its_finding_conversation_and_contradiction_first():
    turns = {"history": [Turn(role="user", text="<b>Hello")], "search_query": "the mill's\x1b[31m year"}
    result = audited("a", {"x": 0.9, "y": 0.1}, DENIALS, **DISPUTED, **turns)
    frame = result.to_dataframe()
    assert frame["kind"].tolist() == ["contradiction", "contradiction", "gap", "lead"]
    assert set(frame["finding"]) == {"missed"}
    assert (str(result).count("the year"), "\x1b" in str(result)) == (1, False)
    for words in ("&lt;b&gt;Hello", "Searched for", "evidence was missed"):
        assert words in result._repr_html_()


def test_older_contradictions_are_grouped_by_the_topic_that_they_dispute():
    denials = [
        Verdict(doc_id=name, verdict="CONTRADICTORY", covers=[1] * (name != "d3")) for name in ("d1", "d2", "d3")
    ]
    groups = audited("a", others=denials, contradictions=["d1", "d2", "d3"]).grouped_contradictions
    assert [(group.label, group.evidence) for group in groups] == [
        ("the answer", ["d1", "d2"]),
        ("The answer is disputed", ["d3"]),
    ]


def test_a_run_shows_findings_and_names_queries_with_no_evidence(tmp_path):
    run = write_run(tmp_path, [audited("a", {"x": 0.9}), audited("lost", no_evidence=True), failed("c")])
    assert run.to_dataframe()["finding"].tolist()[:2] == ["missed", "no_evidence"]
    for words in ("1 missed", "1 failed", "Question lost?", "topic of x"):
        assert words in run._repr_html_()
