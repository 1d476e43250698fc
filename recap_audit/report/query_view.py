"""One query, as the page lists it."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

from recap_audit.analysis.exports import grades
from recap_audit.analysis.misses import QueryMisses
from recap_audit.analysis.overview import falls_short, fruitful_probes
from recap_audit.state.records import Passage, Topic

_DEEPEST_INDENT = 4
_SERVED_WITH_TEXT = 20


class QueryView(QueryMisses):
    """A query's misses, and what else the template shows of it."""

    @cached_property
    def readable(self) -> dict[str, Passage]:
        """The documents whose text the page holds, by id."""
        result = self.result
        shown = [*result.initial_ids[:_SERVED_WITH_TEXT], *sorted(result.missed_ids)]
        past_the_cap = self.run.documents(result, [doc_id for topic in result.overflow for doc_id in topic.evidence])
        return {doc_id: self.documents[doc_id] for doc_id in shown if doc_id in self.documents} | past_the_cap

    @property
    def group(self) -> str:
        """Its key in `wording.query_counts`."""
        finding = self.result.finding
        return "in_part" if finding == "covered" and falls_short(self.result) else finding or "failed"

    @property
    def kinds(self) -> list[str]:
        """The filters that show it."""
        result = self.result
        kinds = ["all", self.group, *dict.fromkeys(f"cause:{explained.diagnosis.cause}" for explained in self.headline)]
        kinds += ["contradicted"] if result.grouped_contradictions else []
        return kinds + (["trouble"] if result.status == "failed" or falls_short(result) else [])

    @cached_property
    def fruitful(self) -> set[int]:
        """The positions of the probes that found a gap."""
        return fruitful_probes(self.result)

    @cached_property
    def off_topic(self) -> set[str]:
        """Documents that the engine read and found no use for."""
        return {doc_id for doc_id, grade in grades(self.result).items() if not grade and self.result.finding}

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
