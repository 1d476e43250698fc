"""A sample of a run's verdicts, with each round rebuilt as its judge met it. It needs only the run folder."""

import random
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from recap_audit.engines.llm.batches import MAX_BATCH
from recap_audit.engines.protocol import StepContext
from recap_audit.runs.run import Run
from recap_audit.state.records import NOVEL, Candidate, Case, Passage, Verdict
from recap_audit.state.result import AuditResult
from recap_audit.state.settings import Settings
from recap_audit.text.sameness import Served

_FAVOUR = 20  # how much likelier a round is to be drawn if it has a novel verdict


@dataclass(frozen=True)
class Round:
    ctx: StepContext
    candidates: list[Candidate]  # all that were judged in it
    sample: dict[str, Verdict]  # the run's verdicts on the chosen ones

    @property
    def chosen(self) -> list[Candidate]:
        return [candidate for candidate in self.candidates if candidate.passage.id in self.sample]


def sample_rounds(run: Run, settings: Settings, size: int, seed: int) -> list[Round]:
    """Up to `size` verdicts, a full batch from each round: one document a round could not test judging in batches.

    Novel verdicts are rare and every gap rests on them, so they, and the rounds that have them, are favoured.
    """
    chance = random.Random(seed)
    groups = []
    for result in run:
        for iteration in range(1, result.iterations + 1) if result.status != "failed" else ():
            verdicts = [verdict for verdict in result.verdicts if verdict.iteration == iteration]
            chance.shuffle(verdicts)
            novel = [verdict.doc_id for verdict in verdicts if verdict.verdict in NOVEL]
            others = [verdict.doc_id for verdict in verdicts if verdict.verdict not in NOVEL]
            half = min(size, MAX_BATCH) // 2
            ids = [*novel[:half], *others, *novel[half:]][:MAX_BATCH]
            groups.append((chance.expovariate(_FAVOUR if novel else 1), result.query_id, iteration, ids))
    picks: dict[str, dict[int, list[str]]] = {}
    for _, query_id, iteration, ids in sorted(groups):
        if size and ids:
            picks.setdefault(query_id, {})[iteration] = ids[:size]
            size -= len(ids[:size])
    return [
        one
        for result in run
        if result.query_id in picks
        for one in _rounds(run, result, settings, picks[result.query_id])
    ]


def _rounds(run: Run, result: AuditResult, settings: Settings, picks: dict[int, list[str]]) -> Iterator[Round]:
    documents = run.documents(result)
    case = Case(
        **result.model_dump(include={"query_id", "query", "answer", "initial_from", "context", "cold_start"}),
        initial=[documents[doc_id] for doc_id in result.initial_ids],
    )
    for iteration, ids in sorted(picks.items()):
        earlier = [verdict for verdict in result.verdicts if verdict.iteration < iteration]
        known = {*result.initial_ids, *(verdict.doc_id for verdict in earlier)}
        topics = [
            topic.model_copy(update={"evidence": [doc_id for doc_id in topic.evidence if doc_id in known]})
            for topic in result.topics
            if topic.iteration < iteration
        ]
        ctx = StepContext(
            case=case,
            settings=settings,
            iteration=iteration,
            topics=topics,
            anchors=[anchor for anchor in result.anchors if anchor.iteration < iteration],
            probes=[probe for probe in result.probes if probe.iteration <= iteration],
            evidence=[documents[verdict.doc_id] for verdict in earlier if verdict.verdict != "IRRELEVANT"],
        )
        verdicts = [verdict for verdict in result.verdicts if verdict.iteration == iteration]
        sample = {verdict.doc_id: verdict for verdict in verdicts if verdict.doc_id in ids}
        yield Round(ctx, list(_candidates(verdicts, documents, case)), sample)


def _candidates(verdicts: list[Verdict], documents: dict[str, Passage], case: Case) -> Iterator[Candidate]:
    """A run keeps no ranks under the probes, but it lists the best ranked first, so they are counted from that."""
    brought: Counter[int] = Counter()
    for verdict in verdicts:
        brought.update(verdict.probes)
        whole = documents[verdict.doc_id]
        shown = whole.model_copy(update={"text": Served(case.initial).rest_of(whole)}) if verdict.partial else whole
        ranks = [brought[probe] for probe in verdict.probes]
        yield Candidate(
            passage=shown, probes=verdict.probes, ranks=ranks, whole_text=whole.text if verdict.partial else None
        )
