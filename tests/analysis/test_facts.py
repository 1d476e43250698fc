import json

import pytest
from typer.testing import CliRunner

from recap_audit import AuditResult, Passage, SetupError
from recap_audit.analysis.facts import FactScore, score_question
from recap_audit.cli.main import app
from recap_audit.inputs.facts import QuestionKey, read_facts, with_copies
from recap_audit.state.records import Screened, Topic, Unjudged, Verdict
from tests.support.processes import ROOT


def fact(*documents, vital=True):
    return {"fact": "something", "vital": vital, "documents": documents}


def gap(number, importance, *evidence):
    return Topic(id=number, label="gap", source="probe", is_gap=True, importance=importance, evidence=evidence)


def test_each_missing_fact_has_one_fate_and_gaps_are_graded_by_missing_facts():
    names = ("major", "minor", "echo", "stray", "extra", "known", "off", "lost", "cut")
    verdicts = {"known": "REDUNDANT", "off": "IRRELEVANT"} | dict.fromkeys(names[:5], "NEW_TOPIC")
    result = AuditResult(
        query_id="q",
        query="?",
        engine="llm: m",
        status="ok",
        initial_ids=["served#2"],
        candidate_ids=names,
        copies={"twin": "major"},
        topics=[gap(n, "minor" if name == "minor" else "major", name) for n, name in enumerate(names[:5], 1)],
        verdicts=[Verdict(doc_id=doc_id, verdict=verdict) for doc_id, verdict in verdicts.items()],
        unjudged=[Unjudged(doc_id="lost", reason="timeout")],
        screened=[Screened(doc_id="cut", score=0)],
    )
    vital = [fact("served", "echo"), *map(fact, ("twin", "minor", "known", "off", "lost", "cut", "far"))]
    one = score_question(result, QuestionKey(facts=[*vital, fact("extra", vital=False)], read=["echo"]))
    assert one.fates == ["found", "found", "redundant", "irrelevant", "unjudged", "screened", "not_retrieved"]
    score = FactScore.of([one])
    assert (score.fact_coverage, score.surfaced, score.found, score.found_major) == (1 / 8, 6 / 7, 2 / 7, 1 / 7)
    assert (score.gap_precision, score.major_precision, one.unread_gaps) == (3 / 5, 2 / 4, 1)


def test_equal_texts_count_as_one():
    passages = [Passage(id="a", text="Turn it off."), Passage(id="b", text="turn it off"), Passage(id="c", text="On.")]
    assert with_copies({"q": QuestionKey(facts=[fact("a")])}, passages)["q"].facts[0].documents == {"a", "b"}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([{"facts": []}], "needs `_id` and `facts`"),
        ([{"_id": "q", "facts": [{"documents": ["d"]}]}], "row 1, facts.0.vital"),
        ([{"_id": "q", "facts": [fact("d")]}] * 2, "listed twice"),
        ([{"_id": "q", "facts": []}], "holds no fact"),
    ],
)
def test_a_bad_key_is_refused_with_its_cause(tmp_path, rows, message):
    (tmp_path / "facts.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    with pytest.raises(SetupError, match=message):
        read_facts(tmp_path / "facts.jsonl")


def test_spaces_round_an_id_and_a_fact_without_words_are_tolerated(tmp_path):
    row = {"_id": " q ", "facts": [{"fact": None, "vital": True, "documents": [" d1 ", 7]}]}
    (tmp_path / "facts.jsonl").write_text(json.dumps(row))
    assert read_facts(tmp_path / "facts.jsonl")["q"].facts[0].documents == {"d1", "7"}


def test_the_command_grades_a_stored_run(tmp_path):
    key = tmp_path / "facts.jsonl"
    key.write_text(json.dumps({"_id": "q0", "facts": [fact("d15"), fact("nowhere")]}))
    run = str(ROOT / "tests/fixtures/format-1/finished")
    score = json.loads(CliRunner().invoke(app, ["score", run, "--facts", str(key), "--json"]).stdout)
    assert (score["found"], score["gap_precision"], score["scored"], score["unlabelled"]) == (0.5, 1 / 3, 1, 2)
    assert "1 found, 1 not retrieved" in CliRunner().invoke(app, ["score", run, "--facts", str(key)]).stdout
    assert CliRunner().invoke(app, ["score", run]).exit_code == 2
