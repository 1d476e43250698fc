import json
from statistics import fmean, stdev

import ir_measures
import pytest
from typer.testing import CliRunner

from recap_audit.analysis.scoring import score_result
from recap_audit.bench.experiments import failures, gate
from recap_audit.bench.perf import speed
from recap_audit.cli.main import app
from recap_audit.errors import SetupError
from recap_audit.inputs.demo_files import DEMO_CORPUS, DEMO_QRELS
from recap_audit.inputs.qrels import read_qrels
from recap_audit.retrievers.builtin import open_corpus
from recap_audit.runs.run import Run
from recap_audit.state.records import Screened, Topic, Unjudged, Verdict
from recap_audit.state.result import AuditResult
from recap_audit.state.settings import MECHANISMS
from tests.support.labelled import beir_folder, rows, session

GOLD = read_qrels(DEMO_QRELS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("bench")


@pytest.fixture(scope="module")
def bm25():
    retriever = open_corpus(DEMO_CORPUS, search="bm25")
    return lambda query, k: [document.id for document in retriever.invoke(query, k=k)]


def reference_recall(rankings, measure=ir_measures.SetR):
    qrels = {query_id: dict.fromkeys(GOLD[query_id], 1) for query_id in rankings}
    run = {one: {doc_id: -float(rank) for rank, doc_id in enumerate(ids)} for one, ids in rankings.items()}
    return pytest.approx(ir_measures.calc_aggregate([measure], qrels, run)[measure])


def test_headline_recalls_equal_those_of_ir_measures(folder, bm25):
    found = session(folder, limit=8, settings={"k": 2}).run("headline")
    results, table = list(Run(found.trials["audit"].folder)), rows(found, "recall")
    seen = {one.query_id: [*one.initial_ids, *one.candidate_ids] for one in results}
    matched = {one.query_id: bm25(one.query, len(seen[one.query_id])) for one in results}
    deep = {one.query_id: bm25(one.query, 500) for one in results}
    surfaced, flat = table["audit, surfaced"]["recall"]["mean"], table["bm25, matched budget"]
    assert surfaced == reference_recall(seen)
    assert flat["recall"]["mean"] == reference_recall(matched)
    assert flat["surfaced_lead"]["mean"] == pytest.approx(surfaced - flat["recall"]["mean"])
    assert table["D0"]["recall"]["mean"] == reference_recall(deep, ir_measures.R @ 2)
    assert rows(found, "depth")["bm25"]["20"] == reference_recall(deep, ir_measures.R @ 20)
    gold_seen = [(one, doc_id) for one, ids in seen.items() for doc_id in GOLD[one].intersection(ids)]
    beyond = fmean(doc_id not in deep[one] for one, doc_id in gold_seen)
    assert beyond > 0 and rows(found, "unreachable")["bm25"]["of_surfaced"]["mean"] == pytest.approx(beyond)
    assert (folder / "out" / "headline-depth.png").read_bytes().startswith(b"\x89PNG")


def test_deletion_hides_gold_and_audits_equal_cases_once(folder, bm25):
    found = session(folder, limit=6).run("deletion")
    whole = found.trials["remove none"].results
    present = {one: GOLD[one].intersection(result.initial_ids) for one, result in whole.items()}
    again = []
    for result in Run(found.trials["remove 1"].folder):
        (removed,) = set(bm25(result.query, 10)) - set(result.initial_ids)
        assert removed in GOLD[result.query_id] and result.context is None
        again.append(removed in result.candidate_ids)
    table = rows(found, "deletion")
    assert table["remove 1"]["surfaced_again"]["mean"] == pytest.approx(fmean(again))
    assert table["remove all"]["removed"] == sum(map(len, present.values()))
    assert table["remove 2"]["queries"] == len(whole)
    assert (
        set(found.trials["remove 2"].results) == {one for one, gold in present.items() if len(gold) > 1} != set(whole)
    )


def test_ladder_pools_evidence_over_all_rungs(folder):
    found = session(folder, settings={"k": 1}).run("ladder")
    assert list(found.trials) == [f"bm25, k {k}" for k in (1, 10, 20, 50)]
    shares = []
    for query_id, result in found.trials["bm25, k 1"].results.items():
        if pool := set().union(*(trial.results[query_id].evidence_ids for trial in found.trials.values())):
            shares.append(len(pool.intersection(result.initial_ids)) / len(pool))
    assert rows(found, "ladder")["bm25, k 1"]["pooled_coverage"]["mean"] == pytest.approx(fmean(shares))


def test_each_ablation_cell_changes_what_it_names_and_equal_cells_are_shared(folder):
    bench = session(folder, limit=1)
    found = bench.run("ablation")
    saved = {name: Run(trial.folder).manifest.settings.model_dump() for name, trial in found.trials.items()}
    changed = {name: {key for key in own if own[key] != saved["reference"][key]} for name, own in saved.items()}
    for switch in (*MECHANISMS, "grow_ledger", "check_anchors", "try_all_anchors", "bridge_evidence"):
        assert changed[f"no {switch}"] == {switch}
    assert changed["minimal generator"] == set(MECHANISMS)
    assert (saved["depth 50"]["depth"], saved["max_iter 1"]["max_iter"], saved["probes 3"]["probes"]) == (50, 1, 3)
    assert (
        found.trials["lean"].folder == found.trials["reference"].folder == bench.run("failures").trials["audit"].folder
    )
    assert rows(found, "planted")["planted, anchors checked"]["misled_probes"]["mean"] == 0


def test_variance_is_over_separate_runs(folder):
    bench = session(folder, repeats=2)
    first, second = (trial.folder / "results.jsonl" for trial in bench.run("variance").trials.values())
    assert first != second
    lines = [json.loads(line) for line in second.read_text().splitlines()]
    usual = fmean(line["gap_count"] for line in lines)
    second.write_text("".join(json.dumps({**line, "gap_count": line["gap_count"] + 2}) + "\n" for line in lines))
    row = rows(bench.run("variance"), "variance")["Gaps a query"]
    assert [row["mean"], row["deviation"], row["range"]] == pytest.approx([usual + 1, stdev([0, 2]), 2])
    assert row["variation"] == pytest.approx(stdev([0, 2]) / (usual + 1))


def test_each_lost_gold_document_has_one_cause():
    result = AuditResult(
        **{"query_id": "q", "query": "Why?", "status": "incomplete", "stop_reason": "converged", "gap_count": 1},
        initial_ids=["x"],
        candidate_ids=["b", "c", "d", "kept"],
        copies={"e": "c"},
        topics=[Topic(id=1, label="new", source="probe", is_gap=True, evidence=["kept"])],
        verdicts=[Verdict(doc_id="b", verdict="IRRELEVANT"), Verdict(doc_id="kept", verdict="NEW_TOPIC")],
        screened=[Screened(doc_id="c", score=0)],
        unjudged=[Unjudged(doc_id="d", reason="filtered")],
    )
    score = score_result(result, {"a", "b", "c", "d", "e", "kept"})
    assert failures.causes(result, score) == [*failures.CAUSES, "screened out"]
    assert failures.tags(result, score) == [
        "early convergence",
        "judge rejected gold",
        "low topic yield",
        "no gold in D0",
    ]


def test_the_command_prints_what_it_saves(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = ["bench", str(beir_folder(tmp_path / "demo")), "--sample", "2", "--search", "bm25", "--baselines", "rm3"]
    text, data = (CliRunner().invoke(app, [*command, "--experiment", "failures", *more]) for more in ([], ["--json"]))
    assert text.stdout.strip() == (tmp_path / "runs/bench/demo/failures.md").read_text().strip()
    assert json.loads(data.stdout) == json.loads((tmp_path / "runs/bench/demo/failures.json").read_text())
    assert "Engine: local" in text.stdout and "held-out" in text.stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--experiment", "headlines"], "no experiment 'headlines'"),
        (["--baselines", "splade"], "no baseline 'splade'"),
        (["--model", "openai:gpt-4.1"], "OPENAI_API_KEY"),
        (["--set", "probes=0"], "probes = 0"),
        (["--repeats", "1"], "repeats = 1"),
        (["--swap-model", "small"], "Give both"),
        (["--min-grade", "7"], "grade of 7"),
    ],
)
def test_bad_set_up_exits_2(tmp_path, flags, message):
    done = CliRunner().invoke(app, ["bench", str(beir_folder(tmp_path / "demo")), "--out", str(tmp_path / "o"), *flags])
    assert done.exit_code == 2 and message in done.stderr


def test_the_gate_experiment_is_saved_like_the_others_and_needs_a_beir_folder(folder, monkeypatch):
    monkeypatch.setattr(gate, "CONDITIONS", [one for one in gate.CONDITIONS if one.name == "identical"])
    session(folder, limit=25).run("gate")
    saved = json.loads((folder / "out" / "gate.json").read_text())
    assert (saved["experiment"], saved["queries"], saved["conditions"][0]["true_recall_change"]) == ("gate", 25, 0)
    with pytest.raises(SetupError, match="no --corpus"):
        session(folder, corpus=DEMO_CORPUS).run("gate")


def test_the_speed_experiment_gets_the_chosen_queries(folder, monkeypatch):
    monkeypatch.setattr(speed, "measure_speed", lambda corpus, queries, out: {"got": [corpus.name, len(queries)]})
    assert session(folder, limit=3).run("speed").data()["got"] == ["corpus.jsonl", 3]
