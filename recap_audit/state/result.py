"""What an audit found for one query: a line of results.jsonl."""

from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from pydantic import computed_field

from recap_audit.state import display
from recap_audit.state.records import (
    Anchor,
    Contradiction,
    Finding,
    Importance,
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
from recap_audit.state.usage import Usage

if TYPE_CHECKING:
    import pandas

HEADLINE_CONFIDENCE = 0.5  # below it, a gap from the local engine is only a lead


MissKind = Literal["contradiction", "gap", "minor", "lead"]


class Miss(NamedTuple):
    """A contradiction or a gap, with the ids of its evidence. Only gaps have a confidence and an importance."""

    kind: MissKind
    label: str
    evidence: list[str]
    confidence: float | None = None
    importance: Importance | None = None

    @property
    def is_headline(self) -> bool:
        """Whether it counts as missed. Minor gaps and leads do not."""
        return self.kind in ("contradiction", "gap")


class AuditResult(Record):
    """One query's audit. Start with `finding` and `misses`.

    A line of results.jsonl has the same fields. It leaves out `documents`, and adds `finding` and `input_hash`, a
    hash of the input.

    Attributes:
        query_id, query, history, search_query, answer, context, engine: What was audited, and by what.
        status, stop_reason, iterations, error, warnings: How it ended; see docs/method.md.
        retryable: Something failed with a transient error, so resuming runs it again.
        gap_count, gap_rate: Of all gaps, minor ones and leads too. None if it failed.
        initial_ids, initial_from, k: The served documents, from the `log` or the `retriever`, and the application's k.
        cold_start: Nothing was served, or the answer says that it lacks the information.
        candidate_ids: Every other document. Each is in one of `verdicts`, `unjudged` and `screened`.
        copies: For each id whose text was already seen, the id that stands for it.
        topics: Each has `id`, `label`, `source`, `iteration`, `is_gap`, `importance`, `parent_id`, `evidence` and
            `confidence`. That is the local engine's probability, or a model's own statement, which is not calibrated.
        overflow: Topics past the cap.
        contradictions, contradiction_groups: Documents that dispute the answer, and the same by what they dispute.
        lacking: What the query needs and no document gave.
        no_evidence: The engine's own view that nothing answers the query, if it has one.
        anchors, probes: The names and numbers to search for, and each Probe that was asked.
        verdicts: Each has `doc_id`, `iteration`, `verdict`, and the positions of the `probes` that found it. Evidence
            also keeps a `reason` and a `quote`, up to 45 KB for a query.
        ranks, rank_depth, rank_depth_asked: Ranks under the query itself, and how many documents that search returned
            and asked for.
        depth_reached, depth_cap: The most documents that a probe returned, and the retriever's limit, if it shows one.
        copy_ranks, part_ranks: The ranks that near-copies take, and ranks under each part of a two-part question.
        usage: `calls`, `input_tokens`, `cached_tokens`, `output_tokens` and `cost_usd`, and the same under `steps`. It
            is kept across resumes, and includes unusable replies.
        document_keys: Each id's `key` in documents.jsonl.
        documents: The served documents, evidence and contradictions, by id.
    """

    query_id: str
    query: str
    history: list[Turn] = []
    search_query: str | None = None  # what was searched, if not `query` itself
    answer: str = ""
    engine: str = ""
    status: Literal["ok", "incomplete", "failed"]
    error: str | None = None
    retryable: bool = False  # something failed with a transient error, so resuming runs it again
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
    lacking: list[str] = []  # what the query still needs and no document that was found gives, in a model's words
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
        if self.headline_gaps or self.contradictions or self.contradiction_groups:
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
        """The evidence of all gaps, minor ones and leads included."""
        return {doc_id for topic in self.topics if topic.is_gap for doc_id in topic.evidence}

    @property
    def missed_ids(self) -> set[str]:
        """The evidence of all gaps and contradictions."""
        return self.gap_evidence_ids.union(
            self.contradictions, *(group.evidence for group in self.contradiction_groups)
        )

    @property
    def grouped_contradictions(self) -> list[Contradiction]:
        """`contradiction_groups`, and for documents in none of them, a group for each topic that they dispute."""
        grouped = {doc_id for group in self.contradiction_groups for doc_id in group.evidence}
        if not (loose := [doc_id for doc_id in self.contradictions if doc_id not in grouped]):
            return self.contradiction_groups
        topics = {topic.id: topic.label for topic in self.topics}
        labels = {
            verdict.doc_id: verdict.label or next((topics[at] for at in verdict.covers if at in topics), None)
            for verdict in self.verdicts
        }
        groups: dict[str, list[str]] = {}
        for doc_id in dict.fromkeys(loose):
            groups.setdefault(labels.get(doc_id) or "The answer is disputed", []).append(doc_id)
        return [*self.contradiction_groups, *(Contradiction(label=name, evidence=ids) for name, ids in groups.items())]

    @property
    def misses(self) -> list[Miss]:
        """All that was not served, in reading order: contradictions, headline gaps, then minor gaps or leads."""
        lesser: MissKind = "lead" if self.engine.startswith("local") else "minor"
        return [
            *(Miss("contradiction", group.label, group.evidence) for group in self.grouped_contradictions),
            *(
                Miss(
                    "gap" if self._is_headline(gap) else lesser, gap.label, gap.evidence, gap.confidence, gap.importance
                )
                for gap in self.gaps
            ),
        ]

    @property
    def is_blind(self) -> bool:
        """Whether the audit needed to look past the served documents and saw nothing, so that gaps are unknown."""
        nothing_to_ask = not self.probes and self.stop_reason == "converged"
        return self.status != "failed" and not (self.depth_reached or self.candidate_ids or nothing_to_ask)

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each evidence document of each contradiction and gap. It needs pandas."""
        return display.result_frame(self)

    def __str__(self) -> str:
        return display.result_text(self)

    def _repr_html_(self) -> str:
        return display.result_html(self)
