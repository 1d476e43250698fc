"""The report's charts, as labelled bars. templates/report_charts.html draws them."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, get_args

from recap_audit.analysis.overview import OWN_RANKING, Overview
from recap_audit.report.formats import dollars, percent
from recap_audit.state.records import Role
from recap_audit.state.usage import Usage

_BIN_TOPS = (0, 1, 2, 5, 10, 20)
TOPIC_SOURCES = {"answer": "in the answer", "reconcile": "served, not used", "probe": "not served (gaps)"}
STOP_REASONS = {
    "converged": "nothing more to find",
    "max_iter": "round or size limit",
    "topic_cap": "topic cap",
    "no_probes": "no valid probe",
    "judge_failed": "judge failed",
    "failed": "query failed",
    "unknown": "not recorded",
}
VERDICTS = {
    "NEW_TOPIC": "new topic",
    "SUB_TOPIC": "sub-topic",
    "CONTRADICTORY": "contradictory",
    "REDUNDANT": "redundant",
    "IRRELEVANT": "irrelevant",
}
_TROUBLE = {"topic cap", "no valid probe", "judge failed", "query failed", "unjudged"}


class Bar(NamedTuple):
    """One bar: its name, its size, and that size as it is written."""

    label: str
    value: float
    text: str

    @property
    def trouble(self) -> bool:
        """Whether it counts work that was not done."""
        return self.label in _TROUBLE


@dataclass(frozen=True)
class Chart:
    """Bars that lie, or stand if `upright`."""

    title: str
    caption: str
    bars: list[Bar]
    upright: bool = False

    def length(self, bar: Bar) -> float:
        """The size of `bar` as a share of the largest."""
        return bar.value and bar.value / max(other.value for other in self.bars)


def charts(overview: Overview) -> list[Chart]:
    """The charts of how the audit ran. One with a single bar or none says nothing, and is left out."""
    summary = overview.summary
    candidates = _named(overview.verdicts, VERDICTS) | {"screened": summary.screened, "unjudged": summary.unjudged}
    stops = _named(overview.stop_reasons, STOP_REASONS)
    topics = _named(overview.topic_sources, TOPIC_SOURCES)
    by_role, by_round = _yields(overview)
    fruitful = "A probe is a search that the audit made."
    every = [
        Chart("Gaps per query", "Queries, by their number of gaps of any kind.", _histogram(overview), upright=True),
        Chart("Where topics came from", "Topics, over all queries.", _bars(_some(topics))),
        Chart("What became of the documents", "Counted once for each query that met them.", _bars(_some(candidates))),
        Chart("Probes that found a gap, by kind", fruitful, by_role),
        Chart("Probes that found a gap, by round", fruitful, by_round),
        Chart("Why the audit stopped", "Queries, by the reason.", _bars(_some(stops))),
    ]
    return [chart for chart in every if len(chart.bars) > 1 and any(bar.value for bar in chart.bars)]


def cost_chart(usage: Usage) -> Chart:
    """Each step's share of `usage`: in dollars, or in tokens if a price is unknown."""
    if usage.cost_usd is None:
        tokens = {step: spend.input_tokens + spend.output_tokens for step, spend in usage.steps.items()}
        chart = Chart("Tokens by step", "The price is unknown. Give it with --price INPUT,OUTPUT.", _bars(tokens))
    else:
        shares = {step: (spend.cost_usd or 0) / (usage.cost_usd or 1) for step, spend in usage.steps.items()}
        bars = [Bar(step, share, percent(share)) for step, share in shares.items()]
        chart = Chart("Cost by step", f"Shares of {dollars(usage.cost_usd)}, for the audit's own model calls.", bars)
    chart.bars.sort(key=lambda bar: -bar.value)
    return chart


def _named(counts: Mapping[str, int], names: Mapping[str, str]) -> dict[str, int]:
    return {name: counts.get(key, 0) for key, name in names.items()}


def _some(counts: Mapping[str, int]) -> dict[str, int]:
    return {name: count for name, count in counts.items() if count}


def _bars(counts: Mapping[str, int]) -> list[Bar]:
    return [Bar(label, count, f"{count:,}") for label, count in counts.items()] if any(counts.values()) else []


def _histogram(overview: Overview) -> list[Bar]:
    """A bar for each count if they are few; else wider bins for the rare large counts."""
    if not overview.has_figures:
        return []
    most = max(overview.gap_counts)
    tops = [top for top in (range(most) if most <= len(_BIN_TOPS) else _BIN_TOPS) if top < most] + [most]
    bins = Counter(bisect_left(tops, count) for count in overview.gap_counts)
    bottoms = [0, *(top + 1 for top in tops[:-1])]
    labels = (f"{bottom}–{top}" if bottom < top else str(top) for bottom, top in zip(bottoms, tops, strict=True))
    return _bars({label: bins[index] for index, label in enumerate(labels)})


def _yields(overview: Overview) -> tuple[list[Bar], list[Bar]]:
    def bar(label: str, group: list[tuple[str | None, int]]) -> Bar:
        asked = sum(overview.probes[key] for key in group)
        share = sum(overview.fruitful_probes[key] for key in group) / asked
        return Bar(label, share, f"{percent(share)} of {asked:,}")

    keys = sorted(overview.probes, key=lambda key: key[1])
    roles = {
        role or "no role": [key for key in keys if key[0] == role] for role in (OWN_RANKING, *get_args(Role), None)
    }
    rounds = {f"round {number}": [key for key in keys if key[1] == number] for _, number in keys}
    return [bar(*item) for item in roles.items() if item[1]], [bar(*item) for item in rounds.items()]
