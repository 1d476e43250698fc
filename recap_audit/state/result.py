"""What an audit found for one query: a line of results.jsonl."""

from typing import TYPE_CHECKING, Any, Literal

from pydantic import computed_field

from recap_audit.state.records import (
    Anchor,
    Contradiction,
    Finding,
    Overflow,
    Passage,
    Probe,
    Record,
    Screened,
    StopReason,
    Topic,
    Turn,
    Unjudged,
    Verdict,
)
from recap_audit.state.tables import data_frame, html_table
from recap_audit.state.usage import Usage

if TYPE_CHECKING:
    import pandas

HEADLINE_CONFIDENCE = 0.5  # below it, a gap from the local engine is only a lead


class AuditResult(Record):
    query_id: str
    query: str
    history: list[Turn] = []
    search_query: str | None = None  # what was searched, if not `query` itself
    answer: str = ""
    engine: str = ""
    status: Literal["ok", "incomplete", "failed"]
    error: str | None = None
    retryable: bool = False  # something failed for a passing cause, so resuming runs it again
    warnings: list[str] = []
    stop_reason: StopReason | None = None  # None if it failed before the loop began
    iterations: int = 0
    gap_count: int | None = None
    gap_rate: float | None = None

    context: dict[str, Any] | None = None
    initial_from: Literal["log", "retriever"] = "retriever"
    cold_start: bool = False
    initial_ids: list[str] = []
    candidate_ids: list[str] = []  # each is in exactly one of verdicts, unjudged and screened
    copies: dict[str, str] = {}  # another id for a text already seen -> the id that stands for it

    topics: list[Topic] = []
    overflow: list[Overflow] = []
    anchors: list[Anchor] = []
    probes: list[Probe] = []
    verdicts: list[Verdict] = []
    unjudged: list[Unjudged] = []
    screened: list[Screened] = []
    contradictions: list[str] = []  # the ids of all documents that contradict the answer
    contradiction_groups: list[Contradiction] = []  # the same documents, by what they dispute
    no_evidence: bool | None = None  # the engine's own call that nothing answers the query, if it makes one

    depth_reached: int = 0  # the most documents that one probe returned
    k: int | None = None  # how many documents the application asks for, if that is known
    ranks: dict[str, int] = {}  # 1-based, under the original query; looked up only if something was missed
    rank_depth: int = 0  # how many documents that search returned
    rank_depth_asked: int | None = None  # None without a search, and in 0.1.0, whose rank_depth is the depth asked for
    depth_cap: int | None = None  # set if the retriever seems to return no more than this, whatever is asked for
    copy_ranks: list[int] = []  # ranks, down to the missed evidence, that hold a near-copy of a higher document
    part_ranks: dict[str, dict[str, int]] = {}  # each part of a two-part question -> ranks in that part's own top k
    usage: Usage = Usage()

    document_keys: dict[str, str] = {}  # id -> Passage.key, for D0 and every candidate
    documents: dict[str, Passage] = {}  # D0, evidence and contradictions; for a run, see Run.documents

    @property
    def gaps(self) -> list[Topic]:
        """All of them: major before minor, then the highest confidence first."""
        gaps = (topic for topic in self.topics if topic.is_gap)
        return sorted(gaps, key=lambda gap: (gap.importance == "minor", -(gap.confidence or 0)))

    @property
    def headline_gaps(self) -> list[Topic]:
        """The gaps that count as missed: all but minor ones, and the local engine's leads."""
        return [gap for gap in self.gaps if self._is_headline(gap)]

    @property
    def other_gaps(self) -> list[Topic]:
        """Minor gaps, or the local engine's leads."""
        return [gap for gap in self.gaps if not self._is_headline(gap)]

    def _is_headline(self, gap: Topic) -> bool:
        if self.engine.startswith("local"):
            return (gap.confidence or 0) >= HEADLINE_CONFIDENCE
        return gap.importance != "minor"

    @property
    def searched(self) -> str:
        """The text that the retriever was given."""
        return self.search_query or self.query

    @computed_field  # type: ignore[prop-decorator]
    @property
    def finding(self) -> Finding | None:
        """The first that fits: missed, no_evidence, possible (only minor gaps or leads), covered. None if failed."""
        if self.status == "failed":
            return None
        if self.headline_gaps or self.contradictions:
            return "missed"
        if self.evidence_ids.isdisjoint(self.initial_ids) if self.no_evidence is None else self.no_evidence:
            return "no_evidence"
        return "possible" if self.gaps else "covered"

    @property
    def evidence_ids(self) -> set[str]:
        """Documents tied to any topic, by reconcile or by the judge, even one that overflowed."""
        holders: list[Topic | Overflow] = [*self.topics, *self.overflow]
        return {doc_id for holder in holders for doc_id in holder.evidence}

    @property
    def gap_evidence_ids(self) -> set[str]:
        return {doc_id for topic in self.topics if topic.is_gap for doc_id in topic.evidence}

    @property
    def missed_ids(self) -> set[str]:
        """The evidence of all gaps and contradictions."""
        return self.gap_evidence_ids.union(self.contradictions)

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each gap's evidence document."""
        return data_frame(self._gap_rows(), GAP_COLUMNS)

    def _gap_rows(self) -> list[list[object]]:
        quotes = {verdict.doc_id: verdict.quote for verdict in self.verdicts}
        return [
            [gap.label, gap.confidence, doc_id, self.ranks.get(doc_id), quotes.get(doc_id, "")]
            for gap in self.gaps
            for doc_id in gap.evidence
        ]

    def _headline(self) -> str:
        found = (
            f"failed: {self.error}"
            if self.status == "failed"
            else f"{self.gap_count} gaps in {len(self.topics)} topics"
        )
        return f"{found} ({self.status}, {len(self.unjudged)} unjudged, engine: {self.engine})"

    def __str__(self) -> str:
        gaps = [f"- {gap.label} [{', '.join(gap.evidence)}]" for gap in self.gaps]
        return "\n".join([self.query, self._headline(), *gaps, *(f"! {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        notes = [f"Answer: {self.answer}", self._headline(), *self.warnings]
        return html_table(self.query, notes, GAP_COLUMNS, self._gap_rows())


GAP_COLUMNS = ("gap", "confidence", "doc_id", "rank", "quote")
