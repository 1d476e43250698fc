"""Which change would help most? An audit is a test set, and other retrievers are tried on it."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from statistics import fmean, median
from typing import Any

from langchain_core.runnables import RunnableConfig

from recap_audit.errors import SetupError
from recap_audit.gate.decision import Rules
from recap_audit.gate.indexes import Setup, inherited_source
from recap_audit.gate.judging import LaterVerdicts, judging_notes, later_verdicts, run_engine
from recap_audit.gate.labels import Labels, LabelSource
from recap_audit.gate.pairing import is_usable
from recap_audit.gate.preconditions import RunHealth
from recap_audit.gate.scoring import scorer_for, scorer_notes
from recap_audit.gate.searching import batches
from recap_audit.gate.tuning.candidates import (
    MOST_CANDIDATES,
    CandidateSpec,
    Choices,
    application_candidates,
    index_candidates,
)
from recap_audit.gate.tuning.evaluation import AUDITED, Evaluation, open_candidates
from recap_audit.gate.tuning.recommendation import Sample, recommend
from recap_audit.gate.tuning.result import CandidateResult, Tuning
from recap_audit.gate.tuning.saved_searches import SavedSearches
from recap_audit.retrievers.index.folders import progress_bar
from recap_audit.runs.run import Run, as_run
from recap_audit.state.settings import Limits
from recap_audit.state.usage import Spend

_DRY_RUN_SAMPLE = 12
_WORKING = "Trying candidates"


def tune(
    run: Run | str | Path,
    retrievers: Any = None,
    *,
    corpus: str | Path | None = None,
    k: int | Iterable[int] | None = None,
    search: str | Iterable[str] | None = None,
    chunk_size: int | Iterable[int] | None = None,
    neighbours: int | Iterable[int] | None = None,
    index: Mapping[str, Any] | None = None,
    max_drop: float = 0.03,
    min_queries: int = 20,
    labels: LabelSource = None,
    llm: Any = None,
    id_key: str | None = None,
    limits: Limits | None = None,
    config: RunnableConfig | None = None,
    dry_run: bool = False,
    progress: bool = False,
) -> Tuning:
    """Try other retrievers on an audit's queries, rank them by topic coverage, and recommend one.

    With none of `k`, `search`, `chunk_size` and `neighbours`, the usual changes of each are tried. Otherwise every
    combination of them is, and one that is left out keeps the run's value.

    The usual changes of the built-in index are:
    - hybrid, BM25 and dense search, each at half of today's k, at k and at twice k
    - each hit with the chunk before and after it, at a third and at half of k, if the corpus has such chunks
    - with the default embedder, half the chunk size and, for a chunked corpus, twice the size

    Your own retrievers are tried at the same three values of k. There may be up to 100 candidates. A query with no
    evidence, or on which a search failed, is left out. A candidate that fails on more than a tenth of the queries is
    left out instead, and `exit_code` is 3. The same call resumes: indexes and verdicts are kept, and so are your
    retrievers' results until it has finished.

    Args:
        run: The audit of the retriever in use, or its folder.
        retrievers: Your own: one, a list, or a mapping from names, in any form that `Auditor` takes.
        corpus: Documents for the built-in index. Without `retrievers`, the default is the run's corpus.
        k: Documents to retrieve.
        search: For `corpus`: hybrid, bm25, dense or langchain-bm25.
        chunk_size: For `corpus`: the most characters in a chunk.
        neighbours: For `corpus`: chunks to add on either side of each hit.
        index: For `corpus`: other fields of `RetrieverSource`, such as `embedder` and `index_dir`. Default: the run's.
        max_drop: How much less coverage than the best still counts as equally good.
        min_queries: With fewer comparable queries, nothing is recommended.
        labels: A person's labels, which override the engine's: a qrels file, or `{query_id: {doc_id: grade}}`.
        llm: The chat model that judged the run. It then judges the documents that nobody has judged, once for all
            candidates, and the verdicts are kept in the run folder. A run of the local engine needs none.
        id_key: The metadata key that identifies a document. Default: the run's.
        limits: Concurrency, timeouts, and the cap on what `llm` may cost.
        config: Passed to each search.
        dry_run: Only list the candidates and, with `llm`, estimate its cost from a sample of searches.
        progress: Show progress on standard error.

    Raises:
        Halted: The cap on cost was reached. The same call with a higher cap carries on.
    """
    run, limits, rules = as_run(run), limits or Limits(), Rules(max_drop=max_drop, min_queries=min_queries)
    choices = Choices.of(k=k, search=search, chunk_size=chunk_size, neighbours=neighbours)
    candidates = _candidates(run, retrievers, corpus, choices, index or {})
    health, known_labels = RunHealth(str(run.path), run.manifest.summary.queries), Labels(labels, run)
    engine = run_engine(run.manifest, llm, limits) if llm is not None else None
    saved = SavedSearches(run.path)

    def evaluation_of(chosen: Sequence[CandidateSpec]) -> Evaluation:
        key, max_errors = id_key or run.manifest.settings.id_key, rules.max_failed * health.queries
        opened = open_candidates(
            chosen, id_key=key, max_errors=max_errors, limits=limits, config=config, progress=progress
        )
        useful = [one for one in opened if any(choices) or one.neighbours is None or one.neighbours.exist]
        return Evaluation(run, useful, known_labels, saved)

    if dry_run:
        # A dry run builds no index for other chunks: embedding them may be paid for.
        sampled = [one for one in candidates if not _has_other_chunks(one, candidates[0])]
        return _dry_run(run, candidates, evaluation_of(sampled) if engine else None, LaterVerdicts(run, engine))
    evaluation = evaluation_of(candidates)
    with later_verdicts(run, llm, limits) as later, _progress(len(run), progress) as advance:
        for batch in batches(map(health.add, run), limits):
            searched = evaluation.search(batch, later)
            later.judge([(query.result, query.unseen) for query in searched])
            for query in searched:
                evaluation.measure(query, later)
                advance(1)
            advance(len(batch) - len(searched))
    saved.discard()
    notes = [*scorer_notes(run.manifest), *known_labels.notes]
    if saved.reused:
        notes.append(f"{saved.reused} searches were reused from an attempt that did not finish.")
    return _tuning(run, evaluation, later, rules, health.unmet_preconditions(rules), notes)


@contextmanager
def _progress(total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """A bar in a terminal. A log gets a line for each tenth of the queries."""
    if not shown or sys.stderr.isatty():
        with progress_bar(_WORKING, total, shown) as advance:
            yield advance
        return
    done = 0

    def log(count: int) -> None:
        nonlocal done
        done += count
        if 10 * done // total > 10 * (done - count) // total:
            print(f"{_WORKING}: {done}/{total} queries", file=sys.stderr, flush=True)

    yield log


def _candidates(
    run: Run, retrievers: Any, corpus: str | Path | None, choices: Choices, index: Mapping[str, Any]
) -> list[CandidateSpec]:
    candidates = application_candidates(run, retrievers, choices)
    if corpus or not candidates:
        candidates = [*index_candidates(run, inherited_source(run, corpus, **index), choices), *candidates]
    elif choices.search or choices.chunk_size or choices.neighbours or index:
        raise SetupError(
            "Search, chunk size, neighbours and index settings are for the built-in index (--corpus). "
            "Your own retriever is used as it is, at each --k."
        )
    if len(candidates) > MOST_CANDIDATES:
        raise SetupError(f"That makes more than {MOST_CANDIDATES} candidates. Give shorter lists.")
    return candidates


def _has_other_chunks(candidate: CandidateSpec, today: CandidateSpec) -> bool:
    return candidate.settings.get("chunk_size") not in (None, today.settings.get("chunk_size"))


def _dry_run(
    run: Run, candidates: Sequence[CandidateSpec], evaluation: Evaluation | None, later: LaterVerdicts
) -> Tuning:
    queries = sum(map(is_usable, run))
    notes = [f"Dry run: {len(candidates)} candidates on {queries} queries make {len(candidates) * queries:,} searches."]
    estimate = None
    if evaluation and queries:
        sample = list(islice(filter(is_usable, run), 0, None, max(1, queries // _DRY_RUN_SAMPLE)))[:_DRY_RUN_SAMPLE]
        spend = sum((later.estimate(one.result, one.unseen) for one in evaluation.search(sample, later)), Spend())
        scale = queries / len(sample)
        counts = {name: round(scale * value) for name, value in spend.model_dump(exclude={"cost_usd"}).items()}
        estimate = Spend(**counts, cost_usd=None if spend.cost_usd is None else scale * spend.cost_usd)
        cost = "at an unknown price" if estimate.cost_usd is None else f"for about ${estimate.cost_usd:.2f}"
        notes.append(f"Going by {len(sample)} queries, judging would take about {estimate.calls:,} calls, {cost}.")
        if any(_has_other_chunks(one, candidates[0]) for one in candidates):
            notes.append("Other chunk sizes were not sampled, and will add to that.")
    else:
        hint = "" if scorer_for(run.manifest) else " Give --model to see what judging new documents would cost."
        notes.append(f"No model would be called.{hint}")
    listed = [CandidateResult(name=one.name, settings=one.settings) for one in candidates]
    engine = run.manifest.engine
    return Tuning(
        run=str(run.path),
        engine=engine,
        dry_run=True,
        queries=queries,
        candidates=listed,
        notes=notes,
        estimate=estimate,
    )


def _tuning(
    run: Run, evaluation: Evaluation, later: LaterVerdicts, rules: Rules, problems: list[str], notes: list[str]
) -> Tuning:
    settings = {one.candidate.name: one.candidate.settings for one in evaluation.opened if not one.searcher.gave_up}
    failed = [
        CandidateResult(name=one.candidate.name, settings=one.candidate.settings, error=one.searcher.errors[0])
        for one in evaluation.opened
        if one.searcher.gave_up
    ]
    # Coverage is only comparable on the queries that every candidate answered.
    complete = [at for at, (_, covered) in enumerate(evaluation.rows) if covered.keys() >= settings.keys()]
    sample = Sample([evaluation.rows[at] for at in complete])
    if len(complete) < len(evaluation.rows):
        notes.append(f"{len(evaluation.rows) - len(complete)} queries are left out, since a search failed on them.")
    current = next((name for name in settings if name not in evaluation.differs), AUDITED)
    if current == AUDITED:
        settings[AUDITED] = {"k": Setup.of_run(run.manifest).k}
    documents, unjudged = (
        sum(counts[name] for name in settings) for counts in (evaluation.documents, evaluation.unjudged)
    )
    if len(later.errors) > rules.max_unjudged * (later.judged + len(later.errors)):
        problems.append(f"The model failed to judge {len(later.errors)} documents. The first error: {later.errors[0]}")
    if not complete:
        problems.append("No query has known evidence and an answer from every candidate, so nothing was measured.")
    if scorer_for(run.manifest):
        notes.append(
            "The local engine can only estimate which documents matter, and it credits a chunk for the whole "
            "document if the chunk has its best matching sentence. Intervals and recommendations allow for both."
        )

    tokens = {name: fmean(evaluation.tokens[at][name] for at in complete) for name in settings} if complete else {}
    measured = [
        CandidateResult(
            name=name,
            settings=settings[name],
            is_current=name == current,
            coverage=sample.coverage(name),
            change=sample.change(current, name),
            tokens=tokens[name],
            search_ms=1000 * median(evaluation.seconds[name]) if name in evaluation.seconds else None,
            unjudged=evaluation.unjudged[name] / max(1, evaluation.documents[name]),
        )
        for name in tokens
    ]
    best, cheapest = (None, None) if problems else recommend(sample, tokens, current, rules)
    return Tuning(
        run=str(run.path),
        engine=run.manifest.engine,
        queries=len(sample.questions),
        candidates=[*sorted(measured, key=lambda one: (-(one.coverage or 0), one.tokens)), *failed],
        best=best,
        cheapest=cheapest,
        problems=[
            *problems,
            *(f"{one.name} failed on too many queries. The first error: {one.error}" for one in failed),
        ],
        notes=[*judging_notes(run, unjudged, documents, later), *notes],
        no_evidence=evaluation.no_evidence,
        judged=later.judged,
        usage=later.usage,
    )
