"""A correction, set by hand, for text that has few names.

The networks learnt bridges from an encyclopedia, where a paragraph has many names and most have an article. In manuals
and notices a name is rarer, so the one document about it is much more likely to matter. A name that many documents
share, such as the owner's own, is less likely to.
"""

import numpy as np

from recap_audit.engines.local.breadth import is_spelled_out
from recap_audit.engines.local.bridge_phrases import best_leads
from recap_audit.engines.local.evidence_scores import EvidenceScores
from recap_audit.engines.local.network import Floats, Weights

_NAME_SHARES = (0.10, 0.125)  # the correction is whole up to the first, and gone from the second
_RARE_ODDS = 7.0
_COMMON_ODDS = 0.15
_MAX_HOLDERS = 4


def corrected(chances: Floats, weighing: EvidenceScores, served: int, first_candidate: int, weights: Weights) -> Floats:
    question, readings = weighing.matches.question, weighing.matches.readings
    strength = float(np.interp(weighing.features["name_share"], _NAME_SHARES, (1, 0)))
    if not strength or is_spelled_out(question, readings[:served]):
        return chances
    chances = chances.copy()
    for row in range(first_candidate, len(readings)):
        support, reading = float(weighing.support[row]), readings[row]
        source = weighing.source[row]
        is_aside = source < served and not weighing.matches.has[source].any()  # served, with no word of the query
        if is_aside or support < max(0.02, weighing.direct[row]):
            continue
        leads = best_leads(question, readings[source], weights["anchor"])
        names = [lead.line for lead in leads if lead.text != lead.text.lower() and lead.line in reading.line]
        rare = [line for line in names if sum(line in other.line for other in readings) <= _MAX_HOLDERS]
        if any(line in reading.subject_line for line in rare):
            chances[row] = max(chances[row], _scaled(min(support, 0.3), _RARE_ODDS**strength))
        elif names and not rare and not np.any(weighing.matches.has[row] & ~weighing.matches.has[:served].any(axis=0)):
            chances[row] = _scaled(float(chances[row]), _COMMON_ODDS**strength)
    return chances


def _scaled(chance: float, odds: float) -> float:
    return chance * odds / (1 - chance + chance * odds)
