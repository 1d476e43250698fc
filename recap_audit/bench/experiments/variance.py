"""How much the figures move when the same audit is run again with fresh calls."""

from statistics import fmean, stdev

from recap_audit.bench.experiments.measures import mean, price, values
from recap_audit.bench.experiments.tables import Row, Table, heading
from recap_audit.bench.experiments.trials import ExperimentSetup, Plan, Trials, TrialSpec

MEASURES = ("recall_surfaced", "recall_kept", "gap_count", "gap_rate", "documents")


def plan(bench: ExperimentSetup) -> Plan:
    return {
        f"run {number + 1}": TrialSpec(variant=f"repeat {number}" if number else "") for number in range(bench.repeats)
    }


def tabulate(bench: ExperimentSetup, trials: Trials) -> list[Table]:
    shared = [query for query in bench.dataset.queries if all(query.id in trial.results for trial in trials.values())]
    runs = [trial.only(shared) for trial in trials.values()]
    rows: list[Row] = []
    for measure in (*MEASURES, *price(runs[0])):
        figures = [figure for run in runs if (figure := mean(values(run, measure))) is not None]
        row: Row = {"name": heading(measure), "mean": None}
        if len(figures) == len(runs):
            centre, deviation = fmean(figures), stdev(figures)
            variation = deviation / centre if centre else None
            row.update(mean=centre, deviation=deviation, variation=variation, range=max(figures) - min(figures))
        rows.append(row)
    note = f"Over the means of {len(runs)} runs, on the {len(shared):,} queries that failed in none."
    if not bench.model:
        note += " The local engine has no randomness; this experiment is for a model."
    return [Table("variance", "Repeat runs", rows, note)]
