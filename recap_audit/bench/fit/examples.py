"""What the scorer is fitted on: the documents that audits of the fitting queries saw, with their labels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from recap_audit.analysis.facts import stated
from recap_audit.bench.fit.corpora import PLAIN, Corpus, Variant
from recap_audit.engines.local.bridges import bridge_phrases
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.engines.local.matching import Matches
from recap_audit.engines.local.scoring import match
from recap_audit.engines.local.weights import Features, Input, Model, Weights
from recap_audit.inputs.facts import Fact
from recap_audit.state.records import Passage, Query

MAX_QUERIES = 140  # from one corpus
STEP_SHARE = 0.25  # a next step lacks at least this much of the query that its source holds
VARIANTS = (Variant("bm25", k=4), Variant("dense", k=6), Variant(k=5, titles=False))
_FEW_QUERIES = 40  # with fewer, each query is audited in every variant
_CORPUS_WEIGHT = 200
_DISTANT_RANKS = slice(400, 415)

# Rough weights steer the audits that collect the documents. So no label, and no earlier fit, shapes what is collected.
SEED = Weights(
    {
        "bridge": Model({"name": Input(2), "order": Input(-0.6), "number": Input(-1), "coverage": Input(1)}, -4),
        "match": Model({"keywords": Input(4), "near_coverage": Input(3), "subject_asked": Input(1)}, -6.5),
        "link": Model({}, -6),
        "evidence": Model({"match_or_link": Input(1)}, 0),
        "missed": Model({"evidence": Input(1)}, 0),
        "answered": Model({}, 0),
    },
    {"lead": 0.3, "answered": 0},
)


@dataclass
class Example:
    """A set of documents for one query, of which the first `served` were served."""

    corpus: str
    query: str
    facts: Sequence[Fact]
    passages: Sequence[Passage]
    served: int
    weight: float
    is_plain: bool = False  # hybrid search, k = 10 and titles
    is_encoded: bool = False  # also used for the encoder's models, which are slow to fit
    bridges: list[tuple[Features, NDArray[np.bool_]]] = field(default_factory=list)
    distant: Sequence[Passage] = ()  # from far down the ranking, like the results for a question on another subject

    @cached_property
    def matches(self) -> Matches:
        """Where the query's terms stand in the documents."""
        return match(self.query, self.passages)

    @cached_property
    def is_evidence(self) -> NDArray[np.bool_]:
        """Whether each document states a fact that the query needs."""
        return self._states(self.facts)

    @cached_property
    def missing(self) -> list[Fact]:
        """The facts that no served document states."""
        served = stated(self.facts, [passage.id for passage in self.passages[: self.served]])
        return [fact for fact in self.facts if fact not in served]

    @cached_property
    def is_missed(self) -> NDArray[np.bool_]:
        """Whether each document states a missing fact."""
        return self._states(self.missing)

    @cached_property
    def served_only(self) -> "Example":
        """The served documents as a set of their own, as `reconcile` sees them."""
        return Example(self.corpus, self.query, self.facts, self.passages[: self.served], 0, self.weight / 2)

    @cached_property
    def unanswered(self) -> list["Example"]:
        """Sets that don't answer the query: this one without its evidence, and the `distant` documents."""
        rest = [passage for passage, needed in zip(self.passages, self.is_evidence, strict=True) if not needed]
        sets = (passages for passages in (rest, self.distant) if passages)
        return [Example(self.corpus, self.query, [], one, min(self.served, len(one)), self.weight) for one in sets]

    def _states(self, facts: Sequence[Fact]) -> NDArray[np.bool_]:
        return np.array([any(passage.id in fact.documents for fact in facts) for passage in self.passages])


def collect(corpus: Corpus) -> list[Example]:
    """An example for each query of `corpus` that is not held out, as it is and in one or more other variants."""
    queries, engine = corpus.queries(held_out=False)[:MAX_QUERIES], LocalEngine(SEED)
    examples = []
    for number, query in enumerate(queries):
        others = VARIANTS if len(queries) < _FEW_QUERIES else (VARIANTS[number % len(VARIANTS)],)
        # Every corpus counts alike, and much evidence must not make one query count as many.
        weight = _CORPUS_WEIGHT / len(queries) / (1 + len(others)) / max(1, len(corpus.evidence(query)) / 2.5) ** 0.5
        for variant in (PLAIN, *others):
            result = corpus.audit(engine, query, variant)
            if not result.initial_ids:
                continue
            passages = [corpus.passages[doc_id] for doc_id in (*result.initial_ids, *result.candidate_ids)]
            if not variant.titles:
                passages = [passage.model_copy(update={"title": ""}) for passage in passages]
            facts, served, is_plain = corpus.key[query.id].facts, len(result.initial_ids), variant is PLAIN
            bridges = list(_labelled_bridges(corpus, query)) if is_plain else []
            is_encoded = is_plain or len(queries) < _FEW_QUERIES
            examples.append(
                Example(corpus.name, query.query, facts, passages, served, weight, is_plain, is_encoded, bridges)
            )
            if is_plain and number % 3 == 0:
                distant = corpus.search(query.query, _DISTANT_RANKS.stop)[_DISTANT_RANKS]
                examples[-1].distant = [corpus.passages[one] for one in distant if one not in corpus.evidence(query)]
    return examples


def _labelled_bridges(corpus: Corpus, query: Query) -> Iterator[tuple[Features, NDArray[np.bool_]]]:
    """A phrase of served evidence is a bridge if its probe finds a next step that holds it."""
    ranking = corpus.search(query.query, 60)
    evidence = sorted(corpus.evidence(query), key=lambda one: (ranking.index(one) if one in ranking else 60, one))
    if not evidence:
        return
    matches = match(query.query, [corpus.passages[doc_id] for doc_id in evidence])
    question = matches.question
    for source, doc_id in enumerate(evidence[:3]):
        found, features = bridge_phrases(question, matches.documents[source])
        if not found or doc_id not in ranking[: PLAIN.k]:
            continue
        lacks = (matches.has[source] & ~matches.has) @ question.weights
        steps = [row for row in range(source + 1, len(evidence)) if lacks[row] >= STEP_SHARE]
        left_open = question.spelled(~matches.has[source])
        labels = []
        for bridge in found:
            holders = {evidence[row] for row in steps if bridge.line in matches.documents[row].line}
            probe = f"{bridge.text}: {left_open} {bridge.text}"
            labels.append(bool(holders) and not holders.isdisjoint(corpus.search(probe, 10)))
        yield features, np.array(labels)
