"""Clusters the round's new labels by spelling, then by meaning. Those that remain become topics and gaps.

Spelling is compared greedily, in the candidates' order, at a difflib ratio of 0.85. Meaning is compared 30 labels a
call, and later calls see what earlier ones added. No merge loses evidence.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from recap_audit.errors import StepFailed
from recap_audit.nodes.deps import NodeDeps, Update, memory_and_spend, record_failure
from recap_audit.nodes.outcomes import MAX_LABEL_CHARS
from recap_audit.state.audit_state import AuditState
from recap_audit.state.records import NOVEL, Cluster, Overflow, Probe, Topic
from recap_audit.state.topics import Proposal, TopicList, cluster_by_spelling
from recap_audit.text.excerpts import shorten

LABELS_A_CALL = 30


def dedup(state: AuditState, deps: NodeDeps) -> Update:
    iteration = state["iterations"]
    novel = [verdict for verdict in state["verdicts"] if verdict.iteration == iteration and verdict.verdict in NOVEL]
    proposals = cluster_by_spelling(novel)
    topics = TopicList(state["topics"], state["overflow"], deps.settings.max_topics)
    ctx = deps.step_context(state)
    flaws = []
    for start in range(0, len(proposals), LABELS_A_CALL):
        batch = proposals[start : start + LABELS_A_CALL]
        known = list(topics.topics)
        try:
            clusters = deps.engine.cluster(replace(ctx, topics=known), [p.label for p in batch])
        except StepFailed as failure:
            clusters = []
            flaws.append(record_failure("dedup", failure))
        for proposal, existing in _merged(batch, clusters):
            if existing is not None and 1 <= existing <= len(known):
                topics.attach(existing, proposal.evidence, proposal.confidence, proposal.importance)
            else:
                topics.add(proposal, "probe", iteration)

    holders: list[Topic | Overflow] = [*topics.topics, *topics.overflow]
    survived = {doc_id for holder in holders if holder.iteration == iteration for doc_id in holder.evidence}
    fruitful = {position for verdict in novel if verdict.doc_id in survived for position in verdict.probes}
    asked = [_marked(probe, position in fruitful, iteration) for position, probe in enumerate(state["asked"])]
    update = {"topics": topics.topics, "overflow": topics.overflow, "asked": asked, "flaws": flaws}
    return update | memory_and_spend(state, ctx)


def _merged(batch: Sequence[Proposal], clusters: Sequence[Cluster]) -> Iterator[tuple[Proposal, int | None]]:
    """Each label counts in the first cluster that names it. One that is in none survives alone."""
    left = dict(enumerate(batch))
    for cluster in clusters:
        members = [left.pop(position) for position in sorted(set(cluster.members)) if position in left]
        if members:
            merged = Proposal(shorten(cluster.label, MAX_LABEL_CHARS) or members[0].label)
            for member in members:
                merged.absorb(member)
            yield merged, cluster.existing_topic_id
    for proposal in left.values():
        yield proposal, None


def _marked(probe: Probe, fruitful: bool, iteration: int) -> Probe:
    failed = probe.iteration == iteration and not fruitful and not probe.error
    return probe.model_copy(update={"failed": True}) if failed else probe
