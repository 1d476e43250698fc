"""Where lost evidence went: further down the ranking, or out of the index."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from langchain_core.runnables import RunnableConfig

from recap_audit.errors import StepFailed
from recap_audit.gate.coverage import Fate
from recap_audit.gate.evidence import Evidence
from recap_audit.gate.matching import Text, mostly_held
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.runs.run import Run
from recap_audit.state.result import AuditResult
from recap_audit.text.excerpts import excerpt

_RANK_DEPTH = 50  # results of the query itself
_OWN_TEXT_DEPTH = 20  # near-copies may rank above the document
_OWN_TEXT_TOKENS = 400


class Location(NamedTuple):
    fate: Fate
    rank: int | None = None


def same_corpus(before: Mapping[str, Any], now: Mapping[str, Any]) -> bool:
    """Whether two retrievers' fingerprints say that they index the same documents."""
    return bool(before.get("corpus")) and before["corpus"] == now.get("corpus")


class IndexSearch:
    """Looks for lost evidence in the new index.

    Args:
        adapter: A retriever over that index.
        config: Passed to each search.
        ranks: The retriever is the one under test, so its ranking of the query tells where a document slid to.
        complete: The index is known to hold the same documents as before, so nothing can have left it.
    """

    def __init__(
        self, adapter: RetrieverAdapter, config: RunnableConfig | None = None, *, ranks: bool, complete: bool
    ) -> None:
        self._adapter, self._config, self._complete = adapter, config, complete
        self._ranks = ranks and not adapter.reranks  # a reranker may be paid for each document

    def locate(self, result: AuditResult, lost: Sequence[Evidence], served: Sequence[Text]) -> list[Location]:
        """The location of each of `lost`. `served` is what the new retriever returned for the query of `result`."""
        ranking = self._ranking(result, len(served)) if lost else []
        places = []
        for source in lost:
            if rank := next((at for at, text in enumerate(ranking, 1) if _holds([text], source)), None):
                places.append(Location("slid", rank if rank > len(served) else None))
            else:
                places.append(Location("slid" if self._complete else self._by_own_text(source, result)))
        if Location("gone") in places and not self._finds_own_text(served, result):
            return [Location("unknown") if place.fate == "gone" else place for place in places]
        return places

    def _ranking(self, result: AuditResult, served: int) -> list[Text]:
        ranking = self._search(result.searched, max(_RANK_DEPTH, 2 * served), result) if self._ranks else None
        self._ranks = ranking is not None  # a service that refuses the depth is not asked again
        return ranking or []

    def _by_own_text(self, source: Evidence, result: AuditResult) -> Fate:
        text = source.text
        words = excerpt(text.body, " ".join([source.query, *source.labels]), _OWN_TEXT_TOKENS)
        query = text.passage.model_copy(update={"text": words}).full_text
        hits = self._search(query, _OWN_TEXT_DEPTH, result) if text.squashed else None
        return "unknown" if hits is None else "slid" if _holds(hits, source) else "gone"

    def _finds_own_text(self, served: Sequence[Text], result: AuditResult) -> bool:
        """Some retrievers can't find a document by its text. One that was just served shows whether this one can."""
        controls = (Evidence(text, result.searched, [""]) for text in served[:2])
        return any(self._by_own_text(control, result) == "slid" for control in controls)

    def _search(self, query: str, depth: int, result: AuditResult) -> list[Text] | None:
        try:
            found = self._adapter.search(query, depth, context=result.context, config=self._config)
        except StepFailed:
            return None
        return [Text(passage) for passage in found]


def locate_in_audit(
    run: Run, result: AuditResult, lost: Sequence[Evidence], base: Sequence[Text], complete: bool
) -> list[Location]:
    """The location of each of `lost`, as far as the new audit's own searches show it.

    Args:
        run: The new audit.
        result: Its result for the query.
        lost: Evidence that the base served and it did not.
        base: What the base served, in order.
        complete: The index is known to hold the same documents as before.
    """
    seen = [Text(passage) for passage in run.documents(result).values()] if lost else []
    within_k = base[: len(result.initial_ids)]
    places = []
    for source in lost:
        if found := next((text for text in seen if _holds([text], source)), None):
            places.append(Location("slid", result.ranks.get(found.passage.id)))
        elif complete or mostly_held(source.text, seen):
            places.append(Location("slid"))
        else:  # a smaller k explains the loss of a document that ranked below it
            places.append(Location("unseen" if _holds(within_k, source) else "unknown"))
    return places


def _holds(documents: Sequence[Text], source: Evidence) -> bool:
    if len(documents) == 1:
        return mostly_held(source.text, documents)
    return mostly_held(source.text, documents) or bool(source.topics_held(documents))
