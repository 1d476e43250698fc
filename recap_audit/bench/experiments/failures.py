"""Where the gold that an audit did not keep was lost."""

from collections import Counter
from collections.abc import Sequence

from recap_audit.analysis.scoring import QueryScore
from recap_audit.bench.experiments.headline import matched_recalls, rankings
from recap_audit.bench.experiments.tables import Row, Table
from recap_audit.bench.experiments.trials import ExperimentSetup, Trials
from recap_audit.state.result import AuditResult

CAUSES = ("never surfaced", "rejected by the judge", "screened out", "unjudged")
TAGS = (
    "early convergence",
    "off-topic probes",
    "round limit",
    "judge rejected gold",
    "low topic yield",
    "no gold in D0",
)


def tabulate(bench: ExperimentSetup, trials: Trials) -> list[Table]:
    trial = trials["audit"]
    flat = matched_recalls(trial, rankings(bench, trial, bench.searches.own))
    short = [(trial.results[query_id], score) for query_id, score in trial.scores.items() if score.gold - score.kept]
    losses = [(result, score) for result, score in short if score.recall_kept < flat[score.query_id]]
    lost = [Counter(cause for pair in group for cause in causes(*pair)) for group in (short, losses)]
    tagged = [Counter(tag for pair in group for tag in tags(*pair)) for group in (short, losses)]
    groups = (
        f"Of {len(trial.scores):,} queries, {len(short):,} lack some gold. The {len(losses):,} loss queries among them "
        f"kept less than flat {bench.searches.own} retrieval finds at the matched budget."
    )
    return [
        Table(
            "causes", "Gold documents not kept", _rows(CAUSES, lost, [one.total() for one in lost]), groups, ["share"]
        ),
        Table(
            "tags", "Queries that lack gold", _rows(TAGS, tagged, [len(short), len(losses)]), "Tags overlap.", ["share"]
        ),
    ]


def causes(result: AuditResult, score: QueryScore) -> list[str]:
    """One for each gold document that was not kept."""
    fate = {entry.doc_id: "screened out" for entry in result.screened}
    fate.update({entry.doc_id: "unjudged" for entry in result.unjudged})
    return [
        fate.get(result.copies.get(doc_id, doc_id), "rejected by the judge") if doc_id in score.surfaced else CAUSES[0]
        for doc_id in sorted(score.gold - score.kept)
    ]


def tags(result: AuditResult, score: QueryScore) -> list[str]:
    unseen = score.surfaced != score.gold
    any_relevant = any(verdict.verdict != "IRRELEVANT" for verdict in result.verdicts)
    holds = (
        unseen and result.stop_reason == "converged",
        not any_relevant and score.surfaced == score.initial,
        result.stop_reason == "max_iter",
        "rejected by the judge" in causes(result, score),
        (result.gap_count or 0) <= 1,
        not score.initial,
    )
    return [tag for tag, applies in zip(TAGS, holds, strict=True) if applies]


def _rows(names: Sequence[str], counts: Sequence[Counter[str]], totals: Sequence[int]) -> list[Row]:
    rows: list[Row] = [{"name": name} for name in names]
    for prefix, counted, total in zip(("", "loss_"), counts, totals, strict=True):
        for name, row in zip(names, rows, strict=True):
            row.update({f"{prefix}count": counted[name], f"{prefix}share": counted[name] / total if total else None})
    return rows
