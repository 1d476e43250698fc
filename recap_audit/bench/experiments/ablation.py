"""Change one thing at a time: the generator's mechanisms, the size of the search, and each step's model."""

from recap_audit.bench.experiments import additions
from recap_audit.bench.experiments.measures import comparison
from recap_audit.bench.experiments.tables import Table
from recap_audit.bench.experiments.trials import ExperimentSetup, Plan, Trials, TrialSpec
from recap_audit.state.settings import MECHANISMS, Step

SWEEPS = {"probes": (1, 3, 5, 10), "depth": (10, 20, 50, 100), "max_iter": (1, 2, 3, 5)}
SWAPPED: tuple[Step, ...] = ("extract", "reconcile", "ledger", "generate", "judge", "dedup")  # the reader is held fixed


def plan(bench: ExperimentSetup) -> Plan:
    trials = {"reference": TrialSpec(), **_mechanisms(bench), **_sweeps(bench), **_models(bench)}
    return trials | additions.plan(bench) if bench.settings().profile == "lean" else trials


def tabulate(bench: ExperimentSetup, trials: Trials) -> list[Table]:
    parts = [
        ("mechanisms", "Each mechanism left out", _mechanisms(bench)),
        ("sweeps", "Probes a round, their depth, and rounds", _sweeps(bench)),
        ("models", "Another model for a step", _models(bench)),
    ]
    tables = [comparison(name, title, trials, ["reference", *rows]) for name, title, rows in parts if rows]
    return tables + additions.tabulate(bench, trials) if bench.settings().profile == "lean" else tables


def _mechanisms(bench: ExperimentSetup) -> Plan:
    left_out = {f"no {mechanism}": TrialSpec({mechanism: False}) for mechanism in MECHANISMS}
    return {**left_out, "minimal generator": TrialSpec(dict.fromkeys(MECHANISMS, False))}


def _sweeps(bench: ExperimentSetup) -> Plan:
    usual = bench.settings()
    return {
        f"{setting} {size}": TrialSpec({setting: size})
        for setting, sizes in SWEEPS.items()
        for size in sizes
        if size != getattr(usual, setting)
    }


def _models(bench: ExperimentSetup) -> Plan:
    """Each step's own model undone, and the swap model tried at each step and at all of them."""
    trials = {}
    for step in bench.step_models:
        others = {other: name for other, name in bench.step_models.items() if other != step}
        trials[f"{step} by {bench.model or 'the local engine'}"] = TrialSpec(step_models=others)
    if swap := bench.swap_model:
        for step in SWAPPED:
            trials[f"{step} by {swap}"] = TrialSpec(step_models={**bench.step_models, step: swap})
        trials[f"all but the reader by {swap}"] = TrialSpec(
            step_models={**bench.step_models, **dict.fromkeys(SWAPPED, swap)}
        )
    return trials
