"""A model judges the documents that its audit never saw: only when asked, within the cap, and once."""

import json

import pytest
from langchain_core.documents import Document
from typer.testing import CliRunner

from recap_audit import Auditor, Halted, Limits, Settings, SetupError, check, tune
from recap_audit.cli.main import app
from recap_audit.gate.judging import JOURNAL, VERDICTS
from tests.support.gate_runs import holding
from tests.support.library import queries
from tests.support.scripted_model import error

COUNT = 4
OWNER = Document(id="d1", page_content="The deed names the miller. FACT:owner")
RETOLD = Document(id="d1", page_content="A ledger of 1902 says who held the mill. FACT:owner")
FIRE = Document(id="d2", page_content="Smoke was seen from the ridge. FACT:fire")
RAIN = Document(id="d3", page_content="Rain fell on the valley all that spring.")


def serving(*documents):
    return lambda query, k=10: list(documents[:k])


def changed(query, k=10):
    return [RETOLD, FIRE, RAIN][:k]


@pytest.fixture(params=["lean"])
def base(request, model, tmp_path):
    settings = Settings(profile=request.param, max_iter=1, probes=1, rank_depth=0)
    run = Auditor(serving(OWNER), model.llm(), settings=settings).run(queries(COUNT), tmp_path / "run", progress=False)
    model.calls.clear()
    return run


@pytest.mark.parametrize("base", ["lean", "paper"], indirect=True)
def test_unseen_documents_take_one_call_a_query_and_are_kept(base, model):
    unasked = check(base, changed, min_queries=2)
    assert (unasked.verdict, unasked.unjudged_new, model.calls) == ("regression", 1, [])
    assert "Give --model with gpt-4.1" in " ".join(unasked.notes)

    found = check(base, changed, min_queries=2, llm=model.llm())
    assert (found.improved, found.topic_coverage.base, found.topic_coverage.new) == (True, 0.5, 1)
    assert (len(model.calls), found.usage.calls, found.judged, found.unjudged_new) == (COUNT, COUNT, 3 * COUNT, 0)
    assert not (base.path / JOURNAL).exists()

    for llm in (None, model.llm()):
        assert check(base, changed, min_queries=2, llm=llm).topic_coverage == found.topic_coverage
    assert len(model.calls) == COUNT
    assert check(base, serving(OWNER), min_queries=2).topic_coverage.base == 1  # other checks' finds don't count


def test_the_cap_halts_and_a_higher_one_pays_for_nothing_twice(base, model):
    with pytest.raises(Halted):
        check(base, changed, llm=model.llm(), limits=Limits(max_cost=0.0001))
    assert not model.calls
    model.interfere = lambda call: "year 3" in call.text and error(429, code="insufficient_quota")
    with pytest.raises(Halted):
        check(base, changed, llm=model.llm(), limits=Limits(concurrency=1))
    with (base.path / VERDICTS).open("a") as file:
        file.write('{"key": "torn by a cra')
    model.interfere = None
    found = check(base, changed, llm=model.llm(), limits=Limits(max_cost=1))
    assert (found.unjudged_new, found.judged, len(model.calls)) == (0, 3, COUNT + 1)


def test_a_judge_that_fails_is_no_verdict_on_the_retriever(base, model):
    model.interfere = lambda call: error(400, code="content_filter")
    found = check(base, changed, min_queries=2, llm=model.llm())
    assert (found.verdict, "failed to judge 12 of 12" in found.reasons[0]) == ("inconclusive", True)
    tuned = tune(base, changed, k=3, min_queries=2, llm=model.llm())
    assert (tuned.exit_code, tuned.best) == (3, None)


def test_only_the_runs_own_model_may_judge(base, model, run):
    with pytest.raises(SetupError, match=r"judged by gpt-4\.1, and the verdicts of gpt-4o"):
        check(base, changed, llm=model.llm("gpt-4o"))
    with pytest.raises(SetupError, match="local engine"):
        check(run(holding("a")), changed, llm=model.llm())


def test_tune_judges_once_for_all_candidates_and_its_dry_run_counts_the_calls(base, model):
    candidates = {"changed": changed, "reordered": serving(RAIN, FIRE, RETOLD)}
    planned = tune(base, candidates, k=[1, 2, 3], llm=model.llm(), dry_run=True)
    assert (planned.estimate.calls, model.calls) == (COUNT, [])
    found = tune(base, candidates, k=[1, 2, 3], llm=model.llm())
    assert len(model.calls) == COUNT
    assert planned.estimate.input_tokens == pytest.approx(found.usage.input_tokens, rel=0.3)
    coverage = {one.name: one.coverage for one in found.candidates}
    assert [coverage[f"{name}, k {k}"] for name in candidates for k in (1, 2, 3)] == [0.5, 1, 1, 0, 0.5, 1]


def test_from_the_command_line(base, model):
    def recap(*flags):
        arguments = ["check", str(base.path), "--retriever", f"{__name__}:changed", "--min-queries", "2", "--json"]
        return CliRunner().invoke(app, [*arguments, "--model", "openai:gpt-4.1", "--base-url", model.url, *flags])

    assert recap("--max-cost", "0.0001").exit_code == 3
    output = recap()
    assert (output.exit_code, json.loads(output.stdout)["usage"]["calls"]) == (0, COUNT)
