"""Judge a sample of a run's candidates again, with another model or batch size, and measure the agreement."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from recap_audit.analysis.judge_eval.agreement import cohen_kappa, pairwise_agreement
from recap_audit.analysis.judge_eval.rounds import Round, sample_rounds
from recap_audit.analysis.statistics import Interval, bootstrap_ratio, wilson
from recap_audit.engines.llm.engine import LlmEngine
from recap_audit.engines.llm.gateway import RunResources
from recap_audit.engines.llm.models import model_fingerprint
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.engines.protocol import StepContext
from recap_audit.errors import Halted, SetupError
from recap_audit.inputs.selection import digest
from recap_audit.prompts.catalog import check_overrides
from recap_audit.runs.run import Run, as_run
from recap_audit.runs.storage.temporary_journal import temporary_journal
from recap_audit.state.records import NOVEL, Outcome, Record, Unjudged, Verdict
from recap_audit.state.settings import Limits
from recap_audit.state.usage import Usage
from recap_audit.threads import CancelToken, ThreadPool

Repeats = list[list[Sequence[Outcome]]]  # for each round, the outcomes of each repeat


class Rejudged(Record):
    """Shares are of documents, and their intervals resample queries. Novel is NEW_TOPIC or SUB_TOPIC."""

    run_engine: str
    run_batch_tokens: int
    engine: str
    batch_tokens: int
    repeats: int
    queries: int
    documents: int  # those that got a verdict again; every figure is about these
    novel: int  # of them, by the run's verdict
    unjudged: dict[str, int]  # the sample's other documents, by reason
    agreement: Interval | None  # on novel or not, between the run and the majority of the repeats
    kappa: float | None  # Cohen's, on the same
    verdict_agreement: Interval | None  # on all five verdicts
    self_agreement: Interval | None  # on novel or not, between the repeats
    novel_confirmed: Interval | None
    others_now_novel: Interval | None
    usage: Usage
    notes: list[str]


class _Document(NamedTuple):
    query_id: str
    original: str
    votes: list[str]

    @property
    def was_novel(self) -> bool:
        return self.original in NOVEL

    @property
    def is_novel(self) -> bool:
        """By the majority. A tie goes to the first repeat, which favours neither side."""
        return Counter(vote in NOVEL for vote in self.votes).most_common(1)[0][0]


def rejudge(
    run: Run | str | Path,
    llm: Any = None,
    *,
    sample: int = 500,
    repeats: int = 3,
    seed: int = 0,
    batch_tokens: int | None = None,
    excerpt_tokens: int | None = None,
    limits: Limits | None = None,
) -> Rejudged:
    """Judge a sample of a run's documents again, and measure the agreement. Nothing is screened.

    Each document is judged with the run's own prompt, against the topics as its round began. The sample takes up to 25
    documents a round. A document is novel if its verdict is NEW_TOPIC or SUB_TOPIC. The result, like `--json`, has:
    - `kappa`, `agreement`: agreement with the run on novel or not, beyond chance (Cohen's) and plain
    - `verdict_agreement`: agreement on the very verdict
    - `novel_confirmed`, `others_now_novel`: the share of the run's novel documents, and of its others, now novel
    - `self_agreement`: agreement between two repeats. Expect no more than this.
    - `unjudged`: documents that got no new verdict, by reason. They are in no other figure.

    Args:
        run: The audit, or its folder.
        llm: The chat model that judges. Without one, the local engine does.
        sample: How many documents to judge again.
        repeats: How often each is judged. The majority counts, and a tie goes to the first.
        seed: Picks the sample.
        batch_tokens: Document tokens a call; 0 sends one document a call. Default: the run's.
        excerpt_tokens: The most that is sent of one document; 0 sends all of it. Default: the run's.
        limits: Concurrency, rates, timeouts and the cap on cost.

    Raises:
        Halted: The cap was reached. The same call then carries on, and pays for nothing twice.
    """
    run, limits = as_run(run), limits or Limits()
    if sample < 1 or repeats < 1:
        raise SetupError("The sample and the number of repeats must each be 1 or more.")
    sizes = {"batch_tokens": batch_tokens, "excerpt_tokens": excerpt_tokens}
    sizes = {name: size for name, size in sizes.items() if size is not None}
    if sizes and llm is None:
        raise SetupError("Batch and excerpt sizes mean nothing to the local engine. Give --model.")
    settings = run.manifest.settings.changed(screen_keep=1.0, screen_tokens=0, **sizes)
    check_overrides(settings)
    rounds = sample_rounds(run, settings, sample, seed)
    if not rounds:
        raise SetupError(f"{run.path} has no verdict to judge again. Finish the audit, or see why its queries failed.")
    notes: list[str] = []
    if llm is None:
        name, usage = LocalEngine.name, Usage()
        outcomes: Repeats = [[_judge_locally(one) for _ in range(repeats)] for one in rounds]
    else:
        folder = run.path / f"rejudge-{digest(model_fingerprint(llm), sizes, sample, seed)}"
        name, usage, outcomes = _judge_by_model(llm, rounds, repeats, limits, folder, notes.append)
    documents, unjudged = _votes(rounds, outcomes)
    return Rejudged(
        run_engine=run.manifest.engine,
        run_batch_tokens=run.manifest.settings.batch_tokens,
        engine=name,
        batch_tokens=settings.batch_tokens,
        repeats=repeats,
        unjudged=unjudged,
        usage=usage,
        notes=sorted(set(notes)),
        **_figures(documents),
    )


def _judge_locally(one: Round) -> Sequence[Outcome]:
    """The local engine weighs a round's candidates against each other and against its reading of D0."""
    engine, ctx = LocalEngine(), replace(one.ctx, memory={})
    engine.reconcile(ctx)
    return engine.judge(ctx, one.candidates)


def _judge_by_model(
    llm: Any, rounds: Sequence[Round], repeats: int, limits: Limits, folder: Path, note: Callable[[str], None]
) -> tuple[str, Usage, Repeats]:
    cancel = CancelToken()
    with temporary_journal(folder, "rejudge") as journal:
        engine = LlmEngine(llm, None, limits, RunResources(journal, None, cancel, note))
        journal.price_unpriced(lambda _, *tokens: engine.pricing_by_step["judge"].cost(*tokens))
        jobs = [(_as_repeat(one.ctx, number), one.chosen) for one in rounds for number in range(repeats)]
        try:
            judged: list[Sequence[Outcome]] = ThreadPool(limits.concurrency).map(lambda job: engine.judge(*job), jobs)
        finally:
            cancel.set(Halted("It was interrupted."))
        return engine.name, journal.usage(), [judged[at : at + repeats] for at in range(0, len(judged), repeats)]


def _as_repeat(ctx: StepContext, number: int) -> StepContext:
    """The journal files replies by query id, so no repeat is served another's."""
    case = ctx.case.model_copy(update={"query_id": f"{number} {ctx.case.query_id}"})
    return replace(ctx, case=case, memory={}, spent=[])


def _votes(rounds: Sequence[Round], outcomes: Repeats) -> tuple[list[_Document], dict[str, int]]:
    documents, unjudged = [], Counter[str]()
    for one, repeats in zip(rounds, outcomes, strict=True):
        for doc_id, original in one.sample.items():
            own = [outcome for repeat in repeats for outcome in repeat if outcome.doc_id == doc_id]
            if votes := [str(outcome.verdict) for outcome in own if isinstance(outcome, Verdict)]:
                documents.append(_Document(one.ctx.case.query_id, original.verdict, votes))
            else:
                unjudged[next((entry.reason for entry in own if isinstance(entry, Unjudged)), "no verdict")] += 1
    return documents, dict(unjudged)


def _figures(documents: Sequence[_Document]) -> dict[str, Any]:
    repeated = [one for one in documents if len(one.votes) > 1]
    return {
        "queries": len({one.query_id for one in documents}),
        "documents": len(documents),
        "novel": sum(one.was_novel for one in documents),
        "agreement": _share(documents, lambda one: one.is_novel == one.was_novel),
        "kappa": cohen_kappa([one.was_novel for one in documents], [one.is_novel for one in documents]),
        "verdict_agreement": _share(documents, lambda one: Counter(one.votes).most_common(1)[0][0] == one.original),
        "self_agreement": _share(repeated, lambda one: pairwise_agreement([vote in NOVEL for vote in one.votes])),
        "novel_confirmed": _share((one for one in documents if one.was_novel), lambda one: one.is_novel),
        "others_now_novel": _share((one for one in documents if not one.was_novel), lambda one: one.is_novel),
    }


def _share(documents: Iterable[_Document], measure: Callable[[_Document], float]) -> Interval | None:
    by_query: dict[str, list[float]] = {}
    for one in documents:
        by_query.setdefault(one.query_id, []).append(measure(one))
    share = bootstrap_ratio([sum(own) for own in by_query.values()], [len(own) for own in by_query.values()])
    if share and share.mean in (0, 1):  # every resample is the same then, however few the queries
        return wilson(int(share.mean) * len(by_query), len(by_query))
    return share
