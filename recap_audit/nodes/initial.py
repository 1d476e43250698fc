"""The first step: the query as it is searched, the served documents and the answer, from a log or made afresh."""

from collections.abc import Iterable, Mapping
from typing import cast

from langgraph.types import Overwrite

from recap_audit.engines.protocol import StepContext
from recap_audit.errors import SetupError, StepFailed
from recap_audit.inputs.formats.values import BadValue
from recap_audit.inputs.logs.conversations import read_history, without_reasoning
from recap_audit.inputs.selection import digest
from recap_audit.nodes.deps import NodeDeps, Update, memory_and_spend, record_failure
from recap_audit.nodes.logged import identify
from recap_audit.retrievers.documents import to_passage
from recap_audit.state.audit_state import AuditState, fresh_state
from recap_audit.state.records import Case, Passage
from recap_audit.text.conversation import with_earlier_terms
from recap_audit.text.refusals import is_refusal
from recap_audit.text.sameness import content_hash, content_marks, squash

_FRESH_RETRIEVAL = (
    "The answer was logged but its documents were not, so they were retrieved afresh. "
    "They may not be the ones that the answer was written from."
)


def initial(given: AuditState, deps: NodeDeps) -> Update:
    """Start an audit from the inputs in `given`, using the retriever, engine and reader in `deps`."""
    state = fresh_state(_checked_case(given, deps))
    logged, answer = given.get("documents"), given.get("answer")
    state = _with_standalone_query(state, given, deps)
    if any(flaw.fatal for flaw in state["flaws"]):
        return _starting_over(state)
    case = state["case"]
    try:
        if logged is None:
            documents = deps.retriever.served(case.query, deps.settings.k, context=case.context, config=deps.config)
            state["warnings"] += [_FRESH_RETRIEVAL] if answer else []
        else:
            passages = [_logged_passage(document, deps.settings.id_key) for document in logged]
            documents, warnings = identify(passages, case, deps)
            state["warnings"] += warnings
    except StepFailed as failure:
        state["flaws"].append(record_failure("retrieving", failure, fatal=True))
        return _starting_over(state)
    documents = _one_for_each_id(documents)
    state["case"] = case = case.model_copy(update={"initial": documents})
    state["seen"] = {document.id: document.key for document in documents}
    marks = ((mark, doc.id) for doc in documents if doc.text for mark in content_marks(doc, logged is None)[1])
    state["marks"] = dict(reversed(list(marks)))

    ctx = deps.step_context(state)
    if answer is None:
        try:
            answer = _answer(ctx, deps)
        except StepFailed as failure:
            # If a filter objects to one document, the audit can still start from the others.
            state["flaws"].append(record_failure("answering", failure, fatal=failure.retryable))
            answer = ""
    else:
        answer = without_reasoning(answer)
    state["case"] = case.model_copy(
        update={"answer": to_passage(answer).text, "cold_start": not documents or is_refusal(answer)}
    )
    return _starting_over(state) | memory_and_spend(state, ctx)


def _with_standalone_query(state: AuditState, given: AuditState, deps: NodeDeps) -> AuditState:
    """The new state, with a follow-up turn replaced by the application's own search query or the engine's rewrite."""
    last_turn = state["case"].query
    try:
        history = read_history(given.get("history"), last_turn)
    except BadValue as error:  # in a parent graph, `history` may be something else
        history, state["warnings"] = [], [f"The history was left out: {error}"]
    case = state["case"] = state["case"].model_copy(update={"history": history})
    if history and not given.get("query_id"):
        case = case.model_copy(update={"query_id": f"{case.query_id}-h{digest([one.text for one in history], size=4)}"})
    searched = logged if isinstance(logged := given.get("search_query"), str) else ""
    if history and not searched.strip():
        ctx = deps.step_context(state)
        try:
            searched = deps.engine.rewrite(ctx)
        except StepFailed as failure:
            state["flaws"].append(record_failure("rewriting the last turn", failure, fatal=failure.retryable))
            searched = with_earlier_terms(last_turn, history)
        state.update(cast(AuditState, memory_and_spend(state, ctx)))
    searched = to_passage(searched.strip()).text or last_turn
    state["case"] = case.model_copy(
        update={"query": searched, "last_turn": None if searched == last_turn else last_turn}
    )
    return state


def _starting_over(state: AuditState) -> Update:
    """A thread's next query inherits nothing, so its failures replace the last one's instead of adding to them."""
    return {**state, "flaws": Overwrite(state["flaws"])}


def _checked_case(given: AuditState, deps: NodeDeps) -> Case:
    query, answer, documents = given.get("query"), given.get("answer"), given.get("documents")
    if not isinstance(query, str) or not query.strip():
        raise SetupError("The query is empty. Give the text of a question.")
    if not isinstance(answer, str | None):
        raise SetupError(f"The answer must be text, not {type(answer).__name__}.")
    if not isinstance(documents, list | tuple | None):
        raise SetupError(f"The documents must be a list, not {type(documents).__name__}.")
    # In a parent graph, `context` is often the retrieved documents or their text.
    context = dict(scope) if isinstance(scope := given.get("context"), Mapping) and scope else None
    deps.retriever.check_context(context)
    if deps.reader and answer is None:
        deps.reader.check_context(context)
    return Case(
        query_id=given.get("query_id") or f"q-{content_hash(query)}",
        query=to_passage(query.strip()).text,
        context=context,
        initial_from="retriever" if documents is None else "log",
    )


def _logged_passage(document: object, id_key: str | None) -> Passage:
    if isinstance(document, dict) and document.keys() == {"id"}:
        return Passage(id=str(document["id"]))
    return to_passage(document, id_key)


def _answer(ctx: StepContext, deps: NodeDeps) -> str:
    case = ctx.case
    if deps.reader:
        return deps.reader.answer(case.query, case.initial, context=case.context, config=deps.config)
    return deps.engine.answer(ctx)


def _one_for_each_id(documents: Iterable[Passage]) -> list[Passage]:
    """Passages under one id are parts of one document."""
    merged: dict[str, Passage] = {}
    for document in documents:
        first = merged.setdefault(document.id, document)
        if first is not document and squash(document.text) not in squash(first.text):
            merged[document.id] = first.model_copy(update={"text": f"{first.text}\n\n{document.text}"})
    return list(merged.values())
