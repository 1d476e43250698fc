"""An experiment's figures, as Markdown that also reads well in a terminal, and as JSON."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from recap_audit.analysis.statistics import Interval
from recap_audit.text.cleaning import safe_text

Value = Interval | float | str | None
Row = dict[str, Value]

# The heading and the number format of each column, by its key in the JSON.
COLUMNS = {
    "name": ("", ""),
    "queries": ("Queries", ",d"),
    "documents": ("Documents seen", ".0f"),
    "recall": ("Recall", ".3f"),
    "recall_initial": ("Recall as served", ".3f"),
    "recall_surfaced": ("Surfaced recall", ".3f"),
    "recall_kept": ("Kept recall", ".3f"),
    "surfaced_lead": ("Surfaced minus this", "+.3f"),
    "kept_lead": ("Kept minus this", "+.3f"),
    "surfaced_change": ("Change in surfaced", "+.3f"),
    "kept_change": ("Change in kept", "+.3f"),
    "gap_precision": ("Gap precision", ".2f"),
    "gap_found": ("Gap found", ".2f"),
    "facts_surfaced": ("Surfaced", ".2f"),
    "facts_found": ("Found", ".2f"),
    "found_major": ("Found by major gaps", ".2f"),
    "major_precision": ("Precision of major gaps", ".2f"),
    "unread": ("Unread gaps", ".0%"),
    "gap_count": ("Gaps a query", ".2f"),
    "gap_rate": ("Gap rate", ".2f"),
    "pooled_coverage": ("Pooled coverage", ".3f"),
    "coverage_change": ("Change in coverage", "+.3f"),
    "of_surfaced": ("Of all surfaced gold", ".1%"),
    "of_recovered": ("Of that not served", ".1%"),
    "of_queries": ("Queries with any", ".0%"),
    "removed": ("Removed", ",d"),
    "surfaced_again": ("Surfaced again", ".1%"),
    "kept_again": ("Kept again", ".1%"),
    "misled_probes": ("Probes on a planted name", ".1%"),
    "mean": ("Mean", ".4f"),
    "deviation": ("Deviation", ".4f"),
    "variation": ("Coefficient of variation", ".2%"),
    "range": ("Range", ".4f"),
    "count": ("All queries", ",d"),
    "share": ("Share", ".0%"),
    "loss_count": ("Loss queries", ",d"),
    "loss_share": ("Their share", ".0%"),
    "rounds": ("Rounds", ".1f"),
    "calls": ("Calls", ".1f"),
    "input_tokens": ("Input tokens", ",.0f"),
    "output_tokens": ("Output tokens", ",.0f"),
    "cost_usd": ("Dollars", ".4f"),
    "cost_ratio": ("Times lean's cost", ".2f"),
    "likely_calls": ("Calls, likely", ",d"),
    "cost_low": ("Dollars, low", ",.2f"),
    "cost_likely": ("Dollars, likely", ",.2f"),
    "cost_high": ("Dollars, high", ",.2f"),
}


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    rows: Sequence[Row]
    note: str = ""
    plot: Sequence[str] = ()  # columns to draw as dots with their intervals
    marks: Sequence[Row] = ()  # or else points, to draw among the rows as curves over their depths

    def markdown(self) -> str:
        keys = list(dict.fromkeys(key for row in self.rows for key in row))
        grid = [[heading(key) for key in keys], *([_shown(key, row) for key in keys] for row in self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*grid, strict=True)]
        grid.insert(1, ["-" * width for width in widths])
        lines = ["| " + " | ".join(map(str.ljust, cells, widths)) + " |" for cells in grid]
        return "\n\n".join(filter(None, [f"## {self.title}", "\n".join(lines), self.note]))

    def data(self) -> dict[str, Any]:
        rows = [
            {key: value.model_dump() if isinstance(value, Interval) else value for key, value in row.items()}
            for row in self.rows
        ]
        return {"title": self.title, "note": self.note, "rows": rows}


def heading(key: str) -> str:
    return COLUMNS[key][0] if key in COLUMNS else key


def _shown(key: str, row: Row) -> str:
    value, style = row.get(key, ""), COLUMNS[key][1] if key in COLUMNS else ".3f"
    if value is None:
        return "unknown" if key.startswith("cost") else "n/a"
    if isinstance(value, str):
        return safe_text(value).replace("|", "/")
    if isinstance(value, Interval):
        return f"{value.mean:{style}} [{value.low:{style}}, {value.high:{style}}]"
    return f"{value:{style}}"
