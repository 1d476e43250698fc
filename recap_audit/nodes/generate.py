"""The next round's probes. Surplus, repeated and invalid ones are dropped."""

from collections.abc import Sequence

from recap_audit.engines.protocol import Brief
from recap_audit.errors import StepFailed
from recap_audit.nodes.deps import Tools, Update, flawed
from recap_audit.state.audit_state import AuditState
from recap_audit.state.probing import plain
from recap_audit.state.records import ANCHORED_ROLES, Probe
from recap_audit.text.excerpts import shorten
from recap_audit.text.sameness import contains

MAX_PROBE_CHARS = 2000


def generate(state: AuditState, tools: Tools) -> Update:
    brief = tools.brief(state, iteration=state["iterations"] + 1)
    try:
        drafts = tools.engine.generate(brief)
    except StepFailed as failure:
        return {"probes": [], **flawed(state, "generate", failure)}
    asked = {plain(probe.question) for probe in brief.probes}
    probes = []
    for draft in drafts:
        probe = _valid(draft, brief)
        if probe and plain(probe.question) not in asked:
            asked.add(plain(probe.question))
            probes.append(probe)
            if len(probes) == tools.settings.probes:
                break
    if not (probes and tools.settings.reformulations):
        return {"probes": probes}
    try:
        return {"probes": _reworded(probes, tools.engine.reformulate(brief, probes), tools.settings.reformulations)}
    except StepFailed as failure:
        return {"probes": probes, **flawed(state, "reformulate", failure)}


def _valid(draft: Probe, brief: Brief) -> Probe | None:
    question = shorten(draft.question, MAX_PROBE_CHARS)
    if not any(character.isalnum() for character in question):
        return None
    settings = brief.settings
    role = draft.role if settings.roles else None
    needs_anchor = settings.ledger and role in ANCHORED_ROLES
    if draft.anchor:
        options = [anchor.text for anchor in brief.anchors if plain(anchor.text) == plain(draft.anchor)]
    else:
        options = [anchor.text for anchor in brief.anchors] if needs_anchor else []
    anchor = next((text for text in options if contains(question, text)), None)
    if needs_anchor and anchor is None:
        return None
    target = draft.targets_topic_id if any(topic.id == draft.targets_topic_id for topic in brief.topics) else None
    return Probe(question=question, iteration=brief.iteration, role=role, anchor=anchor, targets_topic_id=target)


def _reworded(probes: Sequence[Probe], wordings: Sequence[Sequence[str]], count: int) -> list[Probe]:
    reworded = list(probes)
    for position, (probe, texts) in enumerate(zip(probes, wordings, strict=False)):
        distinct = {plain(text): shorten(text, MAX_PROBE_CHARS) for text in texts}
        kept = [text for key, text in distinct.items() if key and key != plain(probe.question)]
        reworded[position] = probe.model_copy(update={"reformulations": kept[:count]})
    return reworded
