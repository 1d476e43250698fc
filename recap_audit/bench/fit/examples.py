"""What the scorer is fitted on: the documents that audits of the fitting queries saw, with their labels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from recap_audit.analysis.facts import stated
from recap_audit.bench.fit.corpora import PLAIN, Corpus, Variant
from recap_audit.engines.local.bridges import bridge_phrases
from recap_audit.engines.local.engine import LEAN, LocalEngine
from recap_audit.engines.local.links import holders
from recap_audit.engines.local.matching import Matches
from recap_audit.engines.local.probes import best_rank
from recap_audit.engines.local.scoring import match
from recap_audit.engines.local.weights import Features, Input, Model, Weights
from recap_audit.inputs.facts import Fact
from recap_audit.state.records import Candidate, Passage, Query
from recap_audit.state.result import AuditResult

MAX_QUERIES = 140  # from one corpus
MAX_CHAIN = 4  # a query with more evidence than this is broad, and its documents are not steps
VARIANTS = (Variant("bm25", k=4), Variant("dense", k=6), Variant(k=5, titles=False))
_STEP_SHARE = 0.2
_RARE_NAME = 0.02  # of the corpus's documents hold it, at most
_FEW_QUERIES = 40  # with fewer, each query is audited in every variant
_CORPUS_WEIGHT = 200
_DISTANT_RANKS = slice(400, 415)

# Rough weights steer the audits that collect the documents. So no label, and no earlier fit, shapes what is collected.
SEED = Weights(
    {
        "bridge": Model({"name": Input(2), "rarest": Input(0.4), "order": Input(-0.6), "opens": Input(-1)}, -5),
        "match": Model({"keywords": Input(4), "sentence": Input(3), "subject_asked": Input(1)}, -6),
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
    ranks: Sequence[int | None] = ()  # see `Scores`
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
            if not (example := _example(corpus, engine, query, corpus.key[query.id].facts, variant, weight)):
                continue
            examples.append(example)
            example.is_encoded = variant is PLAIN or len(queries) < _FEW_QUERIES
            if variant is not PLAIN:
                continue
            example.is_plain, example.bridges = True, list(_labelled_bridges(corpus, query))
            if number % 3 == 0:
                distant = corpus.search(query.query, _DISTANT_RANKS.stop)[_DISTANT_RANKS]
                example.distant = [corpus.passages[one] for one in distant if one not in corpus.evidence(query)]
            if number % 2 == 0 and (first := _first_step(example)):
                one_step = _example(corpus, engine, Query(id=query.id, query=first[0]), [first[1]], PLAIN, weight)
                examples += [replace(one_step, is_encoded=number % 4 == 0)] if one_step else []
    return examples


def _example(
    corpus: Corpus, engine: LocalEngine, query: Query, facts: Sequence[Fact], variant: Variant, weight: float
) -> Example | None:
    result = corpus.audit(engine, query, variant)
    if not result.initial_ids:
        return None
    passages = [corpus.passages[doc_id] for doc_id in (*result.initial_ids, *result.candidate_ids)]
    if not variant.titles:
        passages = [passage.model_copy(update={"title": ""}) for passage in passages]
    ranks = _best_ranks(corpus, result, variant)
    return Example(corpus.name, query.query, facts, passages, len(result.initial_ids), weight, ranks=ranks)


def _first_step(example: Example) -> tuple[str, Fact] | None:
    """Of a two-step question about names, the part that its first document answers alone, and that document's fact.

    Every question about names in the datasets has a next step, and most users' questions have none.
    """
    matches, rows = example.matches, np.flatnonzero(example.is_evidence)
    if len(example.facts) != 2 or len(rows) != 2 or matches.names < 0.5:
        return None
    first, second = sorted(rows.tolist(), key=lambda row: -matches.coverage[row])
    if not (next_steps(matches, first)[second] and matches.is_named[first]) or matches.is_named[second]:
        return None
    return matches.question.replacing(~matches.has[first]), stated(example.facts, [example.passages[first].id])[0]


def _best_ranks(corpus: Corpus, result: AuditResult, variant: Variant) -> list[int | None]:
    """A result keeps no ranks, so its probes are asked again."""
    rankings = [corpus.search(probe.question, LEAN["depth"], variant) for probe in result.probes]
    brought_by = {verdict.doc_id: verdict.probes for verdict in result.verdicts}

    def best(doc_id: str) -> int | None:
        probes = [probe for probe in brought_by[doc_id] if doc_id in rankings[probe]]
        ranks = [rankings[probe].index(doc_id) + 1 for probe in probes]
        return best_rank(result.probes, Candidate(passage=corpus.passages[doc_id], probes=probes, ranks=ranks))

    return [best(doc_id) for doc_id in result.candidate_ids]


def _labelled_bridges(corpus: Corpus, query: Query) -> Iterator[tuple[Features, NDArray[np.bool_]]]:
    """The bridge from served evidence to a next step is the rarest name that they share, if it is rare at all."""
    evidence, served = sorted(corpus.evidence(query)), corpus.search(query.query, PLAIN.k)
    if not 1 < len(evidence) <= MAX_CHAIN:
        return
    titled = [corpus.passages[doc_id] for doc_id in evidence]
    for passages in (titled, [passage.model_copy(update={"title": ""}) for passage in titled]):
        matches = match(query.query, passages)
        for source in (row for row, doc_id in enumerate(evidence) if doc_id in served):
            found, features = bridge_phrases(matches.question, matches.documents[source])
            if not found:
                continue
            mentions, in_subject = holders(matches.documents, found)
            is_new_name = np.logical_and(features["name"], np.less(features["asked"], 0.6))
            labels = np.zeros(len(found), dtype=bool)
            for step in np.flatnonzero(next_steps(matches, source)).tolist():
                shared = np.flatnonzero(is_new_name & (mentions[step] > 0)).tolist()
                # A name that is the step's subject is preferred, and of equally rare names the longest.
                rare = [
                    (share / (1 + 3 * in_subject[step, one]), -len(found[one].line), one)
                    for one in shared
                    if (share := corpus.share_with(found[one].line)) <= _RARE_NAME * (1 + 3 * in_subject[step, one])
                ]
                if rare:
                    labels[min(rare)[-1]] = True
            yield features, labels


def next_steps(matches: Matches, source: int) -> NDArray[np.bool_]:
    """The documents that could follow the one in row `source`: they lack a good part of the query that it holds."""
    lacks: NDArray[np.float64] = (matches.has[source] & ~matches.has) @ matches.question.weights
    return lacks >= _STEP_SHARE
