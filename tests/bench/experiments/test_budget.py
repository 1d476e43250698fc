"""Benchmarks with a paid model, through the real client."""

import json

import pytest

from recap_audit.errors import Halted
from recap_audit.runs.run import Run
from recap_audit.state.settings import Limits, Price
from tests.support.labelled import rows, session
from tests.support.scripted_model import ScriptedModel, error

SMALL = {"k": 2, "depth": 3, "probes": 1, "max_iter": 1}


@pytest.fixture
def server():
    with ScriptedModel() as running:
        yield running


def paid(folder, server, model="openai:gpt-4.1", limit=2, **limits):
    return session(folder, model=model, base_url=server.url, settings=SMALL, limit=limit, limits=Limits(**limits))


def test_one_cap_covers_every_cell_and_a_higher_one_resumes_without_paying_twice(tmp_path, server):
    whole = paid(tmp_path / "whole", server).run("variance")
    calls, dollars = len(server.paid), server.dollars
    for share in (0.8, 0.8, 0.95):  # any one of the three cells would fit
        with pytest.raises(Halted, match="--max-cost"):
            paid(tmp_path, server, max_cost=share * dollars).run("variance")
        assert dollars / 3 < server.dollars - dollars <= share * dollars
        for manifest in (tmp_path / "out" / "cells").glob("*/run.json"):  # as a kill would leave it
            manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "summary": {}}))
    resumed = paid(tmp_path, server, max_cost=10).run("variance")
    assert len(server.paid) == 2 * calls
    assert resumed.data()["tables"] == whole.data()["tables"]


def test_calls_made_before_their_price_was_given_count_toward_the_cap(tmp_path, server):
    paid(tmp_path, server, model="own").run("headline")
    calls, prices = len(server.calls), {"*": Price(input=2, output=8)}
    with pytest.raises(Halted, match="on all trials"):
        paid(tmp_path, server, model="own", prices=prices, max_cost=server.dollars).run("variance")
    assert len(server.calls) == calls


def test_a_dry_run_calls_nothing_and_counts_only_what_is_left(tmp_path, server):
    before = rows(paid(tmp_path, server).dry_run(["headline", "failures", "variance"]), "estimate")
    assert not server.calls and not (tmp_path / "out" / "cells").exists()
    assert (before["in all"]["queries"], before["failures: audit"]["queries"]) == (6, 0)
    assert before["in all"]["cost_likely"] == pytest.approx(3 * before["headline: audit"]["cost_likely"])
    paid(tmp_path, server, limit=1).run("headline")
    assert rows(paid(tmp_path, server).dry_run(["headline"]), "estimate")["in all"]["queries"] == 1


def test_a_failed_query_is_counted_and_left_out(tmp_path, server):
    first = next(iter(paid(tmp_path / "clean", server).run("headline").trials["audit"].results.values()))
    server.interfere = lambda call: (
        error(400, code="content_filter") if call.prompt == "extract" and first.query in call.text else None
    )
    found = paid(tmp_path, server).run("headline")
    assert first.query_id not in found.trials["audit"].scores
    assert "1 audit scored" in found.markdown() and "1 failed" in found.markdown()


def test_the_swap_model_is_tried_at_each_step_but_the_reader(tmp_path, server):
    models = {"model": "openai:gpt-4.1", "swap_model": "openai:gpt-4.1-mini", "base_url": server.url}
    found = session(tmp_path, settings=SMALL, limit=1, baselines=["bm25"], **models).run("ablation")

    def swapped(name):
        used = Run(found.trials[f"{name} by openai:gpt-4.1-mini"].folder).manifest.fingerprints.engine["models"]
        return {step for step, model in used.items() if "mini" in model}

    assert swapped("judge") == {"judge"}
    assert {"judge", "generate"} < swapped("all but the reader") and "answer" not in swapped("all but the reader")
    costs = [row["cost_usd"] for row in rows(found, "models").values()]
    assert costs[-1] < costs[0]
