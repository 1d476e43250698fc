"""The gate on real audits of the demo corpus, by the local engine."""

import json
import shutil

import pytest
from typer.testing import CliRunner

from recap_audit import Auditor, Halted, Settings, open_index
from recap_audit.bench.experiments import gate
from recap_audit.bench.experiments.gate_systems import System
from recap_audit.cli.main import app
from recap_audit.gate.check import check
from recap_audit.gate.compare import compare
from recap_audit.inputs.corpus import read_corpus
from recap_audit.inputs.demo_files import DEMO_CORPUS, DEMO_QRELS, DEMO_QUERIES

CORPUS = list(read_corpus(DEMO_CORPUS))
QUICK = Settings(max_iter=1, probes=3, rank_depth=0)


def audit(retriever, out):
    return Auditor(retriever, settings=QUICK).run(DEMO_QUERIES, out, progress=False)


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    return audit(open_index(CORPUS, search="bm25"), tmp_path_factory.mktemp("runs") / "base")


@pytest.mark.parametrize(
    ("change", "verdict"),
    [
        ({"form": "renamed"}, "pass"),
        ({"form": "recut"}, "pass"),
        ({"lost": 0.5}, "regression"),
        ({"k": 1}, "regression"),
    ],
)
def test_both_gates_on_a_changed_index(base, tmp_path, change, verdict):
    retriever, _ = System(search="bm25", **change).build(CORPUS, progress=False)
    assert compare(base, audit(retriever, tmp_path), min_queries=15).verdict == verdict
    assert check(base, retriever, min_queries=15).verdict == verdict


def test_new_ids_change_nothing_at_all(base):
    retriever, _ = System(search="bm25", form="renamed").build(CORPUS, progress=False)
    assert {query.topic_change for query in check(base, retriever).queries} == {0}


def test_returning_nothing_and_raising_are_told_apart(base, tmp_path):
    assert compare(base, audit(lambda query: [], tmp_path / "empty")).verdict == "regression"
    with pytest.raises(Halted):
        audit(lambda query: {}["index"], tmp_path / "broken")
    assert compare(base, tmp_path / "broken").verdict == "inconclusive"


@pytest.mark.parametrize(("flags", "code"), [([], 0), (["--k", "1"], 1), (["--min-queries", "99"], 3)])
def test_check_from_the_command_line_searches_as_the_run_did(base, flags, code):
    arguments = ["check", str(base.path), "--corpus", str(DEMO_CORPUS), "--json", "--min-queries", "15", *flags]
    output = CliRunner().invoke(app, arguments)
    assert output.exit_code == code
    assert not any("search" in line for line in json.loads(output.stdout)["differences"])


def test_the_experiment_counts_verdicts_and_reuses_its_audits(tmp_path, monkeypatch):
    (tmp_path / "data" / "qrels").mkdir(parents=True)
    for source, name in (
        (DEMO_CORPUS, "corpus.jsonl"),
        (DEMO_QUERIES, "queries.jsonl"),
        (DEMO_QRELS, "qrels/test.tsv"),
    ):
        shutil.copy(source, tmp_path / "data" / name)
    whole = System(search="bm25")
    halved = gate.Condition("halved", True, (System(search="bm25", lost=0.5),), whole)
    monkeypatch.setattr(gate, "CONDITIONS", (halved, gate.Condition("same", False, (whole,), whole)))
    first = gate.measure_gate(tmp_path / "data", tmp_path / "out", seeds=3)
    lossy, same = first["conditions"]
    assert lossy["true_recall_change"] < same["true_recall_change"] == 0
    assert lossy["compare"]["regression"] == lossy["check"]["regression"] == same["compare"]["pass"] == 3

    monkeypatch.setattr(gate.LocalEngine, "reconcile", lambda *_: pytest.fail("audited again"))
    assert gate.measure_gate(tmp_path / "data", tmp_path / "out", seeds=3) == first
