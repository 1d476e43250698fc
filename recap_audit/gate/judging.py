"""Verdicts on documents that a model's audit never judged. They are kept in the run folder, and paid for once."""

import json
import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pydantic import ValidationError

from recap_audit.engines.llm import requests
from recap_audit.engines.llm.batches import Item, plan_batches
from recap_audit.engines.llm.engine import LlmEngine
from recap_audit.engines.llm.gateway import RunResources
from recap_audit.engines.protocol import StepContext
from recap_audit.errors import Halted, SetupError, StepFailed
from recap_audit.gate.matching import Text, mostly_held
from recap_audit.nodes.outcomes import all_unjudged, corrections, one_for_each
from recap_audit.retrievers.fingerprints import digest
from recap_audit.runs.run import Run
from recap_audit.runs.storage.jsonl import append_lines, mend_last_line, read_lines
from recap_audit.runs.storage.manifest import Manifest
from recap_audit.runs.storage.temporary_journal import temporary_journal
from recap_audit.state.audit_state import LACKING
from recap_audit.state.records import Candidate, Case, Passage, Record, Unjudged, Verdict
from recap_audit.state.result import AuditResult
from recap_audit.state.settings import Limits, Settings
from recap_audit.state.topics import TopicList
from recap_audit.state.usage import Spend, Usage
from recap_audit.text.sameness import content_hash
from recap_audit.text.tokens import estimate_tokens
from recap_audit.threads import CancelToken, ThreadPool

VERDICTS, JOURNAL = "later-verdicts.jsonl", "later-journal"
_BATCH_TOKENS = 6000
_REPLY_TOKENS = 25  # for an estimate: the reply's share for one document

_log = logging.getLogger(__name__)


class _Line(Record):
    key: str
    verdict: Verdict


class LaterVerdicts:
    """The verdicts that `check` and `tune` have added to a run. With an engine, it adds more."""

    def __init__(self, run: Run, engine: LlmEngine | None = None, concurrency: int = 1) -> None:
        self._run, self._engine, self._threads = run, engine, ThreadPool(concurrency)
        self._settings = _judge_settings(run.manifest)
        self._lock = threading.Lock()
        self._verdicts: dict[str, Verdict] = {}
        self.judged = 0  # documents judged by this object
        self.errors: list[str] = []
        self.usage = Usage()
        for number, (_, line) in enumerate(read_lines(run.path / VERDICTS), 1):
            try:
                stored = _Line.model_validate_json(line)
            except ValidationError:
                raise SetupError(f"{run.path / VERDICTS}, line {number}, is damaged. Delete that line.") from None
            self._verdicts[stored.key] = stored.verdict

    def unseen(self, result: AuditResult, served: Sequence[Text]) -> list[Text]:
        """Those of `served` that are mostly text on which the audit itself gave no verdict."""
        judged = {*result.initial_ids, *(verdict.doc_id for verdict in result.verdicts)}
        judged -= {entry.doc_id for entry in result.unjudged}
        keys = {result.document_keys.get(doc_id) for doc_id in judged}
        others = [text for text in served if text.passage.key not in keys]
        known = [Text(passage) for passage in self._run.documents(result, judged if others else ()).values()]
        return [text for text in others if not mostly_held(text, known)]

    def on(self, result: AuditResult, unseen: Sequence[Text]) -> list[tuple[Text, Verdict]]:
        """The verdicts that there are on `unseen`, in an order that doesn't depend on who served them."""
        ordered = sorted(unseen, key=lambda text: text.squashed)
        return [(text, verdict) for text in ordered if (verdict := self._verdicts.get(_key(result, text)))]

    def pending(self, result: AuditResult, unseen: Sequence[Text]) -> dict[str, Passage]:
        """The distinct documents of `unseen` that still need a verdict, by their keys in the file."""
        keyed = {_key(result, text): text.passage for text in unseen if text.squashed}
        return {key: keyed[key] for key in sorted(keyed) if key not in self._verdicts}

    def judge(self, queries: Sequence[tuple[AuditResult, Sequence[Text]]]) -> None:
        """Get verdicts on each query's unseen documents. Does nothing without an engine."""
        if self._engine:
            self._threads.map(lambda query: self._judge(*query), queries)

    def estimate(self, result: AuditResult, unseen: Sequence[Text]) -> Spend:
        """Roughly what `judge` would spend on one query."""
        ctx, pending = _step_context(self._run, result, self._settings), self.pending(result, unseen).values()
        items = [Item.of(one, result.searched, ctx.settings).within(ctx.settings.excerpt_tokens) for one in pending]
        sent = [requests.judge(ctx, [item.passage for item in batch]) for batch in plan_batches(ctx, "judge", items)]
        inputs, outputs = sum(estimate_tokens(request.text) for request in sent), _REPLY_TOKENS * len(items)
        cost = self._engine.pricing_by_step["judge"].cost(inputs, 0, outputs) if self._engine else None
        return Spend(calls=len(sent), input_tokens=inputs, output_tokens=outputs, cost_usd=cost)

    def _judge(self, result: AuditResult, unseen: Sequence[Text]) -> None:
        pending = self.pending(result, unseen)
        if not (pending and self._engine):
            return
        # Two retrievers may use one id for different texts, so the judge knows each document by its key.
        documents = [passage.model_copy(update={"id": key}) for key, passage in pending.items()]
        ctx = _step_context(self._run, result, self._settings)
        try:
            outcomes = one_for_each(documents, self._engine.judge(ctx, [Candidate(passage=one) for one in documents]))
        except StepFailed as failure:
            outcomes = all_unjudged(documents, failure)
        topics = TopicList(result.topics, [], self._settings.max_topics)
        verdicts = {
            key: outcome.model_copy(update={**corrections(outcome, passage, topics), "doc_id": passage.id})
            for (key, passage), outcome in zip(pending.items(), outcomes, strict=True)
            if isinstance(outcome, Verdict)
        }
        with self._lock:
            lines = (json.dumps({"key": key, "verdict": one.model_dump(mode="json")}) for key, one in verdicts.items())
            append_lines(self._run.path / VERDICTS, lines, durable=True)
            self._verdicts |= verdicts
            self.judged += len(verdicts)
            self.errors += [outcome.reason for outcome in outcomes if isinstance(outcome, Unjudged)]


@contextmanager
def later_verdicts(run: Run, llm: Any, limits: Limits) -> Iterator[LaterVerdicts]:
    """A run's later verdicts. With `llm`, new ones can be asked for, within `limits`.

    After Halted, the journal stays, so that the next attempt counts what this one spent.
    """
    if llm is None:
        yield LaterVerdicts(run)
        return
    run_engine(run.manifest, llm, limits)
    cancel = CancelToken()
    with temporary_journal(run.path / JOURNAL, "gate") as journal:
        mend_last_line(run.path / VERDICTS)
        engine = LlmEngine(llm, None, limits, RunResources(journal, None, cancel, _log.warning))
        journal.price_unpriced(lambda _, *tokens: engine.pricing_by_step["judge"].cost(*tokens))
        verdicts = LaterVerdicts(run, engine, limits.concurrency)
        try:
            yield verdicts
        finally:
            cancel.set(Halted("It was interrupted."))
        verdicts.usage = journal.usage()


def run_engine(manifest: Manifest, llm: Any, limits: Limits) -> LlmEngine:
    """An engine for `llm`, which must be the model that judged the run: another would set the bar elsewhere."""
    if manifest.engine.startswith("local"):
        raise SetupError("The local engine made this run, and it judges new documents for free. Leave out --model.")
    engine = LlmEngine(llm, None, limits)
    if (own := judge_name(manifest)) != engine.clients["judge"].name:
        raise SetupError(
            f"This run was judged by {own}, and the verdicts of {engine.clients['judge'].name} can't be compared "
            "with its own. Give that model as --model."
        )
    return engine


def judging_notes(run: Run, unjudged: int, returned: int, later: LaterVerdicts) -> list[str]:
    """Notes on what the model judged, and on the `unjudged` among the `returned` documents."""
    notes = []
    if unjudged:
        remedy = (
            f"The model failed on them: {later.errors[0]}"
            if later.errors
            else "Audit the new retriever, and use recap compare."
            if run.manifest.engine.startswith("local")
            else f"Give --model with {judge_name(run.manifest)} to judge them, at about one call a query."
        )
        notes.append(
            f"The result can't credit documents that nobody has judged, and {unjudged} of the {returned} retrieved "
            f"are such. So a different but equally good retriever looks worse than it is. {remedy}"
        )
    if later.judged:
        cost = "" if later.usage.cost_usd is None else f", for ${later.usage.cost_usd:.4f}"
        notes.append(
            f"The model judged {later.judged} new documents in {later.usage.calls} calls{cost}. "
            "The verdicts are kept in the run folder."
        )
    return notes


def judge_name(manifest: Manifest) -> str:
    """The model that judged a run. An engine's name lists it first."""
    return manifest.engine.removeprefix("llm: ").partition(", ")[0]


def _judge_settings(manifest: Manifest) -> Settings:
    """Nothing is screened out, and documents share a call unless the user's own prompt takes one at a time."""
    settings = manifest.settings
    batch = settings.batch_tokens or (0 if "judge" in settings.prompts else _BATCH_TOKENS)
    return settings.changed(screen_keep=1.0, batch_tokens=batch)


def _key(result: AuditResult, text: Text) -> str:
    """A verdict names topics by number, so it lapses if the query is audited again with other topics."""
    asked = result.query_id, result.searched, [topic.label for topic in result.topics]
    return digest(*asked, content_hash(text.passage.full_text))


def _step_context(run: Run, result: AuditResult, settings: Settings) -> StepContext:
    """The query as its audit left it."""
    documents = run.documents(result, [*result.initial_ids, *sorted(result.evidence_ids)])
    case = Case(
        **result.model_dump(include={"query_id", "answer", "history", "initial_from", "context", "cold_start"}),
        query=result.searched,
        last_turn=result.query if result.search_query else None,
        initial=[documents[doc_id] for doc_id in result.initial_ids if doc_id in documents],
    )
    evidence = [passage for doc_id, passage in documents.items() if doc_id not in result.initial_ids]
    memory = {LACKING: result.lacking}
    return StepContext(case, settings, result.iterations + 1, result.topics, evidence=evidence, memory=memory)
