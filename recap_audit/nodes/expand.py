"""Runs the probes on the same retriever, and keeps what has not been seen."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

from pydantic import ValidationError

from recap_audit.errors import SetupError, StepFailed
from recap_audit.nodes.deps import NodeDeps, Update, record_failure
from recap_audit.state.audit_state import AuditState
from recap_audit.state.branches import remaining_candidates
from recap_audit.state.probing import FIRST_RESULTS, contains
from recap_audit.state.records import Candidate, Passage, Probe
from recap_audit.text.near_copies import NearCopies
from recap_audit.text.sameness import Served, content_marks

_ID_REUSED = (
    "The retriever returns different texts under one id, and only the first was judged. "
    "If they are chunks, give each its own id, or name the key that has it with --id-key."
)


def expand(state: AuditState, deps: NodeDeps) -> Update:
    iteration = state["iterations"] + 1
    asked = [*state["asked"], *(_as_probe(probe, iteration) for probe in state["probes"])]
    searches = [
        (position, text)
        for position in range(len(state["asked"]), len(asked))
        for text in (asked[position].question, *asked[position].reformulations)
    ]
    answers: list[list[Passage] | StepFailed] = []
    for depth, group in groupby(searches, key=lambda search: asked[search[0]].depth or deps.settings.depth):
        texts = [text for _, text in group]
        answers += deps.retriever.search_many(texts, depth, context=state["case"].context, config=deps.config)
    hits, failures = [], []
    for (position, _), answer in zip(searches, answers, strict=True):
        if isinstance(answer, StepFailed):
            failures.append((position, answer))
        else:
            hits.append((position, answer))
    ran = {position for position, _ in hits}  # a probe ran if any of its wordings did
    for position, failure in failures:
        if position not in ran:
            asked[position] = asked[position].model_copy(update={"error": failure.reason})
    update: Update = {"flaws": [record_failure("a probe", failure) for _, failure in failures]}

    found = _CandidateFilter(state, deps)
    for position, rank, passage in _best_ranks_first(hits):
        found.offer(passage, position, rank)
    if found.id_reused and _ID_REUSED not in state["warnings"]:
        update["warnings"] = [*state["warnings"], _ID_REUSED]
    return update | {
        "iterations": iteration,
        "probes": [],
        "asked": asked,
        "candidates": list(found.candidates.values()),
        "seen": found.seen,
        "marks": found.marks,
        "copies": found.copies,
        "depth_reached": max([state["depth_reached"], *(len(passages) for _, passages in hits)]),
    }


class _CandidateFilter:
    """Lets each document through once, whatever id it comes under, and without the parts that D0 held."""

    def __init__(self, state: AuditState, deps: NodeDeps) -> None:
        case = state["case"]
        self.seen, self.marks, self.copies = dict(state["seen"]), dict(state["marks"]), dict(state["copies"])
        self.candidates: dict[str, Candidate] = {}
        self._remaining = remaining_candidates(state, deps.settings)
        self._skip_copies = deps.settings.skip_copies
        self.id_reused = False
        skips_near = deps.settings.skip_copies and deps.settings.skip_near_copies
        self._near = NearCopies([*case.initial, *state["evidence"]]) if skips_near else None
        self._screened = {entry.doc_id for entry in state["screened"]} if deps.settings.track_facts else set()
        self._bridges = _unknown_bridges(state) if deps.settings.track_facts else {}
        # A compressor cuts one document differently for each probe, and an id_key may name a whole file on purpose.
        self._ids_name_texts = not (deps.retriever.reranks or deps.settings.id_key)
        self._logged = {document.id for document in case.initial} if case.initial_from == "log" else set()
        self._served = Served(case.initial) if case.initial_from == "log" else None

    @property
    def _is_full(self) -> bool:
        return self._remaining is not None and len(self.candidates) >= self._remaining

    def offer(self, passage: Passage, probe: int, rank: int) -> None:
        if passage.id not in self.seen and passage.id not in self.copies:
            self._admit(passage)
        elif passage.id not in self.candidates and self._deserves_another_look(passage, rank):
            if again := self._unserved_part(passage):
                self.candidates[passage.id] = again
        elif self._ids_name_texts and passage.id not in self._logged:
            self.id_reused |= self.seen.get(passage.id) not in (None, passage.key) and not passage.id.startswith(
                "text:"
            )
        candidate = self.candidates.get(self.copies.get(passage.id, passage.id))
        if candidate and probe not in candidate.probes:
            candidate.probes.append(probe)
            candidate.ranks.append(rank)

    def _admit(self, passage: Passage) -> None:
        if self._is_full or not passage.full_text.strip():
            return
        look_up, file_under = content_marks(passage, exact_numbers=True)
        if self._served:  # a log may have lost its punctuation
            look_up += content_marks(passage)[0]
        if original := next((self.marks[mark] for mark in look_up if mark in self.marks), None):
            self.copies[passage.id] = original
            return
        candidate = self._unserved_part(passage)
        if candidate is None:
            return
        if self._near and (original := self._near.original_or_add(passage)):
            self.copies[passage.id] = original
            return
        self.candidates[passage.id] = candidate
        self.seen[passage.id] = passage.key
        if self._skip_copies:
            self.marks.update(dict.fromkeys(file_under, passage.id))

    def _deserves_another_look(self, passage: Passage, rank: int) -> bool:
        """It was screened out and now leads a probe's results, or was rejected before a name in it became a bridge."""
        if self.seen.get(passage.id) != passage.key:
            return False
        if passage.id in self._screened:
            return rank <= FIRST_RESULTS
        return any(contains(passage.full_text, bridge) for bridge in self._bridges.get(passage.id, ()))

    def _unserved_part(self, passage: Passage) -> Candidate | None:
        rest = self._served.rest_of(passage) if self._served else passage.text
        if rest == passage.text:
            return Candidate(passage=passage)
        return Candidate(passage=passage.model_copy(update={"text": rest}), whole_text=passage.text) if rest else None


def _unknown_bridges(state: AuditState) -> dict[str, list[str]]:
    """For each rejected document, the anchors from evidence that its judge had not been told of."""
    return {
        verdict.doc_id: [
            anchor.text
            for anchor in state["anchors"]
            if anchor.source == "document" and anchor.iteration >= verdict.iteration
        ]
        for verdict in state["verdicts"]
        if verdict.verdict == "IRRELEVANT"
    }


def _best_ranks_first(hits: Sequence[tuple[int, Sequence[Passage]]]) -> Iterator[tuple[int, int, Passage]]:
    """So that a limit on candidates cuts the tail of every probe, not the whole of the last."""
    for index in range(max((len(passages) for _, passages in hits), default=0)):
        for position, passages in hits:
            if index < len(passages):
                yield position, index + 1, passages[index]


def _as_probe(probe: Any, iteration: int) -> Probe:
    """A person who edits the probes may give plain questions, or dicts."""
    try:
        record = Probe(question=probe) if isinstance(probe, str) else Probe.model_validate(probe)
    except ValidationError:
        raise SetupError(f"A probe must be a question, or a dict with a 'question', not {probe!r}.") from None
    return record.model_copy(update={"iteration": iteration})
