import json
from collections import Counter

import pytest
from sklearn.metrics import cohen_kappa_score
from typer.testing import CliRunner

from recap_audit import Auditor, Settings
from recap_audit.analysis.judge_eval.rejudge import rejudge
from recap_audit.bench.mock_llm.server import completion
from recap_audit.cli.main import app
from recap_audit.errors import Halted, SetupError
from recap_audit.inputs.demo_files import DEMO_CORPUS, DEMO_QUERIES
from recap_audit.inputs.queries import read_queries
from recap_audit.retrievers.builtin import open_corpus
from recap_audit.state.records import NOVEL
from recap_audit.state.settings import Limits
from tests.support import library
from tests.support.scripted_model import ScriptedModel, error


@pytest.fixture(scope="module")
def audited(tmp_path_factory):
    """A run, and the prompts that its judge was sent. One query's log holds a part of a document."""
    logged = {
        "id": "log",
        "query": "What of the fire?",
        "documents": [doc.page_content[:-12] for doc in library.DOCUMENTS[::5]],
    }
    with ScriptedModel() as server:
        auditor = Auditor(library.search, server.llm(), Settings(probes=2, depth=6, max_iter=2))
        run = auditor.run([*library.queries(2), logged], tmp_path_factory.mktemp("run"), progress=False)
        return run, Counter(call.text for call in server.sent("judge"))


@pytest.fixture
def server():
    with ScriptedModel() as running:
        yield running


def test_the_same_judge_gets_the_very_prompts_of_the_run_afresh_for_each_repeat(audited, server):
    run, prompts = audited
    assert any(verdict.iteration == 2 for result in run for verdict in result.verdicts)
    assert any(verdict.partial for result in run for verdict in result.verdicts)
    before = sorted(run.path.iterdir())
    found = rejudge(run, server.llm(), repeats=2)
    assert Counter(call.text for call in server.calls) == prompts + prompts
    assert (found.agreement.mean, found.self_agreement.mean, found.kappa, found.documents) == (1, 1, 1, prompts.total())
    assert found.agreement.low < 0.5  # three queries prove little
    assert found.usage.cost_usd == pytest.approx(server.dollars)
    assert sorted(run.path.iterdir()) == before


def test_a_judge_that_is_worse_in_batches_is_found_out(audited, server):
    run, _ = audited

    def careless(call):
        numbers = range(1, len(call.fenced("document")) + 1)
        entries = [
            {"doc_number": number, "verdict": "NEW_TOPIC" if number == 1 else "IRRELEVANT"} for number in numbers
        ]
        return completion(call, {"verdicts": entries})

    server.interfere = careless
    found = rejudge(run, server.llm(), repeats=1, batch_tokens=6000)
    rounds = [[v for v in result.verdicts if v.iteration == number] for result in run for number in (1, 2)]
    was, now = zip(*((v.verdict in NOVEL, place == 0) for one in rounds for place, v in enumerate(one)), strict=True)
    assert len(server.calls) == sum(map(bool, rounds))
    assert found.kappa == pytest.approx(cohen_kappa_score(was, now)) and found.kappa < 0.5
    assert found.novel_confirmed.mean == pytest.approx(sum(map(all, zip(was, now, strict=True))) / sum(was))
    assert found.self_agreement is None


def test_the_majority_counts_and_wavering_lowers_self_agreement(audited, server):
    asked = Counter()

    def wavering(call):
        asked[call.text] += 1
        return completion(call, {"verdict": "IRRELEVANT" if asked[call.text] == 1 else "NEW_TOPIC"})

    server.interfere = wavering
    found = rejudge(audited[0], server.llm(), sample=6, limits=Limits(concurrency=1))
    assert (found.documents, found.others_now_novel.mean) == (6, 1)
    assert found.self_agreement.mean == pytest.approx(1 / 3)


def test_unjudged_documents_are_counted_apart(audited, server):
    server.interfere = lambda call: error(400, code="content_filter") if "FACT" in call.fenced("document")[0] else None
    found = rejudge(audited[0], server.llm(), repeats=1)
    assert sum(found.unjudged.values()) == audited[1].total() - found.documents > 0
    assert (found.agreement.mean, found.novel, found.kappa) == (1, 0, None)


def test_the_cap_holds_and_a_higher_one_resumes(audited, server):
    for _ in range(2):
        with pytest.raises(Halted, match="--max-cost"):
            rejudge(audited[0], server.llm(), sample=10, limits=Limits(max_cost=0.03))
        assert 0 < server.dollars <= 0.03
    assert rejudge(audited[0], server.llm(), sample=10, limits=Limits(max_cost=1)).usage.calls == len(server.paid) == 30


def test_screened_runs_are_judged_again_without_screening(tmp_path, server):
    settings = Settings(profile="lean", screen_keep=0.5, max_iter=1)
    run = Auditor(library.search, server.llm(), settings).run(library.queries(1), tmp_path, progress=False)
    found = rejudge(run, server.llm(), repeats=1)
    assert run.summary.screened and not found.unjudged
    assert found.documents == len(run.results[0].verdicts)


def test_the_command_needs_no_model(tmp_path):
    Auditor(open_corpus(DEMO_CORPUS, search="bm25")).run(read_queries(DEMO_QUERIES, limit=4), tmp_path, progress=False)
    found = json.loads(CliRunner().invoke(app, ["rejudge", str(tmp_path), "--json", "--repeats", "2"]).stdout)
    assert (found["engine"], found["usage"]["calls"], found["self_agreement"]["mean"]) == ("local", 0, 1)
    assert found["agreement"]["mean"] > 0.9
    assert "Cohen's kappa" in CliRunner().invoke(app, ["rejudge", str(tmp_path), "--sample", "5"]).stdout
    with pytest.raises(SetupError, match="Give --model"):
        rejudge(tmp_path, batch_tokens=0)
