"""One `recap bench` command: a dataset, the models, and the experiments that share them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from pydantic import Field

from recap_audit.bench.datasets import DEFAULT_SAMPLE, Dataset, choose, dataset_name, load_dataset
from recap_audit.bench.experiments.catalog import EXPERIMENTS, OF_THE_PRODUCT, PRICED
from recap_audit.bench.experiments.gate import measure_gate
from recap_audit.bench.experiments.results import ExperimentResult
from recap_audit.bench.experiments.runner import ExperimentRunner
from recap_audit.bench.experiments.searches import BASELINES, Searches
from recap_audit.bench.experiments.tables import Row, Table
from recap_audit.bench.experiments.trials import ExperimentSetup
from recap_audit.bench.mock_llm import stand_in
from recap_audit.engines.llm.models import load_model
from recap_audit.errors import Halted, SetupError
from recap_audit.inputs.columns import quoted
from recap_audit.inputs.facts import with_copies
from recap_audit.retrievers.source import RetrieverSource
from recap_audit.runs.estimate import SCENARIOS
from recap_audit.state.settings import Limits, Options, Step
from recap_audit.state.usage import Spend


class BenchOptions(Options):
    """The command's flags. docs/benchmarks.md describes them."""

    dataset: Path
    out: Path | None = None
    corpus: Path | None = None
    min_grade: int = 1
    limit: int | None = None
    sample: int | None = None
    seed: int = 0
    include_fitted: bool = False
    index: dict[str, Any] = {}  # search, embedder and index_dir
    baselines: tuple[str, ...] = BASELINES
    model: str | None = None
    base_url: str | None = None
    step_models: dict[Step, str] = {}
    swap_model: str | None = None
    repeats: int = Field(3, ge=2, le=100)
    settings: dict[str, Any] = {}
    limits: Limits = Limits()


class Session:
    def __init__(self, options: BenchOptions, say: Callable[[str], None] | None = None) -> None:
        """Without `say`, no progress is shown."""
        self._options, self._say = options, say
        self.out = options.out or Path("runs", "bench", dataset_name(options.dataset))
        self._models = _load_models(options)
        dataset = load_dataset(options.dataset, self.out, options.min_grade, options.corpus)
        searches = Searches(RetrieverSource(corpus=dataset.corpus, **options.index), options.baselines, bool(say))
        shared = options.model_dump(include={"model", "step_models", "swap_model", "seed", "repeats"})
        self._whole = ExperimentSetup(dataset, searches, options.settings, **shared)
        self._whole.settings()

    def run(self, name: str) -> ExperimentResult:
        """Runs what is missing, and saves the tables, JSON and plots. Raises Halted if it stops unfinished."""
        bench = self._bench(name)
        with _alone_in(self.out):
            findings = self._of_the_product(name, bench) if name in OF_THE_PRODUCT else self._of_trials(name, bench)
            findings.save(self.out)
        return findings

    def dry_run(self, names: Sequence[str]) -> ExperimentResult:
        """What is still to run, with trials that several experiments share counted once."""
        rows: list[Row] = []
        counted: dict[Path, set[str]] = {}
        totals = dict.fromkeys(SCENARIOS, Spend())
        for name in (name for name in names if name in EXPERIMENTS):
            with self._runner(name, self._bench(name)) as runner:
                for label, spec in EXPERIMENTS[name].plan(runner.bench).items():
                    done = counted.setdefault(runner.path(spec), set())
                    queries, estimate = runner.estimate(spec, done)
                    done.update(query.id for query in queries)
                    spends = {scenario: getattr(estimate, scenario) for scenario in SCENARIOS}
                    totals = {scenario: totals[scenario] + spends[scenario] for scenario in SCENARIOS}
                    rows.append(_estimate_row(f"{name}: {label}", len(queries), spends))
        rows.append(_estimate_row("in all", sum(map(len, counted.values())), totals))
        notes = ["Dry run: no model was called. Finished and shared audits are not counted again."]
        if not self._options.model:
            notes.append("Without --model nothing is paid for; the stand-in's dollars are only counted.")
        dataset = self._bench(names[0]).dataset
        engine = self._options.model or (stand_in.NAME if set(names) <= set(PRICED) else "local")
        table = Table("estimate", "Still to run", rows)
        return ExperimentResult("dry run", dataset.name, engine, len(dataset.queries), notes, [table])

    def _of_trials(self, name: str, bench: ExperimentSetup) -> ExperimentResult:
        trials = {}
        with self._runner(name, bench) as runner:
            plan = EXPERIMENTS[name].plan(runner.bench)
            paths = [runner.path(spec) for spec in plan.values()]  # checks every trial before any is paid for
            for number, ((label, spec), path) in enumerate(zip(plan.items(), paths, strict=True), 1):
                if self._say:
                    self._say(f"{name} {number}/{len(plan)}: {label} ({path})")
                trial = trials[label] = runner.run(spec)
                if number == 1 and trial.failed and not trial.results:
                    raise Halted(f"Every query failed; {path} says why.")
        first = next(iter(trials.values()))
        on_stand_in = runner.bench.model == stand_in.NAME
        profile = f"Profile: {first.settings.profile}. " if name not in PRICED else ""
        notes = [*bench.dataset.notes, f"{profile}Search: {bench.searches.own}, k {first.settings.k}."]
        notes += [stand_in.NOTE] if on_stand_in else []
        tables = EXPERIMENTS[name].tabulate(runner.bench, trials)
        return ExperimentResult(
            name, bench.dataset.name, first.engine, len(bench.dataset.queries), notes, tables, trials
        )

    def _of_the_product(self, name: str, bench: ExperimentSetup) -> ExperimentResult:
        dataset, options = bench.dataset, self._options
        if name == "throughput":
            from recap_audit.bench.perf.throughput import measure_throughput

            rates = measure_throughput(dataset.corpus, dataset.queries)
            return ExperimentResult(name, dataset.name, "a stand-in", len(dataset.queries), [], figures=rates)
        if name == "speed":
            from recap_audit.bench.perf.speed import measure_speed

            figures = measure_speed(dataset.corpus, dataset.queries, self.out / name)
            return ExperimentResult(
                name, dataset.name, "local, and a stand-in", len(dataset.queries), [], figures=figures
            )
        if not (options.dataset / "qrels" / "test.tsv").is_file() or options.corpus or options.min_grade != 1:
            raise SetupError(
                "The gate experiment takes a BEIR folder with qrels/test.tsv, and no --corpus or --min-grade."
            )
        size = options.limit or options.sample or DEFAULT_SAMPLE
        figures = measure_gate(options.dataset, self.out / name, queries=size, progress=bool(self._say))
        return ExperimentResult(
            name,
            dataset.name,
            figures["engine"],
            size,
            ["docs/measurements/gate.md explains these figures."],
            figures=figures,
        )

    def _bench(self, name: str) -> ExperimentSetup:
        options, whole = self._options, self._whole
        settings = whole.settings()
        is_fitted = (
            not options.model or settings.screen_keep < 1 or settings.grow_ledger or name in (*PRICED, "additions")
        )
        if name == "facts" and not whole.dataset.key:
            raise SetupError(f"The facts experiment needs an answer key: put facts.jsonl in {options.dataset}.")
        dataset = choose(
            self._with_key(only_keyed=name in ("facts", *PRICED)),
            is_fitted and not options.include_fitted,
            options.limit,
            options.sample,
            options.seed,
        )
        notes = ["The local scorer may have been fitted on some of these queries."] * (
            is_fitted and options.include_fitted
        )
        gold = {doc_id for query in dataset.queries for doc_id in dataset.gold[query.id]}
        absent = gold - whole.searches.by_id(gold).keys()
        if absent == gold:
            raise SetupError(
                f"The corpus has no labelled document, such as {quoted(min(gold))}. Give both the same ids."
            )
        if absent:
            notes.append(
                f"The corpus lacks {len(absent):,} of {len(gold):,} gold documents, so nothing can find those."
            )
        return replace(whole, dataset=replace(dataset, notes=[*dataset.notes, *sorted(whole.searches.skipped), *notes]))

    def _with_key(self, only_keyed: bool) -> Dataset:
        """The dataset, with equal texts counted as one in its answer key."""
        dataset = self._whole.dataset
        if not dataset.key:
            return dataset
        passages = self._whole.searches.passages
        key = with_copies(dataset.key, (passages[row] for row in range(len(passages))))
        queries = [query for query in dataset.queries if query.id in key or not only_keyed]
        if not queries:
            raise SetupError(f"No query has an id of the answer key, such as {quoted(next(iter(key)))}.")
        return replace(dataset, key=key, queries=queries)

    @contextmanager
    def _runner(self, name: str, bench: ExperimentSetup) -> Iterator[ExperimentRunner]:
        limits, progress = self._options.limits, bool(self._say)
        if bench.model or name not in PRICED:
            yield ExperimentRunner(bench, self.out / "cells", self._models, limits, progress)
            return
        gold = {doc_id for query in bench.dataset.queries for doc_id in bench.dataset.labelled(query.id)}
        server = stand_in.StandIn(bench.dataset, bench.searches.by_id(gold))
        limits = Limits(concurrency=4, prices={"*": stand_in.PRICE})  # no cap: these dollars are not spent
        if self._say:
            self._say("A stand-in model answers, so the dollars shown are counted and not spent.")
        with server.serving() as llm:
            bench = replace(bench, model=stand_in.NAME, step_models={})
            yield ExperimentRunner(
                bench, self.out / "stand-in", {stand_in.NAME: llm}, limits, progress, server.fingerprint
            )


def _load_models(options: BenchOptions) -> dict[str, Any]:
    if options.base_url and not (options.model or options.step_models):
        raise SetupError("--base-url needs --model: name the model that this server offers.")
    if options.swap_model and not options.model:
        raise SetupError("--swap-model is compared with --model. Give both.")
    names = (options.model, options.swap_model, *options.step_models.values())
    return {name: load_model(name, options.base_url) for name in dict.fromkeys(names) if name is not None}


@contextmanager
def _alone_in(out: Path) -> Iterator[None]:
    """Two commands at once could each spend the whole cap."""
    out.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(out / ".lock").acquire(timeout=0)
    except Timeout:
        raise SetupError(f"Another benchmark is writing to {out}. Wait for it, or choose another --out.") from None
    with lock:
        yield


def _estimate_row(name: str, queries: int, spends: Mapping[str, Spend]) -> Row:
    costs: Row = {f"cost_{scenario}": spend.cost_usd for scenario, spend in spends.items()}
    return {"name": name, "queries": queries, "likely_calls": spends["likely"].calls, **costs}
