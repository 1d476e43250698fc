"""Runs the real audit loop on labelled queries, to record what the local engine sees and to score it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from recap_audit.bench.datasets import Dataset
from recap_audit.bench.fit.stages import Example, RecordedRound
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.engines.local.split import is_held_out
from recap_audit.engines.protocol import StepContext
from recap_audit.graph.build import compile_graph
from recap_audit.inputs.corpus import read_corpus
from recap_audit.nodes.deps import NodeDeps
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.retrievers.builtin import open_corpus, open_index
from recap_audit.state.records import Candidate, Outcome, Passage
from recap_audit.state.result import AuditResult
from recap_audit.state.settings import Settings

MAX_QUERIES = 140  # from one dataset, so that a large one can't outweigh the rest


@dataclass(frozen=True)
class Variant:
    """One way in which users' text and retrievers differ from a benchmark's."""

    search: str = "hybrid"
    k: int = 10
    titles: bool = True
    capitals: bool = True

    def text(self, text: str) -> str:
        return text if self.capitals else text.lower()


PLAIN, UNTITLED = Variant(), Variant(titles=False)
OTHERS = (UNTITLED, Variant("bm25", k=4, capitals=False), Variant("dense", k=6))


class _Remembering(RetrieverAdapter):
    """Audits of one query under different weights ask much the same."""

    def __init__(self, retriever: Any) -> None:
        super().__init__(retriever)
        self._found: dict[tuple[str, int | None], list[Passage]] = {}

    def search(self, query: str, k: int | None, **_: Any) -> list[Passage]:
        if (query, k) not in self._found:
            self._found[query, k] = super().search(query, k)
        return self._found[query, k]


class _Recorder(LocalEngine):
    def __init__(self) -> None:
        super().__init__()
        self.rounds: list[RecordedRound] = []

    def judge(self, ctx: StepContext, candidates: Sequence[Candidate]) -> Sequence[Outcome]:
        self.rounds.append(RecordedRound(ctx, candidates))
        return super().judge(ctx, candidates)


class FitDataset:
    """A dataset's corpus in one variant, under the built-in index."""

    def __init__(self, dataset: Dataset, variant: Variant) -> None:
        self.dataset, self.variant = dataset, variant
        self.passages = {
            passage.id: passage.model_copy(
                update={"text": variant.text(passage.text), "title": variant.text(passage.title) * variant.titles}
            )
            for passage in read_corpus(dataset.corpus)
        }
        if variant.titles and variant.capitals:
            self.retriever = _Remembering(open_corpus(dataset.corpus, search=variant.search))
        else:
            self.retriever = _Remembering(open_index(self.passages.values(), search=variant.search))
        self._settings = Settings(profile="lean", k=variant.k, rank_depth=0)
        self._graph = cache(lambda engine: compile_graph(NodeDeps(engine, self.retriever, self._settings)))

    def audit(self, engine: LocalEngine, query: str) -> AuditResult:
        result: AuditResult = self._graph(engine).invoke({"query": self.variant.text(query)})["result"]
        return result

    def ranking(self, query: str, depth: int) -> list[str]:
        return [passage.id for passage in self.retriever.search(self.variant.text(query), depth)]


def record(dataset: Dataset) -> Iterator[Example]:
    """Each query that is not held out, as it is and in one other variant. The shipped weights choose the probes."""
    queries = [query for query in dataset.queries if not is_held_out(query.query)][:MAX_QUERIES]
    engine = _Recorder()
    for variant in (PLAIN, *OTHERS):
        bench = FitDataset(dataset, variant)
        for query in queries if variant is PLAIN else queries[OTHERS.index(variant) :: len(OTHERS)]:
            engine.rounds = []
            bench.audit(engine, query.query)
            gold = {key: bench.passages[key] for key in sorted(dataset.gold[query.id]) if key in bench.passages}
            if gold and engine.rounds and engine.rounds[0].ctx.case.initial:
                example = Example(dataset.name, variant.text(query.query), gold, engine.rounds)
                example.label_leads(partial(bench.retriever.search, k=10))
                yield example
