"""From chances to verdicts, with a label, a quote and a reason for each that a person will read."""

from collections.abc import Sequence

import numpy as np

from recap_audit.engines.local.breadth import is_broad
from recap_audit.engines.local.bridge_phrases import best_leads
from recap_audit.engines.local.claims import claim, conflict, repeats
from recap_audit.engines.local.network import Weights
from recap_audit.engines.local.scoring import Scores
from recap_audit.engines.local.wording import key_sentence, label_for
from recap_audit.engines.protocol import StepContext
from recap_audit.state.records import Topic, Verdict
from recap_audit.text.excerpts import shorten
from recap_audit.text.tokens import terms

TIE_AT = 0.35
GAP_AT = 0.25
BROAD_TIE_AT = 0.25  # no one document is likely to be the evidence for a broad question
BROAD_GAP_AT = 0.09
_SUPPORTS_LABEL = 0.7  # the share of a label's terms that a document must hold
_COMPARE_FROM = 0.5  # the share of the query that a document must hold to be checked for contradictions


def threshold(ctx: StepContext, scores: Scores, usual: float = TIE_AT, broad: float = BROAD_TIE_AT) -> float:
    matches = scores.weighing.matches
    return broad if is_broad(matches.question, matches.readings[: len(ctx.case.initial)]) else usual


def served_verdicts(ctx: StepContext, scores: Scores) -> list[Verdict]:
    """A D0 document is tied to a topic if it is likely evidence, or is where a statement of the answer came from."""
    matches = scores.weighing.matches
    tie_at = threshold(ctx, scores)
    covers: dict[int, list[int]] = {}
    for topic in ctx.topics:
        wanted = [f" {term} " for term in dict.fromkeys(terms(topic.label))]
        shares = [sum(term in reading.line for term in wanted) / max(1, len(wanted)) for reading in matches.readings]
        holders = [row for row, share in enumerate(shares) if share >= max(_SUPPORTS_LABEL, max(shares) - 0.1)]
        for row in holders:
            is_origin = scores.chances[row] == scores.chances[holders].max() and (
                len(wanted) > 2 or scores.chances[row] >= 0.1
            )
            if is_origin or scores.chances[row] >= tie_at:
                covers.setdefault(row, []).append(topic.id)
    verdicts = []
    for row, passage in enumerate(scores.passages):
        if row in covers:
            verdicts.append(Verdict(doc_id=passage.id, verdict="REDUNDANT", covers=covers[row]))
        elif scores.chances[row] >= tie_at:
            label = label_for(key_sentence(matches, row), passage.title, ctx.case.query)
            verdicts.append(Verdict(doc_id=passage.id, verdict="NEW_TOPIC", label=label))
        else:
            verdicts.append(Verdict(doc_id=passage.id, verdict="IRRELEVANT"))
    return verdicts


def candidate_verdicts(ctx: StepContext, scores: Scores, weights: Weights) -> list[Verdict]:
    known = len(ctx.case.initial) + len(ctx.evidence)
    likely = scores.chances >= threshold(ctx, scores, GAP_AT, BROAD_GAP_AT)
    return [_verdict(ctx, scores, row, known, bool(likely[row]), weights) for row in range(known, len(scores.passages))]


def _verdict(ctx: StepContext, scores: Scores, row: int, known: int, is_likely: bool, weights: Weights) -> Verdict:
    weighing, passage, chance = scores.weighing, scores.passages[row], float(scores.chances[row])
    matches, source = weighing.matches, weighing.source[row]
    if not is_likely and matches.coverage[row] < _COMPARE_FROM:
        return Verdict(doc_id=passage.id, verdict="IRRELEVANT")
    bridge = _bridge(scores, row, weights) if is_likely else None
    quote = key_sentence(matches, row, source if bridge else None)
    if compared := _against_known(ctx, scores, row, known, quote, is_likely):
        return compared
    if not is_likely or (bridge and not ctx.settings.bridge_evidence and not _answers_a_part(scores, row)):
        return Verdict(doc_id=passage.id, verdict="IRRELEVANT")
    subject = matches.readings[row].subject_line
    alike = [other for other in range(known) if subject.strip() and matches.readings[other].subject_line == subject]
    parents = _topics_of(ctx.topics, [scores.passages[other].id for other in alike])
    return Verdict(
        doc_id=passage.id,
        verdict="SUB_TOPIC" if parents else "NEW_TOPIC",
        label=label_for(quote, passage.title, ctx.case.query),
        parent_id=parents[0] if parents else None,
        reason=_reason(scores, row, bridge),
        quote=quote,
        confidence=round(chance, 3),
    )


def _against_known(
    ctx: StepContext, scores: Scores, row: int, known: int, quote: str, is_likely: bool
) -> Verdict | None:
    """A verdict if the document's key sentence contradicts or repeats one that is already known."""
    matches, doc_id = scores.weighing.matches, scores.passages[row].id
    reading, new = matches.readings[row], claim(quote)
    wanted = [f" {term} " for term in new.terms]
    for other in np.argsort(-scores.chances[:known], kind="stable").tolist():
        held = matches.readings[other]
        if sum(term not in held.line for term in wanted) > len(wanted) // 10:
            continue
        # Records of different things share their wording, so the sentence or the titles must say that it is one thing.
        is_one_thing = reading.subject_line == held.subject_line or any(
            word.term in new.terms for word in reading.subject
        )
        if reading.title and held.title and not is_one_thing:
            continue
        topics = _topics_of(ctx.topics, [scores.passages[other].id])
        claims = [claim(sentence) for sentence in held.sentences]
        name = _name(scores, other)
        if any(repeats(new, old) for old in claims):
            if not (is_likely or topics):
                return None
            return Verdict(
                doc_id=doc_id, verdict="REDUNDANT", covers=topics[:1], reason=f"It repeats {name}.", quote=quote
            )
        for old in claims if topics else ():
            if difference := conflict(new, old, ctx.case.query):
                reason = f"It has the same sentence as {name}, but {difference}."
                return Verdict(doc_id=doc_id, verdict="CONTRADICTORY", reason=reason, quote=quote)
    return None


def _bridge(scores: Scores, row: int, weights: Weights) -> str | None:
    """The name by which another document leads to this one."""
    matches, source = scores.weighing.matches, scores.weighing.source[row]
    if source == row or scores.weighing.support[row] < scores.weighing.direct[row] / 2:
        return None
    leads = best_leads(matches.question, matches.readings[source], weights["anchor"])
    return next((lead.text for lead in leads if lead.is_name and lead.line in matches.readings[row].line), None)


def _answers_a_part(scores: Scores, row: int) -> bool:
    matches = scores.weighing.matches
    return bool(np.any(matches.has[row] & ~matches.has[scores.weighing.source[row]]))


def _reason(scores: Scores, row: int, bridge: str | None) -> str:
    matches, source = scores.weighing.matches, scores.weighing.source[row]
    if bridge:
        adds = matches.question.spelled(matches.has[row] & ~matches.has[source])
        reason = f"It tells more of “{bridge}”, which {_name(scores, source)} names"
        return f"{reason}, and has the query's words “{adds}”, which that one lacks." if adds else f"{reason}."
    shared = shorten(matches.question.spelled(matches.has[row]), 120)
    match = f"It has the query's words “{shared}”" if shared else "It is close in meaning to the evidence found"
    return f"{match}, and its key sentence is in none of the first documents."


def _name(scores: Scores, row: int) -> str:
    passage = scores.passages[row]
    return f"“{shorten(passage.title, 60)}”" if passage.title else f"document {passage.id}"


def _topics_of(topics: Sequence[Topic], doc_ids: Sequence[str]) -> list[int]:
    return [topic.id for topic in topics if any(doc_id in topic.evidence for doc_id in doc_ids)]
