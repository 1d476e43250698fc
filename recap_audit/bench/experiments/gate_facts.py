"""The gate and `tune` against an answer key of facts. docs/measurements/gate.md has the method and the results.

python -m recap_audit.bench.experiments.gate_facts DATASET --out DIR
"""

import json
import random
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from recap_audit.analysis.facts import stated
from recap_audit.auditor import Auditor
from recap_audit.bench.experiments.tuning import GRID, measure_tune
from recap_audit.engines.llm.models import load_model
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.engines.local.split import is_held_out
from recap_audit.gate.check import check
from recap_audit.gate.compare import compare
from recap_audit.gate.result import Comparison
from recap_audit.gate.tune import tune
from recap_audit.inputs.corpus import read_corpus
from recap_audit.inputs.facts import read_facts, with_copies
from recap_audit.inputs.queries import read_queries
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.retrievers.builtin import open_corpus
from recap_audit.retrievers.fingerprints import digest
from recap_audit.runs.run import Run
from recap_audit.runs.storage.jsonl import replace_file
from recap_audit.state.records import Query
from recap_audit.state.settings import Limits, Settings

TRIALS = 6
HARMFUL, HARMLESS = -0.05, -0.01  # changes in fact coverage


@dataclass(frozen=True)
class Change:
    """A retriever. The defaults are the baseline's."""

    name: str
    search: str = "hybrid"
    k: int = 10
    chunk_size: int | None = None
    lost: float = 0.0  # the share of documents that are removed at random
    trial: int | None = None  # if set, the vital passages of a third of the questions are removed


CHANGES = (
    Change("nothing"),
    *(Change(f"k {k}", k=k) for k in (5, 7, 9, 12, 20)),
    *(Change(f"{search}, k {k}", search, k) for search in ("bm25", "dense") for k in (10, 20)),
    *(Change(f"chunks of 500, k {k}", k=k, chunk_size=500) for k in (10, 20)),
    *(Change(f"{share:.0%} of documents lost", lost=share) for share in (0.01, 0.05, 0.2, 0.4)),
)


class KeyedDataset:
    """A BEIR folder with facts.jsonl, narrowed to some of the key's questions.

    Args:
        folder: The dataset.
        out: Where changed corpora and audits are kept, and found again.
        seed: Decides which documents are removed.
        ids: The questions to use. Default: all that have a vital fact.
    """

    def __init__(self, folder: Path, out: Path, seed: int, ids: Iterable[str] | None = None) -> None:
        self.folder, self.out, self.seed = folder, out, seed
        self.corpus = list(read_corpus(folder))
        self.key = with_copies(read_facts(folder / "facts.jsonl"), self.corpus)
        wanted = set(self.key if ids is None else ids) & self.key.keys()
        self.queries: list[Query] = [
            query for query in read_queries(folder / "queries.jsonl", ignore_log=True) if query.id in wanted
        ]

    def fact_coverage(self, served: Mapping[str, Sequence[str]]) -> dict[str, float]:
        """The share of the vital facts, and of all, that the `served` ids state. A chunk counts for its passage."""
        facts = [fact for query in self.queries for fact in self.key[query.id].facts]
        found = [fact for query in self.queries for fact in stated(self.key[query.id].facts, served[query.id])]
        return {
            "vital": sum(fact.vital for fact in found) / sum(fact.vital for fact in facts),
            "all": len(found) / len(facts),
        }

    def retriever(self, change: Change) -> Any:
        """A real index of the changed corpus."""
        path = self.folder
        if removed := self._removed(change):
            path = self.out / "corpora" / f"{digest(sorted(removed))}.jsonl"
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                kept = (one for one in self.corpus if one.id not in removed)
                replace_file(path, (one.model_dump_json(exclude_defaults=True).encode() + b"\n" for one in kept))
        return open_corpus(path, search=change.search, k=change.k, chunk_size=change.chunk_size)

    def audit(self, retriever: Any) -> Run:
        """By the local engine. Another engine or retriever gets its own folder."""
        settings = Settings(rank_depth=0)  # the gate reads no ranks
        made_with = LocalEngine().fingerprint(settings), RetrieverAdapter(retriever).fingerprint()
        folder = self.out / "runs" / digest(*made_with, [query.id for query in self.queries])
        return Auditor(retriever, settings=settings).run(self.queries, folder, progress=False)

    def _removed(self, change: Change) -> set[str]:
        draw = random.Random(f"{self.seed} {change.trial} {change.lost}")
        if change.trial is None:
            return {passage.id for passage in self.corpus if draw.random() < change.lost}
        chosen = draw.sample(self.queries, round(len(self.queries) / 3))
        return {one for query in chosen for fact in self.key[query.id].facts if fact.vital for one in fact.documents}


def measure_changes(
    data: KeyedDataset, changes: Sequence[Change], baseline: Run | None = None, **rules: Any
) -> list[dict[str, Any]]:
    """For each change, what it truly costs and what the gate says.

    Args:
        data: The questions and their key.
        changes: The retrievers to try.
        baseline: A model's audit of the unchanged retriever, for `check` alone. Default: the local engine audits
            every retriever, and `compare` is measured too.
        rules: For both gates, such as `min_queries`.
    """
    base = baseline or data.audit(data.retriever(Change("baseline")))
    before = data.fact_coverage({result.query_id: result.initial_ids for result in base})
    rows = []
    for change in changes:
        retriever = data.retriever(change)
        after = data.fact_coverage({one.id: [hit.id for hit in retriever.passages(one.query)] for one in data.queries})
        gates = {"check": check(base, retriever, k=change.k, **rules)}
        if baseline is None:
            gates["compare"] = compare(base, data.audit(retriever), **rules)
        truth = {facts: after[facts] - before[facts] for facts in before}
        rows.append(
            {"change": change.name, "truth": truth, "gates": {name: _figures(one) for name, one in gates.items()}}
        )
        typer.echo(_line(rows[-1]), err=True)
    return rows


def tally(removals: Sequence[Mapping[str, Any]], changes: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """For each gate, the exit codes of the removal trials, and its mistakes on the changes by either kind of fact."""

    def mistakes(gate: str, facts: str) -> dict[str, Any]:
        harmful = [row["gates"][gate]["exit"] for row in changes if row["truth"][facts] < HARMFUL]
        harmless = [row["gates"][gate]["exit"] for row in changes if row["truth"][facts] > HARMLESS]
        return {
            name: {f"exit {code}": codes.count(code) for code in (0, 1, 3)}
            for name, codes in (("harmful", harmful), ("harmless", harmless))
        }

    return {
        gate: {
            "removals": [row["gates"][gate]["exit"] for row in removals],
            **{f"by {facts} facts": mistakes(gate, facts) for facts in ("vital", "all")},
        }
        for gate in changes[0]["gates"]
    }


def _figures(found: Comparison) -> dict[str, Any]:
    return {
        "exit": found.exit_code,
        "topics": found.topic_coverage and found.topic_coverage.change.model_dump(),
        "pooled": found.coverage and found.coverage.change.mean,
        "left_index": found.left_index,
        "no_evidence": found.counts.empty_pool,
        "unjudged": found.unjudged_new,
    }


def _line(row: Mapping[str, Any]) -> str:
    cells = [f"{row['change']:<24} facts {row['truth']['vital']:+.3f} vital {row['truth']['all']:+.3f} all"]
    for name, gate in row["gates"].items():
        topics = "{mean:+.3f} ({low:+.3f} {high:+.3f})".format(**gate["topics"]) if gate["topics"] else "none"
        cells.append(f"{name} {gate['exit']} {topics} left {gate['left_index'] or 0:.3f}")
    return " | ".join(cells)


def main(
    dataset: Annotated[Path, typer.Argument(help="A BEIR folder with facts.jsonl.", exists=True, file_okay=False)],
    out: Annotated[Path, typer.Option(help="For audits and changed corpora, which a second call reuses.")],
    baseline: Annotated[Path | None, typer.Option(help="A model's audit: hybrid search at k = 10.")] = None,
    model: Annotated[str | None, typer.Option(help="That audit's model, to judge what tune's grid serves.")] = None,
    base_url: Annotated[str | None, typer.Option(help="The model's server.")] = None,
    held_out: Annotated[bool, typer.Option("--held-out", help="Only the held-out half of the questions.")] = False,
    min_queries: Annotated[int, typer.Option(help="As for the gate. Lower it for a small baseline.")] = 20,
    seed: Annotated[int, typer.Option(help="Decides which documents are removed.")] = 0,
) -> None:
    """Print, as JSON, how the gate's verdicts and tune's ranking agree with the answer key."""
    base = Run(baseline) if baseline else None
    data = KeyedDataset(dataset, out, seed, base.result_offsets() if base else None)
    data.queries = [query for query in data.queries if not held_out or is_held_out(query.query)]
    if base and model:  # in one pass for all changes; the verdicts stay in the baseline's folder
        limits = Limits(timeout=3600, concurrency=64)
        tune(base, corpus=dataset, **GRID, llm=load_model(model, base_url), limits=limits)
    trials = [Change(f"vital passages, trial {trial}", trial=trial) for trial in range(1, TRIALS + 1)]
    run = base or data.audit(data.retriever(Change("baseline")))
    tuned = measure_tune(run, dataset, data.queries, data.fact_coverage)
    removals, changes = (measure_changes(data, group, base, min_queries=min_queries) for group in (trials, CHANGES))
    found = {"dataset": dataset.resolve().name, "engine": run.manifest.engine, "questions": len(data.queries)}
    found |= {"summary": tally(removals, changes), "tune": tuned, "removals": removals, "changes": changes}
    print(json.dumps(found, indent=2))


if __name__ == "__main__":
    typer.run(main)
