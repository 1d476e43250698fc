"""A labelled corpus, and real audits of its queries."""

from collections.abc import Collection, Mapping
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from recap_audit.bench.datasets import load_dataset
from recap_audit.engines.local.documents import as_line
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.engines.local.split import is_held_out
from recap_audit.graph.build import compile_graph
from recap_audit.inputs.corpus import read_corpus
from recap_audit.inputs.facts import Fact, QuestionKey, read_facts, with_copies
from recap_audit.nodes.deps import NodeDeps
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.retrievers.builtin import open_corpus
from recap_audit.state.records import Passage, Query
from recap_audit.state.result import AuditResult
from recap_audit.state.settings import Settings
from recap_audit.text.lexicon import content_words


class Variant(NamedTuple):
    """One way in which users' retrievers and documents differ from a benchmark's."""

    search: str = "hybrid"
    k: int = 10
    titles: bool = True


PLAIN, UNTITLED = Variant(), Variant(titles=False)


class _Retriever:
    """The built-in index, with titles or documents hidden. It remembers, as audits of one query ask much the same."""

    def __init__(self, corpus: Path, variant: Variant, passages: Mapping[str, Passage]) -> None:
        index = RetrieverAdapter(open_corpus(corpus, search=variant.search))
        self.deleted: Collection[str] = ()
        self._ids = lru_cache(maxsize=20_000)(lambda query, k: [one.id for one in index.search(query, k)])
        self._titles, self._passages = variant.titles, passages

    def search(self, query: str, k: int = 10) -> list[Passage]:
        found = [self._passages[one] for one in self._ids(query, k + len(self.deleted)) if one not in self.deleted][:k]
        return found if self._titles else [one.model_copy(update={"title": ""}) for one in found]


class Corpus:
    """The BEIR dataset in `folder`. Its key is facts.jsonl, or else the qrels, with each gold document as one fact."""

    def __init__(self, folder: Path) -> None:
        dataset = load_dataset(folder, folder)
        self.name, self._path = dataset.name, dataset.corpus
        self.passages = {passage.id: passage for passage in read_corpus(dataset.corpus)}
        self.has_facts = (folder / "facts.jsonl").is_file()
        if self.has_facts:
            self.key = with_copies(read_facts(folder / "facts.jsonl"), self.passages.values())
        else:
            self.key = {
                query_id: QuestionKey(facts=[Fact(vital=True, documents=frozenset([one])) for one in sorted(gold)])
                for query_id, gold in dataset.gold.items()
            }
        self._queries = [query for query in dataset.queries if query.id in self.key and self.key[query.id].facts]
        self._retrievers: dict[Variant, _Retriever] = {}
        self._graph = lru_cache(maxsize=16)(self._compile)

    def queries(self, held_out: bool) -> list[Query]:
        """The labelled queries that are kept for scoring if `held_out`, and else those for fitting."""
        return [query for query in self._queries if is_held_out(query.query) == held_out]

    def evidence(self, query: Query) -> set[str]:
        """The ids of the documents that state a fact that `query` needs."""
        return {doc_id for fact in self.key[query.id].facts for doc_id in fact.documents if doc_id in self.passages}

    def share_with(self, line: str) -> float:
        """The share of the documents that hold a phrase, given as its terms between spaces."""
        return max(0, sum(line in other for other in self._lines) - 2) / len(self._lines)  # two hold it in any case

    @cached_property
    def _lines(self) -> list[str]:
        return [as_line(content_words(passage.full_text)) for passage in self.passages.values()]

    def search(self, text: str, k: int, variant: Variant = PLAIN) -> list[str]:
        """The ids of the first `k` results for `text`."""
        return [passage.id for passage in self._retriever(variant).search(text, k)]

    def audit(
        self,
        engine: LocalEngine,
        query: Query,
        variant: Variant = PLAIN,
        encoder: str | None = None,
        deleted: Collection[str] = (),
    ) -> AuditResult:
        """A `lean` audit of `query`, as if the documents in `deleted` were not in the index."""
        retriever = self._retriever(variant)
        retriever.deleted = deleted
        try:
            result: AuditResult = self._graph(engine, variant, encoder).invoke({"query": query.query})["result"]
        finally:
            retriever.deleted = ()
        return result

    def _retriever(self, variant: Variant) -> _Retriever:
        if variant not in self._retrievers:
            self._retrievers[variant] = _Retriever(self._path, variant, self.passages)
        return self._retrievers[variant]

    def _compile(self, engine: LocalEngine, variant: Variant, encoder: str | None) -> Any:
        settings = Settings(profile="lean", k=variant.k, rank_depth=0, encoder=encoder).with_lean_values(engine.lean)
        return compile_graph(NodeDeps(engine, RetrieverAdapter(self._retriever(variant).search), settings))
