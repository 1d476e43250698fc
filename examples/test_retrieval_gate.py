"""The release gate as tests. Run with: pytest examples/test_retrieval_gate.py

It runs as it is, on the bundled demo. In your project, make `retriever` your own, and have `baseline` return the
path of an audit that you keep.
"""

import pytest

from recap_audit import Auditor, check, compare, open_corpus
from recap_audit.inputs.demo_files import DEMO_CORPUS, DEMO_QUERIES


@pytest.fixture(scope="session")
def baseline(tmp_path_factory):
    in_production = open_corpus(DEMO_CORPUS, k=5)
    return Auditor(in_production).run(DEMO_QUERIES, out=tmp_path_factory.mktemp("baseline"), progress=False)


@pytest.fixture(scope="session")
def retriever():
    return open_corpus(DEMO_CORPUS, k=8)


def test_known_evidence_is_still_retrieved(baseline, retriever):
    """For every commit: no new audit, and no model call."""
    check(baseline, retriever).assert_passed()


def test_coverage_has_not_dropped(baseline, retriever, tmp_path):
    """Before a release: a full audit, which also probes for what the new retriever misses."""
    candidate = Auditor(retriever).run(DEMO_QUERIES, out=tmp_path, progress=False)
    compare(baseline, candidate, max_drop=0.03).assert_passed()
