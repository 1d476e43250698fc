"""The gate on one audit: does another retriever still serve the evidence that the audit found?"""

from functools import partial
from pathlib import Path
from typing import Any

from langchain_core.runnables import RunnableConfig

from recap_audit.gate.accumulator import GateAccumulator
from recap_audit.gate.decision import Rules
from recap_audit.gate.evidence import run_evidence
from recap_audit.gate.indexes import Setup, chunk_size_hint, setup_differences
from recap_audit.gate.judging import LaterVerdicts, judging_notes, later_verdicts
from recap_audit.gate.knowledge import knowledge_of
from recap_audit.gate.labels import Labels, LabelSource
from recap_audit.gate.locating import IndexSearch, same_corpus
from recap_audit.gate.matching import Text
from recap_audit.gate.preconditions import RunHealth
from recap_audit.gate.result import Comparison
from recap_audit.gate.scoring import scorer_for, scorer_notes
from recap_audit.gate.searching import Searcher, batches
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.runs.run import Run, as_run
from recap_audit.state.result import AuditResult
from recap_audit.state.settings import Limits


def check(
    run: Run | str | Path,
    retriever: Any,
    *,
    k: int | None = None,
    max_drop: float = 0.03,
    min_queries: int = 20,
    max_failed: float = 0.1,
    max_unjudged: float = 0.1,
    strict: bool = False,
    labels: LabelSource = None,
    llm: Any = None,
    id_key: str | None = None,
    limits: Limits | None = None,
    config: RunnableConfig | None = None,
) -> Comparison:
    """Search an audit's queries with another retriever, and decide whether it has lost evidence.

    Each query is searched in its stored context. `compare` describes how coverage is measured. The retriever's own
    calls, such as to a hosted embedder, are made even without `llm`.

    Args:
        run: The audit of the retriever in use, or its folder.
        retriever: The changed retriever, in any form that `Auditor` takes.
        k: Documents to retrieve. Default: the run's `k`, or else the retriever's own.
        max_drop: The drop in topic coverage that is allowed.
        min_queries: Fewer comparable queries are inconclusive.
        max_failed: A larger share of failed or unfinished queries is inconclusive.
        max_unjudged: A larger share of documents that the audit, or `llm`, failed to judge is inconclusive.
        strict: Pass only if the interval rules out a drop beyond `max_drop`.
        labels: A person's labels, which override the engine's: a qrels file, or `{query_id: {doc_id: grade}}`.
        llm: The chat model that judged the run. It then judges the documents that nobody has judged, in about one
            call a query, and the verdicts are kept in the run folder. A run of the local engine needs none.
        id_key: The metadata key that identifies a document. Default: the run's.
        limits: Concurrency, timeouts, and the cap on what `llm` may cost.
        config: Passed to each search.

    Raises:
        Halted: The cap on cost was reached. The same call with a higher cap carries on.
    """
    rules = Rules(
        max_drop=max_drop, min_queries=min_queries, max_failed=max_failed, max_unjudged=max_unjudged, strict=strict
    )
    run, limits = as_run(run), limits or Limits()
    saved = run.manifest.settings
    settings = saved.changed(k=saved.k if k is None else k, id_key=id_key or saved.id_key)
    adapter = RetrieverAdapter(retriever, id_key=settings.id_key, limits=limits)
    before = Setup.of_run(run.manifest)
    now = Setup.of_adapter(adapter, settings, before)
    health = RunHealth(str(run.path), run.manifest.summary.queries)
    searcher = Searcher(adapter, settings.k, rules.max_failed * health.queries, limits, config)
    index = IndexSearch(adapter, config, ranks=True, complete=same_corpus(before.retriever, now.retriever))
    replay = _Replay(run, searcher, index, Labels(labels, run))
    with later_verdicts(run, llm, limits) as later:
        for batch in batches(map(health.add, run), limits):
            replay.add(batch, later)

    unmet_preconditions = health.unmet_preconditions(rules)
    accumulator, errors = replay.accumulator, searcher.errors
    returned = accumulator.documents["new"]
    notes = [*judging_notes(run, replay.unjudged, returned, later), *scorer_notes(run.manifest), *replay.labels.notes]
    if searcher.gave_up:
        unmet_preconditions.append(
            f"The new retriever failed on more than {rules.max_failed * 100:g}% of {health.queries} queries "
            f"(--max-failed). The first error: {errors[0]}"
        )
    elif errors:
        notes.append(f"The new retriever failed on {len(errors)} queries. The first error: {errors[0]}")
    if len(later.errors) > rules.max_unjudged * returned:
        unmet_preconditions.append(
            f"The model failed to judge {len(later.errors)} of {returned} documents: more than "
            f"{rules.max_unjudged * 100:g}% (--max-unjudged). The first error: {later.errors[0]}"
        )
    if k is None and saved.k is not None and now.retriever.get("k") != saved.k and not now.index:
        notes.append(f"k is {saved.k}, as in the run, whatever the retriever's own k. Give --k to test another.")
    if replay.logged:
        notes.append(f"For {replay.logged} queries the base is what the log says was served.")
    return accumulator.comparison(
        rules,
        unmet_preconditions,
        [*notes, *chunk_size_hint(run, now)],
        (health.queries, health.results),
        gate="check",
        base=str(run.path),
        new="the new retriever",
        engine=run.manifest.engine,
        differences=setup_differences(before, now),
        unjudged_new=replay.unjudged / returned if returned else None,
        judged=later.judged,
        usage=later.usage,
    )


class _Replay:
    """Searches, judges and measures a run's queries, a batch at a time."""

    def __init__(self, run: Run, searcher: Searcher, index: IndexSearch, labels: Labels) -> None:
        self._run, self._searcher, self._index, self.labels = run, searcher, index, labels
        self._scorer = scorer_for(run.manifest)
        self.accumulator = GateAccumulator()
        self.unjudged = self.logged = 0

    def add(self, batch: list[AuditResult], later: LaterVerdicts) -> None:
        found = zip(batch, self._searcher.search(batch), strict=True)
        served = [(result, [Text(passage) for passage in hits.passages]) for result, hits in found if hits]
        self.accumulator.failed += len(batch) - len(served)
        marks = [self.labels.marks([(self._run, result)], new) for result, new in served]
        unseen = [
            (result, [] if self._scorer else own.unlabelled(later.unseen(result, new)))
            for (result, new), own in zip(served, marks, strict=True)
        ]
        later.judge(unseen)
        for (result, new), own, (_, texts) in zip(served, marks, unseen, strict=True):
            verdicts = later.on(result, texts)
            audit = run_evidence(self._run, result, verdicts)
            known = knowledge_of(result.searched, [audit], [*audit.initial, *new], own, self._scorer)
            self.accumulator.add(result, known, audit.initial, new, partial(self._index.locate, result, served=new))
            self.accumulator.unjudged += 0 if known.is_blind else len(texts) - len(verdicts)
            self.unjudged += len(texts) - len(verdicts)
            self.logged += result.initial_from == "log"
