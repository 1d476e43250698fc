"""Finding a log's passages among the retriever's documents, for their ids, their text and their source.

Where a logged passage is a part of a retrieved document, only the rest is judged. If the log gives it that document's
id, the whole document counts as served. The result warns if a logged id now names another text.
"""

from collections.abc import Sequence

from recap_audit.errors import StepFailed
from recap_audit.nodes.deps import NodeDeps
from recap_audit.state.records import Case, Passage
from recap_audit.text.sameness import Served, content_marks, with_id
from recap_audit.text.tokens import terms

_OWN_TEXT_CHARS = 1000
_OWN_TEXT_DEPTH = 10


def identify(logged: Sequence[Passage], case: Case, deps: NodeDeps) -> tuple[list[Passage], list[str]]:
    """The `logged` passages, completed from the retriever in `deps`, and a warning if some can't be found.

    Each is looked for under the query of `case`, and then under its own text.
    """
    logged = [passage for passage in logged if passage.id or passage.text.strip()]
    if not logged:
        return [], []
    retriever, context, config = deps.retriever, case.context, deps.config
    pool = retriever.search(case.query, max(deps.settings.depth, 2 * len(logged)), context=context, config=config)
    found = [_find(passage, pool) for passage in logged]
    missing = [passage for passage, match in zip(logged, found, strict=True) if match is None]
    pool = retriever.lookup([passage.id for passage in missing if not passage.text], context) if missing else []
    texts = [passage.text[:_OWN_TEXT_CHARS] for passage in missing if passage.text.strip()]
    for hits in retriever.search_many(texts, _OWN_TEXT_DEPTH, context=context, config=config):
        if isinstance(hits, StepFailed):
            raise hits
        pool += hits
    found = [match or _find(passage, pool) for passage, match in zip(logged, found, strict=True)]
    documents = [with_id(match or passage) for passage, match in zip(logged, found, strict=True)]
    if unmatched := found.count(None):
        warning = (
            f"{unmatched} of {len(logged)} logged documents match nothing that the retriever returns. "
            "Check that the log comes from this corpus."
        )
        return documents, [warning]
    return documents, []


def _find(passage: Passage, pool: Sequence[Passage]) -> Passage | None:
    """The logged passage, completed from the document that it is, or is a part of."""
    same_id = next((document for document in pool if document.id == passage.id), None)
    if same_id and (not passage.text or _resembles(passage, same_id)):
        return _completed(passage, same_id, whole=True)
    if not passage.text:
        return None
    if same_id:  # the id now names another text, as after re-indexing, so only the content can tell
        passage = passage.model_copy(update={"id": ""})
    marks = set(content_marks(passage)[0])
    if copy := next((document for document in pool if marks.intersection(content_marks(document)[1])), None):
        return _completed(passage, copy, whole=True)
    served = Served([passage])
    overlapping = next((document for document in pool if served.rest_of(document) != document.text), None)
    return overlapping and _completed(passage, overlapping, whole=False)


def _resembles(passage: Passage, document: Passage) -> bool:
    """An edit, an excerpt or a cut-off copy shares most of its words with the document."""
    ours, theirs = set(terms(passage.text)), set(terms(document.full_text))
    return 2 * len(ours & theirs) >= min(len(ours), len(theirs))


def _completed(passage: Passage, document: Passage, whole: bool) -> Passage:
    return Passage(
        id=passage.id or (document.id if whole else ""),
        text=passage.text or document.text,
        title=passage.title or (document.title if whole else ""),
        source=passage.source or document.source,
        page=document.page if passage.page is None else passage.page,
    )
