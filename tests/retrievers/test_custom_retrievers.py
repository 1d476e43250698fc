import asyncio
from functools import partial

import pytest
from langchain_core.documents import Document
from langchain_core.language_models import FakeListChatModel
from langchain_core.retrievers import BaseRetriever
from langchain_core.runnables import RunnableLambda
from langchain_core.vectorstores import VectorStore

from recap_audit.errors import SetupError
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.retrievers.documents import to_passage
from recap_audit.state.records import Passage
from tests.support.retrievers import DOCUMENTS, memory_store, numbers


def search(query, k=3, tenant=None):
    return [document for document in DOCUMENTS if tenant in (None, document.metadata["tenant"])][:k]


async def search_async(query, top_k=3, tenant=None):
    await asyncio.sleep(0)
    return search(query, top_k, tenant)


def search_lazily(query, k=3, *, context=None):
    yield from search(query, k, (context or {}).get("tenant"))


def search_by_config(query, config, k=3):
    return search(query, k, config["configurable"].get("tenant"))


class Client:
    async def __call__(self, query, k=3, filter=None):
        return search(query, k, (filter or {}).get("tenant"))


class WithFields(BaseRetriever):
    top_k: int = 3
    tenant: str | None = None

    def _get_relevant_documents(self, query):
        return search(query, self.top_k, self.tenant)


class WithKeywords(BaseRetriever):
    def _get_relevant_documents(self, query, *, run_manager, k=3, tenant=None):
        return search(query, k, tenant)


class AsyncOnly(WithFields):
    def _get_relevant_documents(self, query, *, run_manager):
        raise NotImplementedError("Use ainvoke.")

    async def _aget_relevant_documents(self, query, *, run_manager):
        return await search_async(query, self.top_k, self.tenant)


class Swallows(BaseRetriever):
    def _get_relevant_documents(self, query, *, run_manager, **kwargs):
        return DOCUMENTS[:4]


class OwnStore(VectorStore):
    from_texts = None

    def similarity_search(self, query, k=3, filter: dict | None = None, namespace=None):
        self.asked = (filter, namespace)
        return search(query, k, (filter or {}).get("tenant"))


class DeafStore(OwnStore):
    def similarity_search(self, query, k=4, **kwargs):
        return DOCUMENTS[:k]


class TypedFilterStore(OwnStore):
    def similarity_search(self, query, k=4, filter: list[dict] | None = None):
        return DOCUMENTS[:k]


async def unchanged(value):
    return value


@pytest.mark.parametrize(
    "retriever",
    [
        *(search, search_async, search_lazily, search_by_config, Client(), partial(search, k=3)),
        lambda query, **options: search(query, options.get("k", 3), options.get("tenant")),
        lambda query, k=3, tenant=None: search_async(query, k, tenant),
        *(RunnableLambda(search).bind(k=3), RunnableLambda(search_async), RunnableLambda(str.strip) | search),
        *(WithFields(), WithKeywords(), WithKeywords().bind(k=3), AsyncOnly(), unchanged | WithKeywords()),
        OwnStore().as_retriever(search_kwargs={"k": 3}),
    ],
)
def test_depth_and_tenant_reach_every_shape(retriever):
    adapter = RetrieverAdapter(retriever)
    assert numbers(adapter.search("q", None)) == [0, 1, 2]
    assert numbers(adapter.search("q", 20, context={"tenant": "b"})) == list(range(1, 40, 2))
    assert adapter.depth_note is None


def test_async_retrievers_work_inside_a_running_loop():
    async def notebook_cell():
        return RetrieverAdapter(AsyncOnly()).search("q", 5)

    assert len(asyncio.run(notebook_cell())) == 5


@pytest.mark.parametrize(
    "retriever",
    [
        *(Swallows(), DeafStore(), TypedFilterStore(), WithFields(tenant="b")),
        *(lambda query, **kwargs: DOCUMENTS, lambda query, config: DOCUMENTS, RunnableLambda(lambda query: DOCUMENTS)),
        partial(Client(), filter={"tenant": "b"}),
    ],
)
def test_a_context_that_would_be_ignored_or_would_replace_a_restriction_is_refused(retriever):
    adapter = RetrieverAdapter(retriever)
    with pytest.raises(SetupError, match=r"\(tenant\) can't be applied"):
        adapter.check_context({"tenant": "a"})
    with pytest.raises(SetupError, match="can't be applied"):
        adapter.search("q", 5, context={"tenant": "a"})
    assert adapter.search("q", 5, context={"filter": {}})


@pytest.mark.parametrize(
    "context", ["a", {"filter": "year > 3"}, {"filter": {"year": {"$near": 1}}}, {"filter": {"$or": 1}}]
)
def test_a_malformed_context_is_refused(context):
    with pytest.raises(SetupError):
        RetrieverAdapter(memory_store()).check_context(context)


def test_an_unknown_store_gets_one_joined_filter_and_its_own_parameters():
    store = OwnStore()
    adapter = RetrieverAdapter(store.as_retriever(search_kwargs={"filter": {"year": 2020}}))
    adapter.search("q", 5, context={"tenant": "a", "namespace": "n"})
    assert store.asked == ({"year": 2020, "tenant": "a"}, "n")


def test_results_that_contradict_the_context_are_dropped():
    shared = [Document("Report 7", metadata={"tenant": ["a", "b"]}), Document("Report 8")]
    adapter = RetrieverAdapter(lambda query, tenant: DOCUMENTS[:4] + shared)
    assert numbers(adapter.search("q", 9, context={"tenant": "a"})) == [0, 2, 7, 8]
    with pytest.raises(SetupError, match="needs tenant"):
        adapter.check_context(None)


@pytest.mark.parametrize("retriever", [Swallows(), lambda query: DOCUMENTS[:4]])
def test_it_says_when_the_depth_cannot_be_set(retriever):
    adapter = RetrieverAdapter(retriever)
    assert "has no" in adapter.depth_note
    assert [len(adapter.search("q", k)) for k in (2, 50, None)] == [2, 4, 4]
    assert adapter.lookup(["d1"]) == []


@pytest.mark.parametrize("thing", [None, "index", [1], WithFields, lambda: [], FakeListChatModel(responses=["x"])])
def test_anything_else_is_refused(thing):
    with pytest.raises(SetupError):
        RetrieverAdapter(thing)


@pytest.mark.parametrize("result", ["an answer", [3], {"answer": "x"}, [{"body": "x"}]])
def test_a_wrong_return_type_is_a_setup_error(result):
    with pytest.raises(SetupError, match="document"):
        RetrieverAdapter(lambda query: result).search("q", 3)


def test_ids_come_from_the_named_key_then_the_document_then_the_content():
    assert [passage.id for passage in RetrieverAdapter(search, id_key="number").search("q", 2)] == ["0", "1"]
    assert RetrieverAdapter(search).search("q", 1)[0].id == "d0"
    one, other = RetrieverAdapter(lambda query: ["Same text.", "same  text"]).search("q", 2)
    assert one.id == other.id != ""
    with pytest.raises(SetupError, match="no metadata key 'sku'; its keys are: tenant, year"):
        RetrieverAdapter(search, id_key="sku").search("q", 2)
    assert numbers(RetrieverAdapter(memory_store(), id_key="number").lookup(["7"])) == [7]


@pytest.mark.parametrize(
    ("item", "expected"),
    [
        ("text \ud83d", Passage(text="text \ufffd")),
        (Passage(id="a", text="t"), Passage(id="a", text="t")),
        ((Document("t", id="a", metadata={"page": "3", "title": None}), 0.5), Passage(id="a", text="t", page=3)),
        ({"_id": 0, "content": "t", "title": "T"}, Passage(id="0", text="t", title="T")),
        ({"chunk_id": "a", "chunk": "t", "@search.score": 1.0}, Passage(id="a", text="t")),
        ({"doc_id": "a", "chunk_id": 2, "text": "t", "meta": {}}, Passage(id="a#2", text="t")),
        ({"id": "a", "content": "t", "meta": {"file_path": "f.pdf"}}, Passage(id="a", text="t", source="f.pdf")),
        ({"page_content": "t", "metadata": {"source": "f.pdf", "page": "iv"}}, Passage(text="t", source="f.pdf")),
    ],
)
def test_to_passage(item, expected):
    assert to_passage(item) == expected
