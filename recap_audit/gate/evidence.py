"""A document that an audit tied to a topic, and the parts of it that matter."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

from recap_audit.gate.matching import Places, Text, held
from recap_audit.runs.run import Run
from recap_audit.state.records import Overflow, Passage, Topic
from recap_audit.state.result import AuditResult
from recap_audit.text.excerpts import OMISSION
from recap_audit.text.sameness import Served, squash
from recap_audit.text.tokens import stem, terms

_NEAR_BEST = 0.5  # a sentence matters if it matches this well, beside the best one


@dataclass(eq=False)
class Evidence:
    text: Text
    query: str
    labels: list[str]
    quote: str = ""

    def topics_held(self, documents: list[Text]) -> list[str]:
        """The labels for which `documents` hold at least half of a sentence that matters."""
        places = held(self.text, documents, self._asked)
        if not places or places == self.text.places:
            return self.labels if places else []
        return [label for label in self.labels if any(_mostly_in(part, places) for part in self._parts(label))]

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


@dataclass
class RunEvidence:
    """What one run brings to a query: its D0, and its evidence."""

    initial: list[Text]
    evidence: list[Evidence]


def run_evidence(run: Run, result: AuditResult) -> RunEvidence:
    holders: list[Topic | Overflow] = [*result.topics, *result.overflow]
    labels: dict[str, dict[str, None]] = {}
    for holder in holders:
        for doc_id in holder.evidence:
            labels.setdefault(doc_id, {})[holder.label] = None
    ids = dict.fromkeys([*result.initial_ids, *labels])
    passages = run.documents(result, ids)
    texts = {doc_id: Text(passages.get(doc_id) or Passage(id=doc_id)) for doc_id in ids}
    initial = [texts[doc_id] for doc_id in result.initial_ids]
    quotes = {verdict.doc_id: verdict.quote for verdict in result.verdicts}
    for doc_id in labels.keys() & {verdict.doc_id for verdict in result.verdicts if verdict.partial}:
        # D0 held a part of it, and the evidence is the rest.
        whole = texts[doc_id].passage
        rest = Served(text.passage for text in initial).rest_of(whole)
        texts[doc_id] = Text(whole.model_copy(update={"text": rest or whole.text}))
    evidence = [Evidence(texts[one], result.query, list(labels[one]), quotes.get(one, "")) for one in labels]
    return RunEvidence(initial, evidence)


def _mostly_in(part: range, places: Places) -> bool:
    return 2 * len(places.intersection(part)) >= len(part)
