"""An audit against an answer key of facts, which it never read. A fact is missing if no served document states it.

fact_coverage    the share of vital facts that are not missing
surfaced         the share of missing vital facts that a candidate states
found            the share of missing vital facts that a gap's evidence states
found_major      the same, by the headline gaps alone
gap_precision    the share of gaps whose evidence states a missing fact, vital or not
major_precision  the same, of the headline gaps

Each is pooled over questions, and its interval resamples questions.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Literal, Self, get_args

from recap_audit.analysis.scoring import whole_id
from recap_audit.analysis.statistics import Interval, bootstrap_ratio
from recap_audit.errors import SetupError
from recap_audit.inputs.facts import AnswerKey, Fact, QuestionKey, read_facts, with_copies
from recap_audit.runs.run import Run, as_run
from recap_audit.state.records import Passage, Record, Topic
from recap_audit.state.result import AuditResult

# Where a missing vital fact ended, from the furthest that it can get to the least far.
Fate = Literal["found", "contradiction", "redundant", "irrelevant", "unjudged", "screened", "not_retrieved"]
FATES: tuple[Fate, ...] = get_args(Fate)
MEASURES = {  # each one's numerator and denominator
    "fact_coverage": ("served", "vital"),
    "surfaced": ("surfaced", "missing"),
    "found": ("found", "missing"),
    "found_major": ("found_major", "missing"),
    "gap_precision": ("real_gaps", "gaps"),
    "major_precision": ("real_major_gaps", "major_gaps"),
}


class QuestionScore(Record):
    """One question's counts: of vital facts down to `found_major`, then of gaps."""

    query_id: str
    vital: int
    served: int
    missing: int
    surfaced: int
    found: int
    found_major: int
    fates: list[Fate]
    gaps: int
    real_gaps: int
    unread_gaps: int  # none of their evidence was read for the key, so they may be real all the same
    major_gaps: int
    real_major_gaps: int
    unread_major_gaps: int


class FactScore(Record):
    """A measure is None where it would divide by zero. `intervals` has each one's 95% interval."""

    fact_coverage: float | None
    surfaced: float | None
    found: float | None
    found_major: float | None
    gap_precision: float | None
    major_precision: float | None
    intervals: dict[str, Interval]
    counts: dict[str, int]  # the sums of QuestionScore's counts
    fates: dict[str, int]
    engine: str = ""
    scored: int  # queries, as are the next three, which are left out
    failed: int = 0
    unfinished: int = 0
    unlabelled: int = 0
    warnings: list[str] = []

    @classmethod
    def of(cls, scores: Sequence[QuestionScore]) -> Self:
        counted = [name for name, field in QuestionScore.model_fields.items() if field.annotation is int]
        columns = {name: [getattr(one, name) for one in scores] for name in counted}
        ratios = {name: bootstrap_ratio(columns[part], columns[whole]) for name, (part, whole) in MEASURES.items()}
        fates = Counter(fate for one in scores for fate in one.fates)
        return cls.model_validate(
            {
                **{name: ratio and ratio.mean for name, ratio in ratios.items()},
                "intervals": {name: ratio for name, ratio in ratios.items() if ratio},
                "counts": {name: sum(column) for name, column in columns.items()},
                "fates": {fate: fates[fate] for fate in FATES},
                "scored": len(scores),
            }
        )

    def __str__(self) -> str:
        def line(name: str, part: str, whole: str) -> str:
            span = self.intervals.get(name)
            value = f"{span.mean:.3f} ({span.low:.2f} to {span.high:.2f})" if span else "undefined"
            return f"{name:<16} {value}, {self.counts[part]} of {self.counts[whole]}"

        fates = ", ".join(f"{count} {fate.replace('_', ' ')}" for fate, count in self.fates.items() if count)
        return "\n".join(
            [
                *(line(name, *ratio) for name, ratio in MEASURES.items()),
                f"Missing vital facts: {fates or 'none'}.",
                f"{self.counts['unread_gaps']} gaps ({self.counts['unread_major_gaps']} major) have no evidence that "
                "was read for the key. They count as wrong here, but may be real.",
                f"{self.scored} queries scored. Left out: {self.failed} failed, {self.unfinished} unfinished, "
                f"{self.unlabelled} not in the key. Engine: {self.engine}.",
            ]
        )


def stated(facts: Iterable[Fact], doc_ids: Collection[str]) -> list[Fact]:
    """The facts that any of these documents states. The chunk `id#2` stands for the document `id`."""
    ids = {*doc_ids, *map(whole_id, doc_ids)}
    return [fact for fact in facts if not fact.documents.isdisjoint(ids)]


def score_question(result: AuditResult, key: QuestionKey) -> QuestionScore:
    """A document also stands for the copies of it that the audit met."""

    def with_its_copies(ids: Iterable[str]) -> set[str]:
        own = set(ids)
        return own | {copy for copy, original in result.copies.items() if original in own}

    def evidence_of(gaps: Iterable[Topic]) -> set[str]:
        return with_its_copies(doc_id for gap in gaps for doc_id in gap.evidence)

    served = stated(key.facts, with_its_copies(result.initial_ids))
    missing = [fact for fact in key.facts if fact not in served]
    vital = [fact for fact in missing if fact.vital]
    reached: dict[Fate, Iterable[str]] = {
        "found": result.gap_evidence_ids,
        "contradiction": result.contradictions,
        "redundant": [verdict.doc_id for verdict in result.verdicts if verdict.verdict != "IRRELEVANT"],
        "irrelevant": [verdict.doc_id for verdict in result.verdicts],
        "unjudged": [entry.doc_id for entry in result.unjudged],
        "screened": result.candidate_ids,
    }
    by_fate = {fate: stated(vital, with_its_copies(ids)) for fate, ids in reached.items()}
    fates: list[Fate] = [next((f for f, facts in by_fate.items() if fact in facts), "not_retrieved") for fact in vital]

    def real(gaps: Sequence[Topic]) -> int:
        return sum(bool(stated(missing, evidence_of([gap]))) for gap in gaps)

    def unread(gaps: Sequence[Topic]) -> int:
        if key.read is None:
            return 0
        read = Fact(vital=False, documents=key.read.union(*(fact.documents for fact in key.facts)))
        return sum(not stated([read], evidence_of([gap])) for gap in gaps)

    gaps, major = result.gaps, result.headline_gaps
    return QuestionScore(
        query_id=result.query_id,
        vital=sum(fact.vital for fact in key.facts),
        served=sum(fact.vital for fact in served),
        missing=len(vital),
        surfaced=len(vital) - fates.count("not_retrieved"),
        found=fates.count("found"),
        found_major=len(stated(vital, evidence_of(major))),
        fates=fates,
        gaps=len(gaps),
        real_gaps=real(gaps),
        unread_gaps=unread(gaps),
        major_gaps=len(major),
        real_major_gaps=real(major),
        unread_major_gaps=unread(major),
    )


def score_facts(run: Run | str | Path, facts: str | Path | AnswerKey, corpus: Iterable[Passage] = ()) -> FactScore:
    """Grade an audit against an answer key.

    Each row of the key has a query's `_id` and its `facts`. A fact has its words in `fact`, the `documents` that state
    it, and `vital`, which is true if no answer is good without it. The optional `read` lists the documents that the
    key's author read. A gap with no evidence among them counts as wrong, but the result says how many there are.
    Queries and ids are treated as in `score`.

    Args:
        run: The audit, or its folder.
        facts: The key's file, or what `read_facts` made of it.
        corpus: The documents, so that equal texts count as one. Without it, only those that the run saw do.
    """
    run = as_run(run)
    key = read_facts(facts) if isinstance(facts, str | Path) else facts
    results = [result for result in run if result.query_id in key]
    if not results:
        raise SetupError(
            f"No finished query of {run.path} is in the answer key, which has ids such as {next(iter(key))!r}. "
            "Give the key of these queries, under the same ids."
        )
    key = with_copies(key, corpus or (passage for result in results for passage in run.documents(result).values()))
    audited = [result for result in results if result.status != "failed"]
    scores = [score_question(result, key[result.query_id]) for result in audited]
    warnings = []
    if scores and not any(one.served or one.surfaced for one in scores):
        warnings.append("No document that the audit saw states a vital fact. If ids differ, audit with --id-key.")
    return FactScore.of(scores).model_copy(
        update={
            "engine": run.manifest.engine,
            "failed": len(results) - len(audited),
            "unfinished": max(0, run.manifest.summary.queries - len(run)),
            "unlabelled": len(run) - len(results),
            "warnings": warnings,
        }
    )
