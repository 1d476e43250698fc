"""What identifies a retriever or a reader across processes, so that a run can't be resumed with another."""

import hashlib
import inspect
import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

from langchain_core.documents import BaseDocumentCompressor, Document
from langchain_core.embeddings import Embeddings
from langchain_core.retrievers import BaseRetriever
from langchain_core.runnables import Runnable
from langchain_core.vectorstores import VectorStore
from pydantic import BaseModel

from recap_audit.private_apis import chroma_count
from recap_audit.retrievers.frameworks import inner_retrievers, is_haystack, is_llamaindex, settings_of
from recap_audit.retrievers.guesses import essential_source, source_text, unwrapped
from recap_audit.retrievers.langchain.introspection import (
    DEPTH_NAMES,
    children,
    fields_of,
    function_of,
    is_a,
    is_data,
    outer_values,
    parameters,
    stored_documents,
)
from recap_audit.text.secrets import SECRET_NAME, without_secrets

# Only names that are known to be settings: any other may hold a secret, or a counter that differs in each process.
_SETTING = re.compile(
    r"(?i)_?(k|top_k|top_n|top_k_results|similarity_top_k|n_results|num_results|max_results|limit"
    r"|c|alpha|weights|size|dimensions?|kwargs|config|include_original|tenant|namespace"
    r"|temperature|template|messages|prompt|filters?|where|which|(id|default)_key|distance\w*|search_\w+|(\w+_)?threshold"
    r"|fetch_k|lambda_mult|encode_kwargs|query_encode_kwargs|(model|deployment|index|collection|table)(_name|_id)?)"
)
_PARTS = (Runnable, VectorStore, Embeddings, BaseDocumentCompressor)
_MAX_HASHED_DOCUMENTS = 50_000
_MAX_NESTING = 24


def digest(*parts: Any) -> str:
    """A short hash of `parts`."""
    return hashlib.blake2b(json.dumps(parts, sort_keys=True, default=str).encode(), digest_size=8).hexdigest()


def fingerprint_of(node: Any) -> dict[str, Any]:
    """The classes, settings, code and corpus of `node`, as JSON without secrets."""
    return Fingerprinter().of(node)


@dataclass(frozen=True)
class Fingerprinter:
    """Takes fingerprints.

    Attributes:
        version: The user's name for the state of the code. It stands in for the code itself.
        released: Take them as release 0.1.0 did, from a function's own source text with its comments.
    """

    version: str | None = None
    released: bool = False

    def of(self, node: Any) -> dict[str, Any]:
        """The fingerprint of `node`."""
        return self._node(node, ()) | ({} if self.version is None else {"version": self.version})

    def _node(self, node: Any, within: tuple[int, ...]) -> dict[str, Any]:
        if id(node) in within or len(within) > _MAX_NESTING:
            return {"class": type(node).__name__}
        within = (*within, id(node))
        if is_a(node, "IndexRetriever"):
            return {**node.index.fingerprint, "k": node.k}
        if isinstance(node, BaseRetriever) and (built_in := (node.metadata or {}).get("recap_index")):
            return {**built_in, "k": fields_of(node).get("k")}
        if is_a(node, "Pregel"):
            return {"class": type(node).__name__, "steps": [self._node(step, within) for step in children(node)]}
        if is_llamaindex(node) or is_haystack(node):
            return self._framework(node, within)
        if function := function_of(node):
            defaults = {name: one.default for name, one in parameters(function).items() if one.default is not one.empty}
            return {**self._code(function), **self._settings({**outer_values(function), **defaults}, within)}
        found = {"class": type(node).__name__, **self._settings(fields_of(node), within), **_corpus(node)}
        if "corpus" in found:
            found.pop("collection_name", None)  # a store that is filled at start-up may have a random name
        return found

    def _framework(self, node: Any, within: tuple[int, ...]) -> dict[str, Any]:
        settings = settings_of(node)
        inner = [self._node(part, within) for value in settings.values() for part in inner_retrievers(value)]
        embedder = getattr(settings.get("embed_model"), "model_name", None)
        others = {"retrievers": inner, "embedder": self._value(embedder, within)}
        found = {"class": type(node).__name__, **self._settings(settings, within)}
        return found | {name: value for name, value in others.items() if value}

    def _code(self, function: Any) -> dict[str, str]:
        if self.version is not None:
            return {}
        name = getattr(unwrapped(function), "__qualname__", type(function).__name__)
        return {
            "function": name,
            "code": digest(source_text(function) if self.released else essential_source(function)),
        }

    def _settings(self, values: Mapping[str, Any], within: tuple[int, ...]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, value in values.items():
            is_setting = _SETTING.fullmatch(name) or (name in (*DEPTH_NAMES, "top") and not self.released)
            if isinstance(value, list) and value and all(isinstance(item, Document) for item in value):
                found[name] = _unordered_digest(value)
            elif _holds_part(value) or name == "preprocess_func" or is_setting:
                found[name] = self._value(value, within)
        return {name.lstrip("_"): value for name, value in found.items() if value not in (None, {}, [])}

    def _value(self, value: Any, within: tuple[int, ...]) -> Any:
        if isinstance(value, Enum):
            value = value.value
        if value is None or isinstance(value, bool | int | float):
            return value
        if isinstance(value, str):
            text = re.sub(r"(?<=://)\S*@", "", value)
            return text if len(text) <= 60 and text.isprintable() and without_secrets(text) == text else digest(text)
        if id(value) in within or (isinstance(value, list | tuple | set | frozenset | Mapping) and len(value) > 1000):
            return type(value).__name__
        if isinstance(value, Mapping):
            kept = {str(name): part for name, part in value.items() if not _is_private(str(name))}
            hidden = {name for name in kept if isinstance(kept[name], str) and not _SETTING.fullmatch(name)}
            return {
                name: digest(kept[name]) if name in hidden else self._value(kept[name], within) for name in sorted(kept)
            }
        if isinstance(value, set | frozenset):
            return sorted((self._value(part, within) for part in value), key=str)
        if isinstance(value, list | tuple):
            return [self._value(part, within) for part in value]
        if (
            isinstance(value, BaseModel)
            and not isinstance(value, _PARTS)
            and not is_a(value, "BaseMessagePromptTemplate")
        ):
            return {
                "class": type(value).__name__,
                **self._value(fields_of(value), (*within, id(value))),
            }  # such as a store's own filter type
        if inspect.isfunction(value):  # such as a filter, which is told from another by the values that it closes over
            simple = {name: one for name, one in outer_values(value).items() if isinstance(one, str | int | float)}
            return {**self._node(value, within), **self._value(simple, within)}
        if isinstance(value, (*_PARTS, BaseModel)):
            return self._node(value, within)
        return type(value).__name__


def _holds_part(value: Any) -> bool:
    if isinstance(value, list | tuple | dict) and not is_data(value):
        return any(map(_holds_part, value.values() if isinstance(value, dict) else value))
    return isinstance(value, _PARTS)


def _is_private(name: str) -> bool:
    secret = name != "key" and SECRET_NAME.search(name.replace("author", "").replace("keyword", ""))
    return bool(secret) or name in ("callbacks", "headers", "run_id", "metadata", "tags")


def _corpus(node: Any) -> dict[str, Any]:
    documents = stored_documents(node)
    if documents is None:
        return {}
    if is_a(node, "Chroma") and (count := chroma_count(node) or 0) > _MAX_HASHED_DOCUMENTS:
        return {"documents": count}
    return {"corpus": _unordered_digest(documents)}


def _unordered_digest(documents: Iterable[Document]) -> str:
    """Of the texts alone: ids and parents' keys are often drawn at random each time the application starts."""
    return digest(sorted(digest(document.page_content) for document in documents))
