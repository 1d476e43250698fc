"""Anchors: the names and key phrases of the query, the answer and the documents that seem to be evidence."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from recap_audit.engines.local.bridge_phrases import best_leads
from recap_audit.engines.local.network import Weights
from recap_audit.engines.local.question import parse
from recap_audit.engines.local.scoring import match
from recap_audit.engines.protocol import StepContext
from recap_audit.state.probing import normalize
from recap_audit.state.records import Anchor, Passage
from recap_audit.text.refusals import is_refusal
from recap_audit.text.sentences import sentences

PROMISING = 0.004
PROMISING_IF_PAID = 0.05  # another round with a model costs money
MAX_SOURCES = 6
MAX_NEW_ANCHORS = 20
MAX_NEW_ANCHORS_IF_PAID = 12
_MAX_TRAILS = 48


class Trail(NamedTuple):
    """How to follow an anchor. The engine's memory holds these as plain lists."""

    score: float
    left_open: str  # the words of the query that its document does not cover
    source: str
    is_name: bool


def trails(ctx: StepContext) -> dict[str, Trail]:
    return {key: Trail(*values) for key, values in ctx.memory.get("trails", {}).items()}


def query_anchors(query: str) -> list[Anchor]:
    found = parse(query).phrases
    has_names = any(phrase.kind == "name" for phrase in found)
    return [Anchor(text=phrase.text, source="query") for phrase in found if phrase.kind != "phrase" or not has_names]


def answer_anchors(ctx: StepContext, weights: Weights) -> list[Anchor]:
    text = " ".join(part for part in sentences(ctx.case.answer) if not is_refusal(part)) or ctx.case.answer
    # A growing ledger reads the same names in their documents, where it can judge them better.
    belief = 0.15 if ctx.settings.grow_ledger else 0.7
    anchors = document_anchors(ctx, [(Passage(text=text), belief)], [], weights)
    return [anchor.model_copy(update={"source": "answer", "doc_id": None}) for anchor in anchors]


def document_anchors(
    ctx: StepContext, believed: Sequence[tuple[Passage, float]], settled: Sequence[Passage], weights: Weights
) -> list[Anchor]:
    """The best leads of the most believed documents. `settled` documents are already taken as evidence."""
    sources = sorted(believed, key=lambda entry: -entry[1])[:MAX_SOURCES]
    sources = [entry for place, entry in enumerate(sources) if entry[1] >= (0.03 if place else 1e-6)]
    if not sources:
        return []
    matches = match(ctx.case.query, [*(passage for passage, _ in sources), *settled])
    explained = matches.in_subject[len(sources) :].any(axis=0)
    subjects = {reading.subject_line for reading in matches.readings[len(sources) :]}
    known = trails(ctx)
    is_free = "served" in ctx.memory  # this engine reconciled D0, so it is the judge too
    bar, most = (PROMISING, MAX_NEW_ANCHORS) if is_free else (PROMISING_IF_PAID, MAX_NEW_ANCHORS_IF_PAID)
    found: dict[str, Anchor] = {}
    for row, (passage, belief) in enumerate(sources):
        unmet = ~matches.has[row]
        left_open = matches.question.spelled(unmet & ~explained if np.any(unmet & ~explained) else unmet)
        for lead in best_leads(matches.question, matches.readings[row], weights["anchor"]):
            score = round(belief * lead.chance * (0.4 if lead.line in subjects else 1), 4)
            key = normalize(lead.text)
            if key not in known or known[key].score < score:
                known[key] = Trail(score, left_open, passage.id, lead.is_name)
                found[key] = Anchor(
                    text=lead.text, source="document", doc_id=passage.id, score=score, promising=score >= bar
                )
    best = sorted(known, key=lambda key: -known[key].score)[:_MAX_TRAILS]
    ctx.memory["trails"] = {key: list(known[key]) for key in best}
    return sorted(found.values(), key=lambda anchor: -anchor.score)[:most]
