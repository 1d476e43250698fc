"""Change one thing at a time: the generator's mechanisms, the size of the search, and each step's model."""

from recap_audit.bench.experiments import additions
from recap_audit.bench.experiments.measures import comparison
from recap_audit.bench.experiments.tables import Table
from recap_audit.bench.experiments.trials import Bench, Cells, Plan, Spec
from recap_audit.state.settings import MECHANISMS, Step

SWEEPS = {"probes": (1, 3, 5, 10), "depth": (10, 20, 50, 100), "max_iter": (1, 2, 3, 5)}
SWAPPED: tuple[Step, ...] = ("extract", "reconcile", "ledger", "generate", "judge", "dedup")  # the reader is held fixed


def plan(bench: Bench) -> Plan:
    cells = {"reference": Spec(), **_mechanisms(bench), **_sweeps(bench), **_models(bench)}
    return cells | additions.plan(bench) if bench.settings().profile == "lean" else cells


def tabulate(bench: Bench, cells: Cells) -> list[Table]:
    parts = [
        ("mechanisms", "Each mechanism left out", _mechanisms(bench)),
        ("sweeps", "Probes a round, their depth, and rounds", _sweeps(bench)),
        ("models", "Another model for a step", _models(bench)),
    ]
    tables = [comparison(name, title, cells, ["reference", *rows]) for name, title, rows in parts if rows]
    return tables + additions.tabulate(bench, cells) if bench.settings().profile == "lean" else tables


def _mechanisms(bench: Bench) -> Plan:
    left_out = {f"no {mechanism}": Spec({mechanism: False}) for mechanism in MECHANISMS}
    return {**left_out, "minimal generator": Spec(dict.fromkeys(MECHANISMS, False))}


def _sweeps(bench: Bench) -> Plan:
    usual = bench.settings()
    return {
        f"{setting} {size}": Spec({setting: size})
        for setting, sizes in SWEEPS.items()
        for size in sizes
        if size != getattr(usual, setting)
    }


def _models(bench: Bench) -> Plan:
    """Each step's own model undone, and the swap model tried at each step and at all of them."""
    cells = {}
    for step in bench.step_models:
        others = {other: name for other, name in bench.step_models.items() if other != step}
        cells[f"{step} by {bench.model or 'the local engine'}"] = Spec(step_models=others)
    if swap := bench.swap_model:
        for step in SWAPPED:
            cells[f"{step} by {swap}"] = Spec(step_models={**bench.step_models, step: swap})
        cells[f"all but the reader by {swap}"] = Spec(step_models={**bench.step_models, **dict.fromkeys(SWAPPED, swap)})
    return cells
