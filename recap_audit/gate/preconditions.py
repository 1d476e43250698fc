"""Why runs may not support a verdict."""

from dataclasses import dataclass
from typing import Any

from recap_audit.gate.decision import Rules
from recap_audit.gate.pairing import is_usable
from recap_audit.runs.run import Run
from recap_audit.runs.storage.differences import differences, listed
from recap_audit.runs.storage.manifest import Manifest
from recap_audit.state.result import AuditResult
from recap_audit.state.settings import STEPS

SAME_LOG = (
    "Both runs took their served documents from the same log, so the retriever was never tested. "
    "Audit the new retriever with --ignore-log."
)
# What is being tested, and what can't change the evidence. The engine's fingerprint covers prompts and the encoder.
_FREE_SETTINGS = {"encoder", "k", "id_key", "rank_depth", "profile", "seed", "prompts", "temperatures"}


@dataclass
class RunHealth:
    """How much of a run's work got done."""

    name: str
    planned: int
    results: int = 0
    failed: int = 0
    first_error: str = ""
    candidates: int = 0
    candidates_unjudged: int = 0
    initial: int = 0
    initial_unjudged: int = 0

    def add(self, result: AuditResult) -> AuditResult:
        """Count `result`, and hand it back."""
        self.results += 1
        if not is_usable(result):
            self.failed += 1
            self.first_error = self.first_error or result.error or ""
        elif result.status != "failed":
            in_initial = len({entry.doc_id for entry in result.unjudged}.intersection(result.initial_ids))
            self.candidates += len(result.candidate_ids)
            self.candidates_unjudged += len(result.unjudged) - in_initial
            self.initial += len(result.initial_ids)
            self.initial_unjudged += in_initial
        return result

    @property
    def queries(self) -> int:
        return max(self.planned, self.results)

    def unmet_preconditions(self, rules: Rules) -> list[str]:
        """A sentence for each of the limits in `rules` that the run is over."""
        unfinished = self.queries - self.results
        found = []
        if _over(self.failed + unfinished, self.queries, rules.max_failed):
            found.append(
                f"Of {self.queries} queries in {self.name}, {self.failed} failed and {unfinished} are unfinished: "
                f"more than {rules.max_failed * 100:g}% (--max-failed). Run the same audit again to resume it."
                + (f" The first error: {self.first_error}" if self.first_error else "")
            )
        for kind, part, whole in (
            ("candidates", self.candidates_unjudged, self.candidates),
            ("served documents", self.initial_unjudged, self.initial),
        ):
            if _over(part, whole, rules.max_unjudged):
                found.append(
                    f"{part} of {whole} {kind} in {self.name} are unjudged: more than {rules.max_unjudged * 100:g}% "
                    "(--max-unjudged). Its report says why; run the same audit again to retry them."
                )
        return found


def other_method(base: Manifest, new: Manifest) -> str | None:
    """What differs in how the runs judged. The difference in coverage could then be the judge's."""
    found = differences(_method(base), _method(new))
    return listed(found) if found else None


def mixed_runs(*runs: Run) -> list[str]:
    """Part of a mixed run was judged by one version and part by another, so a difference could be the judge's."""
    return [
        f"{run.path} is mixed: an upgrade of recap-audit changed how it judges while the run was unfinished. "
        "Audit it again with a fresh --out."
        for run in runs
        if run.manifest.mixed
    ]


def _method(manifest: Manifest) -> dict[str, Any]:
    settings = manifest.settings
    return {
        "engine": manifest.engine,
        **settings.model_dump(exclude=_FREE_SETTINGS),
        "temperature": {step: settings.temperature(step) for step in STEPS},
        "fingerprint": manifest.fingerprints.engine,
    }


def _over(part: int, whole: int, share: float) -> bool:
    return whole > 0 and part / whole > share
