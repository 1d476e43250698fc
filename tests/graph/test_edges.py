"""Every way out of the loop."""

import pytest

from recap_audit.errors import StepFailed
from recap_audit.graph.build import EDGES
from recap_audit.state.records import Anchor, Probe, Verdict
from tests.support.scripted_engine import ScriptedEngine, audit, graph_of, own_documents

EVERY_ROUND = {"a1/0": "owners", "a2/0": "floods", "a3/0": "museum"}


def ending(result):
    return result.status, result.stop_reason, result.iterations


def failing(*arguments):
    raise StepFailed("boom")


def from_round(number, bad, usual):
    return lambda ctx, *rest: (bad if ctx.iteration >= number else usual)(ctx, *rest)


def test_a_round_without_new_topics_converges():
    result = audit(ScriptedEngine({"a1/0": "owners"}))
    assert ending(result) == ("ok", "converged", 2)
    assert (result.gap_count, result.gap_rate) == (1, 0.5)
    assert result.gaps[0].evidence == ["a1/0"]


def test_the_round_limit():
    assert ending(audit(ScriptedEngine(EVERY_ROUND))) == ("ok", "max_iter", 3)


def test_the_candidate_limit_cuts_the_tail_of_every_probe():
    result = audit(ScriptedEngine(EVERY_ROUND), max_candidates=6)
    assert ending(result) == ("ok", "max_iter", 2)
    assert result.candidate_ids == ["a1/0", "b1/0", "a1/1", "b1/1", "a2/0", "b2/0"]


@pytest.mark.parametrize(
    "given",
    [
        {"documents": []},
        {"answer": " "},
        {"answer": "Not mentioned"},
        {"answer": "Ada, but the documents don't say when."},
    ],
)
def test_a_cold_start_vetoes_convergence_in_round_one_only(given):
    assert ending(audit(ScriptedEngine(), given=given)) == ("ok", "converged", 2)
    assert ending(audit(ScriptedEngine(), given=given, anti_collapse=False)) == ("ok", "converged", 1)
    assert ending(audit(ScriptedEngine(), given=given, max_iter=1)) == ("ok", "max_iter", 1)


def test_an_untried_anchor_holds_off_convergence_until_a_probe_has_it():
    engine = ScriptedEngine(
        find_anchors=lambda ctx: [Anchor(text="Ada Vell", source="answer", promising=True)],
        generate=lambda ctx: [Probe(question="Ada Vell" if ctx.iteration == 2 else f"a{ctx.iteration}")],
    )
    assert ending(audit(engine, try_all_anchors=True)) == ("ok", "converged", 2)
    assert ending(audit(engine)) == ("ok", "converged", 1)


def test_topics_past_the_cap_overflow():
    result = audit(ScriptedEngine({"a1/0": "owners", "b1/0": "floods", "a1/1": "museum"}), max_topics=2)
    assert ending(result) == ("ok", "topic_cap", 1)
    assert [(entry.label, entry.evidence) for entry in result.overflow] == [("floods", ["b1/0"]), ("museum", ["a1/1"])]


def test_if_the_first_documents_fill_the_cap_no_round_is_paid_for():
    result = audit(ScriptedEngine(find_anchors=pytest.fail, generate=pytest.fail), max_topics=1)
    assert ending(result) == ("incomplete", "topic_cap", 0)
    assert "--max-topics" in result.warnings[0]


@pytest.mark.parametrize("bad", [failing, lambda *arguments: []])
@pytest.mark.parametrize(("step", "reason", "rounds"), [("generate", "no_probes", 0), ("judge", "judge_failed", 1)])
def test_a_broken_round_is_never_convergence(step, reason, rounds, bad):
    usual = getattr(ScriptedEngine(EVERY_ROUND), step)
    first = audit(ScriptedEngine(**{step: bad}))
    assert ending(first) == ("failed", reason, rounds)
    assert (first.gap_count, first.gap_rate) == (None, None)
    assert first.error
    later = audit(ScriptedEngine(EVERY_ROUND, **{step: from_round(2, bad, usual)}))
    assert ending(later) == ("incomplete", reason, rounds + 1)
    assert later.gap_count == 1


def test_an_engine_that_runs_dry_converges_but_not_in_round_one():
    generate = from_round(2, lambda ctx: [], ScriptedEngine().generate)
    assert ending(audit(ScriptedEngine(EVERY_ROUND, converges_without_probes=True, generate=generate))) == (
        "ok",
        "converged",
        1,
    )
    assert ending(audit(ScriptedEngine(converges_without_probes=True, generate=lambda ctx: []))) == (
        "failed",
        "no_probes",
        0,
    )


@pytest.mark.parametrize("step", ["answer", "extract", "reconcile", "find_anchors"])
def test_a_failure_before_the_loop_fails_the_query(step):
    result = audit(ScriptedEngine(**{step: failing}))
    assert ending(result) == ("failed", None, 0)
    assert "boom" in result.error
    assert result.retryable


@pytest.mark.parametrize(
    ("broken", "expected"),
    [
        ({"q"}, ("failed", None, 0)),
        ({"a1", "b1"}, ("failed", "no_probes", 1)),
        ({"a1"}, ("incomplete", "converged", 1)),
    ],
)
def test_a_failing_retriever_never_reads_as_no_gaps(broken, expected):
    def retriever(query, k=2):
        if query in broken:
            raise KeyError("index")
        return own_documents(query, k)

    assert ending(audit(ScriptedEngine(), retriever)) == expected


def test_a_retriever_that_returns_nothing_is_named():
    assert "returned nothing" in audit(ScriptedEngine(), lambda query, k=2: []).warnings[0]


def test_one_unjudged_document_leaves_the_query_incomplete():
    def judge(ctx, candidates):
        return [Verdict(doc_id=candidate.passage.id, verdict="IRRELEVANT") for candidate in candidates[1:]]

    result = audit(ScriptedEngine(judge=judge))
    assert ending(result) == ("incomplete", "converged", 1)
    assert [entry.doc_id for entry in result.unjudged] == ["a1/0"]


def test_the_drawing_names_every_branch():
    drawing = graph_of(ScriptedEngine()).get_graph()
    assert set(drawing.nodes) == {"__start__", "__end__", "terminate", *EDGES}
    for branch in ("converged", "anti_collapse_veto", "topic_cap", "round_limit"):
        assert branch in {edge.data for edge in drawing.edges if edge.source == "dedup"}
