"""A run's figures, gathered in one pass that keeps a few numbers for each query and none of its results.

A failed query counts towards messages, stop reasons and verdicts, and towards no figure about gaps.
"""

import heapq
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from recap_audit.analysis.blind_spots import BlindSpots, Recurring, pattern_of
from recap_audit.analysis.remedies import RemedyCounts
from recap_audit.analysis.screening_loss import ScreeningLoss
from recap_audit.analysis.statistics import Interval, bootstrap_mean, wilson
from recap_audit.runs.run import RESULTS, Run
from recap_audit.state.records import NOVEL
from recap_audit.state.result import AuditResult

MOST_QUERIES_LISTED = 2_000
MOST_EVIDENCE_LISTED = 60_000
_SATURATED_MEAN, _SATURATED_QUERY = 0.8, 0.9
_MESSAGE_KINDS = 1_000


@dataclass
class RunCounts:
    """Of queries, unless it says otherwise."""

    blind: int = 0  # no probe ran, or none returned anything
    shallow: int = 0  # no probe returned as many documents as were asked for
    unserved: int = 0  # D0 is empty
    retryable: int = 0
    cold_starts: int = 0
    logged: int = 0
    overflow: int = 0  # topics
    contradictions: int = 0  # documents
    partial: int = 0  # verdicts
    excerpted: int = 0  # verdicts


class Overview:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.manifest, self.summary = run.manifest, run.summary
        self.counts = RunCounts()
        self.gap_counts, self.gap_rates = array("q"), array("d")
        self.depths: Counter[int] = Counter()
        self.verdicts: Counter[str] = Counter()
        self.topic_sources: Counter[str] = Counter()
        self.stop_reasons: Counter[str] = Counter()
        self.probes: Counter[tuple[str | None, int]] = Counter()  # by role and round
        self.fruitful_probes: Counter[tuple[str | None, int]] = Counter()
        self.errors: Recurring[str] = Recurring(_MESSAGE_KINDS)
        self.warnings: Recurring[str] = Recurring(_MESSAGE_KINDS)
        self.unjudged: Recurring[str] = Recurring(_MESSAGE_KINDS)
        self.closing, self.screening, self.blind_spots = RemedyCounts(), ScreeningLoss(), BlindSpots()
        worst = heapq.nlargest(MOST_QUERIES_LISTED, self._count_all(), key=lambda entry: entry[0])
        totals = accumulate(evidence for _, _, evidence in worst)
        self.listed = [entry[1] for entry, total in zip(worst, totals, strict=True) if total <= MOST_EVIDENCE_LISTED]

    @property
    def audited(self) -> int:
        return len(self.gap_counts)

    @property
    def with_gaps(self) -> int:
        return int(np.count_nonzero(self.gap_counts))

    @property
    def judged(self) -> int:
        return self.verdicts.total()

    @property
    def has_figures(self) -> bool:
        """Without a single judged candidate, a gap count of 0 measures nothing."""
        return bool(self.audited and (self.judged or self.with_gaps))

    @property
    def complete(self) -> bool:
        summary = self.summary
        return not (summary.unfinished or summary.failed or summary.incomplete or self.counts.blind)

    @cached_property
    def share_with_gaps(self) -> Interval | None:
        if not self.has_figures:
            return None
        if self.with_gaps in (0, self.audited):  # every resample would be the same
            return wilson(self.with_gaps, self.audited)
        return bootstrap_mean(np.sign(self.gap_counts))

    @cached_property
    def gap_count(self) -> Interval | None:
        return bootstrap_mean(self.gap_counts) if self.has_figures else None

    @cached_property
    def gap_rate(self) -> Interval | None:
        return bootstrap_mean(self.gap_rates) if self.has_figures else None

    @property
    def saturated(self) -> bool:
        rates = np.asarray(self.gap_rates)
        return bool(rates.size and (rates.mean() >= _SATURATED_MEAN or np.median(rates) >= _SATURATED_QUERY))

    def results(self, query_ids: Iterable[str]) -> Iterator[AuditResult]:
        """One at a time, in this order."""
        for query_id in query_ids:
            with (self.run.path / RESULTS).open("rb") as file:
                file.seek(self._offsets[query_id])
                yield AuditResult.model_validate_json(file.readline())

    @cached_property
    def _offsets(self) -> dict[str, int]:
        return self.run.result_offsets()

    def _count_all(self) -> Iterator[tuple[tuple[float, ...], str, int]]:
        for result in self.run:
            self._count_any(result)
            if result.status != "failed":
                self._count_audited(result)
            yield _urgency(result), result.query_id, sum(len(gap.evidence) for gap in result.gaps)

    def _count_any(self, result: AuditResult) -> None:
        self.stop_reasons["failed" if result.status == "failed" else result.stop_reason or "unknown"] += 1
        self.verdicts.update(verdict.verdict for verdict in result.verdicts)
        self.counts.retryable += result.retryable
        self.counts.partial += sum(verdict.partial for verdict in result.verdicts)
        self.counts.excerpted += sum(verdict.excerpted for verdict in result.verdicts)
        if result.error:
            self.errors.add(pattern_of(result.error), result.error)
        for pattern, warning in {pattern_of(warning): warning for warning in result.warnings}.items():
            self.warnings.add(pattern, warning)
        for reason, count in Counter(entry.reason for entry in result.unjudged).items():
            self.unjudged.add(pattern_of(reason), reason, count)

    def _count_audited(self, result: AuditResult) -> None:
        counts = self.counts
        self.gap_counts.append(result.gap_count or 0)
        self.gap_rates.append(result.gap_rate or 0.0)
        self.depths[result.depth_reached] += 1
        self.topic_sources.update(topic.source for topic in result.topics)
        counts.blind += is_blind(result)
        counts.shallow += 0 < result.depth_reached < self.manifest.settings.depth
        counts.unserved += not result.initial_ids
        counts.cold_starts += result.cold_start
        counts.logged += result.initial_from == "log"
        counts.overflow += len(result.overflow)
        counts.contradictions += len(result.contradictions)
        fruitful = fruitful_probes(result)
        for position, probe in enumerate(result.probes):
            if not probe.error:
                self.probes[probe.role, probe.iteration] += 1
                self.fruitful_probes[probe.role, probe.iteration] += position in fruitful
        self.closing.add(result)
        self.screening.add(result)
        self.blind_spots.add(result, self.run.documents(result, sorted(result.gap_evidence_ids)))


def is_blind(result: AuditResult) -> bool:
    return result.status != "failed" and not (result.depth_reached or result.candidate_ids)


def fruitful_probes(result: AuditResult) -> set[int]:
    """The positions of the probes that brought a document which raised a gap."""
    evidence = result.gap_evidence_ids
    raised = (verdict for verdict in result.verdicts if verdict.verdict in NOVEL and verdict.doc_id in evidence)
    return {position for verdict in raised for position in verdict.probes}


def _urgency(result: AuditResult) -> tuple[float, ...]:
    """Queries with gaps, the surest first; then those that failed, contradict the answer or fell short."""
    if result.gap_count:
        return 2, max((gap.confidence or 0 for gap in result.gaps), default=0), result.gap_count
    return 1, result.status == "failed", bool(result.contradictions), result.status == "incomplete" or is_blind(result)
