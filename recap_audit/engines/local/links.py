"""Whether a document continues another: it takes up a name from it, or the part of the question that it left open."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from recap_audit.engines.local.bridge_phrases import BridgePhrase
from recap_audit.engines.local.matching import Matches
from recap_audit.engines.local.network import Features, Floats, logit

MIN_CHANCE = 0.01


def link_features(matches: Matches, direct: Floats, source: int, leads: Sequence[BridgePhrase]) -> Features:
    """Describes each document as a partner of the one in row `source`. `direct` is each one's own relevance."""
    question, readings, origin = matches.question, matches.readings, matches.readings[source]
    left_open = question.weights * ~matches.has[source]
    open_share = left_open / max(left_open.sum(), 0.1)
    open_vector = left_open @ question.word_vectors
    beyond_subject = question.weights * ~matches.in_subject[source]
    name_weights = np.array(list(question.names.values())) * ~matches.has_name[source]
    named_by_source = np.array([bool(r.subject) and r.subject_line in origin.line for r in readings])
    names_source = np.array([bool(origin.subject) and origin.subject_line in r.line for r in readings])
    subject_rarity = np.array([min(12.0, sum(word.rarity for word in r.subject)) for r in readings])
    subject_news = subject_rarity * (1 - matches.subject_asked)
    same_subject = named_by_source & np.array([reading.subject_line == origin.subject_line for reading in readings])
    return {
        **_lead_features(matches, [lead for lead in leads if lead.chance >= MIN_CHANCE], open_share),
        "direct": logit(direct),
        "source_direct": float(logit(direct[source])),
        "coverage": matches.coverage,
        "source_coverage": float(matches.coverage[source]),
        "open_covered": matches.has @ open_share,
        "open_nearly": matches.nearly_has @ open_share,
        "open_in_sentence": matches.best_sentence(open_share),
        "open_in_phrase": matches.in_phrase @ open_share,
        "open_in_subject": matches.in_subject @ open_share,
        "open_similarity": matches.vectors @ open_vector / max(float(np.linalg.norm(open_vector)), 1e-9),
        "open_name": (matches.has_name * name_weights).max(axis=1, initial=0),
        "together": matches.has @ left_open + matches.coverage[source],
        "beyond_subject": matches.nearly_has @ beyond_subject / max(beyond_subject.sum(), 0.1),
        "names_source": names_source * subject_news[source] * ~same_subject,
        "names_asked_source": names_source * matches.subject_asked[source],
        "named_by_source": named_by_source * subject_news * ~same_subject,
        "asked_and_named": named_by_source * matches.subject_asked * ~same_subject,
        "same_subject": same_subject,
        "subject_asked": matches.subject_asked,
        "source_subject_asked": float(matches.subject_asked[source]),
        "similarity": matches.vectors @ origin.vector,
        "like_question": matches.vectors @ question.vector,
        "name_share": origin.name_share,
        "size": np.log(np.clip(matches.sizes, 20, 1500)),
        **question.traits,
    }


def _lead_features(matches: Matches, leads: Sequence[BridgePhrase], open_share: Floats) -> Features:
    readings = matches.readings
    places = np.array([[reading.line.find(lead.line) for lead in leads] for reading in readings])
    chances = np.array([lead.chance for lead in leads])
    held = (places >= 0) * chances
    as_subject, in_subject, repeats, open_beside = np.zeros((4, *held.shape))
    open_by_sentence = matches.in_sentence @ open_share
    for row, column in np.argwhere(places >= 0).tolist():
        reading, line = readings[row], leads[column].line
        as_subject[row, column] = line == reading.subject_line
        in_subject[row, column] = line in reading.subject_line
        repeats[row, column] = min(reading.line.count(line), 5)
        terms_before = reading.line.count(" ", 0, places[row, column])
        sentence = bisect_right(list(accumulate(reading.sentence_sizes)), terms_before)
        open_beside[row, column] = open_by_sentence[matches.first_sentence[row] + sentence]
    for column, lead in enumerate(leads):
        # "Edward Albee" is the subject of a text that opens with "Edward Franklin Albee III".
        parts = [f" {term} " for term in lead.line.split()]
        if lead.is_name and len(parts) > 1:
            for row in (row for row, reading in enumerate(readings) if parts[-1] in reading.subject_line):
                if parts[0] in readings[row].subject_line and not in_subject[row, column]:
                    held[row, column], as_subject[row, column], in_subject[row, column] = lead.chance, 0.7, 1

    def strongest(table: Floats) -> Floats:
        return np.sqrt(table.max(axis=1, initial=0))

    return {
        "lead": strongest(held),
        "leads": np.sqrt(held.sum(axis=1)),
        "lead_among_best": strongest(held / chances.max(initial=MIN_CHANCE)),
        "lead_is_subject": strongest(held * as_subject),
        "lead_in_subject": strongest(held * in_subject),
        "lead_beside_open": strongest(held * open_beside),
        "lead_early": strongest(held / (1 + np.maximum(places, 0) / 60)),
        "lead_repeated": strongest(held * repeats),
        "lead_rare": strongest(held * np.array([min(lead.rarity, 12) for lead in leads])),
        "lead_is_name": strongest(held * np.array([lead.is_name for lead in leads])),
    }
