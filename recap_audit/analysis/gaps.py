"""One query's gaps, each joined to its documents, verdicts, probes and ranks."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from recap_audit.analysis.remedies import EvidenceRank
from recap_audit.state.records import Passage, Probe, Topic, Verdict
from recap_audit.state.result import AuditResult


@dataclass(frozen=True)
class GapEvidence:
    document: Passage
    verdict: Verdict
    probes: list[Probe]  # the one that ranked it highest comes first
    reach: EvidenceRank


@dataclass(frozen=True)
class Gap:
    topic: Topic
    evidence: list[GapEvidence]
    reach: EvidenceRank


class QueryGaps:
    """`documents` are those of the result that are wanted, by id, as `Run.documents` gives them."""

    def __init__(self, result: AuditResult, documents: Mapping[str, Passage]) -> None:
        self.result = result
        self.documents = documents
        self._verdicts = {verdict.doc_id: verdict for verdict in result.verdicts}

    @property
    def gaps(self) -> list[Gap]:
        """The surest first."""
        result = self.result
        return [Gap(gap, self.evidence(gap.evidence), EvidenceRank.of(result, gap.evidence)) for gap in result.gaps]

    def evidence(self, doc_ids: Iterable[str]) -> list[GapEvidence]:
        """Those that raised a topic before those that only repeat it, and then the surest first."""
        found = [self._evidence(doc_id) for doc_id in doc_ids]
        return sorted(found, key=lambda entry: (not entry.verdict.label, -(entry.verdict.confidence or 0)))

    def _evidence(self, doc_id: str) -> GapEvidence:
        result = self.result
        document = self.documents.get(doc_id) or Passage(id=doc_id)
        verdict = self._verdicts.get(doc_id) or Verdict(doc_id=doc_id, verdict="REDUNDANT")
        probes = [result.probes[position] for position in verdict.probes if position < len(result.probes)]
        return GapEvidence(document, verdict, probes, EvidenceRank.of(result, [doc_id]))
