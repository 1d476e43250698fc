"""What kind of retriever the user gave us."""

import inspect
from collections.abc import Mapping
from typing import Any

from langchain_core.language_models import BaseLanguageModel
from langchain_core.runnables import Runnable
from langchain_core.vectorstores import VectorStore

from recap_audit.errors import SetupError
from recap_audit.retrievers.frameworks import is_haystack, is_llamaindex, llamaindex_retriever
from recap_audit.retrievers.langchain.introspection import fields_of, function_of, is_a, takes_nothing

_USUAL_METHODS = ("invoke", "ainvoke", "similarity_search", "asimilarity_search")
_FREE_CLASSES = ("BM25Retriever", "TFIDFRetriever", "EnsembleRetriever", "RunnableBinding", "RunnableRetry")


def searchable(retriever: Any) -> Any:
    """The Runnable, function or other framework's retriever behind `retriever`. Raises SetupError if there is none."""
    owner = getattr(retriever, "__self__", None) if inspect.ismethod(retriever) else None
    if isinstance(owner, Runnable | VectorStore) and retriever.__name__ in _USUAL_METHODS:
        retriever = owner  # the object itself lets us set more than its method does
    elif is_llamaindex(owner) and retriever.__name__ == "retrieve" and hasattr(owner, "aretrieve"):
        retriever = owner
    if isinstance(retriever, VectorStore):
        return retriever.as_retriever()
    if isinstance(retriever, Runnable) and not isinstance(retriever, BaseLanguageModel):
        return retriever
    if is_llamaindex(retriever := llamaindex_retriever(retriever)) or is_haystack(retriever):
        return retriever
    if not isinstance(retriever, Runnable) and (function := function_of(retriever)):
        if takes_nothing(function):
            raise SetupError("The retriever function takes no query. If it builds the retriever, pass what it returns.")
        return function
    given = f"the class {retriever.__name__}" if isinstance(retriever, type) else type(retriever).__name__
    raise SetupError(
        f"Can't search with {given}. Give a LangChain retriever, vector store or Runnable, a LlamaIndex or Haystack "
        "retriever, or a function that takes a query and returns documents."
    )


def has_filter(part: Any) -> bool:
    """Whether this `part` of a retriever is set up with a metadata filter."""
    options = fields_of(part).get("search_kwargs") or fields_of(part).get("kwargs")
    return isinstance(options, Mapping) and bool(options.get("filter") or options.get("filters"))


def is_free(part: Any) -> bool:
    """Whether this `part` of a retriever is known to make no paid call."""
    if is_a(part, "IndexRetriever"):
        return bool(part.index.is_free)
    if isinstance(part, VectorStore):
        return type(part).__name__ == "InMemoryVectorStore" and is_a(part.embeddings, "WordLlamaEmbeddings")
    is_langchain = isinstance(part, Runnable)  # LlamaIndex has a BM25Retriever too
    return is_langchain and type(part).__name__ in (*_FREE_CLASSES, "VectorStoreRetriever")
