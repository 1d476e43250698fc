"""run.json: what a run was made with, and how far it got."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from pydantic import field_validator

from recap_audit.state.records import Record
from recap_audit.state.result import AuditResult
from recap_audit.state.settings import Settings
from recap_audit.state.usage import Usage

FORMAT_VERSION = 1
_IDS_NAMED = 100


class Summary(Record):
    """Counts over a run's queries. Failed and unfinished queries are left out of the means."""

    queries: int = 0
    unfinished: int = 0
    ok: int = 0
    incomplete: int = 0
    failed: int = 0
    capped: int = 0
    candidates: int = 0
    unjudged: int = 0
    screened: int = 0
    queries_with_gaps: int = 0
    findings: dict[str, int] = {}  # queries by their `finding`
    no_evidence_ids: list[str] = []  # the first hundred queries that nothing is likely to answer
    gap_count: float | None = None
    gap_rate: float | None = None
    usage: Usage = Usage()  # also what unfinished queries have cost

    @classmethod
    def of(cls, results: Iterable[AuditResult], queries: int, usage: Usage | None = None) -> "Summary":
        counts: Counter[str] = Counter()
        gap_count, gap_rate, finished_usage = 0, 0.0, Usage()
        findings: Counter[str] = Counter()
        no_evidence_ids: list[str] = []
        for result in results:
            if finding := result.finding:
                findings[finding] += 1
            if finding == "no_evidence" and len(no_evidence_ids) < _IDS_NAMED:
                no_evidence_ids.append(result.query_id)
            counts.update(
                {result.status: 1},
                capped=result.stop_reason == "topic_cap",
                candidates=len(result.candidate_ids),
                unjudged=len(result.unjudged),
                screened=len(result.screened),
                queries_with_gaps=bool(result.gap_count),
            )
            gap_count += result.gap_count or 0
            gap_rate += result.gap_rate or 0.0
            finished_usage = finished_usage.plus(result.usage.steps)
        audited = counts["ok"] + counts["incomplete"]
        return cls(
            **counts,
            queries=queries,
            findings=dict(findings),
            no_evidence_ids=no_evidence_ids,
            unfinished=max(0, queries - audited - counts["failed"]),
            gap_count=gap_count / audited if audited else None,
            gap_rate=gap_rate / audited if audited else None,
            usage=usage or finished_usage,
        )


class Fingerprints(Record):
    """What identifies the engine, retriever and reader across processes."""

    engine: dict[str, Any] = {}  # its kind, and its models and prompts or its weights
    retriever: dict[str, Any] = {}
    reader: dict[str, Any] | None = None  # the application's own chain, if it answered


class Manifest(Record):
    """The contents of run.json."""

    format_version: int = FORMAT_VERSION
    package_version: str | None = None  # the recap-audit that started the run; 0.1.0 recorded none
    engine: str
    settings: Settings
    chosen_settings: list[str] | None = None  # those that the user set, and not the profile; 0.1.0 recorded none
    fingerprints: Fingerprints = Fingerprints()
    index: dict[str, Any] | None = None  # how the built-in index was made, for `check` and `tune` to inherit
    mixed: bool = False  # an upgrade changed the prompts, weights or profile between its results
    upgrades: int = 0  # how often it was resumed across such a change
    summary: Summary = Summary()
    halted: str | None = None  # why it stopped unfinished, if it had the chance to say
    notes: list[str] = []  # fallbacks and warnings that concern the whole run
    store: str | None = None  # the PostgreSQL address, without credentials, while that holds part of the run
    run_id: str = ""  # keeps runs apart in a shared store

    @field_validator("settings", mode="before")
    @classmethod
    def _fill_in_newer_settings(cls, stored: Any) -> Any:
        """A setting that didn't exist yet had its default effect, whatever today's profile makes of it."""
        if not isinstance(stored, dict):
            return stored
        fields = Settings.model_fields
        return {name: field.get_default(call_default_factory=True) for name, field in fields.items()} | stored

    @property
    def checkpoint_prefixes(self) -> list[str]:
        """One for each upgrade, the current one last. New code thus never continues from the old code's state."""
        return [self.run_id, *(f"{self.run_id}.{number}" for number in range(1, self.upgrades + 1))]
