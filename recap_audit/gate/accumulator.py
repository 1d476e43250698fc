"""What `compare` and `check` collect, query by query, and the Comparison that they make of it."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from recap_audit.gate.coverage import Fate, QueryChange, evidence_only_in, moved, pooled_coverage
from recap_audit.gate.decision import Measurements, Rules, Ruling, by_question, decide, detectable_drop, signal_of
from recap_audit.gate.evidence import Evidence
from recap_audit.gate.knowledge import Knowledge
from recap_audit.gate.locating import Location
from recap_audit.gate.matching import Text, mostly_held
from recap_audit.gate.pairing import search_of
from recap_audit.gate.pool import Covered, Pool, Shift, unlike
from recap_audit.gate.result import Comparison, Counts, NoEvidence
from recap_audit.state.result import AuditResult

Locate = Callable[[Sequence[Evidence]], Sequence[Location]]

_LESS_TEXT = 0.8
_ENOUGH_EMPTY = 5


class Compared(NamedTuple):
    """One query, measured."""

    question: str
    change: QueryChange
    gained: float  # coverage that only the new retriever has


@dataclass
class GateAccumulator:
    """Counts are of queries, unless they say otherwise."""

    failed: int = 0
    same_log: int = 0
    emptied: int = 0  # only the base retriever returned anything
    unjudged: int = 0  # new documents without a verdict
    newcomers: int = 0  # documents that only the new retriever served
    documents: Counter[str] = field(default_factory=Counter)  # served by each side
    letters: Counter[str] = field(default_factory=Counter)
    compared: list[Compared] = field(default_factory=list)
    no_evidence: list[NoEvidence] = field(default_factory=list)

    def add(self, result: AuditResult, known: Knowledge, base: list[Text], new: list[Text], locate: Locate) -> None:
        """Measure one query.

        Args:
            result: The base run's result.
            known: The query's evidence, from all sources.
            base: What the base retriever served.
            new: What the new retriever served.
            locate: Finds out where lost evidence went.
        """
        for name, served in (("base", base), ("new", new)):
            self.documents[name] += len(served)
            self.letters[name] += sum(len(text.squashed) for text in served)
        self.emptied += bool(base) and not new
        if known.is_blind:
            changed = not all(mostly_held(text, new) for text in base)
            self.no_evidence.append(NoEvidence(query_id=result.query_id, query=result.query, served_changed=changed))
        else:
            self.newcomers += sum(not mostly_held(text, base) for text in new)
            self.compared.append(_compared(result, known, base, new, locate))

    @property
    def topic_coverage(self) -> list[Shift]:
        return self._by_question(lambda change: Shift(change.topic_base, change.topic_new, change.doubt, change.excess))

    @property
    def coverage(self) -> list[Shift]:
        pooled = (one for one in self.compared if one.change.pool)
        return by_question((one.question, Shift(one.change.base, one.change.new)) for one in pooled)

    def comparison(
        self, rules: Rules, unmet_preconditions: list[str], notes: list[str], sizes: tuple[int, int], **fields: Any
    ) -> Comparison:
        """The result. `sizes` are the numbers of queries in the base and the new run; `fields` go into it as given."""
        fates = Counter(lost.fate for one in self.compared for lost in one.change.documents_lost if lost.fate)
        measured = self._measurements(fates, bool(fields["differences"]))
        counts = Counts(
            base=sizes[0],
            new=sizes[1],
            paired=self.failed + self.same_log + len(self.no_evidence) + len(self.compared),
            failed=self.failed,
            same_log=self.same_log,
            empty_pool=len(self.no_evidence),
            repeated=len(self.compared) - len(measured.topics),
            comparable=len(measured.topics),
        )
        ruling = self._with_empty_results(decide(measured, rules, unmet_preconditions), counts, rules)
        pooled = signal_of(self.coverage)
        if ruling.verdict == "pass" and not ruling.warnings and pooled and pooled.change.high < 0:
            fall = f"Pooled coverage fell by {-pooled.change.mean:.3f}, and its interval excludes zero"
            ruling.warnings.append(f"{fall}: fewer of the documents that back the topics are served.")
        before, now = self.letters["base"], self.letters["new"]
        if ruling.verdict != "pass" and self.documents["new"] >= self.documents["base"] and now < _LESS_TEXT * before:
            notes = [
                f"The new retriever serves {1 - now / before:.0%} less text. With smaller chunks, raise k.",
                *notes,
            ]
        return Comparison(
            **vars(ruling),
            notes=notes,
            max_drop=rules.max_drop,
            strict=rules.strict,
            detectable_drop=detectable_drop(measured.topics, rules.max_drop),
            topic_coverage=signal_of(measured.topics, measured.upside),
            coverage=pooled,
            left_index=(gone := signal_of(measured.gone)) and -gone.change.mean + 0.0,
            lost_documents=dict(fates),
            no_evidence=sorted(self.no_evidence, key=lambda query: not query.served_changed),
            counts=counts,
            queries=sorted((one.change for one in self.compared), key=lambda one: (one.topic_change, one.change)),
            **fields,
        )

    def _by_question(self, shift: Callable[[QueryChange], Shift]) -> list[Shift]:
        return by_question((one.question, shift(one.change)) for one in self.compared)

    def _measurements(self, fates: Counter[Fate], has_differences: bool) -> Measurements:
        # A new ranker hides a few documents from an audit's searches. Only a smaller index hides most.
        counts_as_gone = fates["gone"] or fates["unseen"] > fates["slid"]
        # Unjudged newcomers may be as useful as the judged ones.
        gained = sum(one.gained for one in self.compared) / max(1, len(self.compared))
        judged = self.newcomers - self.unjudged
        return Measurements(
            topics=self.topic_coverage,
            gone=self._by_question(lambda change: Shift(0, -change.left_index if counts_as_gone else 0)),
            upside=gained * self.unjudged / judged if judged > 0 else 0.0,
            blind=len(self.no_evidence),
            blind_changed=sum(query.served_changed for query in self.no_evidence),
            is_changed=has_differences or self.newcomers > 0,
        )

    def _with_empty_results(self, ruling: Ruling, counts: Counts, rules: Rules) -> Ruling:
        """A retriever that returns nothing takes no statistics to see. Its audit may halt after a few queries."""
        if not self.emptied:
            return ruling
        silence = f"The new retriever returned nothing for {self.emptied} of {counts.paired} queries."
        answered = len(self.no_evidence) + len(self.compared)
        is_typical = 2 * answered > (counts.paired if self.emptied >= _ENOUGH_EMPTY else counts.new)
        if not self.documents["new"] and (is_typical or self.emptied >= rules.min_queries):
            return Ruling("regression", [silence, *(ruling.reasons if ruling.verdict == "regression" else ())])
        ruling.warnings.append(silence)
        return ruling


def _compared(result: AuditResult, known: Knowledge, base: list[Text], new: list[Text], locate: Locate) -> Compared:
    pool = known.pool
    before, after = pool.covered(base), pool.covered(new)
    shift = before.shift_to(after)
    size, (pooled_base, pooled_new) = pooled_coverage(known.evidence, base, new)
    lost, gained = evidence_only_in(pool.topics, base, new), evidence_only_in(pool.topics, new, base)
    places = locate([cuts[0] for cuts in lost])
    gone = {one for cuts, place in zip(lost, places, strict=True) if place.fate in ("gone", "unseen") for one in cuts}
    left = sum(
        share * unlike(topic, new)
        for topic, share in zip(pool.topics, before.shares.tolist(), strict=True)
        if gone and (sources := topic.held_by(base)) and gone.issuperset(sources) and not topic.held_by(new)
    )
    change = QueryChange(
        query_id=result.query_id,
        query=result.query,
        pool=size,
        base=pooled_base,
        new=pooled_new,
        topic_base=shift.base,
        topic_new=shift.new,
        doubt=shift.doubt,
        excess=shift.excess,
        left_index=left,
        topics_lost=_topics_only_in(pool, before, after),
        topics_gained=_topics_only_in(pool, after, before),
        documents_lost=[moved(cuts[0], *place) for cuts, place in zip(lost, places, strict=True)],
        documents_gained=[moved(cuts[0]) for cuts in gained],
    )
    return Compared(search_of(result), change, float(before.shares @ (after.held - before.held).clip(0)))


def _topics_only_in(pool: Pool, holder: Covered, other: Covered) -> list[str]:
    """The weightiest first."""
    only = (topic for topic, here, there in zip(pool.topics, holder.held, other.held, strict=True) if there < here == 1)
    return list(dict.fromkeys(topic.label for topic in sorted(only, key=lambda topic: -topic.weight)))
