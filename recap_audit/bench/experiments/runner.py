"""Runs trials. A trial's folder is named for all that shapes its result, so equal trials are paid for once."""

from collections.abc import Mapping
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from recap_audit.analysis.scoring import score_result
from recap_audit.bench.experiments.trials import ExperimentSetup, Trial, TrialSpec
from recap_audit.engines.llm.pricing import ModelPricing
from recap_audit.errors import BudgetExceeded
from recap_audit.graph.components import AuditComponents
from recap_audit.inputs.selection import digest
from recap_audit.report.html import write_report
from recap_audit.report.progress import progress_display
from recap_audit.runs.estimate import Estimate, estimate_both
from recap_audit.runs.executors.base import Identity
from recap_audit.runs.executors.threads import ThreadExecutor
from recap_audit.runs.run import MANIFEST, Run, read_manifest
from recap_audit.runs.runner import run_queries
from recap_audit.runs.storage.databases import JOURNAL, Sqlite
from recap_audit.runs.storage.journal import TABLES, SqlJournal
from recap_audit.state.records import Query
from recap_audit.state.settings import Limits, Step


@dataclass(frozen=True)
class ExperimentRunner:
    bench: ExperimentSetup
    folder: Path  # one cap covers every trial in it
    models: Mapping[str, Any] = field(default_factory=dict)  # chat models by name
    limits: Limits = field(default_factory=Limits)
    progress: bool = False
    salt: str = ""  # what else decides the models' replies

    def run(self, spec: TrialSpec) -> Trial:
        components, queries = self._components(spec, self.limits), self._queries(spec)
        path = self.path(spec)
        if self._pending(spec):
            self._audit(spec, path, components)
        wanted = {query.id for query in queries}
        found = {result.query_id: result for result in Run(path) if result.query_id in wanted} if queries else {}
        results = {query.id: found[query.id] for query in queries if found[query.id].status != "failed"}
        gold = self.bench.dataset.gold
        scores = {query_id: score_result(result, gold[query_id]) for query_id, result in results.items()}
        return Trial(
            path, components.engine.name, components.settings, results, scores, failed=len(queries) - len(results)
        )

    def estimate(self, spec: TrialSpec, without: set[str]) -> tuple[list[Query], Estimate]:
        """The queries still to audit, other than those in `without`, and what they would cost."""
        queries = [query for query in self._pending(spec) if query.id not in without]
        return queries, estimate_both(self._components(spec, self.limits), queries).profiles[0]

    def path(self, spec: TrialSpec) -> Path:
        manifest = Identity.of(self._components(spec, self.limits), []).manifest
        identity = manifest.model_dump(mode="json", include={"engine", "settings", "fingerprints"})
        search = spec.search or self.bench.searches.own
        return self.folder / f"{manifest.settings.profile}-{search}-{digest(identity, spec.variant, self.salt)}"

    def _audit(self, spec: TrialSpec, path: Path, components: AuditComponents) -> None:
        cap = self.limits.max_cost
        elsewhere = 0.0
        if cap is not None and components.calls_model:
            others = [journal.parent for journal in self.folder.glob(f"*/{JOURNAL}") if journal.parent != path]
            elsewhere = sum(_committed(folder, components.pricing_by_step) for folder in others)
            components = self._components(spec, self.limits.model_copy(update={"max_cost": max(0.0, cap - elsewhere)}))
        try:
            with progress_display() if self.progress else nullcontext(lambda _: None) as on_progress:
                run_queries(ThreadExecutor(components), self._queries(spec), path, None, on_progress, write_report)
        except BudgetExceeded:
            if elsewhere:
                raise BudgetExceeded(
                    f"The next call could pass the cap of ${cap:g} on all trials. Raise --max-cost."
                ) from None
            raise

    def _pending(self, spec: TrialSpec) -> list[Query]:
        path = self.path(spec)
        saved = Run(path) if (path / MANIFEST).exists() else ()
        done = {(result.query_id, result.query) for result in saved if not result.retryable}
        return [query for query in self._queries(spec) if (query.id, query.query) not in done]

    def _queries(self, spec: TrialSpec) -> list[Query]:
        return self.bench.dataset.queries if spec.queries is None else spec.queries

    def _components(self, spec: TrialSpec, limits: Limits) -> AuditComponents:
        bench = self.bench
        names = bench.step_models if spec.step_models is None else spec.step_models
        step_llms = {step: self.models[name] for step, name in names.items()}
        retriever = bench.searches.retriever(spec.search or bench.searches.own)
        llm = self.models[bench.model] if bench.model else None
        return AuditComponents(retriever, llm, bench.settings(**spec.settings), limits, step_llms)


def _committed(folder: Path, pricing_by_step: Mapping[Step, ModelPricing]) -> float:
    """What a trial may have been billed. Its journal knows, even if a kill kept that from run.json."""
    with closing(Sqlite(folder)) as database:
        database.set_up(TABLES)
        journal = SqlJournal(database, read_manifest(folder).run_id)
        steps, in_doubt = journal.usage().steps, journal.in_doubt()
    by_name: dict[str, ModelPricing] = {str(step): pricing for step, pricing in pricing_by_step.items()}
    # Calls made before their price was given count at today's.
    costs = (
        by_name.get(step, by_name["answer"]).cost(spend.input_tokens, spend.cached_tokens, spend.output_tokens)
        if spend.cost_usd is None
        else spend.cost_usd
        for step, spend in steps.items()
    )
    return float(in_doubt) + sum(cost or 0.0 for cost in costs)
