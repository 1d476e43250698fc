"""How likely each document is to be evidence, from its own match and its links to the others."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from recap_audit.engines.local.bridge_phrases import best_leads
from recap_audit.engines.local.links import link_features
from recap_audit.engines.local.matching import Matches, direct_features
from recap_audit.engines.local.network import Features, Floats, Weights, logit

MAX_SOURCES = 4
MIN_SOURCE_BELIEF = 0.08
_CARRIED = (
    "frequency_behind",
    "similarity_behind",
    "scarce_terms",
    "subject_asked",
    "clause_behind",
    "size",
    "name_share",
)


@dataclass(frozen=True)
class EvidenceScores:
    """A row for each document. The first ones are known already; the others are candidates."""

    matches: Matches
    features: Features
    direct: Floats  # the chance that it is evidence, judged alone
    support: Floats  # the chance that it continues a document that is evidence
    source: list[int]  # the row of that document


def weigh(matches: Matches, served: int, known: Sequence[float], weights: Weights) -> EvidenceScores:
    """`known` holds the belief in each of the first documents; it is empty when D0 itself is being weighed."""
    own = direct_features(matches, served)
    direct = weights["direct"](own)
    belief = np.concatenate([known, direct[len(known) :]])
    best = np.argsort(-belief, kind="stable")[:MAX_SOURCES]
    sources = best[: max(1, int((belief[best] >= MIN_SOURCE_BELIEF).sum()))]
    links = np.stack([_links(matches, direct, source, weights) for source in sources.tolist()])

    supports = links * belief[sources, None]
    strongest, rows = supports.argmax(axis=0), np.arange(len(direct))
    support = supports[strongest, rows]
    # A source has few true partners, so those that it could have compete.
    odds = links / (1.02 - links)
    shares = odds / (0.3 + odds.sum(axis=1, keepdims=True))
    settled = len(known) or served
    known_partner = (links[:, :settled] * np.sqrt(belief[:settled])).max(axis=1, initial=0)
    unexplained = matches.question.weights * np.prod(1 - matches.has[:settled] * belief[:settled, None], axis=0)
    centre = belief[sources] @ matches.vectors[sources]
    others_weight = belief[sources].sum() - belief * np.isin(rows, sources)
    closeness = (matches.vectors @ centre - belief * np.isin(rows, sources)) / np.maximum(others_weight, 0.05)
    either = 1 - (1 - direct) * (1 - support)
    features = {
        "direct": logit(direct),
        "direct_behind": logit(direct) - logit(direct.max()),
        "support": logit(support),
        "all_support": logit(1 - np.prod(1 - supports, axis=0)),
        "first_link": logit(links[0]),
        "share": logit((shares * belief[sources, None]).max(axis=0)),
        "link_behind": logit(links[strongest, rows]) - logit(links.max(axis=1))[strongest],
        "source_belief": belief[sources][strongest],
        "source_has_partner": known_partner[strongest],
        "place": np.log1p(np.searchsorted(np.sort(-either), -either)),
        "known_belief": float(np.log1p(belief[:settled].sum())),
        "second_belief": float(np.sort(np.append(belief[:settled], [0, 0]))[-2]),
        "unexplained": float(unexplained.sum()),
        "explains": matches.nearly_has @ unexplained / max(unexplained.sum(), 0.1),
        "closeness": closeness,
        **{name: own[name] for name in _CARRIED},
        **matches.question.traits,
    }
    return EvidenceScores(matches, features, direct, support, sources[strongest].tolist())


def _links(matches: Matches, direct: Floats, source: int, weights: Weights) -> Floats:
    leads = best_leads(matches.question, matches.readings[source], weights["anchor"])
    chances = weights["link"](link_features(matches, direct, source, leads))
    chances[source] = 0
    return chances
