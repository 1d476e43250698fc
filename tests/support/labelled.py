"""The demo as a labelled dataset."""

import shutil

from recap_audit.bench.experiments.session import BenchOptions, Session
from recap_audit.inputs.demo_files import DEMO_CORPUS, DEMO_QRELS, DEMO_QUERIES


def beir_folder(folder):
    (folder / "qrels").mkdir(parents=True)
    for source, name in (
        (DEMO_CORPUS, "corpus.jsonl"),
        (DEMO_QUERIES, "queries.jsonl"),
        (DEMO_QRELS, "qrels/test.tsv"),
    ):
        shutil.copyfile(source, folder / name)
    return folder


def session(folder, **options):
    """On BM25, which opens at once. Sessions in one folder share their cells."""
    dataset = folder / "demo" if (folder / "demo").exists() else beir_folder(folder / "demo")
    usual = {"index": {"search": "bm25"}, "baselines": ["bm25", "rm3"], "limit": 2}
    return Session(BenchOptions(dataset=dataset, out=folder / "out", **usual | options))


def rows(findings, table):
    return {row["name"]: row for row in findings.data()["tables"][table]["rows"]}
