"""Whole audits with the local engine and the shipped weights."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from recap_audit import Auditor, Settings, inputs
from recap_audit.analysis.scoring import Score, score_result
from recap_audit.inputs.qrels import read_qrels
from recap_audit.retrievers.builtin import open_corpus, open_index

DEMO = Path(inputs.__file__).parent / "demo"
QUERY = "Who founded the firm that operates the Keldar Tramway?"
TEXTS = {
    "tram": "The Keldar Tramway is operated by Brovik Transit. It climbs Mount Isk four times a day.",
    "founder": "Brovik Transit was founded in 1948 by Mara Lindqvist, and is based in Ostrel.",
    "wind": "The Keldar Tramway closes when the wind on Mount Isk is strong.",
    "bakery": "A bakery in the old town sells rye bread and almond cake.",
    "pool": "The swimming pool is heated from October until the end of spring.",
}


def audit(texts=TEXTS, query=QUERY, served=("tram", "wind"), answer=None, **settings):
    index = open_index([{"id": key, "text": text} for key, text in texts.items()])
    documents = [{"id": key, "text": texts[key]} for key in served]
    return Auditor(index, settings=Settings(**settings)).audit(query, answer, documents)


@pytest.fixture(scope="module")
def demo():
    queries = [json.loads(line) for line in (DEMO / "queries.jsonl").read_text().splitlines()]
    auditor = Auditor(open_corpus(DEMO / "corpus.jsonl", k=4))
    return auditor, {query["id"]: auditor.audit(query["query"]) for query in queries}


def test_a_bridge_name_leads_to_the_missed_document():
    result = audit(answer="Brovik Transit operates it, but the documents don't say who founded it.")
    (gap,) = result.gaps
    assert (gap.evidence, gap.confidence > 0.5) == (["founder"], True)
    assert gap.label.startswith("Brovik Transit was founded in 1948 by Mara Lindqvist")
    verdict = next(verdict for verdict in result.verdicts if verdict.doc_id == "founder")
    assert verdict.quote == TEXTS["founder"]
    assert "“Brovik Transit”" in verdict.reason
    assert (result.topics[0].label, result.topics[0].evidence) == ("Brovik Transit operates it", ["tram"])


def test_nothing_is_missed_when_the_evidence_was_served():
    result = audit(served=("tram", "founder", "bakery"))
    assert (result.status, result.gap_count) == ("ok", 0)
    assert result.evidence_ids == {"tram", "founder"}


@pytest.mark.parametrize("profile", ["lean", "paper"])
@pytest.mark.parametrize(
    "change",
    [str, str.lower, str.upper, lambda text: "The day was mild and nothing else happened. " * 300 + text],
    ids=["plain", "lower", "upper", "long"],
)
def test_the_form_of_the_text_does_not_hide_the_gap(change, profile):
    texts = {key: change(text) if key == "founder" or len(change("")) == 0 else text for key, text in TEXTS.items()}
    assert "founder" in audit(texts, profile=profile).gap_evidence_ids


@pytest.mark.parametrize(
    ("query", "first", "second", "other"),
    [
        (
            "Wer gründete die Firma, die die Keldarbahn betreibt?",
            "Die Keldarbahn betreibt die Firma Brovik Transit.",
            "Mara Lindqvist gründete Brovik Transit im Jahr 1948.",
            "Das Schwimmbad ist ab Oktober beheizt.",
        ),
        (
            "运营青山缆车的公司是谁创立的？",
            "青山缆车由海通集团运营。",
            "海通集团由林美华在1948年创立。",
            "游泳池从十月起加热。",
        ),
    ],
    ids=["german", "chinese"],
)
def test_other_languages(query, first, second, other):
    result = audit({"first": first, "second": second, "other": other}, query, served=["first"])
    assert result.gap_evidence_ids == {"second"}


@pytest.mark.parametrize("served", [(), ("tram",)])
@pytest.mark.parametrize("query", ["to be or not to be", "缆车", "???", "7", "why " * 3000, QUERY], ids=range(6))
def test_any_query_gets_a_first_round(query, served):
    result = audit(query=query, served=served)
    assert result.status == "ok"
    assert result.probes


@pytest.mark.parametrize(
    ("text", "verdict"),
    [
        ("The Keldar Tramway carries 60 passengers in each cabin.", "CONTRADICTORY"),
        ("The Keldar Tramway does not carry 40 passengers in each cabin.", "CONTRADICTORY"),
        ("In each cabin, the Keldar Tramway carries 40 passengers.", "REDUNDANT"),
        ("The swimming pool is heated.", "IRRELEVANT"),
    ],
)
def test_a_known_sentence_is_repeated_or_contradicted(text, verdict):
    texts = {"served": "The Keldar Tramway carries 40 passengers in each cabin.", "new": text}
    result = audit(texts, "How many passengers does the Keldar Tramway carry?", served=["served"])
    assert [(entry.doc_id, entry.verdict) for entry in result.verdicts] == [("new", verdict)]
    assert result.gap_count == 0


def test_more_on_a_known_subject_is_a_sub_topic():
    texts = {
        "served": "The Keldar Tramway is open for tickets from nine.",
        "new": "The Keldar Tramway is closed on Mondays, when no tickets are sold.",
    }
    result = audit(texts, "When can I get tickets for the Keldar Tramway?", served=["served"])
    assert [(gap.evidence, gap.parent_id) for gap in result.gaps] == [(["new"], 1)]


def test_the_demo_corpus_shows_real_gaps(demo):
    qrels = read_qrels(DEMO / "qrels.tsv")
    total = Score.of([score_result(result, qrels[key]) for key, result in demo[1].items()])
    assert total.recall_surfaced >= 0.95
    assert total.gap_precision >= 0.6
    assert total.gap_found >= 0.15


def test_results_do_not_depend_on_other_queries_or_threads(demo):
    auditor, results = demo
    backwards = list(results.values())[::-3]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda result: auditor.audit(result.query), backwards)) == backwards


def test_results_do_not_depend_on_the_hash_seed(demo):
    results = list(demo[1].values())[:4]
    script = (
        "import sys; from recap_audit import Auditor; from recap_audit.retrievers.builtin import open_corpus\n"
        "auditor = Auditor(open_corpus(sys.argv[1], k=4))\n"
        "for query in sys.argv[2:]: print(auditor.audit(query).model_dump_json())"
    )
    command = [sys.executable, "-c", script, DEMO / "corpus.jsonl", *(result.query for result in results)]
    output = subprocess.check_output(command, env={**os.environ, "PYTHONHASHSEED": "7"}, encoding="utf-8")
    assert output.splitlines() == [result.model_dump_json() for result in results]


def test_a_name_in_a_served_document_that_has_no_word_of_the_query_is_no_gap():
    texts = {**TEXTS, "fare": "Dogs ride free on the Keldar Tramway; a pram costs 2 crowns."}
    result = audit(texts, "What does it cost to take a pram, and a dog?", served=("fare", "tram"))
    assert result.gap_count == 0
