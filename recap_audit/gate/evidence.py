"""What an audit knows of one query: its topics, the documents that back them, and the sentences that matter."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

from recap_audit.gate.matching import Places, Text, held, mostly_held
from recap_audit.runs.run import Run
from recap_audit.state.records import NOVEL, Contradiction, Importance, Passage, Topic, Verdict
from recap_audit.state.result import AuditResult
from recap_audit.text.excerpts import OMISSION
from recap_audit.text.sameness import Served, squash
from recap_audit.text.tokens import stem, terms

MAJOR, MINOR = 1.0, 0.25  # the weights of topics
_UNRATED = 0.5  # a fact of the answer, where the engine rates all other facts: it may be of either kind
_CONFIDENT = 0.7  # where the engine states no importance, a gap below this confidence is minor
_NEAR_BEST = 0.5  # a sentence matters if its score is at least this share of the best one's
_SAME_LABEL = 0.6  # the share of their terms that two labels of one topic have in common


@dataclass(eq=False)
class Evidence:
    """A document that backs the topics named by `labels`. `quote` is the passage that the judge pointed to."""

    text: Text
    query: str
    labels: list[str]
    quote: str = ""

    def topics_held(self, documents: Sequence[Text]) -> list[str]:
        """The labels for which `documents` hold at least half of a sentence that matters."""
        places = held(self.text, documents, self._asked)
        if not places or places == self.text.places:
            return self.labels if places else []
        return [label for label in self.labels if any(_mostly_in(part, places) for part in self._parts(label))]

    def is_cut_in(self, documents: Sequence[Text]) -> bool:
        """Whether one of `documents` is mostly a part of this one."""
        return any(held(self.text, [other]) and mostly_held(other, [self.text]) for other in documents)

    def _parts(self, label: str) -> list[range]:
        """The judge's quote; else the sentences that best match the query and topic; else any."""
        ends = list(accumulate(map(len, self.text.sentences)))
        spans = [range(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        topic = frozenset(terms(label))
        # Beside other topics, the query's words would point each of them at the same sentence.
        own = self._matches(topic) if len(self.labels) > 1 else []
        scores = next((found for found in (self._quoted, own) if any(found)), None) or self._matches(
            self._asked | topic
        )
        least = _NEAR_BEST * max(scores)
        return [span for span, score in zip(spans, scores, strict=True) if score >= least]

    @cached_property
    def _asked(self) -> frozenset[str]:
        return frozenset(terms(self.query))

    @cached_property
    def _quoted(self) -> list[float]:
        pieces = [squashed for piece in self.quote.split(OMISSION.strip()) if (squashed := squash(piece))]
        runs = Text(Passage(text=self.quote)).runs

        def is_quoted(sentence: list[str]) -> bool:
            own = Text(Passage(text=" ".join(sentence)))
            whole = any(piece in own.squashed for piece in pieces)
            return whole or 2 * len(own.runs.keys() & runs.keys()) > len(own.runs)

        return [float(is_quoted(sentence)) for sentence in self.text.sentences]

    def _matches(self, wanted: frozenset[str]) -> list[float]:
        matches = [wanted.intersection(map(stem, sentence)) for sentence in self.text.sentences]
        frequency = Counter(term for match in matches for term in match)
        return [math.fsum(math.log(1 + len(matches) / frequency[term]) for term in match) for match in matches]


class Chance(NamedTuple):
    """A document's chance of stating a topic. Copies and cuts of one text share a `group`, which counts once."""

    group: int
    value: float


@dataclass(eq=False)
class KnownTopic:
    """Something that a good answer needs. One served document that backs it is enough to cover it."""

    label: str
    weight: float
    sources: dict[Evidence, str]  # each document that backs it, with the topic's label in that document's audit
    doubt: float = 0.0  # the chance that it isn't needed at all; only the local scorer states one
    similar: dict[Text, Chance] = field(default_factory=dict)  # that another document says the same

    def held_by(self, documents: Sequence[Text]) -> list[Evidence]:
        """The sources whose relevant part is in `documents`."""
        return [source for source, label in self.sources.items() if label in source.topics_held(documents)]


@dataclass
class RunEvidence:
    """One run's knowledge of a query."""

    initial: list[Text]  # the served documents
    evidence: list[Evidence] = field(default_factory=list)
    topics: list[KnownTopic] = field(default_factory=list)
    has_evidence: bool = False  # something, served or not, is likely to answer the query


def run_evidence(run: Run, result: AuditResult, later: Sequence[tuple[Text, Verdict]] = ()) -> RunEvidence:
    """Read one query's evidence from its run.

    Args:
        run: The run, which holds the documents' text.
        result: The query's result.
        later: Documents that were judged after the audit, against its topics.
    """
    holders = _topics_of(result, rates_facts=run.manifest.settings.track_facts)
    passages = run.documents(result, {*result.initial_ids, *(one for _, _, ids in holders for one in ids)})
    texts = {doc_id: Text(passage) for doc_id, passage in passages.items()}
    initial = [texts.setdefault(doc_id, Text(Passage(id=doc_id))) for doc_id in result.initial_ids]
    verdicts = {verdict.doc_id: verdict for verdict in result.verdicts}
    topics = [KnownTopic(label, weight, {}) for label, weight, _ in holders]
    evidence: dict[str, Evidence] = {}
    for topic, (_, _, ids) in zip(topics, holders, strict=True):
        for doc_id in ids:
            if doc_id not in evidence:
                text, verdict = texts.get(doc_id) or Text(Passage(id=doc_id)), verdicts.get(doc_id)
                text = _unserved_part(text, initial) if verdict and verdict.partial else text
                evidence[doc_id] = Evidence(text, result.searched, [], verdict.quote if verdict else "")
            _tie(topic, evidence[doc_id])
    known = RunEvidence(initial, list(evidence.values()), topics, result.finding not in (None, "no_evidence"))
    _add_verdicts(known, result, later)
    known.topics = [topic for topic in known.topics if topic.sources]
    return known


def label_similarity(one: str, other: str) -> float:
    """The share of their terms that two labels have in common, from 0 to 1."""
    first, second = frozenset(terms(one)), frozenset(terms(other))
    return len(first & second) / len(first | second) if first or second else float(one == other)


def _topics_of(result: AuditResult, rates_facts: bool) -> list[tuple[str, float, list[str]]]:
    """Each topic's label, weight and evidence. The result's own topics come first, in order.

    A major topic weighs 1, a minor one 0.25, and one of `lean`'s facts of the answer, which are not rated, 0.5. Without
    a rating, a gap is minor below a confidence of 0.7.
    """
    backers = {topic.id: list(topic.evidence) for topic in result.topics}
    for verdict in result.verdicts:  # a document that adds a topic may back known ones too
        for topic_id in backers.keys() & verdict.covers if verdict.verdict in NOVEL else ():
            backers[topic_id].append(verdict.doc_id)
    disputes = result.contradiction_groups or [
        Contradiction(label="a contradiction of the answer", evidence=result.contradictions)
    ]

    def weight(topic: Topic) -> float:
        is_unrated = rates_facts and topic.source == "answer" and not topic.importance
        return _UNRATED if is_unrated else _weight(topic.importance, topic.confidence)

    return [
        *((one.label, weight(one), backers[one.id]) for one in result.topics),
        *((one.label, MINOR if one.iteration else MAJOR, one.evidence) for one in result.overflow),
        *((one.label, MAJOR, one.evidence) for one in disputes),
    ]


def _weight(importance: Importance | None, confidence: float | None) -> float:
    if importance:
        return MAJOR if importance == "major" else MINOR
    return MAJOR if confidence is None or confidence >= _CONFIDENT else MINOR


def _add_verdicts(known: RunEvidence, result: AuditResult, later: Sequence[tuple[Text, Verdict]]) -> None:
    by_id = dict(zip((topic.id for topic in result.topics), known.topics, strict=False))
    audited = len(known.topics)
    for text, verdict in later:
        if verdict.verdict == "IRRELEVANT":
            continue
        backed = () if verdict.verdict == "CONTRADICTORY" else verdict.covers  # it names the topics that it disputes
        topics = [by_id[topic_id] for topic_id in backed if topic_id in by_id]
        if verdict.verdict != "REDUNDANT":
            label = verdict.label or text.passage.title or text.passage.id
            weight = _weight(verdict.importance, verdict.confidence)
            # The judge knew the audit's topics, but not those that other calls added.
            twin = max(known.topics[audited:], key=lambda topic: label_similarity(topic.label, label), default=None)
            if twin is None or label_similarity(twin.label, label) < _SAME_LABEL:
                known.topics.append(twin := KnownTopic(label, weight, {}))
            topics.append(twin)
        if topics:
            known.evidence.append(Evidence(text, result.searched, [], verdict.quote))
            known.has_evidence |= any(topic.weight == MAJOR for topic in topics)
        for topic in topics:
            _tie(topic, known.evidence[-1])


def _tie(topic: KnownTopic, source: Evidence) -> None:
    topic.sources[source] = topic.label
    if topic.label not in source.labels:
        source.labels.append(topic.label)


def _unserved_part(text: Text, served: Sequence[Text]) -> Text:
    """A part of this document was served, so the evidence is the rest."""
    rest = Served(one.passage for one in served).rest_of(text.passage)
    return Text(text.passage.model_copy(update={"text": rest})) if rest else text


def _mostly_in(part: range, places: Places) -> bool:
    return 2 * len(places.intersection(part)) >= len(part)
