"""Run folders as release 0.1.0 wrote them. Every command must always open them, and unfinished ones must resume."""

import json
import runpy
import shutil
from pathlib import Path

import pytest

from recap_audit import (
    Auditor,
    Recipe,
    RetrieverSource,
    Run,
    Settings,
    SetupError,
    check,
    compare,
    open_corpus,
    read_queries,
    tune,
)
from recap_audit.prompts.catalog import prompt_hashes
from tests.support import library, stored_runs
from tests.support.stored_runs import lines

FIXTURES = Path(__file__).parents[2] / "fixtures/format-1"
RUNS = stored_runs.runs_in(FIXTURES)
FINISHED = [name for name in RUNS if name.endswith("finished")]
INTERRUPTED = [name for name in RUNS if name.endswith("interrupted")]
GAPS = [("museum", ["d15"]), ("flood-of-1931", ["d5"]), ("water-rights", ["d10"])]


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FIXTURES, tmp_path / "copy")


def kind_of(name):
    return name.rpartition("/")[0] or "paper"


def retriever_for(name, folder):
    if kind_of(name) == "chunked":
        return open_corpus(folder / "chunked/manual", chunk_size=200, k=2, index_dir=folder / "chunked/index")
    if kind_of(name) == "function":
        return runpy.run_path(str(folder / "function/app.py"))["search"]
    return open_corpus(folder / "corpus.jsonl", search="bm25", k=3)


def resume(name, folder, model, **changes):
    """The call that made the run, as a program written for 0.1.0 would repeat it."""
    kind, own = kind_of(name), json.loads((folder / "settings.json").read_text())
    settings = {"paper": own, "lean": {"profile": "lean"}, "lean-custom": {"profile": "lean", **own}}
    files = {"lean": "lean/queries.jsonl", "chunked": "chunked/questions.txt", "chats": "chats/log.jsonl"}
    file = files.get(kind.removesuffix("-custom"))
    llm = model.llm() if kind in settings else None
    auditor = Auditor(retriever_for(name, folder), llm, Settings(**settings.get(kind, {}) | changes))
    return auditor.run(read_queries(folder / file) if file else library.queries(3), folder / name, progress=False)


def test_every_kind_of_run_is_there():
    assert (len(FINISHED), len(INTERRUPTED)) == (6, 7)


@pytest.mark.parametrize("name", RUNS)
def test_it_opens_whole_and_reports(folder, name):
    run = Run(folder / name)
    assert (run.finished, len(run), run.summary.queries) == ((True, 3, 3) if name in FINISHED else (False, 1, 3))
    assert (run.manifest.mixed, run.manifest.package_version) == (False, None)
    stored_runs.assert_is_whole_and_reports(run)


@pytest.mark.parametrize("name", RUNS)
def test_its_settings_are_the_stored_ones_and_newer_ones_have_their_defaults(name):
    stored = json.loads((FIXTURES / name / "run.json").read_text())["settings"]
    assert Run(FIXTURES / name).manifest.settings.model_dump() == Settings().model_dump() | stored


@pytest.mark.parametrize("name", RUNS)
def test_it_exports_scores_and_is_judged_again(folder, name, model):
    stored_runs.assert_exports_scores_and_is_judged_again(Run(folder / name), model, folder / "gaps.csv")


@pytest.mark.parametrize("name", FINISHED)
def test_it_is_checked_and_compared(folder, name):
    run, rules = folder / name, {"min_queries": 2, "max_unjudged": 1}
    for found in (compare(run, run, **rules), check(run, retriever_for(name, folder), **rules)):
        assert found.verdict != "regression"
        assert found.counts.paired == 3
        if (found.gate, kind_of(name)) == ("check", "chunked"):  # today's chunks are what would be deployed
            assert ["chunking" in line for line in found.differences] == [True]
        else:
            assert found.differences == []
            assert found.coverage.new == found.coverage.base if found.coverage else found.verdict == "inconclusive"
    assert compare(run, run.with_name("interrupted"), min_queries=3).verdict == "inconclusive"


@pytest.mark.parametrize("name", RUNS)
def test_it_is_tuned(folder, name):
    found = tune(folder / name, retriever_for(name, folder), k=[2, 16], min_queries=2)
    has_evidence = any(result.evidence_ids for result in Run(folder / name))
    assert ({one.settings["k"] for one in found.candidates} >= {2, 16}) == has_evidence
    assert bool(found.problems) == (name in INTERRUPTED or not has_evidence)


@pytest.mark.parametrize("name", FINISHED)
def test_running_a_finished_run_again_changes_nothing(folder, name, model):
    run = resume(name, folder, model)
    assert (lines(run.path), model.calls, run.manifest.mixed) == (lines(FIXTURES / name), [], False)
    assert run.manifest.settings.model_dump() == Run(FIXTURES / name).manifest.settings.model_dump()
    assert run.manifest.fingerprints == Run(FIXTURES / name).manifest.fingerprints


@pytest.mark.parametrize("name", INTERRUPTED)
def test_it_resumes_with_its_results_ids_and_chunks(folder, name, model):
    before, run = Run(FIXTURES / name), resume(name, folder, model)
    assert (run.finished, len(run), run.summary.failed) == (True, 3, 0)
    assert before.results[0].retryable or lines(before.path)[0] in lines(run.path)
    stored_runs.assert_mixed_only_by_an_upgrade(before, run)
    if (whole := before.path.with_name("finished")).exists():
        assert stored_runs.served(run) == stored_runs.served(Run(whole))
    results, upgrades = lines(run.path), run.manifest.upgrades
    assert resume(name, folder, model).manifest.upgrades == upgrades
    assert kind_of(name) == "lean-custom" or lines(run.path) == results


def test_paper_resumes_exactly_and_pays_for_nothing_twice(folder, model):
    finished, resumed = Run(FIXTURES / "finished"), resume("interrupted", folder, model)
    assert [(gap.label, gap.evidence) for gap in finished.results[0].gaps] == GAPS
    assert library.findings(resumed.results) == library.findings(finished.results)
    assert not resumed.manifest.mixed
    assert resumed.summary.usage.calls == finished.summary.usage.calls
    assert len(model.calls) == finished.summary.usage.calls - Run(FIXTURES / "interrupted").summary.usage.calls


@pytest.mark.parametrize("name", INTERRUPTED)
def test_a_change_by_the_user_is_still_refused(folder, name, model):
    with pytest.raises(SetupError, match=r"different settings \(settings.max_topics: 50, now 7\)"):
        resume(name, folder, model, max_topics=7)
    assert (folder / name / "run.json").read_bytes() == (FIXTURES / name / "run.json").read_bytes()


def test_leaving_out_what_the_user_chose_is_refused(folder, model):
    auditor = Auditor(retriever_for("lean", folder), model.llm(), Settings(profile="lean"))
    with pytest.raises(SetupError, match=r"settings\.depth: 16"):
        auditor.run(folder / "lean/queries.jsonl", folder / "lean-custom/interrupted", progress=False)


def test_workers_resume_with_the_stored_chunks(folder):
    chunked = folder / "chunked"
    source = RetrieverSource(corpus=chunked / "manual", chunk_size=200, index_dir=chunked / "index")
    manifest = chunked / "interrupted/run.json"
    manifest.write_text(manifest.read_text().replace('"k": 2', '"k": 10'))  # a recipe's index always has k = 10
    auditor = Auditor.from_recipe(Recipe(source=source))
    run = auditor.run(chunked / "questions.txt", chunked / "interrupted", workers=1, progress=False)
    assert (run.finished, run.summary.failed) == (True, 0)
    assert [one.initial_ids[:2] for one in run] == [one.initial_ids for one in Run(chunked / "finished")]


def test_papers_own_prompts_are_the_released_ones():
    """The paper fixtures override every prompt, so they can't notice. Most users' runs don't."""
    released = {
        "answer": "a4221c3f7b0e",
        "extract": "b96cd9878ae3",
        "reconcile": "77ae246db391",
        "ledger": "a5b8580738fe",
        "generate": "1c3222f7ebc0",
        "reformulate": "ce3660425004",
        "judge": "344f9f42a6a5",
        "judge_batch": "0be30ca4475c",
        "dedup": "970405bfc1ea",
    }
    assert prompt_hashes(Settings(profile="paper")).items() >= released.items()
