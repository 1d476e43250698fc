"""From chances to verdicts, each with a label, a quote and a reason that a person will read."""

from collections.abc import Sequence

import numpy as np

from recap_audit.engines.local.claims import claim, conflict, repeats
from recap_audit.engines.local.scoring import Scores
from recap_audit.engines.local.wording import key_sentence, label_for
from recap_audit.engines.protocol import StepContext
from recap_audit.state.records import NOVEL, Topic, Verdict
from recap_audit.state.result import HEADLINE_CONFIDENCE
from recap_audit.text.excerpts import shorten
from recap_audit.text.markup import page_title
from recap_audit.text.tokens import terms

MAX_LEADS = 2  # a query that has this many gaps gets more only if they would be headlined
_TIE_RANGE = (0.08, 0.3)
_SUPPORTS_LABEL = 0.7  # the share of a label's terms that a document must hold
_COMPARE_FROM = 0.5  # the share of the query that a document must hold to be checked for contradictions
_TELLING_TERMS = 8  # a sentence this long is not shared by chance
_NEAR_COPY = 0.9  # overlap of terms


def likely_evidence(scores: Scores) -> list[int]:
    """The rows of the served documents that count as evidence, best first. The bar drops if even the best is unsure."""
    bar = np.clip(0.6 * scores.evidence.max(), *_TIE_RANGE)
    return [row for row in np.argsort(-scores.evidence, kind="stable").tolist() if scores.evidence[row] >= bar]


def served_verdicts(ctx: StepContext, scores: Scores) -> list[Verdict]:
    """Ties a served document to a topic if it is likely evidence, or a statement of the answer came from it."""
    documents, chances, likely = scores.matches.documents, scores.evidence, set(likely_evidence(scores))
    covers: dict[int, list[int]] = {}
    for topic in ctx.topics:
        wanted = [f" {term} " for term in dict.fromkeys(terms(topic.label))]
        shares = [sum(term in document.line for term in wanted) / max(1, len(wanted)) for document in documents]
        bar = max(_SUPPORTS_LABEL, max(shares) - 0.1)
        holders = [row for row, share in enumerate(shares) if share >= bar]
        for row in holders:
            is_origin = chances[row] == chances[holders].max() and (len(wanted) > 2 or chances[row] >= 0.1)
            if is_origin or row in likely:
                covers.setdefault(row, []).append(topic.id)
    verdicts = []
    for row, passage in enumerate(scores.passages):
        confidence = round(float(chances[row]), 3)
        if row in covers:
            verdicts.append(Verdict(doc_id=passage.id, verdict="REDUNDANT", covers=covers[row], confidence=confidence))
        elif row in likely:
            label = label_for(key_sentence(scores.matches, row), _title(scores, row))
            verdicts.append(Verdict(doc_id=passage.id, verdict="NEW_TOPIC", label=label, confidence=confidence))
        else:
            verdicts.append(Verdict(doc_id=passage.id, verdict="IRRELEVANT"))
    return verdicts


def candidate_verdicts(ctx: StepContext, scores: Scores) -> list[Verdict]:
    """A verdict for each candidate of `scores`, in their order. The likeliest get the few places for leads."""
    verdicts: dict[int, Verdict] = {}
    earlier_gaps = sum(topic.is_gap for topic in ctx.topics)
    gaps: list[int] = []
    for row in (scores.known + np.argsort(-scores.missed[scores.known :], kind="stable")).tolist():
        # A later round's few candidates look better than they are, unless they follow what an earlier round found.
        may_lead = ctx.iteration <= 1 or len(ctx.case.initial) <= scores.source[row] < scores.known
        may_lead &= earlier_gaps + len(gaps) < MAX_LEADS
        bar = scores.weights.thresholds["lead"] if may_lead else HEADLINE_CONFIDENCE
        is_likely = bool(scores.missed[row] >= bar)
        verdicts[row] = verdict = _verdict(ctx, scores, row, is_likely)
        if verdict.verdict in NOVEL:
            if twins := [other for other in gaps if scores.bags[other] @ scores.bags[row] >= _NEAR_COPY]:
                verdicts[row] = verdict.model_copy(update={"label": verdicts[twins[0]].label})  # so that they merge
            else:
                gaps.append(row)
    return [verdicts[row] for row in sorted(verdicts)]


def _verdict(ctx: StepContext, scores: Scores, row: int, is_likely: bool) -> Verdict:
    matches, passage, source = scores.matches, scores.passages[row], int(scores.source[row])
    irrelevant = Verdict(doc_id=passage.id, verdict="IRRELEVANT")
    if not is_likely and matches.coverage[row] < _COMPARE_FROM:
        return irrelevant
    bridge = scores.bridge_to(row) if is_likely else None
    quote = key_sentence(matches, row, source if bridge else None)
    if compared := _against_known(ctx, scores, row, quote, is_likely):
        return compared
    is_only_a_step = bridge and not np.any(matches.has[row] & ~matches.has[source])
    if not is_likely or (is_only_a_step and not ctx.settings.bridge_evidence):
        return irrelevant
    subject, known = matches.documents[row].subject_line, range(scores.known)
    alike = [other for other in known if subject.strip() and matches.documents[other].subject_line == subject]
    parents = _topics_of(ctx.topics, [scores.passages[other].id for other in alike])
    return Verdict(
        doc_id=passage.id,
        verdict="SUB_TOPIC" if parents else "NEW_TOPIC",
        label=label_for(quote, _title(scores, row)),
        parent_id=parents[0] if parents else None,
        reason=_reason(scores, row, bridge),
        quote=quote,
        confidence=round(float(scores.missed[row]), 3),
    )


def _against_known(ctx: StepContext, scores: Scores, row: int, quote: str, is_likely: bool) -> Verdict | None:
    """A verdict if the document's key sentence contradicts or repeats one that is already known."""
    doc_id, document, new = scores.passages[row].id, scores.matches.documents[row], claim(quote)
    wanted = [f" {term} " for term in new.terms]
    for other in np.argsort(-scores.evidence[: scores.known], kind="stable").tolist():
        held = scores.matches.documents[other]
        if sum(term not in held.line for term in wanted) > len(wanted) // 10:
            continue
        # Records of different things share their wording, so the sentence or the titles must say that it is one thing.
        is_one_thing = document.subject_line == held.subject_line or any(w.term in new.terms for w in document.subject)
        is_one_thing |= not (document.title and held.title)
        if not is_one_thing and len(new.terms) < _TELLING_TERMS:
            continue
        topics = _topics_of(ctx.topics, [scores.passages[other].id])
        claims = [claim(sentence) for sentence in held.sentences]
        if any(repeats(new, old) for old in claims):
            if not (is_likely or topics):
                return None
            reason = f"It repeats {_name(scores, other)}."
            return Verdict(doc_id=doc_id, verdict="REDUNDANT", covers=topics[:1], reason=reason, quote=quote)
        for old in claims if topics and is_one_thing and scores.evidence[row] >= _TIE_RANGE[1] else ():
            if difference := conflict(new, old, ctx.case.query):
                reason = f"It has the same sentence as {_name(scores, other)}, but {difference}."
                label = label_for(quote, _title(scores, row))
                return Verdict(doc_id=doc_id, verdict="CONTRADICTORY", label=label, reason=reason, quote=quote)
    return None


def _reason(scores: Scores, row: int, bridge: str | None) -> str:
    matches, source = scores.matches, int(scores.source[row])
    if bridge:
        adds = matches.question.spelled(matches.has[row] & ~matches.has[source])
        reason = f"It says more about “{bridge}”, which {_name(scores, source)} names"
        return f"{reason}, and has the query's words “{adds}”, which that one lacks." if adds else f"{reason}."
    shared = shorten(matches.question.spelled(matches.has[row]), 120)
    match = f"It has the query's words “{shared}”" if shared else "It is close in meaning to the evidence found"
    return f"{match}, and its key sentence is in none of the served documents."


def _title(scores: Scores, row: int) -> str:
    documents = scores.matches.documents
    return page_title(documents[row].title, (document.title for document in documents))


def _name(scores: Scores, row: int) -> str:
    title = _title(scores, row)
    return f"“{shorten(title, 60)}”" if title else f"document {scores.passages[row].id}"


def _topics_of(topics: Sequence[Topic], doc_ids: Sequence[str]) -> list[int]:
    return [topic.id for topic in topics if any(doc_id in topic.evidence for doc_id in doc_ids)]
