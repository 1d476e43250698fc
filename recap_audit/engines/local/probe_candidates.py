"""The ways of asking. Each offers some probes, with a rough guess at the chance that one brings new evidence."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from recap_audit.engines.local.breadth import is_broad, is_spelled_out
from recap_audit.engines.local.documents import ParsedDocument, as_line
from recap_audit.engines.local.focus import read_for
from recap_audit.engines.local.ledger import Trail, trails
from recap_audit.engines.local.question import parse
from recap_audit.engines.local.scoring import TIED_BELIEF
from recap_audit.engines.protocol import StepContext
from recap_audit.state.probing import normalize
from recap_audit.state.records import Role
from recap_audit.text.excerpts import shorten
from recap_audit.text.lexicon import content_words, look_up
from recap_audit.text.phrases import FUNCTION_WORDS, phrases
from recap_audit.text.tokens import words

_NEGATION = "not, except"
_AFTER_A_FAILURE = 0.93  # for each failed probe from the same document
_STRONG_TRAIL = 0.15
_FEEDBACK_DOCUMENTS = 5
_FEEDBACK_WORDS = 10


class ProbeCandidate(NamedTuple):
    priority: float
    question: str
    role: Role
    anchor: str | None = None
    topic_id: int | None = None


class ProbeCandidates:
    """Where there is no bridge to follow, probes stay `close`: they keep the whole query and stress or add a part."""

    def __init__(self, ctx: StepContext) -> None:
        self._brief = ctx
        self._question = question = parse(ctx.case.query)
        beliefs = ctx.memory.get("served", {})
        served = [(read_for(question, passage), beliefs.get(passage.id, 0.0)) for passage in ctx.case.initial]
        self._served = sorted(served, key=lambda entry: -entry[1])
        readings = [reading for reading, _ in served]
        self._broad = is_broad(question, readings)
        self._close = self._broad or is_spelled_out(question, readings)

    def __iter__(self) -> Iterator[ProbeCandidate]:
        yield from self._whole_query()
        yield from self._parts()
        yield from self._query_anchors()
        yield from self._feedback() if self._close else self._left_open()
        yield from self._topics()
        yield from self._trails()

    def _whole_query(self) -> Iterator[ProbeCandidate]:
        case, question = self._brief.case, self._question
        if case.initial_from == "log" or len(case.initial) < self._brief.settings.depth or not question.keywords:
            yield ProbeCandidate(2.0, question.text, "concept-anchored")  # what lies just below D0
        yield ProbeCandidate(0.03, question.keywords, "concept-anchored")

    def _parts(self) -> Iterator[ProbeCandidate]:
        """The query with one clause stressed or alone, or without one of its rarest words."""
        question = self._question
        for clause in question.clauses if len(question.clauses) > 1 else ():
            if self._close:
                yield ProbeCandidate(0.06, f"{clause} {question.keywords} {clause}", "concept-anchored")
            else:
                yield ProbeCandidate(0.05, clause, "constraint-relaxed")
        for place, column in enumerate(np.argsort(-question.weights, kind="stable")[:3].tolist()):
            if len(question.words) > 2 and not (self._close and place):
                others = np.arange(len(question.words)) != column
                yield ProbeCandidate(0.012 / (1 + place), question.spelled(others), "constraint-relaxed")

    def _query_anchors(self) -> Iterator[ProbeCandidate]:
        question = self._question
        whole = {phrase.text for phrase in question.phrases if phrase.whole and phrase.kind == "name"}
        subjects = {reading.subject_line for reading, _ in self._served}
        for anchor in self._brief.anchors:
            if anchor.source != "query" or not (inside := content_words(anchor.text)):
                continue
            priority = 0.15 * (1 if anchor.text in whole else 0.1) * min(1, 3 / max(1, len(whole)))
            priority *= 0.1 if as_line(inside) in subjects or self._broad else 1
            stressed = f"{anchor.text}: {question.keywords} {anchor.text}"
            yield ProbeCandidate(
                priority if self._close else priority / 4, stressed, "constraint-tightened", anchor.text
            )
            if not self._close:
                yield ProbeCandidate(priority, anchor.text, "entity-anchored", anchor.text)

    def _left_open(self) -> Iterator[ProbeCandidate]:
        """What the query asks and D0's best documents don't hold."""
        question = self._question
        for place, (reading, belief) in enumerate(self._served[:2]):
            priority = 0.1 * max(belief, 0.3) / (1 + 2 * place)
            for line, share in ((reading.line, 1), (reading.subject_line, 0.3)):
                unmet = np.array([f" {word.term} " not in line for word in question.words], dtype=bool)
                yield ProbeCandidate(priority * share, question.spelled(unmet), "constraint-relaxed")

    def _feedback(self) -> Iterator[ProbeCandidate]:
        """More like the best documents."""
        found = [(read_for(self._question, passage), TIED_BELIEF) for passage in self._brief.evidence]
        for reading, belief in [*self._served[: _FEEDBACK_DOCUMENTS if self._broad else 2], *found]:
            priority, keywords = 0.05 + 0.1 * belief, self._question.keywords
            yield ProbeCandidate(priority, f"{keywords} {shorten(reading.sentences[0], 200)}", "concept-anchored")
            if self._broad:
                yield ProbeCandidate(priority * 0.9, f"{keywords} {_key_words(reading)}", "concept-anchored")

    def _topics(self) -> Iterator[ProbeCandidate]:
        """More on each known topic, and what speaks against the first."""
        ctx, keywords = self._brief, self._question.keywords
        for place, topic in enumerate(ctx.topics):
            need = 1 / (0.5 + len(topic.evidence)) if ctx.settings.evidence_counts else 0.6
            priority = (0.05 if self._broad else 0.015) * need / (1 + place / 4)
            yield ProbeCandidate(priority, f"{keywords} {topic.label}", "concept-anchored", topic_id=topic.id)
        for topic in ctx.topics[:1]:
            claim = keywords if self._close else topic.label
            yield ProbeCandidate(0.004, f"{_NEGATION} {claim}", "inverse-negation", topic_id=topic.id)
        if not ctx.settings.ledger:  # without anchors, the answer's phrases are the only new words to ask with
            for place, phrase in enumerate(phrases(ctx.case.answer[:1000])[:20]):
                yield ProbeCandidate(0.01 / (1 + place / 10), f"{keywords} {phrase.text}", "concept-anchored")

    def _trails(self) -> Iterator[ProbeCandidate]:
        """Anchors from the answer and from documents, each with the part of the query that is still open."""
        known, keywords = trails(self._brief), self._question.keywords
        failed = (known.get(normalize(probe.anchor or "")) for probe in self._brief.failed_probes)
        failures = Counter(trail.source for trail in failed if trail)
        for anchor in self._brief.anchors:
            if anchor.source == "query":
                continue
            text = anchor.text
            trail = known.get(normalize(text)) or Trail(anchor.score, keywords, "", True)
            priority = trail.score * _AFTER_A_FAILURE ** failures[trail.source]
            inside = f" {normalize(text)} "
            if any(
                other.score > trail.score and (f" {key} " in inside or inside in f" {key} ")
                for key, other in known.items()
            ):
                priority *= 0.3  # "Pepper" after "Barry Pepper"
            has_capital = text != text.lower()
            if self._close and not (self._broad and has_capital and trail.score >= _STRONG_TRAIL):
                yield ProbeCandidate(priority / 50, f"{keywords} {text}", "constraint-tightened", text)
            elif trail.is_name:
                # Said twice, the name outweighs the other words in keyword and vector search alike.
                yield ProbeCandidate(
                    priority, f"{text}: {trail.left_open} {text}" if trail.left_open else text, "entity-anchored", text
                )
                yield ProbeCandidate(priority * 0.15, text, "entity-anchored", text)
            else:
                yield ProbeCandidate(priority, f"{text} {trail.left_open}", "constraint-tightened", text)


def _key_words(reading: ParsedDocument) -> str:
    counts = Counter(word for word in words(" ".join(reading.sentences[:20])) if word not in FUNCTION_WORDS)
    return " ".join(sorted(counts, key=lambda word: -(counts[word] ** 0.7) * look_up(word).rarity)[:_FEEDBACK_WORDS])
