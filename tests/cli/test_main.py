"""What every command shares."""

import json
import logging
import os
import subprocess
import sys
from importlib.metadata import version

import pytest
import typer
from typer.testing import CliRunner

import recap_audit
from recap_audit.cli.main import app
from recap_audit.cli.output import showing_logs, verbose_logs
from tests.support import library
from tests.support.processes import environment, recap


def commands(group, words=()):
    yield words
    for name, command in getattr(group, "commands", {}).items():
        yield from commands(command, (*words, name))


def test_the_version_is_the_installed_one():
    done = CliRunner().invoke(app, ["--version"])
    assert (done.exit_code, done.stdout) == (0, f"recap-audit {version('recap-audit')}\n")
    assert recap_audit.__version__ == version("recap-audit")


@pytest.mark.parametrize("words", list(commands(typer.main.get_command(app))), ids=" ".join)
def test_help_offers_verbose_and_shows_no_value_beside_a_switch(words):
    text = CliRunner().invoke(app, [*words, "--help"]).stdout
    assert "verbose" in text
    assert "<bool" not in text


@pytest.mark.parametrize("words", [["--verbose", "audit"], ["audit", "--verbose"], ["audit"]])
def test_verbose_logs_the_paid_path_without_the_key(words, model, tmp_path, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "the-key-itself")
    flags = {
        "--queries": library.write_queries(tmp_path / "q.jsonl", 1),
        "--out": tmp_path / "run",
        "--retriever": "tests.support.library:search",
        "--model": "openai:gpt-4.1",
        "--base-url": model.url,
        "--depth": 4,
    }
    done = CliRunner().invoke(app, [*words, *(str(word) for pair in flags.items() for word in pair)])
    logged = [line for line in done.stderr.splitlines() if " DEBUG " in line]
    assert (done.exit_code, "the-key-itself" in done.stderr) == (0, False)
    assert len(logged) > len(model.calls) if "--verbose" in words else not logged
    assert logging.getLogger("recap_audit").level == logging.NOTSET


def test_log_lines_hold_no_secret_or_control_character(capsys):
    with showing_logs(), verbose_logs():
        logging.getLogger("recap_audit.any").debug("Sent %s", "Bearer hush \x1b[2J")
    assert capsys.readouterr().err.split()[1:5] == ["DEBUG", "Sent", "Bearer", "***"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    recap_audit.Auditor(library.search).run(library.queries(2), out, progress=False)
    return out


@pytest.mark.parametrize(("words", "code"), [(["report"], 0), (["compare", "{}"], 3), (["compare", "nowhere"], 2)])
def test_a_closed_pipe_leaves_the_exit_code_alone(finished, words, code):
    command = [sys.executable, "-m", "recap_audit", *(word.format(finished) for word in words), finished]
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing) as closed:
        assert subprocess.run(command, stdout=closed, stderr=closed, env=environment()).returncode == code


@pytest.mark.parametrize("workers", [(), ("--workers", 1)])
def test_the_command_tunes_its_own_process_and_its_workers(tmp_path, monkeypatch, workers):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "app.py").write_text("""
import gc, json, pathlib, sys, threadpoolctl

def search(query, k=1):
    blas = {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}
    pathlib.Path("seen.json").write_text(json.dumps([gc.get_threshold()[0], sys.getswitchinterval(), sorted(blas)]))
    return ["The mill grinds rye."]
""")
    queries = library.write_queries(tmp_path / "q.jsonl", 1)
    done = recap("audit", "--queries", queries, "--retriever", "app:search", "--out", "run", *workers, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "seen.json").read_text()) == [50_000, pytest.approx(0.003), [1]]
