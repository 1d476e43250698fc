"""The gate without a model: does another retriever still bring the evidence that an audit found?"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path
from typing import Any

from langchain_core.runnables import RunnableConfig

from recap_audit.errors import StepFailed
from recap_audit.gate.accumulator import GateAccumulator
from recap_audit.gate.decision import Rules
from recap_audit.gate.evidence import RunEvidence, run_evidence
from recap_audit.gate.matching import Text, held
from recap_audit.gate.pairing import is_usable
from recap_audit.gate.preconditions import RunHealth
from recap_audit.gate.result import Comparison
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.runs.run import Run, as_run
from recap_audit.runs.storage.differences import differences
from recap_audit.state.records import Passage
from recap_audit.state.result import AuditResult
from recap_audit.state.settings import Limits
from recap_audit.threads import map_in_pool

_BATCHES_AHEAD = 4


def check(
    run: Run | str | Path,
    retriever: Any,
    *,
    k: int | None = None,
    max_drop: float = 0.03,
    min_queries: int = 20,
    max_failed: float = 0.1,
    max_unjudged: float = 0.1,
    id_key: str | None = None,
    limits: Limits | None = None,
    config: RunnableConfig | None = None,
) -> Comparison:
    """One search for each query of `run`, in that query's context. `k` and `id_key` default to the run's."""
    rules = Rules(max_drop=max_drop, min_queries=min_queries, max_failed=max_failed, max_unjudged=max_unjudged)
    run = as_run(run)
    saved = run.manifest.settings
    settings = saved.changed(k=saved.k if k is None else k, id_key=id_key or saved.id_key)
    limits = limits or Limits()
    adapter = RetrieverAdapter(retriever, id_key=settings.id_key, limits=limits)
    health, accumulator = RunHealth(str(run.path), run.manifest.summary.queries), GateAccumulator()
    errors: list[str] = []
    returned = unjudged = logged = 0

    def search(result: AuditResult) -> list[Passage] | StepFailed | None:
        if not is_usable(result) or len(errors) > rules.max_failed * health.queries:  # don't wait on a dead server
            return None
        try:
            return adapter.search(result.query, settings.k, context=result.context, config=config)
        except StepFailed as failure:
            return failure

    with ThreadPoolExecutor(limits.retriever_concurrency if adapter.may_spend else 1, "recap-check") as pool:
        for batch in _batches(map(health.add, run), _BATCHES_AHEAD * limits.retriever_concurrency):
            for result, answer in zip(batch, map_in_pool(pool, search, batch), strict=True):
                if not isinstance(answer, list):
                    accumulator.failed += 1
                    errors += [answer.reason] if answer else []
                    continue
                base, new = run_evidence(run, result), RunEvidence([Text(passage) for passage in answer], [])
                accumulator.add(result, base, new)
                returned += len(answer)
                unjudged += _never_judged(run, result, new.initial)
                logged += result.initial_from == "log"

    unmet_preconditions = health.unmet_preconditions(rules)
    if len(errors) > rules.max_failed * health.queries:
        unmet_preconditions.append(
            f"The new retriever failed on more than {rules.max_failed * 100:g}% of {health.queries} queries "
            f"(--max-failed). The first error: {errors[0]}"
        )
    notes = [
        "A check can't credit documents that nobody has judged"
        + (f", and {unjudged} of the {returned} now retrieved are such. " if returned else ". ")
        + "So a different but equally good retriever looks worse than it is: audit it, and use recap compare."
    ]
    if errors and not unmet_preconditions:
        notes.append(f"The new retriever failed on {len(errors)} queries. The first error: {errors[0]}")
    if k is None and saved.k is not None:
        notes.append(f"k is {saved.k}, as in the run, whatever the retriever's own k. Give --k to test another.")
    if logged:
        notes.append(f"For {logged} queries the base is what the log says was served.")
    before = {"k": saved.k, "retriever": run.manifest.fingerprints.retriever}
    return accumulator.comparison(
        rules,
        unmet_preconditions,
        notes,
        (health.queries, health.results),
        gate="check",
        base=str(run.path),
        new="the new retriever",
        engine=run.manifest.engine,
        differences=differences(before, {"k": settings.k, "retriever": adapter.fingerprint()}),
        unjudged_new=unjudged / returned if returned else None,
    )


def _batches(results: Iterator[AuditResult], size: int) -> Iterator[list[AuditResult]]:
    while batch := list(islice(results, size)):
        yield batch


def _never_judged(run: Run, result: AuditResult, retrieved: list[Text]) -> int:
    """How many of these are mostly text on which the audit gave no verdict."""
    judged = {*result.initial_ids, *(verdict.doc_id for verdict in result.verdicts)}
    judged -= {entry.doc_id for entry in result.unjudged}
    keys = {result.document_keys.get(doc_id) for doc_id in judged}
    others = [text for text in retrieved if text.passage.key not in keys]
    if not others:
        return 0
    known = [Text(passage) for passage in run.documents(result, judged).values()]
    return sum(2 * len(held(text, _sharing_a_snippet(text, known))) < len(text.words) for text in others)


def _sharing_a_snippet(text: Text, known: list[Text]) -> Iterator[Text]:
    """A quick sieve: if two cuts overlap by half of the shorter, one holds the other's middle."""
    middle = _middle(text)
    return (other for other in known if middle in other.squashed or _middle(other) in text.squashed)


def _middle(text: Text) -> str:
    half = len(text.squashed) // 2
    return text.squashed[max(0, half - 8) : half + 8]
