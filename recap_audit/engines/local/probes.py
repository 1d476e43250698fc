"""Anchors, and the probes of a round. The loop itself reads down the query's own ranking."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from recap_audit.engines.local.documents import ParsedDocument
from recap_audit.engines.local.question import parse
from recap_audit.engines.local.scoring import Scores, match
from recap_audit.engines.protocol import StepContext
from recap_audit.state.probing import normalize
from recap_audit.state.records import Anchor, Candidate, Probe, Role
from recap_audit.text.excerpts import shorten
from recap_audit.text.lexicon import content_words, look_up
from recap_audit.text.phrases import FUNCTION_WORDS, phrases
from recap_audit.text.tokens import terms, words

WORTH_ASKING = 0.004
MAX_SOURCES = 6
_MAX_NEW_ANCHORS = 20
_MIN_SOURCE_CHANCE = 0.03
_FEEDBACK_DOCUMENTS = 3
_FEEDBACK_WORDS = 10
_AFTER_A_FAILURE = 0.93  # for each failed probe from the same document


class _Draft(NamedTuple):
    priority: float  # a rough chance that it brings new evidence
    question: str
    role: Role
    anchor: str | None = None
    topic_id: int | None = None


def query_anchors(query: str) -> list[Anchor]:
    """The names, numbers and key phrases of `query`, told by their spelling and not by their capitals."""
    return [Anchor(text=phrase.text, source="query") for phrase in phrases(parse(query).text, cased=False)]


def document_anchors(ctx: StepContext, scores: Scores, chances: Sequence[float], names: float) -> list[Anchor]:
    """The best bridges of the documents in `scores`, given their `chances` of being evidence.

    `names` is `Matches.names` for the served documents. What each document leaves open is noted in `ctx.memory`.
    """
    matches, left_open = scores.matches, dict(ctx.memory.get("left_open", {}))
    found = []
    for row, (passage, chance) in enumerate(zip(scores.passages, chances, strict=True)):
        if row and chance < _MIN_SOURCE_CHANCE:
            continue
        left_open[passage.id] = matches.question.spelled(~matches.has[row])
        for bridge in scores.bridges(row):
            score = round(chance * bridge.chance * _bridges_pay(names), 4)
            promising = score >= WORTH_ASKING
            found.append(
                Anchor(text=bridge.text, source="document", doc_id=passage.id, score=score, promising=promising)
            )
    ctx.memory["left_open"] = left_open
    return sorted(found, key=lambda anchor: -anchor.score)[:_MAX_NEW_ANCHORS]


def plan_probes(ctx: StepContext) -> list[Probe]:
    """The best probes that have not been asked yet."""
    drafts = [
        draft for draft in _drafts(ctx) if draft.priority >= WORTH_ASKING and any(map(str.isalnum, draft.question))
    ]
    drafts.sort(key=lambda draft: -draft.priority)
    if ctx.settings.roles:  # each role's best moves up, so that a round does not ask in only one way
        firsts = {draft.role: draft for draft in reversed(drafts)}
        drafts.sort(key=lambda draft: -draft.priority * (2 if firsts[draft.role] is draft else 1))
    asked = {_signature(probe.question) for probe in ctx.probes}
    probes: list[Probe] = []
    for draft in drafts:
        if len(probes) < ctx.settings.probes and (signature := _signature(draft.question)) not in asked:
            asked.add(signature)
            role = draft.role if ctx.settings.roles else None
            probes.append(
                Probe(question=draft.question, role=role, anchor=draft.anchor, targets_topic_id=draft.topic_id)
            )
    # A query of signs alone has nothing to search for, but the retriever may still make something of it.
    return probes if probes or ctx.probes else [Probe(question=f"about {ctx.case.query}")]


def rewordings(ctx: StepContext, probe: Probe) -> list[str]:
    """`probe` in other words: with the whole query, with its rarest words only, or less one word."""
    pieces = list(dict.fromkeys(piece for piece in probe.question.split() if terms(piece)))
    rarest = sorted(pieces, key=lambda piece: -max(word.rarity for word in content_words(piece)))
    options = [
        f"{probe.anchor or probe.question} {parse(ctx.case.query).text}",
        " ".join(piece for piece in pieces if piece in rarest[: max(1, len(pieces) // 2)]),
        *(" ".join(piece for piece in pieces if piece != dropped) for dropped in reversed(rarest)),
    ]
    distinct = {_signature(text): text for text in options if text and _signature(text) != _signature(probe.question)}
    return list(distinct.values())[: ctx.settings.reformulations]


def best_rank(probes: Sequence[Probe], candidate: Candidate) -> int | None:
    """The best rank of `candidate` under one of `probes`. The query's own ranking doesn't count: it left it out."""
    own_ranking = {position for position, probe in enumerate(probes) if probe.depth}
    hits = zip(candidate.probes, candidate.ranks, strict=False)
    return min((rank for position, rank in hits if position not in own_ranking), default=None)


def _bridges_pay(names: float) -> float:
    """Following a name pays among people and places. In a manual, reading further down the ranking pays more."""
    return float(np.interp(names, (0.2, 0.55), (0.02, 1)))


def _drafts(ctx: StepContext) -> Iterator[_Draft]:
    question = parse(ctx.case.query)
    keywords, pay = question.keywords, _bridges_pay(ctx.memory.get("names", 1.0))
    if not ctx.settings.query_depth:
        yield _Draft(2.0, question.text, "concept-anchored")
    for part in question.parts:
        yield _Draft(0.3, part, "constraint-relaxed")

    chances = ctx.memory.get("chances", {})
    served = sorted(ctx.case.initial, key=lambda passage: -chances.get(passage.id, 0))[:_FEEDBACK_DOCUMENTS]
    if best := [*served, *ctx.evidence]:
        matches = match(question.text, best)
        for passage, document in zip(best, matches.documents, strict=True):  # more like the best documents
            priority = 0.02 + 0.06 * chances.get(passage.id, 0)
            yield _Draft(priority, f"{keywords} {(key_words := _key_words(document))}", "concept-anchored")
            yield _Draft(priority / 2, key_words, "concept-anchored")
            yield _Draft(priority / 2, f"{keywords} {shorten(document.sentences[0], 200)}", "concept-anchored")
        yield _Draft(0.05 * pay, question.spelled(~matches.has[0]), "constraint-relaxed")

    for place, topic in enumerate(ctx.topics):
        need = 1 / (0.5 + len(topic.evidence)) if ctx.settings.evidence_counts else 0.6
        yield _Draft(0.008 * need / (1 + place / 2), f"{keywords} {topic.label}", "concept-anchored", None, topic.id)
    yield _Draft(WORTH_ASKING, f"not, except {keywords}", "inverse-negation")
    yield from _anchored(ctx, pay)


def _anchored(ctx: StepContext, pay: float) -> Iterator[_Draft]:
    """Each of the query's anchors alone, and each bridge with the part of the query that its document leaves open."""
    keywords, left_open = parse(ctx.case.query).keywords, ctx.memory.get("left_open", {})
    sources = {anchor.text: anchor.doc_id for anchor in ctx.anchors}
    failures = Counter(sources.get(probe.anchor) for probe in ctx.failed_probes if probe.anchor)
    for anchor in ctx.anchors:
        text = anchor.text
        if anchor.source == "query":
            rarity = min(1.0, sum(word.rarity for word in content_words(text)) / 12)
            yield _Draft(0.01 * rarity * pay, text, "entity-anchored", text)
            yield _Draft(0.009 * rarity * pay, f"{text}: {keywords} {text}", "constraint-tightened", text)
            continue
        priority = anchor.score * _AFTER_A_FAILURE ** failures[anchor.doc_id]
        if any(other.score > anchor.score and _overlap(text, other.text) for other in ctx.anchors):
            priority *= 0.3  # "Pepper" after "Barry Pepper"
        # Said twice, the name outweighs the other words in keyword and vector search alike.
        rest = left_open.get(anchor.doc_id or "", keywords)
        yield _Draft(priority, f"{text}: {rest} {text}" if rest else text, "entity-anchored", text)
        yield _Draft(priority * 0.15, text, "entity-anchored", text)


def _overlap(first: str, second: str) -> bool:
    first, second = f" {first} ", f" {second} "
    return first in second or second in first


def _key_words(document: ParsedDocument) -> str:
    counts = Counter(word for word in words(" ".join(document.sentences[:20])) if word not in FUNCTION_WORDS)
    return " ".join(sorted(counts, key=lambda word: -(counts[word] ** 0.7) * look_up(word).rarity)[:_FEEDBACK_WORDS])


def _signature(text: str) -> tuple[str, ...]:
    """Probes with the same terms bring much the same documents."""
    return tuple(sorted(terms(text))) or (normalize(text),)
