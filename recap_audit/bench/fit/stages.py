"""Fits the local engine's five networks in turn, each on what the earlier ones say.

A query's features always come from networks that were fitted without its fold. So a later network learns how far to
trust the earlier ones on queries that they have not seen.
"""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from recap_audit.bench.fit.network import FOLDS, Rows, averaged, fit_folds
from recap_audit.engines.local.bridge_phrases import best_leads, lead_features
from recap_audit.engines.local.documents import read
from recap_audit.engines.local.evidence_scores import weigh
from recap_audit.engines.local.links import link_features
from recap_audit.engines.local.matching import Matches, direct_features
from recap_audit.engines.local.network import Features, Network, Weights, as_matrix
from recap_audit.engines.local.question import parse
from recap_audit.engines.local.scoring import candidate_features, match, match_round, round_passages
from recap_audit.engines.protocol import StepContext
from recap_audit.errors import SetupError
from recap_audit.state.records import Candidate, Passage

MAX_GOLD_SOURCES = 3

Lesson = tuple[Features, NDArray[np.bool_], slice]  # features, labels, and the rows to learn from


@dataclass
class RecordedRound:
    ctx: StepContext
    candidates: Sequence[Candidate]

    def __post_init__(self) -> None:
        self.matches = match_round(self.ctx, self.candidates)

    @property
    def new(self) -> slice:
        return slice(len(self.ctx.case.initial) + len(self.ctx.evidence), None)


@dataclass
class Example:
    """One recorded audit of a labelled query."""

    dataset: str
    query: str
    gold: dict[str, Passage]
    rounds: list[RecordedRound]
    lead_lessons: list[Lesson] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.fold = zlib.crc32(self.query.lower().encode()) % FOLDS
        self.weight = min(1, (2.5 / len(self.gold)) ** 0.5)  # much gold must not make one query count as many
        self.served = match(self.query, self.rounds[0].ctx.case.initial)

    def labels(self, passages: Sequence[Passage]) -> NDArray[np.bool_]:
        return np.array([passage.id in self.gold for passage in passages])

    def round_labels(self, one: RecordedRound) -> NDArray[np.bool_]:
        return self.labels(round_passages(one.ctx, one.candidates))

    def label_leads(self, search: Callable[[str], list[Passage]]) -> None:
        """A phrase of a gold document is a good lead if another gold document holds it and is found by it."""
        question = parse(self.query)
        readings = {doc_id: read(passage, self.query) for doc_id, passage in self.gold.items()}
        for source in sorted(readings)[: MAX_GOLD_SOURCES if len(readings) <= 4 else 1]:
            leads, features = lead_features(question, readings[source])
            left_open = question.spelled(~Matches(question, [readings[source]]).has[0])
            found_anyway = {passage.id for passage in search(left_open)} if left_open else set()
            labels = []
            for lead in leads:
                holders = {doc_id for doc_id in readings if doc_id != source and lead.line in readings[doc_id].line}
                tries = {lead.text: holders, f"{lead.text}: {left_open} {lead.text}": holders - found_anyway}
                labels.append(any(p.id in wanted for probe, wanted in tries.items() if wanted for p in search(probe)))
            if leads:
                self.lead_lessons.append((features, np.array(labels), slice(None)))


def _anchor(example: Example, weights: Weights) -> Iterator[Lesson]:
    yield from example.lead_lessons


def _direct(example: Example, weights: Weights) -> Iterator[Lesson]:
    first = example.rounds[0]
    yield direct_features(first.matches, len(first.ctx.case.initial)), example.round_labels(first), slice(None)


def _link(example: Example, weights: Weights) -> Iterator[Lesson]:
    for number, one in enumerate(example.rounds):
        matches, labels = one.matches, example.round_labels(one)
        direct = weights["direct"](direct_features(matches, len(one.ctx.case.initial)))
        gold_rows = sorted(np.flatnonzero(labels).tolist(), key=lambda row: -direct[row])
        for source in gold_rows[:MAX_GOLD_SOURCES]:
            leads = best_leads(matches.question, matches.readings[source], weights["anchor"])
            features = link_features(matches, direct, source, leads)
            first = one.new.start if number else 0  # the known documents were learnt from in round 1
            yield features, labels, slice(first, source)
            yield features, labels, slice(max(first, source + 1), None)


def _served(example: Example, weights: Weights) -> Iterator[Lesson]:
    initial = example.rounds[0].ctx.case.initial
    yield weigh(example.served, len(initial), [], weights).features, example.labels(initial), slice(None)


def _candidate(example: Example, weights: Weights) -> Iterator[Lesson]:
    served = weights["served"](next(_served(example, weights))[0]).tolist()
    for one in example.rounds:
        _, features = candidate_features(one.matches, one.ctx, one.candidates, served, weights)
        yield features, example.round_labels(one), one.new


STAGES = {"anchor": _anchor, "direct": _direct, "link": _link, "served": _served, "candidate": _candidate}


def fit_weights(examples: Sequence[Example]) -> tuple[Weights, dict[str, list[Rows]]]:
    """The weights, and the rows that each network was fitted on."""
    by_fold: list[dict[str, Network]] = [{} for _ in range(FOLDS)]
    tables = {}
    for name in STAGES:
        tables[name] = [rows for example in examples for rows in _rows(name, example, by_fold[example.fold])]
        if len({rows.fold for rows in tables[name] if rows.labels.any()}) < 2:
            raise SetupError("There are too few labelled queries to fit on. Give a hundred or more.")
        for weights, network in zip(by_fold, fit_folds(tables[name]), strict=True):
            weights[name] = network
    return {name: averaged([weights[name] for weights in by_fold]) for name in STAGES}, tables


def fit_without(tables: Mapping[str, Sequence[Rows]], dataset: str) -> Weights:
    """Every network fitted anew, on the other datasets' rows alone."""
    return {name: averaged(fit_folds([r for r in rows if r.dataset != dataset])) for name, rows in tables.items()}


def _rows(name: str, example: Example, weights: Weights) -> Iterator[Rows]:
    for features, labels, rows in STAGES[name](example, weights):
        inputs = list(features)
        matrix = as_matrix(features, inputs)[rows].astype(np.float32)
        yield Rows(inputs, matrix, labels[rows], example.dataset, example.fold, example.weight)
