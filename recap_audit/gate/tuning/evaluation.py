"""Candidates tried on a run's queries: searched, judged together, and measured against one pool."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from langchain_core.runnables import RunnableConfig

from recap_audit.gate.evidence import run_evidence
from recap_audit.gate.judging import LaterVerdicts
from recap_audit.gate.knowledge import knowledge_of
from recap_audit.gate.labels import Labels, Marks
from recap_audit.gate.matching import Text
from recap_audit.gate.pairing import is_usable, search_of
from recap_audit.gate.pool import Covered
from recap_audit.gate.result import NoEvidence
from recap_audit.gate.scoring import scorer_for
from recap_audit.gate.searching import Searcher
from recap_audit.gate.tuning.candidates import CandidateSpec
from recap_audit.gate.tuning.neighbours import Neighbours
from recap_audit.gate.tuning.saved_searches import SavedSearches
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.retrievers.fingerprints import digest
from recap_audit.retrievers.index.retriever import IndexRetriever
from recap_audit.retrievers.source import RetrieverSource
from recap_audit.runs.run import Run
from recap_audit.state.result import AuditResult
from recap_audit.state.settings import Limits
from recap_audit.text.tokens import estimate_tokens

AUDITED = "as audited"  # the documents that the run itself was served


@dataclass
class OpenCandidate:
    """A candidate that is open for searching."""

    candidate: CandidateSpec
    searcher: Searcher
    identity: str
    neighbours: Neighbours | None


@dataclass
class Searched:
    """One query, with what each candidate served for it. A candidate whose search failed is missing."""

    result: AuditResult
    served: dict[str, list[Text]]
    marks: Marks
    unseen: list[Text]


def open_candidates(
    candidates: Sequence[CandidateSpec],
    *,
    id_key: str | None,
    max_errors: float,
    limits: Limits,
    config: RunnableConfig | None,
    progress: bool,
) -> Iterator[OpenCandidate]:
    """Open each retriever once, however many candidates share it. An index is built if it is not there yet."""
    opened: dict[object, tuple[Any, RetrieverAdapter, dict[str, Any]]] = {}

    def open_once(retriever: Any) -> tuple[Any, RetrieverAdapter, dict[str, Any]]:
        is_source = isinstance(retriever, RetrieverSource)
        key = retriever.model_dump_json() if is_source else id(retriever)
        if key not in opened:
            built = retriever.build(progress=progress) if is_source else retriever
            adapter = RetrieverAdapter(built, id_key=None if is_source and retriever.corpus else id_key, limits=limits)
            opened[key] = built, adapter, adapter.fingerprint()
        return opened[key]

    for candidate in candidates:
        built, adapter, fingerprint = open_once(candidate.retriever)
        neighbours = None
        if candidate.settings.get("neighbours"):
            if not isinstance(built, IndexRetriever):  # LangChain's BM25 has the same rows as ours
                built = open_once(candidate.retriever.model_copy(update={"search": "bm25"}))[0]
            neighbours = Neighbours(built.index)
        searcher = Searcher(adapter, candidate.k, max_errors, limits, config)
        yield OpenCandidate(candidate, searcher, digest(candidate.name, fingerprint, id_key), neighbours)


class Evaluation:
    """Collects, by candidate name, what the result is made of."""

    def __init__(self, run: Run, opened: Sequence[OpenCandidate], labels: Labels, saved: SavedSearches) -> None:
        self._run, self.opened, self._labels, self._saved = run, opened, labels, saved
        self._scorer = scorer_for(run.manifest)
        self.rows: list[tuple[str, dict[str, Covered]]] = []
        self.tokens: list[dict[str, int]] = []  # one for each row
        self.seconds: defaultdict[str, list[float]] = defaultdict(list)
        self.documents: Counter[str] = Counter()
        self.unjudged: Counter[str] = Counter()
        self.differs: set[str] = set()  # candidates that served something other than the audit was served
        self.no_evidence: list[NoEvidence] = []

    def search(self, batch: Sequence[AuditResult], later: LaterVerdicts) -> list[Searched]:
        """Search with every candidate, and find the documents that nobody has judged."""
        batch = [result for result in batch if is_usable(result)]
        served: list[dict[str, list[Text]]] = [{} for _ in batch]
        texts = [cache(Text) for _ in batch]  # a document that several candidates serve is matched only once
        for one in self.opened:
            for at, hits in enumerate(self._saved.search(one.identity, one.searcher, batch)):
                if hits:
                    passages = hits.passages
                    if one.neighbours:
                        count = one.candidate.settings["neighbours"]
                        passages = one.neighbours.around(passages, count, batch[at].context)
                    served[at][one.candidate.name] = list(map(texts[at], passages))
                    self.seconds[one.candidate.name].append(hits.seconds)
        found = []
        for result, by_name in zip(batch, served, strict=True):
            everything = _union(by_name)
            marks = self._labels.marks([(self._run, result)], everything)
            unseen = [] if self._scorer else marks.unlabelled(later.unseen(result, everything))
            found.append(Searched(result, by_name, marks, unseen))
        return found

    def measure(self, query: Searched, later: LaterVerdicts) -> None:
        """Add one query's figures."""
        result, verdicts = query.result, later.on(query.result, query.unseen)
        audit = run_evidence(self._run, result, verdicts)
        served = {AUDITED: audit.initial, **query.served}
        unjudged = set(query.unseen).difference(text for text, _ in verdicts)
        for name, texts in served.items():
            self.documents[name] += len(texts)
            self.unjudged[name] += len(unjudged.intersection(texts))
            if {text.squashed for text in texts} != {text.squashed for text in audit.initial}:
                self.differs.add(name)
        known = knowledge_of(result.searched, [audit], _union(served), query.marks, self._scorer)
        if known.is_blind:
            self.no_evidence.append(NoEvidence(query_id=result.query_id, query=result.query))
            return
        size = cache(lambda text: estimate_tokens(text.passage.full_text))
        self.rows.append((search_of(result), {name: known.pool.covered(texts) for name, texts in served.items()}))
        self.tokens.append({name: sum(map(size, texts)) for name, texts in served.items()})


def _union(served: dict[str, list[Text]]) -> list[Text]:
    return list(dict.fromkeys(text for texts in served.values() for text in texts))
