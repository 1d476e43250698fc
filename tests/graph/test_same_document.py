import pytest
from langchain_core.documents import Document

from recap_audit.state.records import Verdict
from tests.support.scripted_engine import ScriptedEngine, audit

FIRST = "The Corvin Mill grinds rye for six bakeries."
SECOND = "Its wheel was replaced by a turbine in 1931, after a flood."
CORPUS = [
    Document(id="mill", page_content=f"{FIRST} {SECOND}", metadata={"source": "mill.md", "title": "Corvin"}),
    Document(id="copy", page_content=f"{FIRST}\n\n{SECOND}".upper()),
    Document(id="other", page_content="Otters live below the weir."),
]


def audit_with_log(documents, corpus=CORPUS, **settings):
    read = {}

    def judge(ctx, candidates):
        read.update((candidate.passage.id, candidate.passage.text) for candidate in candidates)
        return [Verdict(doc_id=c.passage.id, verdict="NEW_TOPIC", label=c.passage.id) for c in candidates]

    given = {"documents": documents}
    return audit(ScriptedEngine(judge=judge), lambda query, k=3: corpus[:k], given, depth=3, **settings), read


@pytest.mark.parametrize(
    "logged",
    [
        f"{FIRST} {SECOND}",
        f" {FIRST}  {SECOND}".replace(".", " ").replace(",", ";"),
        f"Corvin\n{FIRST} {SECOND}",
        {"id": "mill"},
        Document(id="mill", page_content=f"{FIRST} {SECOND}"),
    ],
)
def test_a_logged_document_is_never_missed(logged):
    result, read = audit_with_log([logged], [CORPUS[0], CORPUS[2]])
    assert (result.initial_ids, result.initial_from, result.warnings) == (["mill"], "log", [])
    assert result.documents["mill"].source == "mill.md"
    assert list(read) == ["other"]


def test_nor_is_its_copy_under_another_id():
    result, read = audit_with_log([{"id": "old-7", "text": f"{FIRST} {SECOND}"}])
    assert (result.initial_ids, list(read)) == (["old-7"], ["other"])
    assert result.copies == {"mill": "old-7", "copy": "old-7"}


def test_of_a_partly_logged_document_only_the_rest_is_judged():
    result, read = audit_with_log([FIRST.rstrip(".")])
    assert read["mill"] == SECOND
    assert result.verdicts[0].partial
    assert result.documents["mill"].text == CORPUS[0].page_content
    assert result.warnings == []


def test_overlapping_logged_parts_can_leave_no_rest():
    text = CORPUS[0].page_content
    assert list(audit_with_log([text[:70], text[40:]])[1]) == ["other"]


def test_a_near_copy_with_another_number_is_still_judged():
    _, read = audit_with_log([f"{FIRST} {SECOND}".replace("1931", "1913")])
    assert read["mill"] == SECOND


def test_copies_among_candidates_are_judged_once():
    assert list(audit_with_log([])[1]) == ["mill", "other"]
    assert list(audit_with_log([], skip_copies=False)[1]) == ["mill", "copy", "other"]


def test_a_log_from_another_corpus_is_warned_of():
    result, _ = audit_with_log(["Nothing like this is in the corpus at all.", {"id": "gone"}])
    assert "2 of 2 logged documents match nothing" in result.warnings[0]
    assert (result.status, [entry.doc_id for entry in result.unjudged]) == ("incomplete", ["gone"])


def test_a_logged_id_that_now_names_another_text_goes_by_its_content():
    result, read = audit_with_log([{"id": "mill", "text": "Otters live below the weir."}])
    assert (result.initial_ids, list(read)) == (["other"], ["mill"])
    result, _ = audit_with_log([{"id": "mill", "text": "Parking permits cost ten crowns."}])
    assert "match nothing" in result.warnings[0]


def test_a_sign_that_changes_a_number_makes_another_document():
    texts = ["Take 15 mg.", "Take 1.5 mg.", "take 1.5 MG", "Keep at 20 C", "Keep at -20 C", "Use C++", "Use C#"]
    corpus = [Document(id=str(number), page_content=text) for number, text in enumerate(texts)]
    result = audit(ScriptedEngine(), lambda query, k=1: corpus[:k], depth=7)
    assert result.copies == {"2": "1"}


def test_different_texts_under_one_id_are_warned_of():
    chunks = [{"id": "mill", "text": FIRST}, {"id": "mill", "text": SECOND}]
    assert "different texts under one id" in audit(ScriptedEngine(), lambda query, k=1: chunks[:k]).warnings[0]
    numbered = [{"doc_id": "mill", "chunk_id": n, "text": chunk["text"]} for n, chunk in enumerate(chunks)]
    result = audit(ScriptedEngine(), lambda query, k=1: numbered[:k])
    assert (result.candidate_ids, result.warnings) == (["mill#1"], [])
