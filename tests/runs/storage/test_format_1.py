"""Run folders as format version 1 wrote them. They must always open, report, compare and resume."""

import json
import shutil
from pathlib import Path

import pytest

from recap_audit import Auditor, Run, Settings, compare, open_corpus, write_report
from tests.support import library

FIXTURES = Path(__file__).parents[2] / "fixtures/format-1"
GAPS = [("museum", ["d15"]), ("flood-of-1931", ["d5"]), ("water-rights", ["d10"])]


def auditor_for(model, folder):
    """The fixtures have prompts of their own, so that rewording ours doesn't refuse them."""
    settings = Settings(**json.loads((folder / "settings.json").read_text()))
    return Auditor(open_corpus(folder / "corpus.jsonl", search="bm25", k=3), model.llm(), settings)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FIXTURES, tmp_path / "copy")


def test_they_open_whole(folder):
    finished, interrupted = Run(folder / "finished"), Run(folder / "interrupted")
    assert (finished.finished, len(finished), interrupted.finished, len(interrupted)) == (True, 3, False, 1)
    result = finished.results[0]
    assert [(gap.label, gap.evidence) for gap in result.gaps] == GAPS
    assert "FACT:" in result.documents[result.gaps[0].evidence[0]].text
    assert list(finished.documents(result)) == [*result.initial_ids, *result.candidate_ids]


def test_they_report_and_compare(folder):
    assert GAPS[0][0] in write_report(folder / "finished").read_text()
    assert "unfinished" in write_report(folder / "interrupted").read_text()
    assert compare(folder / "finished", folder / "finished", min_queries=3).verdict == "pass"
    assert compare(folder / "finished", folder / "interrupted", min_queries=3).verdict == "inconclusive"


def test_they_resume_without_paying_again(model, folder):
    auditor = auditor_for(model, folder)
    finished = auditor.run(library.queries(3), folder / "finished", progress=False)
    assert not model.calls
    resumed = auditor.run(library.queries(3), folder / "interrupted", progress=False)
    assert library.findings(resumed.results) == library.findings(finished.results)
    assert resumed.summary.usage.calls == finished.summary.usage.calls
    assert len(model.calls) == finished.summary.usage.calls - Run(FIXTURES / "interrupted").summary.usage.calls
