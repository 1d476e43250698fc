"""A round's probes: the best offers that have not been asked yet."""

from recap_audit.engines.local.probe_candidates import ProbeCandidate, ProbeCandidates
from recap_audit.engines.local.question import parse
from recap_audit.engines.protocol import StepContext
from recap_audit.state.probing import normalize
from recap_audit.state.records import Probe
from recap_audit.text.lexicon import content_words
from recap_audit.text.tokens import terms

WORTH_ASKING = 0.002


def plan_probes(ctx: StepContext) -> list[Probe]:
    offers = [
        offer for offer in ProbeCandidates(ctx) if offer.priority >= WORTH_ASKING and _is_searchable(offer.question)
    ]
    asked = {_signature(probe.question) for probe in ctx.probes}
    probes: list[Probe] = []
    for offer in _best_first(offers, ctx.settings.roles):
        if len(probes) == ctx.settings.probes:
            break
        signature = _signature(offer.question)
        if signature not in asked:
            asked.add(signature)
            role = offer.role if ctx.settings.roles else None
            probes.append(
                Probe(question=offer.question, role=role, anchor=offer.anchor, targets_topic_id=offer.topic_id)
            )
    # A query of signs alone has nothing to search for, but the retriever may still make something of it.
    return probes if probes or ctx.probes else [Probe(question=f"about {ctx.case.query}")]


def rewordings(ctx: StepContext, probe: Probe) -> list[str]:
    """The same need in other words: with the whole query, with its rarest words only, or less one word."""
    pieces = list(dict.fromkeys(piece for piece in probe.question.split() if terms(piece)))
    rarest = sorted(pieces, key=lambda piece: -max(word.rarity for word in content_words(piece)))
    options = [
        f"{probe.anchor or probe.question} {parse(ctx.case.query).text}",
        " ".join(piece for piece in pieces if piece in rarest[: max(1, len(pieces) // 2)]),
        *(" ".join(piece for piece in pieces if piece != dropped) for dropped in reversed(rarest)),
    ]
    distinct = {_signature(text): text for text in options if text and _signature(text) != _signature(probe.question)}
    return list(distinct.values())[: ctx.settings.reformulations]


def _best_first(offers: list[ProbeCandidate], spread_roles: bool) -> list[ProbeCandidate]:
    """With roles on, each role's best offer moves up, so that a round does not ask in only one way."""
    ranked = sorted(offers, key=lambda offer: -offer.priority)
    firsts = {offer.role: offer for offer in reversed(ranked)} if spread_roles else {}
    return sorted(ranked, key=lambda offer: -offer.priority * (2 if firsts.get(offer.role) is offer else 1))


def _is_searchable(text: str) -> bool:
    return any(character.isalnum() for character in text)


def _signature(text: str) -> tuple[str, ...]:
    """Probes with the same terms bring much the same documents."""
    return tuple(sorted(terms(text))) or (normalize(text),)
