"""With the pinned libraries nothing falls back, and without their private names nothing raises."""

import ast
from types import SimpleNamespace

from langchain_chroma import Chroma
from langchain_community.docstore.in_memory import InMemoryDocstore
from langchain_community.vectorstores import FAISS
from langchain_core.embeddings import DeterministicFakeEmbedding
from langchain_core.retrievers import BaseRetriever
from langchain_openai import ChatOpenAI

from recap_audit import private_apis as private
from tests.support.library import DOCUMENTS
from tests.support.processes import ROOT


class Plain(BaseRetriever):
    def _get_relevant_documents(self, query, *, run_manager):
        return [query]


def test_the_pinned_libraries_need_no_fallback(tmp_path):
    embeddings = DeterministicFakeEmbedding(size=4)
    assert "mistralai" in private.chat_providers()
    assert "mistralai" in private.embedding_providers()
    assert not private.may_use_responses_api(ChatOpenAI(model="gpt-4.1", api_key="none"))
    assert private.chroma_count(Chroma.from_documents(DOCUMENTS[:2], embeddings, persist_directory=str(tmp_path))) == 2
    faiss = FAISS(embeddings, None, InMemoryDocstore({"d0": DOCUMENTS[0]}), {})
    assert private.faiss_documents(faiss) == DOCUMENTS[:1]
    assert [private.faiss_filter(faiss, {"year": 1})({"year": year}) for year in (1, 2)] == [True, False]
    assert private.search_method(Plain()).__name__ == "_get_relevant_documents"
    assert private.inherits_async_search(Plain())


def test_a_renamed_private_name_gives_the_fallback(monkeypatch):
    monkeypatch.delattr("langchain.chat_models.base._BUILTIN_PROVIDERS")
    monkeypatch.delattr("langchain.embeddings.base._BUILTIN_PROVIDERS")
    assert "openai" in set(private.chat_providers()) & set(private.embedding_providers())
    renamed = SimpleNamespace()
    assert (private.may_use_responses_api(renamed), private.inherits_async_search(renamed)) == (True, False)
    for function in (private.chroma_count, private.faiss_documents, private.search_method):
        assert function(renamed) is None
    assert private.faiss_filter(renamed, {}) is None


def test_no_other_module_uses_a_private_name_that_we_did_not_define():
    files = [path for path in (ROOT / "recap_audit").rglob("*.py") if path.name != "private_apis.py"]
    found = []
    for path in files:
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        own = {"_exit", "_replace", "_asdict", "_fields"}  # public in the standard library
        own |= {node.attr for node in nodes if is_on_self(node)}
        found += [f"{path.name}: {name}" for node in nodes for name in names_used(node) if is_private(name, own)]
    assert found == []


def is_on_self(node):
    return isinstance(node, ast.Attribute) and getattr(node.value, "id", "") in ("self", "cls")


def is_private(name, own):
    return isinstance(name, str) and name.startswith("_") and not name.endswith("__") and name not in own


def names_used(node):
    if isinstance(node, ast.Attribute):
        return [node.attr]
    if isinstance(node, ast.ImportFrom) and not (node.module or "").startswith("recap_audit"):
        return [*(node.module or "").split("."), *(alias.name for alias in node.names)]
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "hasattr"):
        return [getattr(node.args[1], "value", None)]
    return []
