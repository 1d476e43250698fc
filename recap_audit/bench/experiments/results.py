"""What one experiment found, and the files that hold it."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from recap_audit.bench.experiments.tables import Table
from recap_audit.bench.experiments.trials import Cells
from recap_audit.report.formats import counted
from recap_audit.report.safe_text import safe_text


@dataclass(frozen=True)
class Findings:
    experiment: str
    dataset: str
    engine: str
    queries: int
    notes: Sequence[str]
    tables: Sequence[Table] = ()
    cells: Cells = field(default_factory=dict)
    figures: dict[str, Any] = field(default_factory=dict)  # of an experiment that has no cells

    @property
    def caption(self) -> str:
        return safe_text(f"{self.dataset}, {counted(self.queries, 'query')}. Engine: {self.engine}.")

    def markdown(self) -> str:
        head = [f"# {self.experiment}: {self.caption}", "\n".join(f"- {safe_text(note)}" for note in self._all_notes())]
        figures = f"```json\n{json.dumps(self.figures, indent=2)}\n```" if self.figures else ""
        return "\n\n".join(filter(None, [*head, *(table.markdown() for table in self.tables), figures])) + "\n"

    def data(self) -> dict[str, Any]:
        cells = {
            name: {
                "folder": str(cell.folder),
                "engine": cell.engine,
                "scored": len(cell.results),
                "failed": cell.failed,
                "unjudged": sum(len(result.unjudged) for result in cell.results.values()),
            }
            for name, cell in self.cells.items()
            if cell.results or cell.failed
        }
        head = {name: getattr(self, name) for name in ("experiment", "dataset", "engine", "queries")}
        tables = {table.name: table.data() for table in self.tables}
        return {**head, "notes": self._all_notes(), **({"tables": tables, "cells": cells} if tables else self.figures)}

    def save(self, out: Path) -> None:
        from recap_audit.bench.experiments.plots import draw

        (out / f"{self.experiment}.md").write_text(self.markdown(), encoding="utf-8")
        (out / f"{self.experiment}.json").write_text(json.dumps(self.data(), indent=2) + "\n", encoding="utf-8")
        for table in self.tables:
            if table.plot or table.marks:
                name = table.name if table.name == self.experiment else f"{self.experiment}-{table.name}"
                draw(table, self.caption, out / f"{name}.png")

    def _all_notes(self) -> list[str]:
        if not self.cells:
            return list(self.notes)
        results = {(cell.folder, one): result for cell in self.cells.values() for one, result in cell.results.items()}
        failed = sum(cell.failed for cell in self.cells.values())
        incomplete = sum(result.status == "incomplete" for result in results.values())
        unjudged = sum(len(result.unjudged) for result in results.values())
        health = (
            f"{counted(len(results), 'audit')} scored, {incomplete:,} of them incomplete, with "
            f"{counted(unjudged, 'document')} unjudged; {failed:,} failed and are left out."
        )
        return [*self.notes, health, "Brackets are 95% bootstrap intervals over queries, paired for differences."]
