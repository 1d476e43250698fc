"""One query, as the page lists it."""

from collections import defaultdict
from collections.abc import Iterator

from recap_audit.analysis.gaps import QueryGaps
from recap_audit.analysis.overview import fruitful_probes, is_blind
from recap_audit.runs.run import Run
from recap_audit.state.records import Topic
from recap_audit.state.result import AuditResult

_DEEPEST_INDENT = 4
_SERVED_WITH_TEXT = 20


class QueryView(QueryGaps):
    def __init__(self, run: Run, result: AuditResult) -> None:
        past_the_cap = (doc_id for topic in result.overflow for doc_id in topic.evidence)
        served = result.initial_ids[:_SERVED_WITH_TEXT]
        shown = [*served, *sorted(result.gap_evidence_ids), *result.contradictions, *past_the_cap]
        super().__init__(result, run.documents(result, shown))
        self.fruitful = fruitful_probes(result)
        self.blind = is_blind(result)

    @property
    def confidence(self) -> float | None:
        return next((gap.confidence for gap in self.result.gaps), None)

    @property
    def topic_tree(self) -> Iterator[tuple[int, Topic]]:
        """Each topic with its indent, a sub-topic after its parent."""
        children = defaultdict(list)
        for topic in self.result.topics:
            children[topic.parent_id if 0 < (topic.parent_id or 0) < topic.id else None].append(topic)
        stack = [(0, topic) for topic in reversed(children[None])]
        while stack:
            depth, topic = stack.pop()
            yield min(depth, _DEEPEST_INDENT), topic
            stack += [(depth + 1, child) for child in reversed(children[topic.id])]

    @property
    def unjudged(self) -> dict[str, list[str]]:
        """Document ids by reason."""
        by_reason = defaultdict(list)
        for entry in self.result.unjudged:
            by_reason[entry.reason].append(entry.doc_id)
        return by_reason
