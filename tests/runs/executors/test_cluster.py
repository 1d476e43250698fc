"""A real Dask scheduler, worker processes and PostgreSQL, all on 127.0.0.1."""

import itertools
import os
import subprocess
import sys
import uuid
from contextlib import ExitStack, contextmanager

import psutil
import pytest
from distributed import Client

from recap_audit import Auditor, Halted, Limits, Recipe, RetrieverSource, Run, Settings, SetupError
from recap_audit.inputs.demo_files import DEMO_CORPUS, DEMO_QUERIES
from tests.support import library
from tests.support.processes import environment, finish, free_port, recap, start, wait_until

PASSWORD = "pw-" + "hush-hush"
SEARCH = RetrieverSource(retriever="tests.support.library:search")
SMALL = Settings(depth=4, probes=3)


@pytest.fixture
def store():
    """An empty database, whose owner has a password."""
    admin = os.environ.get("RECAP_TEST_POSTGRES")
    if not admin:
        pytest.skip("no PostgreSQL server: set RECAP_TEST_POSTGRES, as .ci/run does")
    import psycopg

    name = f"recap_{uuid.uuid4().hex}"
    with psycopg.connect(admin, autocommit=True) as connection:
        connection.execute(f"CREATE ROLE {name} LOGIN PASSWORD '{PASSWORD}'")
        connection.execute(f"CREATE DATABASE {name} OWNER {name}")
        yield f"postgresql://{name}:{PASSWORD}@127.0.0.1:{connection.info.port}/{name}"
        connection.execute(f"DROP DATABASE {name} WITH (FORCE)")
        connection.execute(f"DROP ROLE {name}")


class Dask:
    def __init__(self, stack, folder):
        self._stack, self.log = stack, folder / "dask.log"
        port = free_port()
        self.address = f"tcp://127.0.0.1:{port}"
        self._start("dask_scheduler", "--port", port)
        self.client = stack.enter_context(Client(self.address, timeout=120, set_as_default=False))

    def add_workers(self, count, **variables):
        expected = len(self.client.nthreads()) + count
        options = (self.address, "--no-nanny", "--nthreads", 3, "--memory-limit", 0)
        workers = [self._start("dask_worker", *options, **variables) for _ in range(count)]
        self.client.wait_for_workers(expected, timeout=120)
        return workers

    def _start(self, module, *options, **variables):
        command = [sys.executable, "-m", f"distributed.cli.{module}", *map(str, options)]
        command += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
        short_leases = {"DASK_DISTRIBUTED__SCHEDULER__LOCKS__LEASE_TIMEOUT": "8s"}
        short_leases["DASK_DISTRIBUTED__SCHEDULER__LOCKS__LEASE_VALIDATION_INTERVAL"] = "1s"
        with self.log.open("a") as log:
            variables = environment(**short_leases | variables)
            process = subprocess.Popen(command, env=variables, cwd=self.log.parent, stdout=log, stderr=log)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process


@contextmanager
def running_dask(folder):
    with ExitStack() as stack:
        yield Dask(stack, folder)


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    with running_dask(tmp_path_factory.mktemp("dask")) as cluster:
        cluster.add_workers(2, OPENAI_API_KEY="the-workers-key")
        yield cluster


def auditor(model, **limits):
    recipe = Recipe(source=SEARCH, model="openai:gpt-4.1", base_url=model.url, settings=SMALL, limits=Limits(**limits))
    return Auditor.from_recipe(recipe)


def test_local_workers_give_one_processs_folder(tmp_path):
    command = ("audit", "--queries", DEMO_QUERIES, "--corpus", DEMO_CORPUS, "--limit")
    assert recap(*command, 8, "--out", tmp_path / "one").returncode == 0
    assert recap(*command, 2, "--out", tmp_path / "two").returncode == 0
    finished = recap(*command, 8, "--out", tmp_path / "two", "--workers", 2)
    assert (finished.returncode, "Traceback" in finished.stderr) == (0, False)
    assert (tmp_path / "one/results.jsonl").read_bytes() == (tmp_path / "two/results.jsonl").read_bytes()
    assert Run(tmp_path / "one").results == Run(tmp_path / "two").results


@pytest.mark.parametrize("in_postgres", [False, True])
def test_limits_hold_for_the_whole_cluster_and_one_process_resumes(model, dask, tmp_path, in_postgres, request):
    url = request.getfixturevalue("store") if in_postgres else None
    clean = auditor(model).run(library.queries(6), tmp_path / "clean", progress=False)
    whole, model.delay, model.most_in_flight = model.dollars, 0.03, 0
    model.calls.clear()
    with pytest.raises(Halted, match="--max-cost"):
        limited = auditor(model, concurrency=2, max_cost=whole / 2)
        limited.run(library.queries(6), tmp_path / "run", client=dask.client, store=url, progress=False)
    assert whole / 4 < model.dollars - whole <= whole / 2
    assert model.most_in_flight == 2
    assert {call.headers["authorization"] for call in model.calls} == {"Bearer the-workers-key"}
    model.delay = 0
    assert auditor(model).run(library.queries(6), tmp_path / "run", progress=False).results == clean.results
    assert model.dollars == pytest.approx(2 * whole)


def test_workers_share_the_auditors_cap(model, dask, tmp_path):
    limited = auditor(model, max_cost=0.15)
    limited.audit("What of the mill?")
    limited.run(library.queries(1), tmp_path / "first", client=dask.client, progress=False)
    with pytest.raises(Halted, match="--max-cost"):
        limited.run(library.queries(30), tmp_path / "second", client=dask.client, progress=False)
    with pytest.raises(Halted, match="--max-cost"):
        for _ in range(30):
            limited.audit("What of the mill?")
    assert 0.12 < model.dollars <= 0.15


def test_the_request_rate_holds_for_the_whole_cluster(model, dask, tmp_path):
    auditor(model, requests_per_minute=1200).run(library.queries(4), tmp_path, client=dask.client, progress=False)
    assert model.times[-1] - model.times[2] >= 0.9 * (len(model.times) - 3) / 20


def test_input_is_fed_as_workers_free_up(dask, tmp_path):
    def count_tasks(dask_scheduler):
        return len(dask_scheduler.tasks)

    counts = []
    submit = dask.client.submit
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            dask.client,
            "submit",
            lambda *a, **k: counts.append(dask.client.run_on_scheduler(count_tasks)) or submit(*a, **k),
        )
        run = Auditor.from_recipe(Recipe(source=SEARCH)).run(library.queries(80), tmp_path, client=dask.client)
    assert (len(run), len(counts)) == (80, 80)
    assert max(counts) < 40


@pytest.mark.parametrize("source", [{"retriever": "not_on_the_workers:retriever"}, {"corpus": "/nowhere/corpus.jsonl"}])
def test_a_worker_that_lacks_the_retriever_or_corpus_says_so(dask, tmp_path, source):
    with pytest.raises(SetupError, match=r"Worker tcp://127\.0\.0\.1:\d+ can't audit: .*(not_on_the_workers|nowhere)"):
        Auditor.from_recipe(Recipe(source=RetrieverSource(**source))).run(["q"], tmp_path, client=dask.client)


def test_live_objects_are_not_sent_to_workers(tmp_path):
    with pytest.raises(SetupError, match="names, not objects"):
        Auditor(library.search).run(["q"], tmp_path, workers=2)


@pytest.mark.parametrize("address", ["postgresql://me:{}@127.0.0.1:{}/db", "postgresql://me:a@{}@127.0.0.1:{}/db"])
def test_an_unreachable_store_is_named_without_its_password(tmp_path, address):
    with pytest.raises(SetupError, match="store") as raised:
        Auditor(library.search).run(["q"], tmp_path / "run", store=address.format(PASSWORD, free_port()))
    assert PASSWORD not in str(raised.value)
    assert not (tmp_path / "run").exists()


def test_killing_a_worker_and_then_the_coordinator_loses_and_doubles_nothing(model, store, tmp_path):
    queries = library.write_queries(tmp_path / "q.jsonl", 12)
    clean = auditor(model).run(queries, tmp_path / "clean", progress=False)
    needed, model.delay = len(model.calls), 0.03
    model.calls.clear()
    with running_dask(tmp_path) as cluster:
        workers = cluster.add_workers(2)
        single = (
            *("audit", "--queries", queries, "--out", tmp_path / "run", "--retriever", SEARCH.retriever),
            *("--model", "openai:gpt-4.1", "--base-url", model.url, "--depth", 4, "--probes", 3, "--concurrency", 4),
        )
        command = (*single, "--scheduler", cluster.address, "--store", store)
        coordinator = start(*command)
        wait_until(lambda: len(model.calls) > needed // 4, coordinator)
        psutil.Process(workers[0].pid).kill()
        wait_until(lambda: len(model.calls) > 2 * needed // 3, coordinator)
        coordinator.kill()
        first = finish(coordinator)
        refused = recap(*single)
        assert (refused.returncode, "Resume with that --store" in refused.stderr) == (2, True)
        last = recap(*command)
    assert last.returncode == 0, last.stderr
    assert Run(tmp_path / "run").results == clean.results
    assert len((tmp_path / "run/results.jsonl").read_text().splitlines()) == 12
    assert needed <= len(model.calls) <= needed + 2 * 4
    files = (path.read_bytes().decode(errors="ignore") for path in [cluster.log, *(tmp_path / "run").iterdir()])
    assert not any(PASSWORD in text for text in itertools.chain(files, (first.stderr, refused.stderr, last.stderr)))
