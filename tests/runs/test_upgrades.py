"""A run that today's code started, resumed by tomorrow's."""

import json
import sqlite3
from contextlib import closing

import pytest

from recap_audit import Auditor, Halted, Run, Settings, SetupError, compare
from recap_audit.engines.llm.engine import LlmEngine
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.version import __version__
from tests.support import library
from tests.support.scripted_model import error

searched = []


def search(query, k=3):
    searched.append(query)
    return library.search(query, k)


def run(model, out, queries, **settings):
    auditor = Auditor(search, model and model.llm(), Settings(**{"profile": "lean", **settings}))
    return auditor.run(library.queries(queries), out, progress=False)


def upgrade_fingerprint(monkeypatch, engine, change):
    fingerprint = engine.fingerprint
    monkeypatch.setattr(engine, "fingerprint", lambda self, settings: change(fingerprint(self, settings)))


def with_prompts(**hashes):
    return lambda old: {**old, "prompts": {name: one for name, one in (old["prompts"] | hashes).items() if one}}


def checkpoints(folder):
    with closing(sqlite3.connect(folder / "checkpoints.sqlite")) as connection:
        return connection.execute("SELECT COUNT(*) FROM checkpoints").fetchone()[0]


def interrupt(model, out, queries, **settings):
    model.interfere = lambda call: "judge" in call.prompt and error(429, "no credit", "insufficient_quota")
    with pytest.raises(Halted):
        run(model, out, queries, **settings)
    model.interfere = None
    assert checkpoints(out) > 0


def test_run_json_has_the_version_and_what_the_user_chose(tmp_path):
    run(None, tmp_path, 1, seed=4)
    stored = json.loads((tmp_path / "run.json").read_text())
    assert (stored["package_version"], stored["chosen_settings"]) == (__version__, ["profile", "seed"])


def test_new_weights_make_a_mixed_run_that_no_gate_trusts(tmp_path, monkeypatch):
    first = run(None, tmp_path, 1).results[0]
    upgrade_fingerprint(monkeypatch, LocalEngine, lambda old: {**old, "weights": "refitted"})
    assert not run(None, tmp_path, 1).manifest.mixed  # nothing was left to audit
    mixed = run(None, tmp_path, 3)
    assert (mixed.manifest.mixed, mixed.finished, mixed.results[0]) == (True, True, first)
    assert "refitted" in mixed.manifest.notes[-1]
    again = run(None, tmp_path, 4)
    assert (again.manifest.mixed, again.manifest.upgrades) == (True, 1)
    found = compare(tmp_path, tmp_path, min_queries=2)
    assert found.verdict == "inconclusive"
    assert "upgrade" in found.model_dump_json()


def test_new_lean_values_apply_to_the_rest_but_never_override_the_user(tmp_path, monkeypatch):
    run(None, tmp_path / "ours", 1)
    run(None, tmp_path / "theirs", 1, max_topics=40)
    monkeypatch.setattr(LocalEngine, "lean", {**LocalEngine.lean, "max_topics": 30})
    ours = run(None, tmp_path / "ours", 2).manifest
    assert (ours.mixed, ours.settings.max_topics) == (True, 30)
    assert not run(None, tmp_path / "theirs", 2, max_topics=40).manifest.mixed
    with pytest.raises(SetupError, match="max_topics: 40, now 30"):
        run(None, tmp_path / "theirs", 3)


@pytest.mark.parametrize("upgraded", [False, True])
def test_only_an_upgrade_drops_the_checkpoints_and_paid_replies_are_kept(model, tmp_path, monkeypatch, upgraded):
    run(model, tmp_path, 1, screen_keep=1)
    interrupt(model, tmp_path, 2, screen_keep=1)
    if upgraded:
        upgrade_fingerprint(monkeypatch, LlmEngine, with_prompts(judge_batch="reworded"))
    searched.clear()
    paid = [call.body["messages"] for call in model.paid if call.prompt != "dedup"]
    model.calls.clear()
    resumed = run(model, tmp_path, 2, screen_keep=1)
    started_again = searched[:1] == [library.queries(2)[1]["query"]] and len(set(searched)) > 1
    assert (resumed.manifest.mixed, started_again, resumed.summary.ok) == (upgraded, upgraded, 2)
    assert not [call for call in model.calls if call.body["messages"] in paid]
    assert checkpoints(tmp_path) == 0


def test_a_run_without_a_result_yet_is_not_mixed_and_keeps_its_spend(model, tmp_path, monkeypatch):
    interrupt(model, tmp_path, 1, screen_keep=1)
    upgrade_fingerprint(monkeypatch, LlmEngine, with_prompts(judge_batch="reworded"))
    resumed = run(model, tmp_path, 1, screen_keep=1)
    assert (resumed.manifest.mixed, resumed.summary.usage.calls) == (False, len(model.paid))


@pytest.mark.parametrize(
    ("hashes", "mixed"),
    [({"lean_only": "new"}, False), ({"reformulate": None, "judge_batch": "new"}, False), ({"judge": "new"}, True)],
)
def test_paper_is_mixed_only_by_a_prompt_that_it_sends(model, tmp_path, monkeypatch, hashes, mixed):
    paper = {"profile": "paper", "depth": 4, "probes": 1}
    run(model, tmp_path, 1, **paper)
    upgrade_fingerprint(monkeypatch, LlmEngine, with_prompts(**hashes))
    assert run(model, tmp_path, 2, **paper).manifest.mixed == mixed


def test_an_upgrade_does_not_hide_a_change_by_the_user(model, tmp_path, monkeypatch):
    run(model, tmp_path, 1)
    upgrade_fingerprint(monkeypatch, LlmEngine, lambda old: {**old, "flow": 99})
    with pytest.raises(SetupError, match="extract"):
        run(model, tmp_path, 2, prompts={"extract": "{answer}"})
    with pytest.raises(SetupError, match="now 'local'"):
        run(None, tmp_path, 2)
    assert not Run(tmp_path).manifest.mixed
