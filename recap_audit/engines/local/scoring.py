"""The scorer. Every query and every document takes the same path through it.

Each step is a small logistic regression on what the earlier steps said:

match     the document is evidence, judged by its own match with the query
link      it is the next step after a document that matches well (see bridges.py)
evidence  it is evidence, given its match, its links and its likeness to the best documents
missed    it states something that the query needs and the served documents lack
answered  some document of the set answers the query

With a sentence encoder, the likeliest documents go through the last three again, with their meanings added.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recap_audit.engines.local.bridges import Bridge, best_bridges, link_features
from recap_audit.engines.local.documents import read
from recap_audit.engines.local.matching import RIVALS, Matches
from recap_audit.engines.local.meanings import meaning_features
from recap_audit.engines.local.question import parse
from recap_audit.engines.local.weights import WITH_ENCODER, Features, Floats, Weights, logit
from recap_audit.state.records import Passage
from recap_audit.text.encoders import Encoder

MAX_ENCODED = 30  # besides the best known documents; MiniLM takes about 50 ms for each
_MIN_ENCODED_CHANCE = 0.01
_MAX_SOURCES = 4
_MIN_SOURCE_CHANCE = 0.08
_NEIGHBOURS = 8
_CHUNK_NUMBERS = re.compile(r"(?:[#:_-]\d{1,9}){1,3}$")


def match(query: str, passages: Sequence[Passage], focus: str = "") -> Matches:
    """Where the terms of `query` stand in `passages`. `focus` has more words to look for in long documents."""
    question = parse(query)
    return Matches(question, [read(passage, f"{question.text} {focus}") for passage in passages])


@dataclass(frozen=True)
class Scores:
    """The chances for a set of documents, each worked out when it is first asked for.

    Args:
        passages: The set. Each array has a row for each of them.
        matches: Their matches with the query.
        weights: The fitted models.
        known: How many of the first passages were served or found earlier. The rest are candidates.
        encoder: The sentence encoder, if there is one.
        max_encoded: The most candidates that it may encode.
    """

    passages: Sequence[Passage]
    matches: Matches
    weights: Weights
    known: int = 0
    encoder: Encoder | None = None
    max_encoded: int = MAX_ENCODED

    @cached_property
    def evidence(self) -> Floats:
        """The chance that each document is evidence for the query."""
        return self._with_meanings("evidence", self.evidence_by_words, self.encoder_features)

    @cached_property
    def missed(self) -> Floats:
        """The chance that each candidate states something that the query needs and the known documents lack."""
        by_words = self.weights.models["missed"](self.missed_features())
        return self._with_meanings("missed", by_words, self.missed_features(self.encoded) | self.encoder_features)

    @property
    def answered(self) -> float:
        """The chance that the set answers the query at all."""
        return float(self.weights.models[self._named("answered")](self.answered_features)[0])

    def threshold(self, name: str) -> float:
        """The fitted threshold called `name`, for the encoder in use."""
        return self.weights.thresholds[self._named(name)]

    def bridges(self, row: int) -> list[Bridge]:
        """The phrases of the document in `row` that may lead to more evidence, best first."""
        return best_bridges(self.matches.question, self.matches.documents[row], self.weights.models["bridge"])

    @cached_property
    def alone(self) -> Floats:
        """The chance that each document is evidence, by its own match."""
        return self.weights.models["match"](self.matches.features)

    @cached_property
    def support(self) -> Floats:
        """The chance that each document is the next step after a document that is evidence."""
        return (self._links * self.alone[self._sources, None]).max(axis=0)

    @cached_property
    def source(self) -> NDArray[np.intp]:
        """For each document, the row of the one that it most likely follows."""
        return self._sources[(self._links * self.alone[self._sources, None]).argmax(axis=0)]

    @cached_property
    def evidence_features(self) -> Features:
        """The inputs of the `evidence` model."""
        matches, links, rows = self.matches, self._links, np.arange(len(self.passages))
        best = np.argsort(-self.alone, kind="stable")[:_NEIGHBOURS]
        pull = self.alone[best] * (rows[:, None] != best)
        pull /= np.maximum(pull.sum(axis=1, keepdims=True), 0.05)
        overlap = (self.bags @ self.bags[best].T * pull).sum(axis=1)
        pages = [passage.source or _CHUNK_NUMBERS.sub("", passage.id) for passage in self.passages]
        same_page = np.array([[page == pages[other] for other in best] for page in pages]) * (len(set(pages)) > 1)
        # A source has few true next steps, so those that it could have compete.
        strongest = (links * self.alone[self._sources, None]).argmax(axis=0)
        link_behind = logit(links[strongest, rows]) - logit(links.max(axis=1))[strongest]
        near_coverage = matches.nearly_has @ matches.question.weights
        return {
            "match_or_link": logit(1 - (1 - self.alone) * (1 - self.support)),
            "link_behind": link_behind * matches.names,
            "overlap": overlap - overlap[best].mean(),
            "same_page": (same_page * pull).sum(axis=1),
            "scarce_terms": matches.features["scarce_terms"],
            "near_coverage": near_coverage - np.sort(near_coverage)[-RIVALS:].mean(),
            "set_size": matches.features["set_size"],
        }

    @cached_property
    def evidence_by_words(self) -> Floats:
        """`evidence`, without the encoder."""
        return self.weights.models["evidence"](self.evidence_features)

    @cached_property
    def encoded(self) -> NDArray[np.intp]:
        """The rows that the encoder reads: the likeliest known documents and candidates."""
        order = np.argsort(-self.evidence_by_words, kind="stable")
        order = order[: max(1, int((self.evidence_by_words >= _MIN_ENCODED_CHANCE).sum())) if self.encoder else 0]
        return np.concatenate([order[order < self.known][:RIVALS], order[order >= self.known][: self.max_encoded]])

    @cached_property
    def encoder_features(self) -> dict[str, Any]:
        """The inputs of the `evidence+encoder` model, for the `encoded` rows."""
        if self.encoder is None:
            return {}
        rows, chances = self.encoded, self.evidence_by_words[self.encoded]
        steps = [self._step(row) for row in rows.tolist()]
        return {"by_words": logit(chances), **meaning_features(self.encoder, self.matches, rows, chances, steps)}

    def missed_features(self, rows: NDArray[np.intp] | None = None) -> dict[str, Any]:
        """The inputs of the `missed` model: by words for all documents, or with meanings for the encoded `rows`."""
        chosen, evidence = (slice(None), self.evidence_by_words) if rows is None else (rows, self.evidence)
        # Where many documents are evidence, as in a manual, the likeliest ones mostly repeat what was served.
        likely = np.maximum(logit(evidence[chosen]) + 1, 0)
        matches, known = self.matches, slice(self.known)
        left_open = matches.question.weights * np.prod(1 - matches.has[known] * evidence[known, None], axis=0)
        return {
            "evidence": logit(evidence[chosen]),
            "likely": likely,
            "likely_with_names": likely * matches.names,
            "adds_with_names": matches.nearly_has[chosen] @ left_open * matches.names,
            "link": logit(self.support[chosen]),
            "same_page": np.asarray(self.evidence_features["same_page"])[chosen],
            "known_evidence": float(np.log1p(evidence[known].sum())),
        }

    @cached_property
    def answered_features(self) -> Features:
        """The inputs of the `answered` model: how well the likeliest documents match."""
        matches, emphasis = self.matches, self.evidence**2

        def of_the_best(values: Any, rows: NDArray[np.intp] | slice = slice(None)) -> float:
            return float(np.average(values, weights=emphasis[rows]))

        features = {
            "best_match": float(logit(self.alone.max())),
            "similarity": of_the_best(matches.vectors @ matches.question.vector),
            "absent_terms": float(matches.question.weights @ ~matches.has.any(axis=0)),
            "question_size": float(np.log(np.clip(len(matches.question.words), 2, 20))),
        }
        if self.encoder:
            features["meaning"] = of_the_best(self.encoder_features["meaning"], self.encoded)
        return features

    @cached_property
    def bags(self) -> Floats:
        """Each document's terms as a unit vector, so that a product of two is their overlap."""
        return np.stack([document.bag for document in self.matches.documents])

    def bridge_to(self, row: int) -> str | None:
        """The phrase by which another document leads to the one in `row`, if that is why it scores."""
        if self.support[row] < max(self.alone[row] / 2, 0.005):
            return None
        line = self.matches.documents[row].line
        return next((bridge.text for bridge in self.bridges(self.source[row]) if bridge.line in line), None)

    def _step(self, row: int) -> str | None:
        """What the query asks of the document in `row`, if it is a next step."""
        bridge = self.bridge_to(row)
        return bridge and f"{bridge} {self.matches.question.spelled(~self.matches.has[self.source[row]])}"

    @cached_property
    def _sources(self) -> NDArray[np.intp]:
        order = np.argsort(-self.alone, kind="stable")[:_MAX_SOURCES]
        return order[: max(1, int((self.alone[order] >= _MIN_SOURCE_CHANCE).sum()))]

    @cached_property
    def _links(self) -> Floats:
        """Sources by documents."""
        model = self.weights.models["link"]
        links = np.stack([model(link_features(self.matches, row, self.bridges(row))) for row in self._sources.tolist()])
        links[np.arange(len(links)), self._sources] = 0
        return links

    def _named(self, name: str) -> str:
        return name + WITH_ENCODER if self.encoder else name

    def _with_meanings(self, name: str, by_words: Floats, features: Features) -> Floats:
        chances = by_words.copy()
        if self.encoder:
            chances[self.encoded] = self.weights.models[name + WITH_ENCODER](features)
        return chances
