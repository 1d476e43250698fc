"""Links: whether a document is the next step after another, its source."""

from collections.abc import Sequence

import numpy as np

from recap_audit.engines.local.bridges import Bridge
from recap_audit.engines.local.documents import ParsedDocument
from recap_audit.engines.local.matching import Matches
from recap_audit.engines.local.weights import Features, Floats


def link_features(matches: Matches, source: int, bridges: Sequence[Bridge]) -> Features:
    """The inputs of the `link` model: whether each document is the next step after the one in row `source`.

    A next step takes up one of the source's `bridges`, and the part of the question that the source leaves open.
    """
    question, documents, origin = matches.question, matches.documents, matches.documents[source]
    left_open = question.weights * ~matches.has[source]
    open_covered = matches.nearly_has @ left_open / max(left_open.sum(), 0.1)
    open_vector = left_open @ question.word_vectors
    open_similarity = matches.vectors @ open_vector / max(float(np.linalg.norm(open_vector)), 1e-9)
    mentions, in_subject = holders(documents, bridges)
    mentions[source] = 0
    chances = np.array([bridge.chance for bridge in bridges])
    held = (mentions > 0) * chances

    def strongest(table: Floats) -> Floats:
        return np.sqrt(table.max(axis=1, initial=0))

    # The documents that hold one bridge compete for it. So a name that many hold, such as a country's, leads nowhere.
    bridge = strongest(held / np.maximum((held > 0).sum(axis=0), 1))
    fit = np.exp(3 * open_covered + 2 * open_similarity)[:, None] * (held > 0) * (1 + 2 * in_subject)
    step = bridge * (0.2 + open_covered)
    differs = np.array([bool(one.subject) and one.subject_line != origin.subject_line for one in documents])
    is_named = differs & [one.subject_line in origin.line for one in documents]
    names_source = differs & [bool(origin.subject) and origin.subject_line in one.line for one in documents]
    news = np.minimum([sum(word.rarity for word in one.subject) for one in documents], 12) * (1 - matches.subject_asked)
    return {
        "connected": (bridge > 0) | (is_named * news > 0) | (names_source * news[source] > 0),
        "bridge": np.log(bridge + 0.03),
        "bridge_share": strongest(held / chances.max(initial=1e-9) * fit / (fit.sum(axis=0) + 3)),
        "bridge_mentions": strongest(held * np.minimum(mentions, 5)),
        "bridge_in_subject": strongest(held * in_subject),
        "best_step": step / max(step.max(), 0.02),
        "named_by_source": is_named * news,
        "names_source": names_source * news[source],
        "source_is_whole": matches.wholeness[source],
        "open_covered": open_covered,
        "open_similarity": open_similarity,
        "repeats_source": matches.has @ (question.weights - left_open) / max(matches.coverage[source], 0.1),
        "subject_asked": matches.subject_asked,
        "names": matches.names,
    }


def holders(documents: Sequence[ParsedDocument], bridges: Sequence[Bridge]) -> tuple[Floats, Floats]:
    """Documents by bridges: how often the document mentions the bridge, and 1 where its subject does."""
    mentions, in_subject = np.zeros((2, len(documents), len(bridges)))
    for column, bridge in enumerate(bridges):
        # "Edward Albee" is the subject of a text that opens with "Edward Franklin Albee III", and goes on with "Albee".
        first, last = (f" {bridge.line.split()[end]} " for end in (0, -1))
        for row, one in enumerate(documents):
            if last in one.line:
                in_subject[row, column] = is_subject = last in one.subject_line and first in one.subject_line
                if (count := one.line.count(bridge.line)) or is_subject:
                    mentions[row, column] = max(count, one.line.count(last) / 2)
    return mentions, in_subject
