"""The scorer. Every query and every document takes the same path through it.

Each step is a small logistic regression on what the earlier steps said:

match     the document is evidence, judged by its own match with the query
link      it is the next step after a document that matches well (see bridges.py and links.py)
evidence  it is evidence, given its match, its links and its likeness to the best documents
missed    it states something that the query needs and the served documents lack
answered  some document of the set answers the query

With a sentence encoder, the likeliest documents go through the last three again, with their meanings added.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recap_audit.engines.local.bridges import Bridge, best_bridges
from recap_audit.engines.local.documents import MAX_TERMS, read
from recap_audit.engines.local.links import holders, link_features
from recap_audit.engines.local.matching import RIVALS, Matches
from recap_audit.engines.local.meanings import closest_meaning, meaning_features
from recap_audit.engines.local.question import parse
from recap_audit.engines.local.weights import WITH_ENCODER, Features, Floats, Weights, logit
from recap_audit.state.records import Passage
from recap_audit.text.encoders import Encoder
from recap_audit.text.tokens import is_unspaced

MAX_ENCODED = 30  # besides the best known documents; MiniLM takes 25 to 60 ms for each
_MIN_ENCODED_CHANCE = 0.004
_MAX_SOURCES = 4
_MIN_SOURCE_CHANCE = 0.08
_NEIGHBOURS = 8
_COPY_FROM = 0.6  # the overlap of terms at which a document begins to look like a copy
_USUALLY_ABSENT = 0.25  # of a query; people often name a thing or two that the answer does not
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
        ranks: Each candidate's best rank under a probe, if it has one. Only `missed` reads it.
    """

    passages: Sequence[Passage]
    matches: Matches
    weights: Weights
    known: int = 0
    encoder: Encoder | None = None
    max_encoded: int = MAX_ENCODED
    ranks: Sequence[int | None] = ()

    @cached_property
    def evidence(self) -> Floats:
        """The chance that each document is evidence for the query."""
        return self._with_meanings("evidence", self.evidence_by_words, self.encoder_features)

    @cached_property
    def missed(self) -> Floats:
        """The chance that each candidate states something that the query needs and the known documents lack."""
        return self._with_meanings("missed", self.missed_by_words, self.missed_features(self.encoder is not None))

    @property
    def answered(self) -> float:
        """The chance that the set answers the query at all."""
        return float(self.weights.models[self._named("answered")](self.answered_features)[0])

    @property
    def is_unanswered(self) -> bool:
        """Whether `answered` is under its threshold. The words must agree with an encoder, which may not know them."""
        is_low = self.answered < self.weights.thresholds[self._named("answered")]
        return is_low and (self.encoder is None or replace(self, encoder=None).is_unanswered)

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
    def missed_by_words(self) -> Floats:
        """`missed`, without the encoder."""
        return self.weights.models["missed"](self.missed_features())

    @cached_property
    def encoded(self) -> NDArray[np.intp]:
        """The rows that the encoder reads: the likeliest known documents and candidates."""
        known = np.argsort(-self.evidence_by_words[: self.known], kind="stable")[:RIVALS]
        chances = (self.missed_by_words if self.known else self.evidence_by_words)[self.known :]
        count = int(np.clip((chances >= _MIN_ENCODED_CHANCE).sum(), RIVALS, self.max_encoded))
        return np.concatenate([known, self.known + np.argsort(-chances, kind="stable")[:count]])

    @cached_property
    def encoder_features(self) -> dict[str, Any]:
        """The inputs of the `evidence+encoder` model, for the `encoded` rows."""
        if self.encoder is None:
            return {}
        rows, chances = self.encoded, self.evidence_by_words[self.encoded]
        steps = [self._step(row) for row in rows.tolist()]
        return {"by_words": logit(chances), **meaning_features(self.encoder, self.matches, rows, chances, steps)}

    def missed_features(self, with_meanings: bool = False) -> dict[str, Any]:
        """The inputs of the `missed` model: by words for all documents, or `with_meanings` for the `encoded` rows."""
        rows, evidence = (self.encoded, self.evidence) if with_meanings else (slice(None), self.evidence_by_words)
        matches, known, names = self.matches, slice(self.known), self.matches.names
        is_new_subject = matches.is_named & (matches.in_subject & ~matches.in_subject[known].any(axis=0)).any(axis=1)
        is_new = ~matches.has[known].any(axis=0)
        new_terms = matches.has * is_new * matches.question.rarities / np.sqrt(matches.has.sum(axis=0).clip(1))
        reciprocal_ranks = np.zeros(len(evidence))
        reciprocal_ranks[self.known :][: len(self.ranks)] = [1 / rank if rank else 0 for rank in self.ranks]
        features = {
            "evidence": logit(evidence[rows]),
            # Where many documents are evidence, as in a manual, the likeliest ones mostly repeat what was served.
            "likely": np.maximum(logit(evidence[rows]) + 1, 0),
            "known_evidence": float(np.log1p(evidence[known].sum())),
            "known_text": float(np.log1p(np.minimum(matches.sizes[known], MAX_TERMS).sum())) * (1 - names),
            "near_copy": (self.bags[rows] @ self.bags[known].T).max(axis=1, initial=_COPY_FROM) - _COPY_FROM,
            # Few things are missed, so the candidates compete.
            "share": logit(evidence / (evidence[self.known :].sum() + 0.1))[rows],
            "names": names,
            "new_subject": is_new_subject[rows] * names,
            "known_is_whole": float((matches.wholeness * evidence)[known].max(initial=0)) * names,
            "new_term": new_terms.max(axis=1, initial=0)[rows] * names,
            "rank": reciprocal_ranks[rows] * names,
        }
        if with_meanings:
            meaning = self.encoder_features["meaning"]
            best_known = np.sort(meaning[self.encoded < self.known] if self.known else meaning)[-3:].mean()
            features["ahead_of_known"] = (meaning - best_known) * (1 - names)
            features["step_behind"] = self.encoder_features["step_behind"]
        return features

    @cached_property
    def answered_features(self) -> Features:
        """The inputs of the `answered` model: how well the best documents match."""
        matches, question = self.matches, self.matches.question
        # Text without spaces is cut into pairs of characters. Many are no words, so their absence says nothing.
        is_word = np.array([not is_unspaced(word.term) for word in question.words], dtype=bool)
        features = {
            "best_match": float(logit(self.alone.max())),
            "similarity": float((matches.vectors @ question.vector).max()),
            "absent_words": max(0.0, float(question.weights @ (is_word & ~matches.has.any(axis=0))) - _USUALLY_ABSENT),
        }
        if self.encoder:
            features["meaning"] = closest_meaning(self.encoder, self.matches, self.encoded)
        return features

    @cached_property
    def bags(self) -> Floats:
        """Each document's terms as a unit vector, so that a product of two is their overlap."""
        return np.stack([document.bag for document in self.matches.documents])

    def bridge_to(self, row: int) -> str | None:
        """The phrase by which another document leads to the one in `row`, if that is why it scores."""
        if self.support[row] < max(self.alone[row] / 2, 0.005):
            return None
        bridges = self.bridges(self.source[row])
        mentions, in_subject = holders([self.matches.documents[row]], bridges)
        fit = (mentions[0] > 0) * (1 + 2 * in_subject[0]) * [bridge.chance for bridge in bridges]
        return bridges[int(fit.argmax())].text if fit.any() else None

    def _step(self, row: int) -> tuple[str, str]:
        """What the query asks of the document in `row`, with and without its bridge. With no bridge, all of it."""
        matches, source = self.matches, self.source[row]
        if not (bridge := self.bridge_to(row)):
            return matches.question.text, matches.question.text
        names_source = matches.in_subject[source] | matches.in_phrase[source]
        return matches.question.replacing(names_source, bridge), matches.question.replacing(matches.has[source])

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
