"""The gate on two audits: has the new retriever lost evidence that the old one served?"""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

from recap_audit.errors import SetupError
from recap_audit.gate.accumulator import GateAccumulator, Locate
from recap_audit.gate.decision import Rules, by_question, signal_of
from recap_audit.gate.evidence import run_evidence
from recap_audit.gate.indexes import Setup, keyword_index_of, setup_differences
from recap_audit.gate.knowledge import knowledge_of
from recap_audit.gate.labels import Labels, LabelSource
from recap_audit.gate.locating import IndexSearch, locate_in_audit, same_corpus
from recap_audit.gate.pairing import Pair, is_usable, pair_up, same_documents, search_of, slim
from recap_audit.gate.pool import Shift
from recap_audit.gate.preconditions import SAME_LOG, RunHealth, mixed_runs, other_method
from recap_audit.gate.result import Comparison, NoEvidence
from recap_audit.gate.scoring import scorer_for, scorer_notes
from recap_audit.retrievers.adapter import RetrieverAdapter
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
    strict: bool = False,
    labels: LabelSource = None,
    repeats: Iterable[RunOrPath] = (),
    retriever: Any = None,
) -> Comparison:
    """Decide from two audits of the same queries whether the new retriever has lost evidence.

    A query's topic coverage is the weighted share of its topics that a served document backs. The gate takes the mean
    change over queries, with a paired 95% bootstrap interval. A question that was asked several times counts once.
    Queries pair by id where their text, earlier turns and context agree, and else by those alone.

    The runs may differ in retriever, corpus, `k`, `id_key` and reader. Their engines, models, prompts and probing
    settings must agree. A query whose documents both runs took from the same log is left out.

    Args:
        base: The audit of the retriever in use, or its folder.
        new: The audit of the changed retriever.
        max_drop: The drop in topic coverage that is allowed.
        min_queries: Fewer comparable queries are inconclusive.
        max_failed: A larger share of failed or unfinished queries, in either run, is inconclusive.
        max_unjudged: A larger share of unjudged documents, in either run, is inconclusive.
        strict: Pass only if the interval rules out a drop beyond `max_drop`. A change that shows no gain then needs
            up to 100 queries to pass.
        labels: A person's labels, which override the engine's: a qrels file, or `{query_id: {doc_id: grade}}`,
            with the base run's query ids. A document's id also stands for its chunks. Ids may be percent-encoded.
        repeats: Further audits of either retriever, to show noise: the most that a repeat moved each signal.
        retriever: The new retriever, to search for lost evidence by its own text. Default: the new run's corpus if
            it is still there, or else only what that audit's searches returned.
    """
    rules = Rules(
        max_drop=max_drop, min_queries=min_queries, max_failed=max_failed, max_unjudged=max_unjudged, strict=strict
    )
    base, new = as_run(base), as_run(new)
    again = [as_run(run) for run in ([repeats] if isinstance(repeats, RunOrPath) else repeats)]
    originals = [_original_of(run, base, new) for run in again]
    both = _Paired(base, new, Labels(labels, base), retriever)
    accumulator = both.accumulator

    unmet_preconditions = mixed_runs(base, new)
    if not both.pairs and all(health.results for health in both.healths):
        unmet_preconditions.append(
            "The runs have no question in common, with the same text and context. Audit the same ones."
        )
    if accumulator.same_log and len(accumulator.topic_coverage) < rules.min_queries:
        unmet_preconditions.append(SAME_LOG)
    if method := other_method(base.manifest, new.manifest):
        unmet_preconditions.append(
            f"The runs were judged differently ({method}). Audit the base again as the new run was."
        )
    unmet_preconditions += [line for health in both.healths for line in health.unmet_preconditions(rules)]

    found = accumulator.comparison(
        rules,
        unmet_preconditions,
        both.notes(rules),
        (both.healths[0].queries, both.healths[1].queries),
        gate="compare",
        base=str(base.path),
        new=str(new.path),
        engine=" and ".join(dict.fromkeys([base.manifest.engine, new.manifest.engine])),
        differences=_tested(base, new),
        gap_rate=signal_of(both.values("gap_rate")),
        gap_count=signal_of(both.values("gap_count")),
    )
    found.no_evidence.extend(both.newly_without_evidence)
    noisy = [_Paired(one, run, Labels(labels, base)) for one, run in zip(originals, again, strict=True)]
    found = _with_noise(found, noisy)
    if found.verdict == "regression" and found.gap_count and found.gap_count.change.mean <= 0:
        found.notes.append("Gaps did not rise, but that is no comfort: probes can't find what the index has lost.")
    return found


class _Paired:
    """Two runs, with their queries paired and measured."""

    def __init__(self, base: Run, new: Run, labels: Labels, retriever: Any = None) -> None:
        self.base, self.new, self._labels = base, new, labels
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
        self.newly_without_evidence: list[NoEvidence] = []
        self._scorer = scorer_for(new.manifest) and scorer_for(base.manifest)
        self._complete = same_corpus(base.manifest.fingerprints.retriever, new.manifest.fingerprints.retriever)
        self._index = self._index_search(retriever)
        for pair in self.tested:
            self._add(pair)

    def values(self, signal: str) -> list[Shift]:
        """One of Comparison's signals, by its name, for each question."""
        if signal in ("topic_coverage", "coverage"):
            return list(getattr(self.accumulator, signal))
        found = ((search_of(base), (getattr(base, signal), getattr(new, signal))) for base, new in self.pairs)
        return by_question((asked, Shift(*values)) for asked, values in found if None not in values)

    def notes(self, rules: Rules) -> list[str]:
        notes = [*scorer_notes(self.base.manifest), *self._labels.notes]
        if self.base.path.resolve() == self.new.path.resolve():
            notes.append("The base and the new run are the same folder.")
        if self.accumulator.same_log and len(self.accumulator.topic_coverage) >= rules.min_queries:
            notes.append("Queries that both runs took from the same log test nothing; --ignore-log would add them.")
        if logged := sum(pair.new.initial_from == "log" for pair in self.tested):
            notes.append(f"For {logged} queries the new run's documents came from a log, not from its retriever.")
        return notes

    def _index_search(self, retriever: Any) -> IndexSearch | None:
        searchable = retriever if retriever is not None or self._complete else keyword_index_of(self.new.manifest)
        if searchable is None:
            return None
        adapter = RetrieverAdapter(searchable, id_key=self.new.manifest.settings.id_key)
        return IndexSearch(adapter, ranks=retriever is not None, complete=self._complete)

    def _add(self, pair: Pair) -> None:
        before, now = run_evidence(self.base, pair.base), run_evidence(self.new, pair.new)
        served = [*before.initial, *now.initial]
        marks = self._labels.marks([(self.base, pair.base), (self.new, pair.new)], served)
        known = knowledge_of(pair.base.searched, [before, now], served, marks, self._scorer)
        locate: Locate = partial(locate_in_audit, self.new, pair.new, base=before.initial, complete=self._complete)
        if self._index:
            locate = partial(self._index.locate, pair.new, served=now.initial)
        self.accumulator.add(pair.base, known, before.initial, now.initial, locate)
        if pair.new.finding == "no_evidence" and not known.is_blind:
            changed = not same_documents(before, now)
            self.newly_without_evidence.append(
                NoEvidence(query_id=pair.base.query_id, query=pair.base.query, served_changed=changed, compared=True)
            )


def _both_logged(pair: Pair) -> bool:
    return pair.base.initial_from == pair.new.initial_from == "log"


def _tested(base: Run, new: Run) -> list[str]:
    return setup_differences(Setup.of_run(base.manifest), Setup.of_run(new.manifest), readers=True)


def _original_of(repeat: Run, base: Run, new: Run) -> Run:
    if repeat.path.resolve() in (base.path.resolve(), new.path.resolve()):
        raise SetupError(f"{repeat.path} is no repeat of itself. Run the same audit again, with another --out.")
    original = min(base, new, key=lambda run: len(_tested(run, repeat)))
    if other := other_method(original.manifest, repeat.manifest) or listed(_tested(original, repeat)):
        raise SetupError(
            f"{repeat.path} is not a repeat of {original.path} ({other}). Run the same audit again, with another --out."
        )
    return original


def _with_noise(found: Comparison, repeats: list[_Paired]) -> Comparison:
    for repeat in repeats:
        if not repeat.values("gap_count"):
            raise SetupError(f"{repeat.new.path} has no audited question in common with {repeat.base.path}.")
    for name in ("topic_coverage", "coverage", "gap_rate", "gap_count"):
        moves = [abs(fmean(one.new - one.base for one in shifts)) for run in repeats if (shifts := run.values(name))]
        if moves and (signal := getattr(found, name)):
            found = found.model_copy(update={name: signal.model_copy(update={"noise": max(moves)})})
    topics = found.topic_coverage
    if topics and topics.noise and abs(topics.change.mean) <= topics.noise:
        found.notes.append("A repeat run moved coverage as much as the new retriever did.")
    return found
