"""What release 0.2.0 stored. Nothing here may depend on today's local weights or on `lean`'s prompts."""

import json
import runpy
import shutil
from contextlib import closing
from pathlib import Path

import pytest
from pydantic import TypeAdapter
from pydantic_core import to_jsonable_python

from recap_audit import Auditor, Run, Settings, SetupError, check, compare, declare, open_corpus, rejudge, tune
from recap_audit.runs.storage.databases import Sqlite
from recap_audit.state.audit_state import AuditState
from tests.support import stored_runs
from tests.support.stored_runs import lines

FIXTURES = Path(__file__).parents[2] / "fixtures/format-1-0.2.0"
QUERIES = {"chunked": "questions.txt", "lean": "log.jsonl", "local": "queries.jsonl", "paper": "queries.jsonl"}
KINDS = list(QUERIES)
RUNS = [f"{kind}/{state}" for kind in KINDS for state in ("finished", "interrupted")]


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    """The runs name their corpus by a relative path."""
    monkeypatch.chdir(shutil.copytree(FIXTURES, tmp_path / "copy"))


@pytest.fixture
def paused():
    """A finished run, with what an interrupted `tune` and `rejudge` left in it."""
    return shutil.copytree("paper/later", "paper/finished", dirs_exist_ok=True)


def application(name):
    return runpy.run_path(str(Path("app.py").resolve()))[name]


def retriever_for(kind):
    if kind == "local":
        return declare(application("search"), version="1")
    if kind == "chunked":
        return open_corpus("chunked/manual", chunk_size=200, k=2, index_dir="chunked/index")
    return open_corpus("corpus.jsonl", search="bm25", k=2)


def resume(kind, model, state="interrupted", **changes):
    """The call that made the run."""
    settings = {"paper": {"probes": 2}, "lean": {"profile": "lean", "probes": 2}}.get(kind, {})
    auditor = Auditor(retriever_for(kind), model.llm() if settings else None, Settings(**settings | changes))
    return auditor.run(Path(kind, QUERIES[kind]), Path(kind, state), progress=False)


def part_like(stored, read):
    """`read` without the fields that were added after `stored` was written."""
    if isinstance(stored, dict) and isinstance(read, dict):
        return {key: part_like(stored[key], value) for key, value in read.items() if key in stored}
    if isinstance(stored, list) and isinstance(read, list) and len(stored) == len(read):
        return list(map(part_like, stored, read))
    return read


def assert_reads_as(stored_lines, run):
    for line, result in zip(stored_lines, run, strict=True):
        stored = json.loads(line)
        del stored["input_hash"]
        assert part_like(stored, result.model_dump(mode="json")) == stored


def misses(result):
    return [(miss.kind, *miss.evidence) for miss in result.misses]


def test_every_kind_of_run_is_there():
    assert stored_runs.runs_in(FIXTURES) == RUNS


@pytest.mark.parametrize("name", RUNS)
def test_it_opens_whole_and_reports(name):
    run = Run(name)
    assert (run.finished, len(run)) == ((True, 3) if name.endswith("finished") else (False, 2))
    assert (run.manifest.mixed, run.manifest.package_version) == (False, "0.2.0")
    stored_runs.assert_is_whole_and_reports(run)


@pytest.mark.parametrize("name", RUNS)
def test_every_stored_field_reads_as_it_was_written(name):
    run, manifest = Run(name), json.loads(Path(name, "run.json").read_bytes())
    assert part_like(manifest, run.manifest.model_dump(mode="json")) == manifest
    assert_reads_as(lines(run.path), run)


def test_lean_keeps_its_importance_contradiction_and_conversation():
    result = Run("lean/finished").results[2]
    assert misses(result) == [("contradiction", "d4"), ("gap", "d0"), ("gap", "d7"), ("gap", "d3"), ("minor", "d5")]
    assert (result.misses[0].label, result.lacking, result.ranks["d0"]) == ("It says otherwise.", ["the rest"], 3)
    assert [turn.role for turn in result.history] == ["user", "assistant"]
    assert (result.searched, result.initial_from) == ("What happened to the mill in the flood?", "log")


def test_the_local_engine_keeps_its_findings_and_leads():
    run = Run("local/finished")
    assert [result.finding for result in run] == ["missed", "no_evidence", "missed"]
    assert misses(run.results[0]) == [("gap", "p2"), ("lead", "p3")]
    assert run.summary.no_evidence_ids == ["tax"]


@pytest.mark.parametrize("name", RUNS)
def test_it_exports_scores_and_is_judged_again(name, model):
    stored_runs.assert_exports_scores_and_is_judged_again(Run(name), model, "gaps.csv")


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_checked_and_compared(kind):
    run = f"{kind}/finished"
    for found in (compare(run, run, min_queries=2), check(run, retriever_for(kind), min_queries=2)):
        assert (found.counts.paired, found.differences) == (3, [])
        if (found.gate, kind) == ("compare", "lean"):  # both sides are the same log
            assert (found.verdict, found.counts.same_log) == ("inconclusive", 3)
        else:
            assert found.verdict != "regression"
            assert found.topic_coverage.new == found.topic_coverage.base
    assert compare(run, f"{kind}/interrupted", min_queries=3).verdict == "inconclusive"


@pytest.mark.parametrize("name", RUNS)
def test_it_is_tuned_on_the_index_that_it_recorded(name):
    own = retriever_for("local") if name.startswith("local") else None
    found = tune(name, own, k=[2, 8], min_queries=2)
    coverage = {one.settings["k"]: one.coverage for one in found.candidates}
    assert coverage[8] >= coverage[2] > 0
    assert [one.settings["k"] for one in found.candidates if one.is_current] == [2]
    assert bool(found.problems) == name.endswith("interrupted")


@pytest.mark.parametrize("kind", KINDS)
def test_running_a_finished_run_again_changes_nothing(kind, model):
    before, run = Run(FIXTURES / kind / "finished"), resume(kind, model, "finished")
    assert (lines(run.path), model.calls, run.manifest.mixed) == (lines(before.path), [], False)
    assert run.manifest.fingerprints == before.manifest.fingerprints


@pytest.mark.parametrize("kind", ["lean", "local", "paper"])
def test_its_checkpoint_loads_as_todays_state(kind):
    """After an upgrade, a resumed run ignores its checkpoints, so resuming alone might not read them."""
    with closing(Sqlite(Path(kind, "interrupted"))) as database:
        values = next(database.checkpointer.list(None, limit=1)).checkpoint["channel_values"]
    state = {key: value for key, value in values.items() if not key.startswith("branch:")}
    assert TypeAdapter(AuditState).validate_python(to_jsonable_python(state)) == state
    assert (len(state["case"].history), state["iterations"] > 0, state["result"]) == (2, True, None)


@pytest.mark.parametrize("kind", KINDS)
def test_it_resumes_and_keeps_its_results(kind, model):
    before, run = Run(FIXTURES / kind / "interrupted"), resume(kind, model)
    assert (run.finished, run.summary.ok) == (True, 3)
    assert lines(run.path)[:2] == lines(before.path)
    assert stored_runs.served(run) == stored_runs.served(Run(f"{kind}/finished"))
    stored_runs.assert_mixed_only_by_an_upgrade(before, run)


@pytest.mark.parametrize(("kind", "part"), [("lean", "lean_judge"), ("local", "weights")])
def test_it_resumes_as_mixed_once_our_prompts_or_weights_differ(kind, part, model):
    manifest = Path(kind, "interrupted/run.json")
    manifest.write_bytes(manifest.read_bytes().replace(f'"{part}": "'.encode(), f'"{part}": "other'.encode()))
    run = resume(kind, model)
    assert (run.summary.ok, run.manifest.mixed) == (3, True)
    assert lines(run.path)[:2] == lines(FIXTURES / kind / "interrupted")


def test_paper_resumes_exactly_and_pays_for_nothing_twice(model):
    finished, paid = Run("paper/finished"), Run("paper/interrupted").summary.usage.calls
    resumed = resume("paper", model)
    assert_reads_as(lines(finished.path), resumed)
    assert not resumed.manifest.mixed
    assert paid + len(model.calls) == resumed.summary.usage.calls == finished.summary.usage.calls


@pytest.mark.parametrize("kind", KINDS)
def test_a_change_by_the_user_is_refused(kind, model):
    with pytest.raises(SetupError, match=r"different settings \(settings.probes: \d+, now 17"):
        resume(kind, model, probes=17)


def test_its_index_is_searched_and_not_embedded_again():
    def built():  # the keyword index is free to build again, and vectors may not be
        return {path: path.stat().st_mtime_ns for path in Path("chunked/index").glob("*/*/vectors-*/complete.json")}

    before, result = built(), Run("chunked/finished").results[0]
    retriever = open_corpus("chunked/manual", chunk_size=200, k=2, index_dir="chunked/index", chunker=2)
    assert [document.id for document in retriever.invoke(result.query)] == result.initial_ids
    assert (built(), len(before)) == (before, 1)


def test_an_interrupted_tune_repeats_no_search_and_no_verdict(paused, model):
    found = tune(paused, application("newest"), k=[3], llm=model.llm(), min_queries=2)
    assert "3 searches were reused from an attempt that did not finish." in found.notes
    assert (found.judged, len(model.calls), found.usage.calls) == (6, 2, 3)


def test_check_reads_the_verdicts_that_tune_paid_for(paused):
    assert check(paused, application("newest"), k=3, min_queries=2).unjudged_new == pytest.approx(6 / 9)


def test_an_interrupted_rejudge_pays_for_nothing_twice(paused, model):
    found = rejudge(paused, model.llm(), sample=4, repeats=1)
    assert (found.usage.calls, len(model.calls), found.agreement.mean) == (4, 2, 1)


def test_the_reports_marks_are_read_as_labels():
    def coverage(labels):
        return check("paper/finished", retriever_for("paper"), labels=labels, min_queries=2).topic_coverage.base

    assert coverage("paper/labels.tsv") == coverage({"q0": {"d3": 1, "d0": 0}}) < coverage(None)
