"""A table as a picture: dots with their intervals, or curves."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from recap_audit.analysis.statistics import Interval
from recap_audit.bench.experiments.tables import Table, Value, heading
from recap_audit.text.cleaning import safe_text

_BLUE, _GREY = "#1f5fa8", "#888888"
_AMOUNTS = ("cost_usd", "calls", "gap_count", "share")  # their axes start at 0


def draw(table: Table, caption: str, path: Path) -> None:
    figure = _curves(table) if table.marks else _dots(table)
    figure.suptitle(f"{table.title}\n{safe_text(caption, 90)}", fontsize=10, parse_math=False)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.tick_params(labelsize=9)
    figure.savefig(path, dpi=110)


def _dots(table: Table) -> Figure:
    figure = Figure((max(7, 2.4 + 2.3 * len(table.plot)), 1.4 + 0.3 * len(table.rows)), layout="constrained")
    panels = figure.subplots(1, len(table.plot), sharey=True, squeeze=False)[0]
    for axes, key in zip(panels, table.plot, strict=True):
        neutral = 0 if key.endswith("change") else 1 if key.endswith("ratio") else None
        if neutral is not None:
            axes.axvline(neutral, color=_GREY, linewidth=1)
        for place, row in enumerate(table.rows):
            value = row.get(key)
            _dot(axes, neutral if value == "" else value, place)
        if key in _AMOUNTS:
            axes.set_xlim(0, 1.05 * axes.get_xlim()[1])
        axes.set_xlabel(heading(key), fontsize=9)
        axes.locator_params(axis="x", nbins=5)
    names = [safe_text(str(row["name"]), 40) for row in table.rows]
    panels[0].set_yticks(range(len(names)), names, parse_math=False)
    panels[0].set_ylim(len(names) - 0.5, -0.5)
    return figure


def _dot(axes: Any, value: Value, place: int) -> None:
    if isinstance(value, Interval):
        axes.hlines(place, value.low, value.high, color=_BLUE)
        value = value.mean
    if isinstance(value, int | float):
        axes.plot(value, place, "o", color=_BLUE)


def _curves(table: Table) -> Figure:
    figure = Figure((7, 3.8), layout="constrained")
    axes = figure.subplots()
    depths = [int(key) for key in table.rows[0] if key != "name"]
    for row in table.rows:
        recalls: Any = [row[str(depth)] for depth in depths]
        axes.plot(depths, recalls, marker=".", label=row["name"])
    for row, marker in zip(table.marks, "*s", strict=False):
        if isinstance(recall := row["recall"], Interval) and isinstance(seen := row["documents"], float):
            axes.vlines(seen, recall.low, recall.high, color="black", linewidth=1)
            axes.plot(
                seen, recall.mean, marker, color="black", markersize=11 if marker == "*" else 6, label=row["name"]
            )
    axes.set(xscale="log", xlabel="Documents seen a query", ylabel="Recall")
    axes.set_xticks(depths, map(str, depths))
    axes.minorticks_off()
    axes.legend(fontsize=9, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure
