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
from operator import itemgetter

import numpy as np

from recap_audit.analysis.blind_spots import BlindSpots, Recurring, pattern_of
from recap_audit.analysis.causes import CauseCounts
from recap_audit.analysis.diagnosis import depth_searched
from recap_audit.analysis.misses import ExplainedMiss, QueryMisses
from recap_audit.analysis.screening_loss import ScreeningLoss
from recap_audit.analysis.statistics import Interval, bootstrap_mean, wilson
from recap_audit.runs.run import RESULTS, Run
from recap_audit.state.records import NOVEL, Finding
from recap_audit.state.result import AuditResult
from recap_audit.text.excerpts import shorten

MOST_QUERIES_LISTED = 2_000
MOST_EVIDENCE_LISTED = 60_000
OWN_RANKING = "own ranking"  # stands for the role of a probe that is the query itself
_SATURATED_MEAN, _SATURATED_QUERY = 0.8, 0.9
_MESSAGE_KINDS = 1_000
_LESSER_KEPT = 10
_QUERY_CHARS = 200
_QUERIES_TO_SHOW_A_CAP = 3


@dataclass
class RunCounts:
    """Counts of queries, unless a field says otherwise."""

    blind: int = 0  # no probe ran, or none returned anything
    shallow: int = 0  # no probe returned as many documents as were asked for
    answered: int = 0  # the served documents left nothing to search for
    unserved: int = 0  # no document was served
    starved: int = 0  # fewer than k were served under a filter, though a deeper search finds more under it
    covered_in_part: int = 0  # nothing was found missing, but the audit fell short
    retryable: int = 0
    cold_starts: int = 0
    logged: int = 0
    overflow: int = 0  # topics
    contradictions: int = 0  # disputed claims
    lesser: int = 0  # minor gaps or leads
    lesser_confidence: float = 0.0  # the sum over those
    partial: int = 0  # verdicts
    excerpted: int = 0  # verdicts


class Overview:
    """The figures of one run.

    Args:
        run: A run folder, finished or not.

    Attributes:
        findings: Queries by finding.
        causes: The headline misses by likeliest cause.
        no_evidence: The id and text of the queries with that finding, up to MOST_QUERIES_LISTED.
        listed: The ids of the queries that the page lists, the most urgent first.
    """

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
        self.causes, self.screening, self.blind_spots = CauseCounts(), ScreeningLoss(), BlindSpots()
        self.findings: Counter[Finding | None] = Counter()
        self.no_evidence: dict[str, str] = {}
        self._depth_caps: Counter[int] = Counter()
        self._seen_past_depth = 0  # queries that saw more documents than any one search returned
        self.most_served = self._deepest_ranking = 0
        self._lesser: list[tuple[float, str]] = []  # the confidence of a query's best, and the query's id
        worst = heapq.nlargest(MOST_QUERIES_LISTED, self._count_all(), key=lambda entry: entry[0])
        totals = accumulate(evidence for _, _, evidence in worst)
        self.listed = [entry[1] for entry, total in zip(worst, totals, strict=True) if total <= MOST_EVIDENCE_LISTED]

    @property
    def audited(self) -> int:
        """Queries that finished without failing."""
        return len(self.gap_counts)

    @property
    def with_gaps(self) -> int:
        """Queries with any gap, minor ones and leads included."""
        return int(np.count_nonzero(self.gap_counts))

    @property
    def judged(self) -> int:
        """Documents that got a verdict, counted once for each query."""
        return self.verdicts.total()

    @property
    def is_local(self) -> bool:
        """Whether the local engine judged, so that lesser gaps are leads."""
        return self.manifest.engine.startswith("local")

    @property
    def has_figures(self) -> bool:
        """Without a single judged candidate, a gap count of 0 measures nothing."""
        return bool(self.audited and (self.judged or self.with_gaps or self.counts.answered))

    @property
    def complete(self) -> bool:
        """Whether every query was audited in full."""
        summary = self.summary
        return not (
            summary.unfinished
            or summary.failed
            or summary.incomplete
            or self.counts.blind
            or self.counts.covered_in_part
        )

    @cached_property
    def share_missed(self) -> Interval | None:
        """The share of audited queries whose finding is `missed`."""
        return wilson(self.findings["missed"], self.audited) if self.has_figures else None

    @cached_property
    def gap_count(self) -> Interval | None:
        """The mean number of gaps of any kind in a query."""
        return bootstrap_mean(self.gap_counts) if self.has_figures else None

    @cached_property
    def gap_rate(self) -> Interval | None:
        """The mean share of a query's topics that are gaps."""
        return bootstrap_mean(self.gap_rates) if self.has_figures else None

    @property
    def saturated(self) -> bool:
        """Whether the gap rate is too near 1 to show a change: a mean of 0.8 or more, or a median of 0.9."""
        rates = np.asarray(self.gap_rates)
        return bool(rates.size and (rates.mean() >= _SATURATED_MEAN or np.median(rates) >= _SATURATED_QUERY))

    @property
    def depth_cap(self) -> int | None:
        """The most documents that the retriever returns, if it seems to have such a limit."""
        deepest = max(self.depths, default=0)
        if self._depth_caps:
            return cap if (cap := max(self._depth_caps)) >= max(deepest, self._deepest_ranking) else None
        all_alike = len(self.depths) == 1 and self._seen_past_depth >= _QUERIES_TO_SHOW_A_CAP
        return deepest if all_alike and self._deepest_ranking <= deepest < self.manifest.settings.depth else None

    def top_misses(self, limit: int) -> Iterator[tuple[AuditResult, ExplainedMiss]]:
        """The first miss of each of the `limit` most urgent queries."""
        for result in self.results(self.listed[: min(limit, self.findings["missed"])]):
            yield result, QueryMisses(self.run, result).explain(result.misses[0])

    def top_lesser(self, limit: int) -> Iterator[tuple[AuditResult, ExplainedMiss]]:
        """Up to `limit` minor gaps or leads, the highest confidence first, and one for a query."""
        for result in self.results(query_id for _, query_id in self._lesser[:limit]):
            best = next(miss for miss in result.misses if not miss.is_headline)
            yield result, QueryMisses(self.run, result).explain(best)

    def results(self, query_ids: Iterable[str]) -> Iterator[AuditResult]:
        """The results with these ids, read one at a time, in this order."""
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
            yield _urgency(result), result.query_id, len(result.missed_ids)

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
        if result.probes:
            self.depths[result.depth_reached] += 1
        self.topic_sources.update(topic.source for topic in result.topics)
        counts.blind += result.is_blind
        counts.answered += not (result.probes or result.is_blind)
        counts.starved += _is_starved(result)
        counts.shallow += 0 < result.depth_reached < self.manifest.settings.depth
        counts.unserved += not result.initial_ids
        counts.cold_starts += result.cold_start
        counts.logged += result.initial_from == "log"
        counts.overflow += len(result.overflow)
        fruitful = fruitful_probes(result)
        for position, probe in enumerate(result.probes):
            if not probe.error:
                key = (OWN_RANKING if probe.depth else probe.role, probe.iteration)
                self.probes[key] += 1
                self.fruitful_probes[key] += position in fruitful
        self.screening.add(result)
        self.most_served = max(self.most_served, len(result.initial_ids))
        self._deepest_ranking = max(self._deepest_ranking, depth_searched(result))
        if result.depth_cap:
            self._depth_caps[result.depth_cap] += 1
        self._seen_past_depth += len(result.document_keys) > result.depth_reached > 0
        self._count_finding(result)

    def _count_finding(self, result: AuditResult) -> None:
        counts, finding = self.counts, result.finding
        self.findings[finding] += 1
        counts.covered_in_part += finding == "covered" and falls_short(result)
        if finding == "no_evidence" and len(self.no_evidence) < MOST_QUERIES_LISTED:
            self.no_evidence[result.query_id] = shorten(result.searched, _QUERY_CHARS)
        if lesser := [gap.confidence or 0.0 for gap in result.other_gaps]:
            counts.lesser += len(lesser)
            counts.lesser_confidence += sum(lesser)
            self._lesser = heapq.nlargest(
                _LESSER_KEPT, [*self._lesser, (lesser[0], result.query_id)], key=itemgetter(0)
            )
        headline = QueryMisses(self.run, result).headline
        for explained in headline:
            self.causes.add(explained.diagnosis)
            counts.contradictions += explained.miss.kind == "contradiction"
        missed = {entry.document.id: entry.document for explained in headline for entry in explained.evidence}
        self.blind_spots.add(result, {doc_id: missed[doc_id] for doc_id in missed if doc_id in result.document_keys})


def falls_short(result: AuditResult) -> bool:
    """Whether `result` may have more gaps than it shows."""
    return result.status == "incomplete" or result.stop_reason == "topic_cap" or result.is_blind


def _is_starved(result: AuditResult) -> bool:
    served = len(result.initial_ids)
    filtered = bool(result.context) or not (served or result.initial_from == "log")
    return filtered and served < (result.k or 1) and served < result.rank_depth


def fruitful_probes(result: AuditResult) -> set[int]:
    """The positions of the probes that brought a document which raised a gap."""
    evidence = result.gap_evidence_ids
    raised = (verdict for verdict in result.verdicts if verdict.verdict in NOVEL and verdict.doc_id in evidence)
    return {position for verdict in raised for position in verdict.probes}


def _urgency(result: AuditResult) -> tuple[float, ...]:
    """Contradictions, then other misses by confidence; then failed queries, no evidence, leads and the rest."""
    confidence = max((gap.confidence or 0 for gap in result.headline_gaps or result.gaps), default=0)
    place = ("covered", "possible", "no_evidence", None, "missed").index(result.finding)
    return place, bool(result.grouped_contradictions), confidence, len(result.headline_gaps), falls_short(result)
