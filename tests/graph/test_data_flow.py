"""Settings for one request, failures that add up, and nodes that change nothing they were handed."""

import copy

import pytest
from langgraph.checkpoint.memory import InMemorySaver

from recap_audit import Settings, SetupError
from recap_audit.graph.build import NODES
from recap_audit.nodes.deps import NodeDeps
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.state.audit_state import add_flaws
from recap_audit.state.probing import untried_anchors
from recap_audit.state.records import Anchor, Probe
from recap_audit.state.settings import LEAN
from recap_audit.state.usage import Spend
from tests.support.scripted_engine import ScriptedEngine, audit, graph_of, own_documents


def settings_seen(context, **settings):
    seen = []
    engine = ScriptedEngine(extract=lambda ctx: seen.append(ctx.settings) or ["a topic"])
    graph_of(engine, **settings).invoke({"query": "q"}, context=context)
    return seen[0]


def test_a_request_gets_every_setting_that_it_names_and_keeps_the_graphs_k():
    values = {"depth": LEAN["depth"], "probes": LEAN["probes"]}
    now = settings_seen({"profile": "paper", **values}, profile="lean", k=3, **values)
    assert (now.profile, now.k, now.batch_tokens, now.model_dump(include=set(values))) == ("paper", 3, 0, values)


def test_a_misspelt_setting_in_a_request_is_refused():
    with pytest.raises(SetupError, match=r"max_itr.*no such setting"):
        settings_seen({"max_itr": 1})


@pytest.mark.parametrize("changes", [{"depth": 50}, {"max_iter": 7}, {"k": 3}, {"depth": 50, "max_candidates": 9}])
def test_changing_settings_equals_constructing_them(changes):
    assert Settings(profile="lean").changed(**changes) == Settings(profile="lean", **changes)


def test_a_probe_ran_if_any_wording_did_and_every_failed_search_is_recorded():
    def search(query, k=2):
        if query.endswith("again"):
            raise ValueError(f"no {query}")
        return own_documents(query, k)

    engine = ScriptedEngine(reformulate=lambda ctx, probes: [[f"{probe.question} again"] for probe in probes])
    result = audit(engine, search, reformulations=1)
    assert [probe.error for probe in result.probes] == [None, None]
    assert result.status == "incomplete"
    assert {verdict.doc_id for verdict in result.verdicts} == set(result.candidate_ids) != set()
    assert [sum(f"no {name} again" in warning for warning in result.warnings) for name in ("a1", "b1")] == [1, 1]


def test_a_threads_next_query_inherits_no_failure():
    def search(query, k=2):
        if query == "bad":
            raise ValueError("down")
        return own_documents(query, k)

    graph, thread = graph_of(ScriptedEngine(), search, InMemorySaver()), {"configurable": {"thread_id": "t"}}
    assert [graph.invoke({"query": text}, thread)["result"].status for text in ("bad", "good")] == ["failed", "ok"]


def test_an_anchor_is_tried_only_as_a_whole_word():
    iran = Anchor(text="Iran", source="answer", promising=True)
    assert untried_anchors([iran], [Probe(question="Where is Tirana?")]) == [iran]
    assert untried_anchors([iran], [Probe(question="Where is iran?")]) == []


def test_nodes_return_memory_and_spend_and_change_nothing_they_were_handed():
    def noting(name):
        def step(ctx, *arguments):
            ctx.memory[name] = 1
            ctx.spent.append((name, Spend(calls=1)))
            return getattr(ScriptedEngine({"a1/0": "Owners"}), name)(ctx, *arguments)

        return step

    names = ("answer", "extract", "reconcile", "find_anchors", "generate", "judge", "cluster")
    engine = ScriptedEngine(**{name: noting(name) for name in names})
    deps, state = NodeDeps(engine, RetrieverAdapter(own_documents), Settings(depth=2)), {"query": "q"}
    for node in NODES:
        before = copy.deepcopy(state)
        update = node(state, deps)
        assert state == before
        flaws = update.pop("flaws", [])
        state = {**state, **update, "flaws": add_flaws(state.get("flaws", []), getattr(flaws, "value", flaws))}
    assert set(state["memory"]) == set(state["usage"].steps) == set(names)
