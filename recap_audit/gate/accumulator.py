"""What both gates collect, query by query, and the Comparison that they make of it."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from recap_audit.gate.coverage import QueryChange, query_change
from recap_audit.gate.decision import Rules, Values, by_question, decide, detectable_drop, signal_of
from recap_audit.gate.evidence import RunEvidence
from recap_audit.gate.pairing import question
from recap_audit.gate.result import Comparison, Counts
from recap_audit.state.result import AuditResult

_LESS_TEXT = 0.8
_ENOUGH_EMPTY = 5


@dataclass
class GateAccumulator:
    failed: int = 0
    same_log: int = 0
    empty_pool: int = 0
    emptied: int = 0  # queries for which only the base retriever did
    documents: Counter[str] = field(default_factory=Counter)  # in all of each side's D0
    letters: Counter[str] = field(default_factory=Counter)
    changes: list[tuple[str, QueryChange]] = field(default_factory=list)

    def add(self, result: AuditResult, base: RunEvidence, new: RunEvidence) -> None:
        for name, side in (("base", base), ("new", new)):
            self.documents[name] += len(side.initial)
            self.letters[name] += sum(len(text.squashed) for text in side.initial)
        self.emptied += bool(base.initial) and not new.initial
        if change := query_change(result.query_id, result.query, base, new):
            self.changes.append((question(result), change))
        else:
            self.empty_pool += 1

    @property
    def coverage(self) -> list[Values]:
        return by_question((asked, (change.base, change.new)) for asked, change in self.changes)

    def comparison(
        self, rules: Rules, unmet_preconditions: list[str], notes: list[str], sizes: tuple[int, int], **fields: Any
    ) -> Comparison:
        """`sizes` are the numbers of queries in the base and the new run."""
        values = self.coverage
        paired = self.failed + self.same_log + self.empty_pool + len(self.changes)
        verdict, reasons = decide(values, rules, unmet_preconditions)
        if self.emptied:
            silence = f"The new retriever returned nothing for {self.emptied} of {paired} queries."
            # That takes no judge and no statistics to see. Such an audit may halt after its first few failures.
            answered = self.empty_pool + len(self.changes)
            is_typical = 2 * answered > (paired if self.emptied >= _ENOUGH_EMPTY else sizes[1])
            if not self.documents["new"] and (is_typical or self.emptied >= rules.min_queries):
                verdict, reasons = "regression", [silence, *(reasons if verdict == "regression" else ())]
            else:
                notes = [silence, *notes]
        before, now = self.letters["base"], self.letters["new"]
        if verdict != "pass" and self.documents["new"] >= self.documents["base"] and now < _LESS_TEXT * before:
            shorter = f"The new first documents hold {1 - now / before:.0%} less text. With smaller chunks, raise k."
            notes = [shorter, *notes]
        counts = Counts(
            base=sizes[0],
            new=sizes[1],
            paired=paired,
            failed=self.failed,
            same_log=self.same_log,
            empty_pool=self.empty_pool,
            repeated=len(self.changes) - len(values),
            comparable=len(values),
        )
        return Comparison(
            verdict=verdict,
            reasons=reasons,
            notes=notes,
            max_drop=rules.max_drop,
            detectable_drop=detectable_drop(values, rules.max_drop),
            coverage=signal_of(values),
            counts=counts,
            queries=sorted((change for _, change in self.changes), key=lambda change: change.change),
            **fields,
        )
