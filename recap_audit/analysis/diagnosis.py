"""Names the likeliest cause of a miss, from what the run folder holds. docs/report.md describes the causes."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from statistics import median

from recap_audit.analysis.causes import Cause, Diagnosis
from recap_audit.analysis.same_page import are_close, are_neighbours
from recap_audit.state.probing import contains
from recap_audit.state.records import Passage, Probe, Verdict
from recap_audit.state.result import AuditResult
from recap_audit.text.excerpts import shorten
from recap_audit.text.near_copies import near_copies
from recap_audit.text.tokens import STOP_WORDS, stem, terms, words

_JUST_BELOW = 5  # ranks past k, or k again if that is more
_DEEP_ENOUGH = 100  # absent from a ranking this long, a document is out of the query's reach
_BRIDGE_HOLDERS = 2
_WORDS_NAMED = 3
_NAME_CHARS = 60

Reasons = Iterator[tuple[Cause, str]]


class Diagnoser:
    """Explains one query's misses.

    Args:
        result: The query's result.
        documents: Its served and missed documents, and a few others for comparison, by id.
    """

    def __init__(self, result: AuditResult, documents: Mapping[str, Passage]) -> None:
        self._result, self._documents = result, documents
        self._served = [documents[doc_id] for doc_id in result.initial_ids if doc_id in documents]
        self._count = len(result.initial_ids)
        self._logged = result.initial_from == "log"
        # A log's own length is the best guess at production's k, unless a filter may have shortened it.
        self._k = (
            self._count if self._logged and self._count and not result.context else max(self._count, result.k or 0)
        )
        self._depth = depth_searched(result)

    def diagnose(self, verdicts: Sequence[Verdict]) -> Diagnosis:
        """The first cause that fits.

        Args:
            verdicts: One for each evidence document of the miss. Serving any of them would mend it.
        """
        ranks = self._result.ranks
        rank = min((ranks[verdict.doc_id] for verdict in verdicts if verdict.doc_id in ranks), default=None)
        best_first = sorted(verdicts, key=lambda verdict: ranks.get(verdict.doc_id, math.inf))
        cause, detail = next(self._reasons(best_first, rank))
        return Diagnosis(cause, detail, rank, self._depth)

    def _reasons(self, verdicts: Sequence[Verdict], rank: int | None) -> Reasons:
        result, k = self._result, self._k
        evidence = [self._documents[verdict.doc_id] for verdict in verdicts if verdict.doc_id in self._documents]
        place = f"rank {rank}" if rank else f"not in the top {self._depth}" if self._depth else "rank unknown"
        place = f"best {place}" if rank and len(verdicts) > 1 else place
        if any(verdict.partial for verdict in verdicts):
            yield "rest_of_page", "only another part of this document was served"
        yield from self._not_a_matter_of_ranking(rank, place)
        if rank and (copies := sum(copy < rank for copy in self._copy_ranks)) and rank - copies <= k:
            yield "near_copies", f"{place}, and rank {rank - copies} without the near-copies above it"
        for part, part_rank in self._neglected_parts(verdicts):
            yield "half_question", f"{place}, but rank {part_rank} for “{shorten(part, _NAME_CHARS)}” alone"
        pairs = [(missed, served) for missed in evidence for served in self._served]
        if any(are_neighbours(*pair, result.document_keys) for pair in pairs):
            yield "rest_of_page", f"{place}; the chunk next to it was served"
        if rank and rank <= k + max(k, _JUST_BELOW):
            yield "below_cut", f"{place}, and the top {k} are served"
        if any(are_close(*pair, self._documents.values(), result.document_keys) for pair in pairs):
            yield "rest_of_page", f"{place}; another chunk of its section or short page was served"
        if not rank and result.depth_cap:
            yield "capped_service", f"the retriever returns at most {result.depth_cap}, so its rank is unknown"
        if name := self._bridge(verdicts):
            yield "second_search", f"{place}; found through “{shorten(name, _NAME_CHARS)}”, which the query lacks"
        if absent := self._absent_words(evidence):
            yield "different_wording", f"{place}; it lacks the query's {', '.join(f'“{word}”' for word in absent)}"
        if rank or self._depth >= max(_DEEP_ENOUGH, 2 * k):
            yield "outranked", place
        yield "unknown", f"{place}; deeper ranks are unknown" if self._depth else place

    def _not_a_matter_of_ranking(self, rank: int | None, place: str) -> Reasons:
        """The application served less than its own ranking would give it, so a larger k is not the cure."""
        result, count, k = self._result, self._count, self._k
        within_k = rank is not None and rank <= k
        short = f"only {count} of {k} documents were served" if count else "nothing was served"
        if (not count and self._depth) or (count < k and within_k):
            # A retriever's own filter is not recorded, but little else empties a search that has deeper results.
            if result.context or not (count or self._logged):
                yield "starved_filter", f"{short}, yet a deeper search finds {self._depth}"
            yield "production_differs" if self._logged else "short_list", f"{place}, yet {short}"
        if within_k and self._logged:
            yield "production_differs", f"{place} today, yet the log does not have it"
        if within_k:
            yield "shallow_first_stage", f"{place} in a deeper search, yet not among the {count} served"
        if not rank and result.rank_depth_asked and not result.depth_cap and self._depth < max(k, 1):
            yield "short_list", f"the query matches only {self._depth} documents" if self._depth else "nothing matches"

    @cached_property
    def _copy_ranks(self) -> list[int]:
        if self._result.rank_depth_asked:
            return self._result.copy_ranks
        return [position + 1 for position in near_copies(document.text for document in self._served)]

    def _neglected_parts(self, verdicts: Sequence[Verdict]) -> Iterator[tuple[str, int]]:
        """Parts of the question that find the evidence alone, and got at most half the room that another part got."""
        parts, served = self._result.part_ranks, set(self._result.initial_ids)
        room = {part: len(served & ranks.keys()) for part, ranks in parts.items()}
        for part, ranks in parts.items():
            found = [ranks[verdict.doc_id] for verdict in verdicts if verdict.doc_id in ranks]
            if found and 2 * room[part] <= max(room.values()) > 0:
                yield part, min(found)

    def _bridge(self, verdicts: Sequence[Verdict]) -> str | None:
        """A name that led to the evidence from one or two other documents. A word that many hold is no such link."""
        result, asked = self._result, set(terms(self._result.searched))
        known = result.evidence_ids.union(result.initial_ids) - {verdict.doc_id for verdict in verdicts}
        others = [document for doc_id, document in self._documents.items() if doc_id in known]
        for verdict in verdicts:
            document = self._documents.get(verdict.doc_id)
            for name in (probe.anchor for probe in probes_of(result, verdict)):
                is_new = name and document and asked.isdisjoint(terms(name)) and contains(document.full_text, name)
                if name and is_new and 0 < sum(contains(other.full_text, name) for other in others) <= _BRIDGE_HOLDERS:
                    return name
        return None

    def _absent_words(self, evidence: Sequence[Passage]) -> list[str]:
        """A few of the query's words that the first evidence lacks, if all of it is worded unlike the query."""
        query = self._result.searched
        asked = {stem(word): word for word in words(query) if word not in STOP_WORDS}

        def absent_from(document: Passage) -> list[str]:
            held = set(terms(document.full_text))
            return [word for term, word in asked.items() if term not in held]

        absent = [absent_from(document) for document in evidence]
        fewest = min(map(len, absent), default=0)
        if not fewest or 2 * fewest < len(asked):
            return []
        if fewest < len(asked) and self._served and fewest <= median(len(absent_from(one)) for one in self._served):
            return []  # the served documents match no better, so words are not what put them ahead
        as_typed = {word.lower(): word for word in re.findall(r"[^\W_]+", query)}
        named = sorted(absent[0], key=len, reverse=True)[:_WORDS_NAMED]
        return [shorten(as_typed.get(word, word), _NAME_CHARS) for word in named]


def depth_searched(result: AuditResult) -> int:
    """How far down the query's ranking the audit is known to have looked.

    Args:
        result: A query's result. Release 0.1.0 stored the depth that it asked for, so only what it saw counts.
    """
    if result.rank_depth_asked:
        return result.rank_depth
    return min(result.rank_depth, max(result.ranks.values(), default=0))


def probes_of(result: AuditResult, verdict: Verdict) -> list[Probe]:
    """The probes of `result` that brought the document of `verdict`; the one that ranked it highest comes first."""
    return [result.probes[position] for position in verdict.probes if position < len(result.probes)]
