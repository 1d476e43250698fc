import asyncio
import gc
import inspect
import os
import sys

import pytest
from threadpoolctl import threadpool_info

from recap_audit import Auditor, Halted, Limits, Recipe, RetrieverSource, Run, Settings
from tests.support import library

SMALL = Settings(depth=4, probes=2)


def spend_all(work):
    with pytest.raises(Halted, match="max-cost"):
        for number in range(100):
            work(number)


@pytest.mark.parametrize("first", ["audit", "run"])
def test_audits_and_runs_share_one_cap(model, tmp_path, first):
    auditor = Auditor(library.search, model.llm(), SMALL, limits=Limits(max_cost=0.08))
    ways = {
        "audit": lambda number: auditor.audit(f"What of the mill in year {number}?"),
        "run": lambda number: auditor.run(library.queries(1), tmp_path / str(number), progress=False),
    }
    spend_all(ways.pop(first))
    spend_all(*ways.values())
    assert 0.04 < model.dollars <= 0.08


def test_history_reaches_the_audit():
    auditor, history = Auditor(library.search), [("user", "Who owns Corvin Mill?"), ("assistant", "A family.")]
    result = auditor.audit("And its turbine?", history=history)
    assert (len(result.history), "Corvin" in result.search_query) == (2, True)
    assert asyncio.run(auditor.aaudit("And its turbine?", history=history)) == result


def test_an_estimate_needs_no_key_and_a_run_still_does(tmp_path):
    recipe = Recipe(source=RetrieverSource(retriever="tests.support.library:search"), model="openai:gpt-4.1")
    auditor = Auditor.from_recipe(recipe)
    assert "gpt-4.1" in auditor.estimates(library.queries(2)).engine
    with pytest.raises(ValueError, match="OPENAI_API_KEY"):
        auditor.run(library.queries(2), tmp_path)


def test_the_library_leaves_the_process_alone_and_prints_nothing(tmp_path, capfd):
    def process():
        blas = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info() if pool["filepath"] in loaded}
        return gc.get_threshold(), sys.getswitchinterval(), list(sys.path), blas, os.getenv("OPENBLAS_NUM_THREADS")

    def retriever(query, k=2):
        during.append(process())
        return library.search(query, k)

    loaded, during = {pool["filepath"] for pool in threadpool_info()}, []
    before = process()
    Auditor(retriever).run(["What of the mill?"], tmp_path, progress=False)
    assert during[0] == during[-1] == process() == before
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("public", [Auditor, Run, Recipe])
def test_every_public_parameter_is_explained(public):
    methods = [getattr(public, name) for name in vars(public) if not name.startswith(("_", "model_"))]
    for one in [public, *filter(callable, methods)]:
        names = public.model_fields if one is Recipe else set(inspect.signature(one).parameters) - {"self"}
        assert [name for name in names if f"{name}: " not in one.__doc__] == [], one
