"""The next round's probes. Surplus, repeated and invalid ones are dropped.

An entity-anchored or constraint-tightened probe must contain an anchor. With the paper's five mechanisms off, the
engine sees only the query and the topics.
"""

from collections.abc import Sequence
from dataclasses import replace

from recap_audit.engines.protocol import StepContext
from recap_audit.errors import StepFailed
from recap_audit.nodes.deps import NodeDeps, Update, memory_and_spend, record_failure
from recap_audit.state.audit_state import AuditState
from recap_audit.state.probing import contains, normalize
from recap_audit.state.records import ANCHORED_ROLES, Probe
from recap_audit.text.excerpts import shorten

MAX_PROBE_CHARS = 2000


def generate(state: AuditState, deps: NodeDeps) -> Update:
    ctx = replace(deps.step_context(state), iteration=state["iterations"] + 1)
    own_ranking = _own_ranking(ctx)
    try:
        probes = _distinct(deps.engine.generate(ctx), ctx, own_ranking)
    except StepFailed as failure:
        return {"probes": [], "flaws": [record_failure("generate", failure)], **memory_and_spend(state, ctx)}
    flaws = []
    if probes and deps.settings.reformulations:
        try:
            probes = _reworded(probes, deps.engine.reformulate(ctx, probes), deps.settings.reformulations)
        except StepFailed as failure:
            flaws.append(record_failure("reformulate", failure))
    return {"probes": [*own_ranking, *probes], "flaws": flaws, **memory_and_spend(state, ctx)}


def _distinct(drafts: Sequence[Probe], ctx: StepContext, planned: Sequence[Probe]) -> list[Probe]:
    asked = {normalize(probe.question) for probe in (*ctx.probes, *planned)}
    probes = []
    for draft in drafts:
        probe = _valid(draft, ctx)
        if probe and normalize(probe.question) not in asked:
            asked.add(normalize(probe.question))
            probes.append(probe)
            if len(probes) == ctx.settings.probes:
                break
    return probes


def _own_ranking(ctx: StepContext) -> list[Probe]:
    """On documentation, most missed evidence lies a little below the cut."""
    if ctx.iteration > 1 or not ctx.settings.query_depth:
        return []
    return [Probe(question=ctx.case.query, iteration=1, depth=len(ctx.case.initial) + ctx.settings.query_depth)]


def _valid(draft: Probe, ctx: StepContext) -> Probe | None:
    question = shorten(draft.question, MAX_PROBE_CHARS)
    if not any(character.isalnum() for character in question):
        return None
    settings = ctx.settings
    role = draft.role if settings.roles else None
    needs_anchor = settings.ledger and role in ANCHORED_ROLES
    if draft.anchor:
        options = [anchor.text for anchor in ctx.anchors if normalize(anchor.text) == normalize(draft.anchor)]
    else:
        options = [anchor.text for anchor in ctx.anchors] if needs_anchor else []
    anchor = next((text for text in options if contains(question, text)), None)
    if needs_anchor and anchor is None:
        return None
    target = draft.targets_topic_id if any(topic.id == draft.targets_topic_id for topic in ctx.topics) else None
    return Probe(question=question, iteration=ctx.iteration, role=role, anchor=anchor, targets_topic_id=target)


def _reworded(probes: Sequence[Probe], wordings: Sequence[Sequence[str]], count: int) -> list[Probe]:
    reworded = list(probes)
    for position, (probe, texts) in enumerate(zip(probes, wordings, strict=False)):
        distinct = {normalize(text): shorten(text, MAX_PROBE_CHARS) for text in texts}
        kept = [text for key, text in distinct.items() if key and key != normalize(probe.question)]
        reworded[position] = probe.model_copy(update={"reformulations": kept[:count]})
    return reworded
