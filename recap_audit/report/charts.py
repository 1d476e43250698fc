"""The report's charts, as labelled bars. templates/report_charts.html draws them."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, get_args

from recap_audit.analysis.overview import Overview
from recap_audit.analysis.remedies import KS
from recap_audit.report import wording
from recap_audit.report.formats import counted, dollars, percent
from recap_audit.state.records import Role
from recap_audit.state.usage import Usage

_BIN_TOPS = (0, 1, 2, 5, 10, 20)
TOPIC_SOURCES = {"answer": "in the answer", "reconcile": "served, not used", "probe": "missed (gaps)"}
STOP_REASONS = {
    "converged": "converged",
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
    label: str
    value: float
    text: str

    @property
    def trouble(self) -> bool:
        return self.label in _TROUBLE


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    bars: list[Bar]
    full: float | None = None  # the value of a bar at full length; by default the largest
    upright: bool = False

    def length(self, bar: Bar) -> float:
        return bar.value and bar.value / (self.full or max(other.value for other in self.bars))


def charts(overview: Overview) -> list[Chart]:
    summary = overview.summary
    candidates = _named(overview.verdicts, VERDICTS) | {"screened": summary.screened, "unjudged": summary.unjudged}
    stops = _named(overview.stop_reasons, STOP_REASONS)
    topics = _named(overview.topic_sources, TOPIC_SOURCES)
    by_role, by_round = _yields(overview)
    fruitful = "The share of probes that found a gap."
    return [
        Chart("Gaps per query", "Queries, by their number of gaps.", _histogram(overview), upright=True),
        Chart("Where topics came from", "Topics, over all queries.", _bars(topics)),
        Chart("What became of the documents", "Counted once for each query that met them.", _bars(candidates)),
        Chart("Yield by probe role", fruitful, by_role),
        Chart("Yield by round", fruitful, by_round),
        Chart("Stop reasons", "Queries, by why the loop ended.", _bars({name: n for name, n in stops.items() if n})),
    ]


def closing_chart(overview: Overview) -> Chart:
    closing = overview.closing
    bars = [Bar(f"k = {k}", closing.share(k) or 0, wording.closed_share(closing, k)) for k in KS]
    caption = f"The share of {counted(closing.gaps, 'gap')} with evidence in the top k. {wording.within_k(closing)}"
    return Chart("What would close them", caption, bars, full=1)


def cost_chart(usage: Usage) -> Chart:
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
    roles = {role or "no role": [key for key in keys if key[0] == role] for role in (*get_args(Role), None)}
    rounds = {f"round {number}": [key for key in keys if key[1] == number] for _, number in keys}
    return [bar(*item) for item in roles.items() if item[1]], [bar(*item) for item in rounds.items()]
