"""Which candidate to recommend.

The best of a dozen noisy figures is flattered by its own noise. So one half of the questions chooses, and the gain is
measured on the other.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

from recap_audit.analysis.statistics import Interval
from recap_audit.gate.decision import TOLERANCE, Rules, by_question, is_sure_gain, signal_of
from recap_audit.gate.pool import Covered, Shift
from recap_audit.gate.result import signed, span
from recap_audit.gate.tuning.result import Recommendation
from recap_audit.retrievers.fingerprints import digest


@dataclass(frozen=True)
class Sample:
    """Queries on which all candidates were measured: each one's question, and its coverage by candidate name."""

    rows: Sequence[tuple[str, Mapping[str, Covered]]]

    @property
    def questions(self) -> list[str]:
        """The distinct ones, in an order that their text alone decides."""
        return sorted({question for question, _ in self.rows}, key=digest)

    def halves(self) -> tuple["Sample", "Sample"]:
        """Copies of one question stay together."""
        first = set(self.questions[::2])
        return Sample([row for row in self.rows if row[0] in first]), Sample(
            [row for row in self.rows if row[0] not in first]
        )

    def coverage(self, name: str) -> float:
        """A candidate's mean topic coverage."""
        return fmean(one.new for one in self._shifts(name, name))

    def cautious_coverage(self, name: str) -> float:
        """The same, without the credit that parts of documents may not deserve."""
        return self.coverage(name) - fmean(by[name].excess for _, by in self.rows)

    def change(self, base: str, new: str) -> Interval:
        """The coverage of `new` minus that of `base`, with its paired interval."""
        signal = signal_of(self._shifts(base, new))
        assert signal is not None
        return signal.change

    def is_better(self, base: str, new: str) -> bool:
        """Whether `new` surely covers more than `base`."""
        return is_sure_gain(self._shifts(base, new), self.change(base, new))

    def _shifts(self, base: str, new: str) -> list[Shift]:
        return by_question((asked, by[base].shift_to(by[new])) for asked, by in self.rows)


def recommend(
    sample: Sample, tokens: Mapping[str, float], current: str, rules: Rules
) -> tuple[Recommendation, Recommendation]:
    """The best at no more tokens than today, and the cheapest that is as good as the best of all.

    Args:
        sample: The measured queries.
        tokens: Each candidate's mean context tokens, by name.
        current: The name of the retriever in use.
        rules: `max_drop` is how much less coverage still counts as equally good.
    """
    if (count := len(sample.questions)) < rules.min_queries:
        text = f"The sample can't tell: it has {count} comparable queries, and a choice needs {rules.min_queries}."
        return (Recommendation(candidate=None, text=f"{text} Audit more queries."),) * 2
    choosing, rest = sample.halves()
    coverage = {name: round(choosing.cautious_coverage(name), 9) for name in tokens}
    ranked = sorted(tokens, key=lambda name: (-coverage[name], tokens[name], name != current))
    affordable = next(name for name in ranked if tokens[name] <= tokens[current])
    as_good = [name for name in ranked if coverage[name] >= coverage[ranked[0]] - rules.max_drop]
    cheapest = min(as_good, key=tokens.__getitem__)
    test = _Test(rest, tokens, current, rules.max_drop + TOLERANCE)
    return test.best(affordable), test.cheapest(cheapest, ranked[0])


@dataclass(frozen=True)
class _Test:
    """Tries a choice on the queries that did not make it."""

    rest: Sample
    tokens: Mapping[str, float]
    current: str
    margin: float

    def best(self, chosen: str) -> Recommendation:
        if chosen == self.current:
            text = f"Keep “{chosen}”. No candidate of its size or smaller did better on the queries used for choosing."
            return Recommendation(candidate=chosen, chosen=chosen, text=text)
        gain, result = self._against_today(chosen)
        if self.rest.is_better(self.current, chosen):
            return Recommendation(candidate=chosen, chosen=chosen, gain=gain, text=f"Use “{chosen}”. {result}")
        text = f"The sample can't tell. “{chosen}” led on half of the queries. {result}"
        return Recommendation(candidate=None, chosen=chosen, gain=gain, text=text)

    def cheapest(self, chosen: str, best: str) -> Recommendation:
        gain, result = self._against_today(chosen)
        behind = self.rest.change(best, chosen)
        if chosen != best:
            holds = behind.low >= -self.margin
            claim = f"“{chosen}” came close to the best, “{best}”, on half of the queries"
            result = f"{result} Against the best it is {signed(behind.mean)} ({span(behind)})."
        else:
            holds = chosen == self.current or self.rest.is_better(self.current, chosen)
            claim = f"“{chosen}” is itself the best, and nothing smaller came close on half of the queries"
        text = " ".join(f"{claim}. {result}".split())
        return Recommendation(
            candidate=chosen if holds else None,
            chosen=chosen,
            gain=gain,
            text=f"Confirmed: {text}" if holds else f"The sample can't tell. {text}",
        )

    def _against_today(self, chosen: str) -> tuple[Interval, str]:
        gain = self.rest.change(self.current, chosen)
        if chosen == self.current:
            return gain, "It is what you use today."
        tokens = self.tokens[chosen] - self.tokens[self.current]
        return gain, (
            f"On the other {len(self.rest.questions)} queries its coverage is {signed(gain.mean)} against today's "
            f"(95% interval {span(gain)}), with {abs(tokens):,.0f} {'more' if tokens > 0 else 'fewer'} tokens a query."
        )
