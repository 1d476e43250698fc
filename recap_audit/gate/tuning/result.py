"""What `tune` found: the record that it returns, and `--json` prints."""

from typing import TYPE_CHECKING, Any

from pydantic import computed_field

from recap_audit.analysis.statistics import Interval
from recap_audit.gate.result import EXIT_CODES, NoEvidence, no_evidence_line, signed, span
from recap_audit.state.records import Record
from recap_audit.state.tables import data_frame, html_table
from recap_audit.state.usage import Spend, Usage
from recap_audit.text.cleaning import safe_text

if TYPE_CHECKING:
    import pandas


class CandidateResult(Record):
    """One retriever's means over the compared queries. A dry run measures nothing."""

    name: str
    settings: dict[str, Any]
    is_current: bool = False  # it serves what the audit was served
    coverage: float | None = None  # topic coverage
    change: Interval | None = None  # its coverage minus the current one's, with the paired 95% interval
    tokens: float | None = None  # of the documents served for a query
    search_ms: float | None = None  # the median
    unjudged: float | None = None  # the share of its documents that nobody has judged
    error: str | None = None  # why it could not be measured


class Recommendation(Record):
    """A candidate that was chosen on one half of the queries, and how it did on the other."""

    candidate: str | None  # None if the sample can't tell
    chosen: str | None = None  # what the first half chose, whether or not the second confirmed it
    gain: Interval | None = None  # of `chosen` over the current retriever, on the second half
    text: str


class Tuning(Record):
    """Candidate retrievers, ranked by topic coverage.

    `--json` prints its fields. These are the main ones.

    Attributes:
        candidates: Each has `name`, `settings`, `coverage`, its `change` from the current retriever with a paired 95%
            interval, the `tokens` that it serves for a query, and the median `search_ms`. One is named "as audited" if
            no other serves what the audit was served, as with a log or a changed corpus.
        best: The highest coverage within today's tokens. It is confirmed if the gate would call its gain an improvement
            on the other half of the queries.
        cheapest: The fewest tokens within `max_drop` of the highest coverage. It is confirmed if the interval on the
            other half reaches at most 0.03 beyond that.
    """

    run: str
    engine: str
    dry_run: bool = False
    queries: int  # distinct questions that were compared; in a dry run, those to search
    candidates: list[CandidateResult]  # the highest coverage first
    best: Recommendation | None = None  # at no more tokens than today
    cheapest: Recommendation | None = None  # of those that are as good as the best at any size
    problems: list[str] = []  # why the figures can't be trusted, or a candidate is missing
    notes: list[str] = []
    no_evidence: list[NoEvidence] = []
    judged: int = 0  # documents that the model judged this time
    usage: Usage = Usage()  # and what that cost
    estimate: Spend | None = None  # a dry run's, with a model

    @computed_field  # type: ignore[prop-decorator]
    @property
    def exit_code(self) -> int:
        return EXIT_CODES["inconclusive" if self.problems else "pass"]

    @property
    def current(self) -> CandidateResult | None:
        """The retriever in use. None in a dry run."""
        return next((candidate for candidate in self.candidates if candidate.is_current), None)

    @property
    def measured(self) -> list[CandidateResult]:
        return [candidate for candidate in self.candidates if candidate.coverage is not None]

    @property
    def advice(self) -> dict[str, str]:
        """Each recommendation's text, by its heading."""
        headed = {"Best at no more tokens than today": self.best, "Cheapest that is as good as the best": self.cheapest}
        return {heading: one.text for heading, one in headed.items() if one}

    def table(self) -> list[list[str]]:
        """The header, then a row for each measured candidate."""
        header = ["Candidate", "Coverage", "Change", "95% interval", "Tokens", "Search ms", "Unjudged"]
        width = len(header) - (not any(candidate.unjudged for candidate in self.measured))
        return [row[:width] for row in (header, *map(_cells, self.measured))] if self.measured else []

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each candidate."""
        columns = ("name", "coverage", "tokens", "search_ms", "unjudged", "is_current")
        rows = [
            [
                *(getattr(one, name) for name in columns),
                *(one.change.model_dump().values() if one.change else [None] * 3),
            ]
            for one in self.candidates
        ]
        return data_frame(rows, (*columns, "change", "change_low", "change_high"))

    def __str__(self) -> str:
        rows = [
            f"{name}: {coverage}, {by} ({ends}), {tokens} tokens"
            for name, coverage, by, ends, tokens, *_ in self.table()[1:]
        ]
        return "\n".join(map(safe_text, [*self._lines(), *(rows or (one.name for one in self.candidates))]))

    def __repr__(self) -> str:
        return f"<Tuning of {len(self.candidates)} candidates: {self.best and self.best.text!r}>"

    def _repr_html_(self) -> str:
        header, *rows = self.table() or [["Candidate"], *([one.name] for one in self.candidates)]
        return html_table(f"Candidates for {self.run} (engine: {self.engine})", self._lines(), header, rows)

    def _lines(self) -> list[str]:
        advice = (f"{heading}: {text}" for heading, text in self.advice.items())
        return list(filter(None, [*self.problems, *advice, no_evidence_line(self.no_evidence), *self.notes]))


def _cells(one: CandidateResult) -> list[str]:
    change = ["", ""] if one.is_current or not one.change else [signed(one.change.mean), span(one.change)]
    return [
        f"{one.name} (current)" if one.is_current else one.name,
        f"{one.coverage:.3f}",
        *change,
        f"{one.tokens:,.0f}",
        "" if one.search_ms is None else f"{one.search_ms:,.1f}",
        f"{one.unjudged or 0:.0%}",
    ]
