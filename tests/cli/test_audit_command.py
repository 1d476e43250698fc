import json

import pytest
from typer.testing import CliRunner

from recap_audit import Run
from recap_audit.cli.main import app
from recap_audit.inputs.demo_files import DEMO_CORPUS
from tests.support import library
from tests.support.scripted_model import error

SEARCH = ("--retriever", "tests.support.library:search")


@pytest.fixture
def audit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    library.write_queries(tmp_path / "q.jsonl", 2)

    def invoke(*arguments):
        command = ["audit", "--queries", "q.jsonl", "--out", "run", *map(str, arguments)]
        return CliRunner().invoke(app, command, catch_exceptions=False)

    return invoke


@pytest.fixture
def paid(audit, model):
    return lambda *more: audit(*SEARCH, "--model", "openai:gpt-4.1", "--base-url", model.url, "--depth", 4, *more)


def test_the_run_folder_has_its_promised_fields(paid, tmp_path):
    done = paid()
    assert (done.exit_code, "gpt-4.1" in done.stdout, "2/2 queries" in done.stderr) == (0, True, True)
    assert done.stderr.startswith("Read q.jsonl: 2 queries")
    line = json.loads((tmp_path / "run/results.jsonl").read_text().splitlines()[0])
    promised = {
        "verdicts": {"doc_id", "iteration", "verdict"},
        "topics": {"id", "label", "source", "iteration", "is_gap", "parent_id", "evidence"},
        "probes": {"iteration", "role", "anchor", "question"},
    }
    assert all(line[name] and all(fields <= set(entry) for entry in line[name]) for name, fields in promised.items())
    assert {"calls", "input_tokens", "output_tokens", "cost_usd"} <= set(line["usage"])
    assert (line["query_id"], line["status"], line["initial_from"], line["unjudged"]) == ("q0", "ok", "retriever", [])
    assert json.loads((tmp_path / "run/run.json").read_text())["format_version"] == 1


def test_without_a_model_nobody_pays_even_with_a_key(audit, model, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "sk-set")
    monkeypatch.setenv("OPENAI_BASE_URL", model.url)
    assert audit("--corpus", DEMO_CORPUS, "--search", "bm25").exit_code == 0
    assert (Run("run").manifest.engine, Run("run").manifest.settings.profile, model.calls) == ("local", "lean", [])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--queries", "missing.jsonl"), "missing.jsonl does not exist"),
        (("--depth", 0), "depth = 0"),
        (("--profile", "cheap"), "profile = 'cheap'"),
        (("--set", "dept=3"), "no such setting"),
        (("--set", "depth"), "NAME=VALUE"),
        (("--concurrency", 0), "concurrency = 0"),
        (("--max-cost", "nan"), "max_cost"),
        (("--price", "2"), "INPUT,OUTPUT"),
        (("--temperature", "jduge=1"), "jduge"),
        (("--step-model", "jduge=openai:gpt-4.1"), "jduge"),
        (("--prompt", "judge=missing.txt"), "missing.txt does not exist"),
        (("--corpus", DEMO_CORPUS), "either a corpus"),
        (("--search", "bm25"), "built-in index"),
        (("--retriever", "no_such_module:x"), "no_such_module"),
        (("--base-url", "localhost:8000"), "http://"),
        (("--out", "q.jsonl"), "q.jsonl"),
        (("--workers", 0), "1 or more"),
        (("--store", "mysql://x"), "postgresql://"),
    ],
)
def test_bad_set_up_exits_2_with_one_message_before_any_call(paid, model, tmp_path, arguments, message):
    done = paid(*arguments)
    assert (done.exit_code, done.stdout, model.calls) == (2, "", [])
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert not (tmp_path / "run").exists()


def test_a_missing_key_or_an_empty_query_exits_2(audit, tmp_path):
    done = audit(*SEARCH, "--model", "openai:gpt-4.1")
    assert (done.exit_code, "OPENAI_API_KEY" in done.stderr) == (2, True)
    (tmp_path / "q.jsonl").write_text('{"id": "a", "query": "fine"}\n{"id": "b", "query": " "}\n')
    done = audit(*SEARCH)
    assert (done.exit_code, "row 2" in done.stderr) == (2, True)


def test_flags_reach_the_requests(paid, model, tmp_path):
    (tmp_path / "mine.txt").write_text("Thèmes de {answer}", encoding="utf-16")
    flags = ("--prompt", "extract=mine.txt", "--temperature", "judge=0.5", "--step-model", "judge=openai:small")
    assert paid(*flags, "--price", "small=0,0", "--set", "ledger=false", "--set", "backoff=0").exit_code == 0
    assert model.sent("extract")[0].text.startswith("Thèmes de <answer>")
    assert {(call.body["model"], call.body["temperature"]) for call in model.sent("judge")} == {("small", 0.5)}
    assert (model.sent("ledger"), Run("run").summary.usage.steps["judge"].cost_usd) == ([], 0)


def test_a_dry_run_prices_both_profiles_and_writes_nothing(paid, model, tmp_path):
    done = paid("--dry-run")
    assert (done.exit_code, model.calls, (tmp_path / "run").exists()) == (0, [], False)
    assert all(words in done.stdout for words in ("Profile paper (this run)", "Profile lean", "$", "may spend too"))


def test_the_cap_exits_3_and_a_higher_one_finishes(paid):
    stopped = paid("--max-cost", 0.012)
    assert (stopped.exit_code, "--max-cost" in stopped.stderr) == (3, True)
    assert paid("--max-cost", 5).exit_code == 0


def test_a_run_in_which_every_query_failed_does_not_exit_0(paid, model):
    model.interfere = lambda call: call.prompt == "extract" and error(400, "filtered", "content_filter")
    done = paid()
    assert (done.exit_code, "Every query failed" in done.stderr) == (3, True)


def test_a_dry_run_needs_no_key(audit):
    done = audit(*SEARCH, "--model", "openai:gpt-4.1", "--dry-run")
    assert (done.exit_code, "$" in done.stdout) == (0, True)


def test_encoder_reaches_the_local_engine(audit):
    done = audit(*SEARCH, "--encoder", "onnx:no-such-folder")
    assert (done.exit_code, "no-such-folder" in done.stderr) == (2, True)


def test_a_named_version_decides_whether_a_changed_retriever_resumes(audit, tmp_path):
    other = ("--retriever", "tests.support.library:in_order")
    assert audit(*SEARCH, "--out", "unnamed").exit_code == 0
    assert "--retriever-version" in audit(*other, "--out", "unnamed").stderr
    assert audit(*SEARCH, "--retriever-version", "1").exit_code == 0
    assert audit(*SEARCH, "--retriever-version", "1").exit_code == 0
    assert audit(*SEARCH, "--retriever-version", "2").exit_code == 2


@pytest.mark.parametrize(
    ("model_flags", "reaches"),
    [((), True), (("--model", "openai:small"), True), (("--model", "azure:small"), False)],
)
def test_base_url_reaches_an_embedder_of_the_same_api(audit, model, monkeypatch, model_flags, reaches):
    asked = []
    monkeypatch.setenv("AZURE_OPENAI_API_KEY", "none")
    monkeypatch.setattr("recap_audit.retrievers.source.load_embeddings", lambda *given: asked.append(given))
    audit("--corpus", DEMO_CORPUS, "--embedder", "openai:tiny", "--base-url", model.url, "--dry-run", *model_flags)
    assert asked == [("openai:tiny", model.url if reaches else None)]
