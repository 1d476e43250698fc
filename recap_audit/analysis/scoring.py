"""An audit against gold labels, which it never read.

recall_initial   gold in D0
recall_surfaced  gold in D0 or among the candidates
recall_kept      gold in D0 or tied to a topic as evidence
gap_precision    the share of gaps' evidence documents that are gold
gap_found        the share of gold missing from D0 that is a gap's evidence

Recalls are means over queries. The last two are pooled over documents.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Self

from recap_audit.errors import SetupError
from recap_audit.inputs.qrels import decode_id, read_qrels
from recap_audit.runs.run import Run, as_run
from recap_audit.state.records import Record
from recap_audit.state.result import AuditResult
from recap_audit.state.tables import html_table

Qrels = str | Path | Mapping[str, Mapping[str, float] | Collection[str]]
MEASURES = ("recall_initial", "recall_surfaced", "recall_kept", "gap_precision", "gap_found")
_CHUNK_NUMBER = re.compile(r"#\d+$")


class QueryScore(Record):
    """The sets hold gold ids. The counts are of documents."""

    query_id: str
    gold: frozenset[str]
    initial: frozenset[str]
    surfaced: frozenset[str]
    kept: frozenset[str]
    found: frozenset[str]  # missing from D0, and a gap's evidence
    gap_documents: int
    gold_gap_documents: int
    documents_seen: int  # D0 and the candidates: the matched budget

    @property
    def missed(self) -> frozenset[str]:
        return self.gold - self.initial

    @property
    def recall_initial(self) -> float:
        return len(self.initial) / len(self.gold)

    @property
    def recall_surfaced(self) -> float:
        return len(self.surfaced) / len(self.gold)

    @property
    def recall_kept(self) -> float:
        return len(self.kept) / len(self.gold)


class Score(Record):
    """A measure is None where it would divide by zero."""

    recall_initial: float | None
    recall_surfaced: float | None
    recall_kept: float | None
    gap_precision: float | None
    gap_found: float | None
    engine: str = ""
    scored: int  # queries, as are the next four
    failed: int = 0  # left out
    unfinished: int = 0  # left out
    unlabelled: int = 0  # left out
    unjudged: int = 0  # scored, though some of their documents have no verdict
    documents_seen: float | None  # a query
    warnings: list[str] = []

    @classmethod
    def of(cls, scores: Sequence[QueryScore]) -> Self:
        def mean(name: str) -> float | None:
            return fmean(getattr(one, name) for one in scores) if scores else None

        return cls(
            recall_initial=mean("recall_initial"),
            recall_surfaced=mean("recall_surfaced"),
            recall_kept=mean("recall_kept"),
            gap_precision=_pooled((one.gold_gap_documents, one.gap_documents) for one in scores),
            gap_found=_pooled((len(one.found), len(one.missed)) for one in scores),
            scored=len(scores),
            documents_seen=mean("documents_seen"),
        )

    def _headline(self) -> str:
        return (
            f"{self.scored} queries scored, {self.unjudged} of them with unjudged documents. Left out: "
            f"{self.failed} failed, {self.unfinished} unfinished, {self.unlabelled} unlabelled. Engine: {self.engine}."
        )

    def _rows(self) -> list[tuple[str, str]]:
        return [(name, "undefined" if (value := getattr(self, name)) is None else f"{value:.3f}") for name in MEASURES]

    def __str__(self) -> str:
        return "\n".join([*(f"{name:<16} {value}" for name, value in self._rows()), self._headline()])

    def _repr_html_(self) -> str:
        return html_table("Score", [self._headline(), *self.warnings], ("measure", "value"), self._rows())


def whole_id(doc_id: str) -> str:
    """The id of the document that the chunk `id#2` was cut from."""
    return _CHUNK_NUMBER.sub("", doc_id)


def score_result(result: AuditResult, gold: Collection[str]) -> QueryScore:
    """`gold` must not be empty. A document also stands for its copies, and the chunk `id#2` for the document `id`."""
    seen = {*result.initial_ids, *result.candidate_ids, *result.copies}
    gold = frozenset(decode_id(name, seen) for name in gold)
    stands_for: dict[str, set[str]] = {}
    for doc_id in seen:
        label = doc_id if doc_id in gold else whole_id(doc_id)
        if label in gold:
            stands_for.setdefault(result.copies.get(doc_id, doc_id), set()).add(label)

    def gold_among(ids: Iterable[str]) -> frozenset[str]:
        return frozenset(label for doc_id in ids for label in stands_for.get(doc_id, ()))

    initial = gold_among(result.initial_ids)
    return QueryScore(
        query_id=result.query_id,
        gold=gold,
        initial=initial,
        surfaced=initial | gold_among(result.candidate_ids),
        kept=initial | gold_among(result.evidence_ids),
        found=gold_among(result.gap_evidence_ids) - initial,
        gap_documents=len(result.gap_evidence_ids),
        gold_gap_documents=len(result.gap_evidence_ids & stands_for.keys()),
        documents_seen=len(result.initial_ids) + len(result.candidate_ids),
    )


def score(run: Run | str | Path, qrels: Qrels, min_grade: int = 1) -> Score:
    """Grade an audit against relevance labels.

    Failed, unfinished and unlabelled queries are counted and left out. A measure is None where it would divide by zero.
    A document also stands for its copies, and the chunk `id#2` for the document `id`.

    Args:
        run: The audit, or its folder.
        qrels: A BEIR or TREC file, `{query: {document: grade}}` or `{query: documents}`.
        min_grade: The lowest grade that counts as relevant.
    """
    run, labels = as_run(run), _relevant(qrels, min_grade)
    if any("%" in query_id for query_id in labels):
        query_ids = {result.query_id for result in run}
        labels = {decode_id(query_id, query_ids): gold for query_id, gold in labels.items()}
    scores: list[QueryScore] = []
    failed = unjudged = unlabelled = 0
    some_query = some_document = None
    for result in run:
        some_query = some_query or result.query_id
        if result.query_id not in labels:
            unlabelled += 1
        elif result.status == "failed":
            failed += 1
        else:
            scores.append(score_result(result, labels[result.query_id]))
            unjudged += bool(result.unjudged)
            some_document = some_document or next(iter(result.initial_ids), None)
    if some_query is None:
        raise SetupError(f"{run.path} has no finished query yet. Resume the audit, then score it.")
    if not scores and not failed:
        raise SetupError(
            f"No query of {run.path} has a relevant document in the qrels: the run has ids such as {some_query!r}, "
            f"the qrels such as {next(iter(labels))!r}. Give the qrels of these queries, under the same ids."
        )
    warnings = []
    if some_document and not any(one.surfaced for one in scores):
        warnings.append(
            f"No document that the audit saw is in the qrels: the run has ids such as {some_document!r}, the qrels "
            f"such as {min(scores[0].gold)!r}. If they name documents differently, audit with --id-key."
        )
    unfinished = max(0, run.manifest.summary.queries - len(scores) - failed - unlabelled)
    counts = {"failed": failed, "unjudged": unjudged, "unlabelled": unlabelled, "unfinished": unfinished}
    return Score.of(scores).model_copy(update={"engine": run.manifest.engine, "warnings": warnings, **counts})


def _relevant(qrels: Qrels, min_grade: int) -> dict[str, set[str]]:
    if isinstance(qrels, str | Path):
        return read_qrels(qrels, min_grade)
    labels = {}
    for query_id, documents in qrels.items():
        if isinstance(documents, Mapping):
            documents = [doc_id for doc_id, grade in documents.items() if grade >= min_grade]
        if documents:
            labels[str(query_id)] = {documents} if isinstance(documents, str) else set(map(str, documents))
    if not labels:
        raise SetupError(f"The qrels have no label with a grade of {min_grade} or more.")
    return labels


def _pooled(counts: Iterable[tuple[int, int]]) -> float | None:
    pairs = list(counts)
    whole = sum(total for _, total in pairs)
    return sum(part for part, _ in pairs) / whole if whole else None
