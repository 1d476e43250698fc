"""Whole audits with the local engine and the shipped weights."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256
from itertools import product
from pathlib import Path
from statistics import fmean

import pytest

from recap_audit import Auditor, Settings, inputs
from recap_audit.analysis.scoring import Score, score_result
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.engines.local.verdicts import MAX_LEADS
from recap_audit.inputs.qrels import read_qrels
from recap_audit.retrievers.builtin import open_corpus, open_index
from recap_audit.state.records import Passage

DEMO = Path(inputs.__file__).parent / "demo"
# The demo's, by rules and weights. Never edit an entry.
RESULTS = {(2, "834711321f1859cd"): "e75afa0040e8", (3, "fb871b80315346d6"): "0e741eb3f4c3"}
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
    result = audit(served=("tram", "founder", "wind", "bakery"))
    assert (result.status, result.finding) == ("ok", "covered")
    assert {"tram", "founder"} <= result.evidence_ids <= {"tram", "founder", "wind"}


@pytest.mark.parametrize("profile", ["lean", "paper"])
@pytest.mark.parametrize(
    "change",
    [str, str.lower, str.upper, lambda text: text + " The day was mild and nothing else happened." * 300],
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
    assert total.gap_found >= 0.15


def test_the_demo_s_confidences_mean_what_they_say(demo):
    qrels = read_qrels(DEMO / "qrels.tsv")
    gaps = [(gap.confidence, gap.evidence[0] in qrels[key]) for key, result in demo[1].items() for gap in result.gaps]
    assert fmean(is_real for confidence, is_real in gaps if confidence >= 0.5) >= 0.8
    assert fmean(is_real for _, is_real in gaps) == pytest.approx(fmean(stated for stated, _ in gaps), abs=0.15)


def test_a_name_is_not_headlined_when_one_served_document_answers_the_query():
    texts = {**TEXTS, "fare": "Dogs ride free on the Keldar Tramway; a pram costs 2 crowns."}
    assert audit(texts, "What does it cost to take a pram, and a dog?", served=("fare", "tram")).finding != "missed"


def test_a_word_that_many_documents_have_makes_none_of_them_sure():
    """However rare the word is among the best matches."""
    plants = {f"plant{n}": f"{name} is one of the genera of the daisy family." for n, name in enumerate(_names(30))}
    about = {f"ajuga{n}": f"Ajuga and Cypress grow in the garden of {name}." for n, name in enumerate(_names(12, 30))}
    result = audit(plants | about, "Are both Cypress and Ajuga genera?", served=list(about)[:10])
    assert len(result.candidate_ids) > 30
    assert result.finding != "missed"


def _names(count, start=0):
    return ["".join(parts).title() for parts in product(["ka", "vor", "lin", "zu"], repeat=3)][start : start + count]


def test_a_thing_that_the_query_names_and_no_served_document_is_about_is_found():
    corpus = [
        {"id": "album", "title": "Falling Tide (album)", "text": "Falling Tide is the first album by Ilse Varga."},
        {"id": "song", "title": "Tide Clock", "text": "Tide Clock is a song that Oren Pike recorded."},
        *(
            {"id": name, "title": f"{name} Castle", "text": f"{name} Castle is the birthplace of {other}, a performer."}
            for name, other in zip(_names(15), _names(15, 15), strict=True)
        ),
    ]
    query = "which castle is in the birthplace of the performer of falling tide?"
    assert Auditor(open_index(corpus)).audit(query, documents=corpus[2:12]).gaps[0].evidence == ["album"]


def test_leads_are_few(demo):
    assert max(len(result.other_gaps) for result in demo[1].values()) == MAX_LEADS


@pytest.mark.parametrize("query", ["Error S40: sync rejected", "error s40: sync rejected", "ERROR S40: SYNC REJECTED"])
def test_an_error_message_is_tied_to_its_page_in_any_case(demo, query):
    result = demo[0].audit(query)
    assert result.topics[0].evidence == ["tillwren-sync-error"]
    assert not any("Tillwren Help" in topic.label for topic in result.topics)


def test_evidence_just_below_the_cut_is_found(demo):
    served = [Passage(id="printer", title="Connect a receipt printer", text="Plug the printer into the till by USB.")]
    result = demo[0].audit("Why are my receipts blank?", documents=served)
    assert result.gaps[0].evidence == ["tillwren-printer-faint"]


def test_a_question_that_the_corpus_does_not_touch_has_no_evidence(demo):
    auditor, results = demo
    assert auditor.audit("How do I rotate an expired TLS certificate in Kubernetes?").finding == "no_evidence"
    assert not any(result.finding == "no_evidence" for result in results.values())


def test_results_change_only_with_the_fingerprint(demo):
    """If this fails after a change of code, raise RULES_VERSION. Then, or after a refit, add the new entry."""
    outcome = [
        (
            [probe.question for probe in result.probes],
            [(topic.label, topic.evidence, round(topic.confidence or 0, 1)) for topic in result.topics],
            result.finding,
        )
        for result in demo[1].values()
    ]
    fingerprint = LocalEngine().fingerprint(Settings())
    version, digest = (fingerprint["rules"], fingerprint["weights"]), sha256(repr(outcome).encode()).hexdigest()[:12]
    assert RESULTS.get(version) == digest, f"{version}: {digest!r}"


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
