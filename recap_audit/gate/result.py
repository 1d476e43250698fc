"""What a gate found: the record that `compare` and `check` return, and `--json` prints."""

from typing import Literal

from pydantic import computed_field

from recap_audit.analysis.statistics import Interval
from recap_audit.gate.coverage import QueryChange
from recap_audit.state.records import Record
from recap_audit.state.tables import html_table
from recap_audit.text.cleaning import safe_text
from recap_audit.text.excerpts import shorten

Decision = Literal["pass", "regression", "inconclusive"]
EXIT_CODES: dict[Decision, int] = {"pass": 0, "regression": 1, "inconclusive": 3}
SIGNAL_COLUMNS = ("Signal", "Base", "New", "Change", "95% interval", "Noise")
_QUERIES_SHOWN = 5


class Signal(Record):
    """Means over paired queries. `change` is new minus base."""

    base: float
    new: float
    change: Interval
    queries: int
    noise: float | None = None  # the most that a repeat run differed from its original


class Counts(Record):
    """Of queries. Each pair is in one of the last five."""

    base: int
    new: int
    paired: int
    failed: int = 0  # in either run
    same_log: int = 0
    empty_pool: int = 0
    repeated: int = 0  # further copies of a question, averaged into the first
    comparable: int = 0


class Comparison(Record):
    gate: Literal["compare", "check"]
    verdict: Decision
    reasons: list[str]
    notes: list[str]
    base: str
    new: str
    engine: str
    differences: list[str]  # what is being tested
    max_drop: float
    detectable_drop: float | None
    coverage: Signal | None
    gap_rate: Signal | None = None
    gap_count: Signal | None = None
    unjudged_new: float | None = None  # check: the share of the new D0 that the run never judged
    counts: Counts
    queries: list[QueryChange]  # the worst first

    @computed_field  # type: ignore[prop-decorator]
    @property
    def exit_code(self) -> int:
        return EXIT_CODES[self.verdict]

    @property
    def passed(self) -> bool:
        return self.verdict == "pass"

    @property
    def worse(self) -> list[QueryChange]:
        return [query for query in self.queries if query.change < 0]

    @property
    def better(self) -> list[QueryChange]:
        return [query for query in reversed(self.queries) if query.change > 0]

    def assert_passed(self) -> None:
        """For pytest. An inconclusive gate has not passed."""
        __tracebackhide__ = True
        if not self.passed:
            raise AssertionError(str(self))

    def __bool__(self) -> bool:
        """So that `assert compare(...)` can't pass by accident."""
        return self.passed

    @property
    def sample(self) -> str:
        counts = self.counts
        left_out = {
            "failed": counts.failed,
            "from the same log": counts.same_log,
            "with an empty pool": counts.empty_pool,
            "repeats of a question": counts.repeated,
            "only in the base run": counts.base - counts.paired,
            "only in the new run": counts.new - counts.paired,
        }
        listed = ", ".join(f"{count} {why}" for why, count in left_out.items() if count)
        moved = f"{len(self.worse)} worse, {len(self.better)} better"
        return f"Comparable queries: {counts.comparable} ({moved}). Left out: {listed or 'none'}."

    def signal_table(self) -> list[list[str]]:
        """The header, then a row for each signal. The noise column needs repeat runs."""
        signals = {"Pooled coverage": self.coverage, "Gap rate": self.gap_rate, "Gaps a query": self.gap_count}
        rows = [_cells(name, signal) for name, signal in signals.items() if signal]
        width = len(SIGNAL_COLUMNS) - (not any(row[-1] for row in rows))
        return [row[:width] for row in (list(SIGNAL_COLUMNS), *rows)] if rows else []

    def __str__(self) -> str:
        signals = [f"{name}: {was} to {now}, {by} ({span})" for name, was, now, by, span, *_ in self.signal_table()[1:]]
        worst = [
            f"- {query.base:.2f} to {query.new:.2f}: {shorten(query.query, 100)} Lost: {shorten(lost(query), 100)}"
            for query in self.worse[:_QUERIES_SHOWN]
        ]
        head = f"{self.verdict.upper()}: {self.new} against {self.base} (engine: {self.engine})"
        lines = [head, *self.reasons, *signals, self.sample, *worst, *self.notes]
        return "\n".join(map(safe_text, lines))

    def __repr__(self) -> str:
        return f"<Comparison {self.verdict}: {' '.join(self.reasons)!r}>"

    def _repr_html_(self) -> str:
        header, *rows = self.signal_table() or [[]]
        notes = [*self.reasons, self.sample, *self.notes]
        page = html_table(f"{self.verdict.capitalize()} (engine: {self.engine})", notes, header, rows)
        worst = [[query.query, query.base, query.new, lost(query)] for query in self.worse[:_QUERIES_SHOWN]]
        return page + (html_table("Worst queries", [], ("Query", "Base", "New", "Lost"), worst) if worst else "")


def lost(query: QueryChange) -> str:
    """The topics; or the documents, if every topic still has other evidence."""
    return "; ".join(query.topics_lost or [one.title or one.excerpt for one in query.documents_lost])


def gained(query: QueryChange) -> str:
    return "; ".join(query.topics_gained or [one.title or one.excerpt for one in query.documents_gained])


def signed(value: float) -> str:
    return f"{value:+.3f}" if value else "0.000"


def _cells(name: str, signal: Signal) -> list[str]:
    change = signal.change
    span = f"{signed(change.low)} to {signed(change.high)}"
    noise = "" if signal.noise is None else f"±{signal.noise:.3f}"
    return [name, f"{signal.base:.3f}", f"{signal.new:.3f}", signed(change.mean), span, noise]
