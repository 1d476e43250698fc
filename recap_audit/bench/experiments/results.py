"""What one experiment found, and the files that hold it."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from recap_audit.bench.experiments.tables import Table
from recap_audit.bench.experiments.trials import Trials
from recap_audit.report.formats import counted
from recap_audit.text.cleaning import safe_text


@dataclass(frozen=True)
class ExperimentResult:
    experiment: str
    dataset: str
    engine: str
    queries: int
    notes: Sequence[str]
    tables: Sequence[Table] = ()
    trials: Trials = field(default_factory=dict)
    figures: dict[str, Any] = field(default_factory=dict)  # of an experiment that has no trials

    @property
    def caption(self) -> str:
        return safe_text(f"{self.dataset}, {counted(self.queries, 'query')}. Engine: {self.engine}.")

    def markdown(self) -> str:
        head = [f"# {self.experiment}: {self.caption}", "\n".join(f"- {safe_text(note)}" for note in self._all_notes())]
        figures = f"```json\n{json.dumps(self.figures, indent=2)}\n```" if self.figures else ""
        return "\n\n".join(filter(None, [*head, *(table.markdown() for table in self.tables), figures])) + "\n"

    def data(self) -> dict[str, Any]:
        trials = {
            name: {
                "folder": str(trial.folder),
                "engine": trial.engine,
                "scored": len(trial.results),
                "failed": trial.failed,
                "unjudged": sum(len(result.unjudged) for result in trial.results.values()),
            }
            for name, trial in self.trials.items()
            if trial.results or trial.failed
        }
        head = {name: getattr(self, name) for name in ("experiment", "dataset", "engine", "queries")}
        tables = {table.name: table.data() for table in self.tables}
        return {**head, "notes": self._all_notes(), **({"tables": tables, "cells": trials} if tables else self.figures)}

    def save(self, out: Path) -> None:
        from recap_audit.bench.experiments.plots import draw

        (out / f"{self.experiment}.md").write_text(self.markdown(), encoding="utf-8")
        (out / f"{self.experiment}.json").write_text(json.dumps(self.data(), indent=2) + "\n", encoding="utf-8")
        for table in self.tables:
            if table.plot or table.marks:
                name = table.name if table.name == self.experiment else f"{self.experiment}-{table.name}"
                draw(table, self.caption, out / f"{name}.png")

    def _all_notes(self) -> list[str]:
        if not self.trials:
            return list(self.notes)
        results = {
            (trial.folder, one): result for trial in self.trials.values() for one, result in trial.results.items()
        }
        failed = sum(trial.failed for trial in self.trials.values())
        incomplete = sum(result.status == "incomplete" for result in results.values())
        unjudged = sum(len(result.unjudged) for result in results.values())
        health = (
            f"{counted(len(results), 'audit')} scored, {incomplete:,} of them incomplete, with "
            f"{counted(unjudged, 'document')} unjudged; {failed:,} failed and are left out."
        )
        return [*self.notes, health, "Brackets are 95% bootstrap intervals over queries, paired for differences."]
