"""What screening lost, estimated from the screened candidates that were drawn at random and judged anyway.

It counts documents, so it overstates lost topics. It leaves out what a lost document would have led to. The loss is
high over 10%, and the sample is too small if the interval reaches past 25%.
"""

from dataclasses import dataclass
from typing import Literal

from recap_audit.analysis.statistics import Interval, wilson
from recap_audit.state.result import AuditResult

HIGH_LOSS = 0.10
_UNSURE_ABOVE = 0.25


@dataclass
class ScreeningLoss:
    """Document counts over a run."""

    screened: int = 0  # never judged
    sampled: int = 0
    sampled_evidence: int = 0  # of the sample, those that turned out to be evidence of a gap
    evidence: int = 0  # all evidence of gaps that the audit found

    def add(self, result: AuditResult) -> None:
        """Count one result."""
        past_the_cap = {doc_id for topic in result.overflow if topic.iteration for doc_id in topic.evidence}
        evidence = result.gap_evidence_ids | past_the_cap
        sample = {verdict.doc_id for verdict in result.verdicts if verdict.sampled}
        self.screened += len(result.screened)
        self.sampled += len(sample)
        self.sampled_evidence += len(sample & evidence)
        self.evidence += len(evidence)

    @property
    def documents(self) -> Interval | None:
        """Evidence among the screened documents: their number times the sample's rate, with its Wilson interval."""
        if not (self.screened and self.sampled):
            return None
        rate = wilson(self.sampled_evidence, self.sampled)
        return Interval(**{name: value * self.screened for name, value in rate})

    @property
    def share(self) -> Interval | None:
        """Of all the evidence that judging every candidate would have found."""
        if (lost := self.documents) is None:
            return None
        return Interval(**{name: value / (value + self.evidence) if value else 0.0 for name, value in lost})

    @property
    def level(self) -> Literal["off", "unsure", "high", "low"]:
        """Whether the loss deserves a warning."""
        if not self.screened:
            return "off"
        share = self.share
        if share and share.mean > HIGH_LOSS:
            return "high"
        return "unsure" if share is None or share.high > _UNSURE_ABOVE else "low"
