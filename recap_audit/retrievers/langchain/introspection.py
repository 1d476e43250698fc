"""Looking inside a LangChain object: its parts, its parameters, and the documents that it holds."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.retrievers import BaseRetriever
from langchain_core.runnables import Runnable
from langchain_core.vectorstores import InMemoryVectorStore, VectorStore

from recap_audit.private_apis import faiss_documents, inherits_async_search, search_method
from recap_audit.retrievers.documents import to_document
from recap_audit.retrievers.guesses import named_values, only_raises_not_implemented, unwrapped

DEPTH_NAMES = (
    *("k", "top_k", "top_n", "top_k_results", "similarity_top_k"),
    *("n_results", "num_results", "max_results", "limit"),
    *("topk", "topK", "num_docs", "n_docs", "max_docs", "num_documents", "max_documents", "max_num_results"),
    *("number_of_results", "page_size", "hits_per_page", "match_count"),
)
AMBIGUOUS_DEPTH_NAMES = ("size", "top", "n", "count")  # they count only where no clearer name does
_PAGE = 2000


def is_a(node: Any, *class_names: str) -> bool:
    """isinstance by name, for classes whose packages may be missing or slow to import."""
    return any(kind.__name__ in class_names for kind in type(node).__mro__)


def fields_of(node: Any) -> dict[str, Any]:
    """The attributes of `node`."""
    return {name: value for name, value in getattr(node, "__dict__", {}).items() if not name.startswith("__")}


def depth_fields(node: Any, declared: str | None = None) -> dict[str, int]:
    """The fields that say how many documents `node` returns, with their values. `declared` names one of them."""
    own = fields_of(node)
    sizes = {name: own[name] or 0 for name in DEPTH_NAMES if name in own and isinstance(own[name], int | None)}
    options = own.get("search_kwargs")
    if isinstance(options, dict) and "k" in options and "vectorstore" not in own:
        sizes["search_kwargs"] = options["k"]
    if declared in own:
        return {str(declared): own[str(declared)] or 0}
    return sizes or {name: own[name] for name in ("size", "top") if type(own.get(name)) is int}


def function_of(node: Any) -> Callable[..., Any] | None:
    """The function behind a RunnableLambda or a graph's node, or the node itself if it is a plain function."""
    if is_a(node, "RunnableLambda") or type(node).__name__ == "RunnableCallable":
        return getattr(node, "func", None) or node.afunc
    return node if callable(node) and not isinstance(node, Runnable | Embeddings | type) else None


def parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The named parameters. `**kwargs` is not among them, since it may swallow what it gets."""
    try:
        found = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}
    return {name: one for name, one in found.items() if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)}


def takes_nothing(function: Callable[..., Any]) -> bool:
    """Whether `function` has no parameters at all."""
    try:
        return not inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


def is_async(function: Callable[..., Any]) -> bool:
    """Whether `function` must be awaited."""
    return any(
        inspect.iscoroutinefunction(one) or inspect.isasyncgenfunction(one) for one in (function, unwrapped(function))
    )


def outer_values(function: Callable[..., Any]) -> dict[str, Any]:
    """The globals and closure variables that a function names, and the object that it is bound to."""
    values: dict[str, Any] = dict(getattr(function, "keywords", {}))
    values.update((f"argument {number}", value) for number, value in enumerate(getattr(function, "args", ())))
    values.update(named_values(function))
    owner = getattr(function, "__self__", None if inspect.isroutine(function) else function)
    return {**values, **({"self": owner} if isinstance(owner, Runnable | VectorStore) else fields_of(owner))}


def children(node: Any, through_code: bool = True) -> Iterator[Any]:
    """The runnables and vector stores that a node holds; `through_code` adds those that a function names."""
    if is_a(node, "Pregel"):
        yield from (step.bound for step in node.nodes.values())
    elif function := function_of(node):
        if through_code:
            values = list(outer_values(function).values())
            module = getattr(unwrapped(function), "__module__", None)
            yield from (part for value in values for part in _held(value))
            yield from (value for value in values if inspect.isfunction(value) and value.__module__ == module)
    elif isinstance(node, Runnable):
        yield from (part for value in fields_of(node).values() for part in _held(value))


def _held(value: Any) -> Iterator[Any]:
    if isinstance(value, Runnable | VectorStore):
        yield value
    elif isinstance(value, list | tuple | dict) and not is_data(value):
        for part in list(value.values() if isinstance(value, dict) else value):
            yield from _held(part)


def is_data(value: list[Any] | tuple[Any, ...] | Mapping[Any, Any]) -> bool:
    """No chain has this many parts, so it is a corpus or a cache, and not worth walking."""
    return len(value) > 64


def walk(node: Any, through_code: bool = True) -> Iterator[Any]:
    """The node and everything inside it, each once."""
    seen: dict[int, Any] = {}
    waiting = [node]
    while waiting:
        part = waiting.pop()
        if id(part) not in seen:
            seen[id(part)] = part
            yield part
            waiting += children(part, through_code)


def retrieves(node: Any) -> bool:
    """Whether `node` holds a retriever or a vector store."""
    return any(isinstance(part, BaseRetriever | VectorStore) for part in walk(node))


def needs_async(node: Any) -> bool:
    """Whether a part has no synchronous way to run."""
    for part in walk(node, through_code=False):
        if isinstance(part, BaseRetriever):
            search = search_method(part)
            if search and not inherits_async_search(part) and only_raises_not_implemented(search):
                return True
        elif (function := function_of(part)) and is_async(function):
            return True
    return False


def stored_documents(holder: Any) -> Iterator[Document] | None:
    """The documents of a store that can list them cheaply, or None."""
    if isinstance(holder, InMemoryVectorStore):
        entries = list(holder.store.values())
        return (Document(id=entry["id"], page_content=entry["text"], metadata=entry["metadata"]) for entry in entries)
    if is_a(holder, "Chroma"):
        return _chroma_documents(holder)
    if is_a(holder, "FAISS") and (documents := faiss_documents(holder)) is not None:
        return iter(documents)
    if isinstance(holder, BaseRetriever) and is_a(holder, "BM25Retriever", "TFIDFRetriever"):
        return iter(fields_of(holder)["docs"])
    if is_a(holder, "IndexRetriever"):
        return map(to_document, holder.index.passages)
    return None


def _chroma_documents(store: Any) -> Iterator[Document]:
    offset, limit = 0, 20  # most callers need only the first few
    while (page := store.get(offset=offset, limit=limit, include=["documents", "metadatas"]))["ids"]:
        for doc_id, text, metadata in zip(page["ids"], page["documents"], page["metadatas"], strict=True):
            yield Document(id=doc_id, page_content=text or "", metadata=metadata or {})
        offset, limit = offset + limit, _PAGE
