"""What a sentence encoder adds to the scorer."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from recap_audit.engines.local.matching import RIVALS, Matches
from recap_audit.engines.local.weights import Features, Floats
from recap_audit.text.encoders import Encoder

_MAX_TOKENS = 128
_WINDOW_CHARS = 560  # about as many tokens
_YARDSTICK = {
    "How do I reset my password?": "Choose Forgot password on the sign-in page, and we email you a link.",
    "Who wrote the novel?": "The book was written by an Irish author and published in 1922.",
    "When are refunds paid?": "We return your money to your card within five working days.",
    "What causes drag on a wing?": "Skin friction and pressure differences resist an aerofoil's motion through air.",
    "How long should bread rise?": "Leave the dough in a warm place for an hour, until it has doubled.",
    "Why does the disk fill up?": "Old log files are never deleted, so they use more and more storage.",
}


def meaning_features(
    encoder: Encoder, matches: Matches, rows: NDArray[np.intp], chances: Floats, steps: Sequence[tuple[str, str]]
) -> Features:
    """How close in meaning the documents in `rows` are to the query, and to the best of the others.

    Each is measured against the set's best, because one corpus has higher similarities throughout than another.

    Args:
        encoder: The sentence encoder.
        matches: The query, and the documents.
        rows: Which documents to encode.
        chances: For each of `rows`, its chance of being evidence, by words alone.
        steps: For each of `rows`, what the query asks of it, with and without the bridge that leads to it.
    """
    vectors, names = encoder.encode([_best_window(matches, row) for row in rows.tolist()], _MAX_TOKENS), matches.names
    unrelated, related = _scale(encoder)

    def closeness(texts: Sequence[str]) -> Floats:
        return (vectors @ encoder.encode([text.lower() for text in texts], _MAX_TOKENS).T - unrelated) / related

    to_query = closeness([matches.question.text])[:, 0]
    to_step, to_rest = (closeness(texts) for texts in zip(*steps, strict=True))
    ahead = to_query - np.sort(to_query)[-RIVALS:].mean()
    belief = chances * np.exp(4 * (to_query - to_query.max()))
    pull = belief * (1 - np.eye(len(rows)))
    likeness = ((vectors @ vectors.T - unrelated) / related * pull).sum(axis=1) / np.maximum(pull.sum(axis=1), 0.01)
    likeness -= np.sort(likeness)[-RIVALS:].mean()
    return {
        "meaning": ahead,
        "meaning_with_names": ahead * names,
        # Among names, the evidence is a few different documents. Elsewhere it is many similar ones.
        "likeness": likeness * (1 - names),
        "likeness_with_names": likeness * names,
        "step_behind": (to_step.diagonal() - to_step.max(axis=0)) * names,
        "rest_behind": (to_rest.diagonal() - to_rest.max(axis=0)) * names,
        "names": names,
    }


def closest_meaning(encoder: Encoder, matches: Matches, rows: NDArray[np.intp]) -> float:
    """How close the best of the documents in `rows` comes to the query: about 0 if unrelated, and 1 for an answer."""
    texts = [matches.question.text.lower(), *(_best_window(matches, row) for row in rows.tolist())]
    vectors, (unrelated, related) = encoder.encode(texts, _MAX_TOKENS), _scale(encoder)
    return (float((vectors[1:] @ vectors[0]).max()) - unrelated) / related


def _best_window(matches: Matches, row: int) -> str:
    """The document's title, and its text from where a short run of sentences best matches the query."""
    document = matches.documents[row]
    sentences = document.sentences[document.body.start :]
    ends = np.cumsum([len(sentence) + 1 for sentence in sentences])
    start = 0
    if ends[-1] > _WINDOW_CHARS + 100:
        begins = np.append(0, ends[:-1])
        stops = np.maximum(np.searchsorted(ends, begins + _WINDOW_CHARS, side="right"), np.arange(len(ends)) + 1)
        table = matches.in_sentence[matches.first_sentence[row] + document.body.start :][: len(ends)]
        before = np.vstack([np.zeros(table.shape[1]), np.cumsum(table, axis=0)])
        counts = before[stops] - before[:-1]
        scores = counts / (counts + 0.5) @ matches.beyond_subject(row)
        scores[0] += 0.08  # an opening says what the rest is about
        start = int(np.argmax(scores[: np.searchsorted(begins, ends[-1] - _WINDOW_CHARS) + 1]))
    title = [f"{document.title}."] if document.body.start else []
    return " ".join([*title, *sentences[start:]])[:1000]


@lru_cache(maxsize=4)
def _scale(encoder: Encoder) -> tuple[float, float]:
    """The cosine of unrelated texts, and how much more an answer has. Each model has a range of its own."""
    cosines = encoder.encode(list(_YARDSTICK)) @ encoder.encode(list(_YARDSTICK.values())).T
    unrelated = float(cosines[~np.eye(len(cosines), dtype=bool)].mean())
    return unrelated, max(float(cosines.diagonal().mean()) - unrelated, 0.02)
