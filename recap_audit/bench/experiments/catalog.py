"""The experiments by name: which trials each needs, and the tables that it makes of them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from recap_audit.bench.experiments import (
    ablation,
    additions,
    cost,
    deletion,
    facts,
    failures,
    headline,
    ladder,
    variance,
)
from recap_audit.bench.experiments.tables import Table
from recap_audit.bench.experiments.trials import ExperimentSetup, Plan, Trials
from recap_audit.errors import SetupError


class Experiment(NamedTuple):
    plan: Callable[[ExperimentSetup], Plan]
    tabulate: Callable[[ExperimentSetup, Trials], list[Table]]


EXPERIMENTS = {
    "headline": Experiment(headline.plan, headline.tabulate),
    "deletion": Experiment(deletion.plan, deletion.tabulate),
    "ladder": Experiment(ladder.plan, ladder.tabulate),
    "ablation": Experiment(ablation.plan, ablation.tabulate),
    "variance": Experiment(variance.plan, variance.tabulate),
    "failures": Experiment(headline.plan, failures.tabulate),
    "facts": Experiment(headline.plan, facts.tabulate),
    "additions": Experiment(additions.plan, additions.tabulate),
    "cost": Experiment(cost.plan, cost.tabulate),
    "levers": Experiment(cost.plan_levers, cost.tabulate_levers),
}
PAPERS = ("headline", "deletion", "ladder", "ablation", "variance", "failures")
PRICED = ("cost", "levers")  # without a model, these run on the stand-in
OF_THE_PRODUCT = ("gate", "speed", "throughput")  # these make their own runs, with no model


def experiment_names(asked: Sequence[str]) -> list[str]:
    names = [name.strip() for item in asked for name in item.split(",")] or ["headline"]
    if unknown := [name for name in names if name not in (*EXPERIMENTS, *OF_THE_PRODUCT, "all")]:
        known = ", ".join((*EXPERIMENTS, *OF_THE_PRODUCT))
        raise SetupError(f"There is no experiment {unknown[0]!r}. Choose from {known}; all is the first six.")
    return list(dict.fromkeys(one for name in names for one in (PAPERS if name == "all" else [name])))
