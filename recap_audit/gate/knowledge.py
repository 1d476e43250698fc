"""All that is known of one query's evidence: from its audits, from later verdicts, and from a person's labels."""

from collections.abc import Sequence
from dataclasses import dataclass

from recap_audit.gate.evidence import Evidence, RunEvidence
from recap_audit.gate.labels import Marks
from recap_audit.gate.matching import Text
from recap_audit.gate.pool import Pool, judged_pool
from recap_audit.gate.scoring import Scorer, scored_pool


@dataclass
class Knowledge:
    pool: Pool  # for topic coverage
    evidence: list[Evidence]  # for pooled coverage
    is_blind: bool  # nothing is known to answer the query, so a loss can't be seen


def knowledge_of(
    query: str, audits: Sequence[RunEvidence], served: Sequence[Text], marks: Marks, scorer: Scorer | None
) -> Knowledge:
    """Pool one query's evidence.

    Args:
        query: What was searched for.
        audits: One or two audits' evidence.
        served: The documents of all retrievers under test, the audits' own included.
        marks: A person's labels.
        scorer: The local engine's scorer, which then replaces the audits' topics.
    """
    if not (marks.needed or any(audit.has_evidence for audit in audits)):
        return Knowledge(Pool([]), [], is_blind=True)
    pool = scored_pool(query, audits, served, scorer) if scorer else None
    pool = marks.applied_to(pool if pool and pool.topics else judged_pool(audits), query)
    evidence = [source for audit in audits for source in audit.evidence if not marks.rule_out(source.text)]
    needed = (source for topic in pool.topics for source in topic.sources if marks.require(source.text))
    return Knowledge(pool, list(dict.fromkeys([*evidence, *needed])), is_blind=not pool.topics)
