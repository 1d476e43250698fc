"""What a gate found: the record that `compare` and `check` return, and `--json` prints."""

from typing import Literal

from pydantic import computed_field

from recap_audit.analysis.statistics import Interval
from recap_audit.gate.coverage import Fate, Moved, QueryChange
from recap_audit.state.records import Record
from recap_audit.state.tables import html_table
from recap_audit.state.usage import Usage
from recap_audit.text.cleaning import safe_text
from recap_audit.text.excerpts import shorten

Decision = Literal["pass", "regression", "inconclusive"]
EXIT_CODES: dict[Decision, int] = {"pass": 0, "regression": 1, "inconclusive": 3}
SIGNAL_COLUMNS = ("Signal", "Base", "New", "Change", "95% interval", "Noise")
FATES: dict[Fate, str] = {
    "gone": "left the index",
    "unseen": "may have left the index: no search of the new audit returned it",
    "slid": "slid down the ranking",
    "unknown": "could not be located",
}
_QUERIES_SHOWN = 5
_NAMED = 10
_UNCHANGED = 1e-9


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
    empty_pool: int = 0  # no evidence is known
    repeated: int = 0  # further copies of a question, averaged into the first
    comparable: int = 0


class NoEvidence(Record):
    """A query that nothing is known to answer. The corpus may lack its answer."""

    query_id: str
    query: str
    served_changed: bool = False  # some of what was served for it no longer is
    compared: bool = False  # only the new audit found no evidence, so the query counts all the same


class Comparison(Record):
    """A gate's verdict. Topic coverage decides it; the other signals are for reading.

    `--json` prints its fields. These are the main ones.

    Attributes:
        verdict, exit_code, reasons: `pass` (0), `regression` (1) or `inconclusive` (3), and why.
        topic_coverage, coverage: Each has `base`, `new` and `change`. `coverage` is pooled coverage.
        detectable_drop: The smallest true drop that such a sample would call a regression four times in five.
        differences: What is under test.
        queries: Each query's coverage, and its topics and documents lost and gained. A lost document has a `fate`.
            `slid`: it is still in the index, at `rank` if that is known. `gone`: a search for its own text does not
            return it. `unseen`: `compare` had no index to search, and the new audit never met it; if most lost evidence
            is unseen, it counts as gone. `unknown`: the search failed, or the retriever finds no document by its text.
    """

    gate: Literal["compare", "check"]
    verdict: Decision
    improved: bool = False  # a pass in which the interval of the gain excludes zero
    reasons: list[str]
    warnings: list[str] = []  # losses that the verdict allows
    notes: list[str]
    base: str
    new: str
    engine: str
    differences: list[str]  # what is being tested
    max_drop: float
    strict: bool = False
    detectable_drop: float | None
    topic_coverage: Signal | None = None
    coverage: Signal | None  # pooled: it counts documents
    gap_rate: Signal | None = None
    gap_count: Signal | None = None
    left_index: float | None = None  # topic coverage lost with documents that left the index
    lost_documents: dict[Fate, int] = {}  # evidence that is no longer served, by where it went
    no_evidence: list[NoEvidence] = []
    unjudged_new: float | None = None  # check: the share of the new retriever's documents that nobody has judged
    judged: int = 0  # check: documents that the model judged this time
    usage: Usage = Usage()  # and what that cost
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
    def headline(self) -> str:
        """The verdict, and for a pass whether it is an improvement or has a warning."""
        if not self.passed:
            return self.verdict
        return ("pass: an improvement" if self.improved else "pass") + (", with a warning" if self.warnings else "")

    @property
    def worse(self) -> list[QueryChange]:
        """Queries that lost evidence and topic coverage, the worst first."""
        return [query for query in self.queries if query.topic_change < -_UNCHANGED and query.documents_lost]

    @property
    def better(self) -> list[QueryChange]:
        """Queries that gained evidence and topic coverage, the best first."""
        return [one for one in reversed(self.queries) if one.topic_change > _UNCHANGED and one.documents_gained]

    @property
    def traded(self) -> list[QueryChange]:
        """Queries that lost a document but no coverage."""
        return [query for query in self.queries if abs(query.topic_change) <= _UNCHANGED and query.documents_lost]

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
        """A sentence on the queries that were compared, and those that were left out."""
        counts = self.counts
        left_out = {
            "failed": counts.failed,
            "from the same log": counts.same_log,
            "with no evidence": counts.empty_pool,
            "repeats of a question": counts.repeated,
            "only in the base run": counts.base - counts.paired,
            "only in the new run": counts.new - counts.paired,
        }
        listed = ", ".join(f"{count} {why}" for why, count in left_out.items() if count)
        moved = f"{len(self.worse)} worse, {len(self.better)} better"
        return f"Comparable queries: {counts.comparable} ({moved}). Left out: {listed or 'none'}."

    @property
    def whereabouts(self) -> str:
        """A sentence on where the lost evidence went. Empty if none was lost."""
        parts = [f"{count} {words}" for fate, words in FATES.items() if (count := self.lost_documents.get(fate))]
        return f"Evidence no longer served: {'; '.join(parts)}." if parts else ""

    def signal_table(self) -> list[list[str]]:
        """The header, then a row for each signal. The noise column needs repeat runs."""
        signals = {
            "Topic coverage": self.topic_coverage,
            "Pooled coverage": self.coverage,
            "Gap rate": self.gap_rate,
            "Gaps a query": self.gap_count,
        }
        rows = [_cells(name, signal) for name, signal in signals.items() if signal]
        width = len(SIGNAL_COLUMNS) - (not any(row[-1] for row in rows))
        return [row[:width] for row in (list(SIGNAL_COLUMNS), *rows)] if rows else []

    def __str__(self) -> str:
        signals = [f"{name}: {was} to {now}, {by} ({span})" for name, was, now, by, span, *_ in self.signal_table()[1:]]
        worst = [
            f"- {one.topic_base:.2f} to {one.topic_new:.2f}: {shorten(one.query, 100)} Lost: {shorten(lost(one), 100)}"
            for one in self.worse[:_QUERIES_SHOWN]
        ]
        head = f"{self.headline.upper()}: {self.new} against {self.base} (engine: {self.engine})"
        return "\n".join(map(safe_text, [head, *self._verdict_lines(), *signals, *self._context_lines(), *worst]))

    def __repr__(self) -> str:
        return f"<Comparison {self.verdict}: {' '.join([*self.reasons, *self.warnings])!r}>"

    def _repr_html_(self) -> str:
        header, *rows = self.signal_table() or [[]]
        notes = [*self._verdict_lines(), *self._context_lines()]
        page = html_table(f"{self.headline.capitalize()} (engine: {self.engine})", notes, header, rows)
        worst = [[one.query, one.topic_base, one.topic_new, lost(one)] for one in self.worse[:_QUERIES_SHOWN]]
        return page + (html_table("Worst queries", [], ("Query", "Base", "New", "Lost"), worst) if worst else "")

    def _verdict_lines(self) -> list[str]:
        return [*self.reasons, *(f"Warning: {warning}" for warning in self.warnings)]

    def _context_lines(self) -> list[str]:
        return list(filter(None, [self.sample, self.whereabouts, no_evidence_line(self.no_evidence), *self.notes]))


def lost(query: QueryChange) -> str:
    """The topics; or the documents, if every topic still has other evidence."""
    return "; ".join(query.topics_lost or [one.title or one.excerpt for one in query.documents_lost])


def gained(query: QueryChange) -> str:
    """As `lost`, for what only the new retriever serves."""
    return "; ".join(query.topics_gained or [one.title or one.excerpt for one in query.documents_gained])


def fate_of(document: Moved) -> str:
    """Where a lost document went, in words."""
    return f"slid to rank {document.rank}" if document.rank else FATES[document.fate or "unknown"]


def no_evidence_line(queries: list[NoEvidence]) -> str:
    """A sentence that names the queries with no evidence. Empty if there are none."""
    named = "; ".join(f"“{shorten(one.query, 80)}”" for one in queries[:_NAMED])
    more = f"; and {len(queries) - _NAMED} more" if len(queries) > _NAMED else ""
    return f"No evidence, so the corpus may lack the answer: {named}{more}." if queries else ""


def signed(value: float) -> str:
    """A change, as +0.012."""
    return f"{value:+.3f}" if round(value, 3) else "0.000"


def span(interval: Interval) -> str:
    """An interval's ends, as -0.010 to +0.034."""
    return f"{signed(interval.low)} to {signed(interval.high)}"


def _cells(name: str, signal: Signal) -> list[str]:
    noise = "" if signal.noise is None else f"±{signal.noise:.3f}"
    return [name, f"{signal.base:.3f}", f"{signal.new:.3f}", signed(signal.change.mean), span(signal.change), noise]
