"""The gate on two audits: has the new retriever lost evidence that the old one brought?"""

from collections.abc import Iterable
from pathlib import Path
from statistics import fmean

from recap_audit.errors import SetupError
from recap_audit.gate.accumulator import GateAccumulator
from recap_audit.gate.decision import Rules, Values, by_question, signal_of
from recap_audit.gate.evidence import run_evidence
from recap_audit.gate.pairing import Pair, is_usable, pair_up, question, same_documents, slim
from recap_audit.gate.preconditions import SAME_LOG, RunHealth, other_method, tested
from recap_audit.gate.result import Comparison
from recap_audit.runs.run import Run, as_run
from recap_audit.runs.storage.differences import listed

RunOrPath = Run | str | Path


def compare(
    base: RunOrPath,
    new: RunOrPath,
    *,
    max_drop: float = 0.03,
    min_queries: int = 20,
    max_failed: float = 0.1,
    max_unjudged: float = 0.1,
    repeats: Iterable[RunOrPath] = (),
) -> Comparison:
    """Decide on pooled coverage. `repeats` are further audits of either retriever, to show run-to-run noise."""
    rules = Rules(max_drop=max_drop, min_queries=min_queries, max_failed=max_failed, max_unjudged=max_unjudged)
    base, new = as_run(base), as_run(new)
    again = [as_run(run) for run in ([repeats] if isinstance(repeats, RunOrPath) else repeats)]
    originals = [_original_of(run, base, new) for run in again]
    both = _Paired(base, new)
    accumulator = both.accumulator

    unmet_preconditions = [line for health in both.healths for line in health.unmet_preconditions(rules)]
    if method := other_method(base.manifest, new.manifest):
        unmet_preconditions.insert(
            0, f"The runs were judged differently ({method}). Audit the base again as the new run was."
        )
    if accumulator.same_log and len(accumulator.coverage) < rules.min_queries:
        unmet_preconditions.insert(0, SAME_LOG)
    if not both.pairs and all(health.results for health in both.healths):
        unmet_preconditions.insert(
            0, "The runs have no question in common, with the same text and context. Audit the same ones."
        )

    found = accumulator.comparison(
        rules,
        unmet_preconditions,
        both.notes(rules),
        (both.healths[0].queries, both.healths[1].queries),
        gate="compare",
        base=str(base.path),
        new=str(new.path),
        engine=" and ".join(dict.fromkeys([base.manifest.engine, new.manifest.engine])),
        differences=tested(base.manifest, new.manifest),
        gap_rate=signal_of(both.values("gap_rate")),
        gap_count=signal_of(both.values("gap_count")),
    )
    found = _with_noise(found, [_Paired(original, run) for original, run in zip(originals, again, strict=True)])
    if found.verdict == "regression" and found.gap_count and found.gap_count.change.mean <= 0:
        found.notes.append("Gaps did not rise, which is no comfort: probes can't find what the index has lost.")
    return found


class _Paired:
    def __init__(self, base: Run, new: Run) -> None:
        self.base, self.new = base, new
        self.healths = [RunHealth(str(run.path), run.manifest.summary.queries) for run in (base, new)]
        self.pairs = pair_up(map(slim, map(self.healths[0].add, base)), map(slim, map(self.healths[1].add, new)))
        usable = [pair for pair in self.pairs if is_usable(pair.base) and is_usable(pair.new)]
        # Two different logs also agree on many queries, and those count.
        logged = (pair for pair in usable if _both_logged(pair))
        one_log = all(same_documents(run_evidence(base, pair.base), run_evidence(new, pair.new)) for pair in logged)
        self.tested = [pair for pair in usable if not (one_log and _both_logged(pair))]
        self.accumulator = GateAccumulator(
            failed=len(self.pairs) - len(usable), same_log=len(usable) - len(self.tested)
        )
        for pair in self.tested:
            self.accumulator.add(pair.base, run_evidence(base, pair.base), run_evidence(new, pair.new))

    def values(self, signal: str) -> list[Values]:
        if signal == "coverage":
            return self.accumulator.coverage
        found = ((question(base), (getattr(base, signal), getattr(new, signal))) for base, new in self.pairs)
        return by_question((asked, values) for asked, values in found if None not in values)

    def notes(self, rules: Rules) -> list[str]:
        notes = []
        if self.base.path.resolve() == self.new.path.resolve():
            notes.append("The base and the new run are the same folder.")
        if self.accumulator.same_log and len(self.accumulator.coverage) >= rules.min_queries:
            notes.append("Queries that both runs took from the same log test nothing; --ignore-log would add them.")
        if logged := sum(pair.new.initial_from == "log" for pair in self.tested):
            notes.append(f"For {logged} queries the new run's first documents came from a log, not from its retriever.")
        return notes


def _both_logged(pair: Pair) -> bool:
    return pair.base.initial_from == pair.new.initial_from == "log"


def _original_of(repeat: Run, base: Run, new: Run) -> Run:
    if repeat.path.resolve() in (base.path.resolve(), new.path.resolve()):
        raise SetupError(f"{repeat.path} is no repeat of itself. Run the same audit again, with another --out.")
    original = min(base, new, key=lambda run: len(tested(run.manifest, repeat.manifest)))
    if other := other_method(original.manifest, repeat.manifest) or listed(tested(original.manifest, repeat.manifest)):
        raise SetupError(
            f"{repeat.path} is not a repeat of {original.path} ({other}). Run the same audit again, with another --out."
        )
    return original


def _with_noise(found: Comparison, repeats: list[_Paired]) -> Comparison:
    for repeat in repeats:
        if not repeat.values("gap_count"):
            raise SetupError(f"{repeat.new.path} has no audited question in common with {repeat.base.path}.")
    for name in ("coverage", "gap_rate", "gap_count"):
        moves = [abs(fmean(now - was for was, now in values)) for one in repeats if (values := one.values(name))]
        if moves and (signal := getattr(found, name)):
            found = found.model_copy(update={name: signal.model_copy(update={"noise": max(moves)})})
    if found.coverage and found.coverage.noise and abs(found.coverage.change.mean) <= found.coverage.noise:
        found.notes.append("A repeat run moved coverage as much as the new retriever did.")
    return found
