"""An experiment is made of trials: one audit of the queries each, kept as an ordinary run folder."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from recap_audit.analysis.scoring import QueryScore
from recap_audit.bench.datasets import Dataset
from recap_audit.bench.experiments.searches import Searches
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.state.records import Query
from recap_audit.state.result import AuditResult
from recap_audit.state.settings import LEAN, Settings, Step

DEFAULT_K = 10


@dataclass(frozen=True)
class TrialSpec:
    """How a trial differs from the audit that the user asked for."""

    settings: Mapping[str, Any] = field(default_factory=dict)
    search: str | None = None
    step_models: Mapping[Step, str] | None = None
    queries: list[Query] | None = None
    variant: str = ""  # keeps apart trials that differ only in their queries' logs, or are repeats


@dataclass(frozen=True)
class Trial:
    """Results and scores are by query, without the failed ones."""

    folder: Path
    engine: str
    settings: Settings
    results: dict[str, AuditResult]
    scores: dict[str, QueryScore]
    failed: int

    def only(self, queries: list[Query]) -> "Trial":
        ids = [query.id for query in queries if query.id in self.results]
        return replace(
            self, results={one: self.results[one] for one in ids}, scores={one: self.scores[one] for one in ids}
        )


@dataclass(frozen=True)
class ExperimentSetup:
    """What every experiment starts from."""

    dataset: Dataset
    searches: Searches
    options: Mapping[str, Any] = field(default_factory=dict)  # the settings that the user named
    model: str | None = None
    step_models: Mapping[Step, str] = field(default_factory=dict)
    swap_model: str | None = None
    seed: int = 0
    repeats: int = 3

    def settings(self, **changes: Any) -> Settings:
        values: dict[str, Any] = {"k": DEFAULT_K, **self.options, **changes}
        settings = Settings(**values).with_default_profile("paper" if self.model else "lean")
        return settings.with_lean_values(LEAN if self.model else LocalEngine.lean)


Plan = dict[str, TrialSpec]
Trials = dict[str, Trial]
