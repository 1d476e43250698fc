"""One query's contradictions and gaps, each joined to its documents, verdicts, probes and likeliest cause."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from recap_audit.analysis.causes import Diagnosis
from recap_audit.analysis.diagnosis import Diagnoser, probes_of
from recap_audit.runs.run import Run
from recap_audit.state.records import Passage, Probe, Verdict
from recap_audit.state.result import AuditResult, Miss

_OTHERS_COMPARED = 10  # candidates that show what is common to the whole corpus, such as its one file's name


@dataclass(frozen=True)
class MissedDocument:
    """One evidence document. Of `probes`, the one that ranked it highest comes first; `rank` is under the query."""

    document: Passage
    verdict: Verdict
    probes: list[Probe]
    rank: int | None


@dataclass(frozen=True)
class ExplainedMiss:
    """A miss with its evidence, the best document first, and its likeliest cause."""

    miss: Miss
    evidence: list[MissedDocument]
    diagnosis: Diagnosis


class QueryMisses:
    """Reads a query's documents from the run folder when they are first needed.

    Args:
        run: The run that holds the result.
        result: One query's result.
    """

    def __init__(self, run: Run, result: AuditResult) -> None:
        self.run, self.result = run, result
        self._verdicts = {verdict.doc_id: verdict for verdict in result.verdicts}

    @cached_property
    def documents(self) -> dict[str, Passage]:
        """The served and missed documents, and a few more, by id."""
        result = self.result
        wanted = [*result.initial_ids, *sorted(result.missed_ids), *result.candidate_ids[-_OTHERS_COMPARED:]]
        return self.run.documents(result, wanted)

    @cached_property
    def headline(self) -> list[ExplainedMiss]:
        """Contradictions, then the gaps that count as missed."""
        return [self.explain(miss) for miss in self.result.misses if miss.is_headline]

    @cached_property
    def others(self) -> list[ExplainedMiss]:
        """Minor gaps, or the local engine's leads."""
        return [self.explain(miss) for miss in self.result.misses if not miss.is_headline]

    def explain(self, miss: Miss) -> ExplainedMiss:
        """One of the result's `misses`, with its evidence and cause."""
        evidence = self._evidence(miss.evidence)
        return ExplainedMiss(miss, evidence, self.diagnose([entry.verdict for entry in evidence]))

    def diagnose(self, verdicts: Sequence[Verdict]) -> Diagnosis:
        """Why none of the documents of these verdicts was served."""
        return self._diagnoser.diagnose(verdicts)

    @cached_property
    def _diagnoser(self) -> Diagnoser:
        return Diagnoser(self.result, self.documents)

    def _evidence(self, doc_ids: Iterable[str]) -> list[MissedDocument]:
        """Those that raised the miss before those that only repeat it, and then by confidence."""
        found = []
        for doc_id in doc_ids:
            verdict = self._verdicts.get(doc_id) or Verdict(doc_id=doc_id, verdict="REDUNDANT")
            document = self.documents.get(doc_id) or Passage(id=doc_id)
            found.append(
                MissedDocument(document, verdict, probes_of(self.result, verdict), self.result.ranks.get(doc_id))
            )
        return sorted(found, key=lambda entry: (not entry.verdict.label, -(entry.verdict.confidence or 0)))
