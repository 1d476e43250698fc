"""What the lean profile adds to the paper's loop, each part left out in turn."""

import random
from typing import Any

from recap_audit.bench.experiments.measures import compared_with, comparison, pooled
from recap_audit.bench.experiments.tables import Row, Table
from recap_audit.bench.experiments.trials import DEFAULT_K, ExperimentSetup, Plan, Trial, Trials, TrialSpec
from recap_audit.state.probing import contains
from recap_audit.state.records import Query
from recap_audit.state.settings import Settings
from recap_audit.text.excerpts import excerpt
from recap_audit.text.sentences import sentences

_PAPER = Settings()
_SWITCHES = ("grow_ledger", "check_anchors", "try_all_anchors", "bridge_evidence")
_PAPERS_PROBES = {"probes": _PAPER.probes, "depth": _PAPER.depth}
_CHANGES: dict[str, dict[str, Any]] = {
    "lean": {},
    **{f"no {switch}": {switch: False} for switch in _SWITCHES},
    "no query_depth": {"query_depth": 0},
    "5 probes of depth 20": {"probes": 5, "depth": 20},
    "5 probes of depth 50": _PAPERS_PROBES,
    "none of the additions": {**_PAPERS_PROBES, **dict.fromkeys(_SWITCHES, False), "query_depth": 0},
}
_PLANTED = {"planted, anchors checked": True, "planted, anchors not checked": False}


def plan(bench: ExperimentSetup) -> Plan:
    trials = {name: TrialSpec({"profile": "lean", **changes}) for name, changes in _CHANGES.items()}
    misled = [_with_planted_answer(bench, query) for query in bench.dataset.queries]
    for name, checked in _PLANTED.items():
        trials[name] = TrialSpec(
            {"profile": "lean", "check_anchors": checked}, queries=misled, variant=f"planted {bench.seed}"
        )
    return trials


def tabulate(bench: ExperimentSetup, trials: Trials) -> list[Table]:
    checked = trials[next(iter(_PLANTED))]
    rows: list[Row] = [
        {"name": name, **_misled(bench, trials[name]), **compared_with(checked, trials[name])} for name in _PLANTED
    ]
    note = (
        "Each answer is an extract of the top document, then a sentence from a random one, as if a reader invented it."
    )
    return [
        comparison("additions", "Each addition of the lean profile left out", trials, _CHANGES),
        Table("planted", "Answers with names that no served document has", rows, note),
    ]


def _with_planted_answer(bench: ExperimentSetup, query: Query) -> Query:
    """An extractive answer invents nothing, so checking its anchors could show no effect."""
    top = bench.searches.top(bench.searches.own, query.query, 1)
    extract = [excerpt(passage.text, query.query, 60) for passage in top]
    return query.model_copy(update={"answer": "\n".join([*extract, _planted(bench, query.id)])})


def _planted(bench: ExperimentSetup, query_id: str) -> str:
    passages = bench.searches.passages
    stranger = passages[random.Random(f"{bench.seed} {query_id}").randrange(len(passages))]
    return next(iter(sentences(stranger.text)), "")


def _misled(bench: ExperimentSetup, trial: Trial) -> Row:
    counts = []
    for query_id, result in trial.results.items():
        served = bench.searches.top(bench.searches.own, result.query, trial.settings.k or DEFAULT_K)
        supported, planted = "\n".join(passage.full_text for passage in served), _planted(bench, query_id)
        names = {anchor.text for anchor in result.anchors if anchor.source == "answer"}
        invented = {name for name in names if contains(planted, name) and not contains(supported, name)}
        counts.append((sum(probe.anchor in invented for probe in result.probes), len(result.probes)))
    return {"misled_probes": pooled(counts)}
