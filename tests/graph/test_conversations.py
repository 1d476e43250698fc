"""A follow-up turn, through the whole graph."""

import pytest
from langchain_core.messages import AIMessage, HumanMessage

from recap_audit import Auditor, Settings, build_graph
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.errors import StepFailed
from recap_audit.state.records import Turn
from recap_audit.text.conversation import with_earlier_terms

HISTORY = [HumanMessage("Who makes the Brill kettle?"), AIMessage("Harrow Tinworks.")]
FOLLOW_UP = "And where was its founder born?"
WITH_TERMS = f"{FOLLOW_UP} (founder, born, Brill, Harrow, Tinworks, kettle)"
TEXTS = ["Harrow Tinworks was founded by Oda Marsk.", "Oda Marsk was born in Tollen."]


@pytest.fixture
def searched():
    return []


@pytest.fixture
def audit(searched):
    def search(query, k=1):
        searched.append(query)
        return TEXTS[:k]

    graph = build_graph(search, settings=Settings(max_iter=1))
    return lambda **given: graph.invoke({"query": FOLLOW_UP, **given})["result"]


def test_the_local_engine_adds_terms_and_the_result_shows_them(audit, searched):
    result = audit(history=HISTORY)
    assert (result.query, result.searched, searched[0]) == (FOLLOW_UP, WITH_TERMS, WITH_TERMS)
    assert [turn.role for turn in result.history] == ["user", "assistant"]
    assert result.query_id != audit(history=HISTORY[:1]).query_id != audit().query_id


def test_the_applications_own_query_is_used_and_nothing_is_rewritten(audit, searched, monkeypatch):
    monkeypatch.delattr(LocalEngine, "rewrite")
    result = audit(history=HISTORY, search_query="Harrow founder birthplace")
    assert result.search_query == searched[0] == "Harrow founder birthplace"


@pytest.mark.parametrize(("retryable", "status"), [(True, "failed"), (False, "incomplete")])
def test_a_failed_rewrite_never_reads_as_ok(audit, searched, monkeypatch, retryable, status):
    def fail(self, ctx):
        raise StepFailed("no reply", retryable)

    monkeypatch.setattr(LocalEngine, "rewrite", fail)
    assert audit(history=HISTORY).status == status
    assert searched[:1] == ([] if retryable else [WITH_TERMS])


def test_a_parent_graphs_history_of_another_kind_is_left_out(audit):
    result = audit(history=[3, 4])
    assert result.search_query is None
    assert "history was left out" in result.warnings[0]


def test_a_logged_answer_loses_its_reasoning_and_a_fresh_retrieval_is_pointed_out(audit):
    result = audit(answer="<think>Perhaps Oslo?</think>In Tollen.")
    assert result.answer == "In Tollen."
    assert any("retrieved afresh" in warning for warning in result.warnings)
    assert not any("afresh" in warning for warning in audit(answer="In Tollen.", documents=TEXTS).warnings)


def test_a_run_keeps_two_chats_that_end_alike_apart(tmp_path):
    chats = [{"messages": [("user", first), ("user", "Why?")]} for first in ("Kettle prices", "Night bus")]
    run = Auditor(lambda query: TEXTS).run(chats, tmp_path, progress=False)
    assert [result.searched for result in run] == ["Why? (Kettle, prices)", "Why? (Night, bus)"]


@pytest.mark.parametrize(
    ("turn", "earlier", "expected"),
    [
        ("What about Hebrew?", ["Which languages does Watson support?"], " (Hebrew, Watson, languages, support)"),
        ("How do I rotate a root key?", ["Which languages does Watson support?"], ""),
        ("Can it export audit events to Splunk hourly as JSON?", ["What is Key Protect?"], ""),
        ("Is it free?", ["Hello", "Thanks"], ""),
        ("那押金呢", ["租房合同怎么解除"], " (那押金呢, 租房合同怎么解除)"),
    ],
)
def test_only_a_turn_that_needs_them_gets_earlier_terms(turn, earlier, expected):
    assert with_earlier_terms(turn, [Turn(role="user", text=text) for text in earlier]) == turn + expected
