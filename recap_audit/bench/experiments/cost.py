"""What each profile costs and keeps, and what each of lean's levers saves and loses."""

from typing import Any

from recap_audit.bench.experiments import facts
from recap_audit.bench.experiments.measures import against, means, pooled, values
from recap_audit.bench.experiments.tables import Row, Table
from recap_audit.bench.experiments.trials import ExperimentSetup, Plan, Trial, Trials, TrialSpec
from recap_audit.state.records import Query
from recap_audit.state.settings import LEAN, Settings
from recap_audit.state.usage import Usage

LEVER_QUERIES = 20  # in the cost experiment; the levers experiment takes every query
_OFF = {"batch_tokens": 0, "screen_keep": 1.0, "excerpt_tokens": 0, "skip_copies": False}
_LEVERS: dict[str, dict[str, Any]] = {
    "lean, every lever": {},
    "no batches": {"batch_tokens": 0},
    "no screening": {"screen_keep": 1.0},
    "no excerpts": {"excerpt_tokens": 0},
    "copies judged again": {"skip_copies": False},
    "no lever": _OFF,
}


def plan(bench: ExperimentSetup) -> Plan:
    """Whatever the user sets of lean's own settings changes lean alone."""
    papers = Settings().model_dump(include=set(LEAN))
    profiles = {"paper": TrialSpec({"profile": "paper", **papers}), "lean": TrialSpec({"profile": "lean"})}
    return profiles | plan_levers(bench, bench.dataset.queries[:LEVER_QUERIES])


def tabulate(bench: ExperimentSetup, trials: Trials) -> list[Table]:
    paper, lean = trials["paper"], trials["lean"]
    rows: list[Row] = [
        {
            "name": name,
            **_spending(trial, lean),
            **means(trial, "rounds", "documents", "recall_surfaced"),
            **against(paper, trial, "kept"),
        }
        for name, trial in (("paper", paper), ("lean", lean))
    ]
    return [
        Table("profiles", "Both profiles, for one query", rows, plot=["cost_usd", "calls", "recall_kept"]),
        Table("steps", "Calls and dollars by step, for one query", [*_steps("paper", paper), *_steps("lean", lean)]),
        *facts.tables(bench, {"paper": paper, "lean": lean}),
        *tabulate_levers(bench, trials),
    ]


def plan_levers(bench: ExperimentSetup, queries: list[Query] | None = None) -> Plan:
    return {name: TrialSpec({"profile": "lean", **changes}, queries=queries) for name, changes in _LEVERS.items()}


def tabulate_levers(bench: ExperimentSetup, trials: Trials) -> list[Table]:
    lean = trials[next(iter(_LEVERS))]
    rows: list[Row] = [
        {"name": name, **_spending(trials[name], lean), **against(lean, trials[name], "kept")} for name in _LEVERS
    ]
    note = (
        f"On {len(lean.results):,} queries. Recall that returns without a lever is what that lever loses. "
        "Putting the fixed part first saves only through a provider's cache discount, so it has no row."
    )
    return [Table("levers", "Each lever switched off, for one query", rows, note, plot=["cost_ratio", "kept_change"])]


def _spending(trial: Trial, lean: Trial) -> Row:
    own, base = values(trial, "cost_usd"), values(lean, "cost_usd")
    ratio = "" if trial is lean else pooled((own[query_id], base[query_id]) for query_id in own.keys() & base.keys())
    return {**means(trial, "calls", "input_tokens", "output_tokens", "cost_usd"), "cost_ratio": ratio}


def _steps(profile: str, trial: Trial) -> list[Row]:
    total = Usage.of(entry for result in trial.results.values() for entry in result.usage.steps.items())
    count = len(trial.results)
    return [
        {
            "name": f"{profile}, {step}",
            "calls": spend.calls / count,
            "cost_usd": None if spend.cost_usd is None else spend.cost_usd / count,
        }
        for step, spend in sorted(total.steps.items(), key=lambda entry: -entry[1].input_tokens)
    ]
