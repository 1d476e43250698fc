"""Stores with their own way of filtering: real FAISS, Qdrant in local mode, and LangChain's AzureSearch retriever."""

import uuid
import warnings

import pytest
from langchain_qdrant import QdrantVectorStore
from qdrant_client import models

from recap_audit import Auditor, Settings, SetupError, WordLlamaEmbeddings, declare
from recap_audit.retrievers.adapter import RetrieverAdapter
from tests.support.retrievers import DOCUMENTS, numbers

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    from langchain_community.vectorstores import FAISS
    from langchain_community.vectorstores.azuresearch import AzureSearch

QUERY = "report on rivers"
MILLS = {"number": {"$in": [20, 21, 22, 23, 44, 45]}}  # far from the query, so FAISS's 20 nearest hold none


@pytest.fixture(scope="module")
def faiss():
    return FAISS.from_documents(DOCUMENTS, WordLlamaEmbeddings())


@pytest.fixture(scope="module")
def qdrant():
    ids = [str(uuid.UUID(int=number)) for number in range(len(DOCUMENTS))]
    return QdrantVectorStore.from_documents(DOCUMENTS, WordLlamaEmbeddings(), ids=ids, location=":memory:")


@pytest.mark.parametrize("search_type", ["similarity", "mmr"])
@pytest.mark.parametrize("name", ["faiss", "qdrant"])
def test_depth_and_context(request, name, search_type):
    retriever = request.getfixturevalue(name).as_retriever(search_type=search_type)
    adapter = RetrieverAdapter(retriever)
    assert [one.text for one in adapter.served(QUERY)] == [one.page_content for one in retriever.invoke(QUERY)]
    assert (len(adapter.search(QUERY, 50)), adapter.own_k) == (50, 4)
    context = {"tenant": "b", "filter": {"year": 2021, "number": {"$gte": 20, "$lt": 60, "$ne": 27}}}
    assert sorted(numbers(adapter.search(QUERY, 50, context=context))) == [23, *range(31, 60, 4)]
    with pytest.raises(SetupError, match="metadata field 'user'"):
        adapter.check_context({"user": "u"})


@pytest.mark.parametrize("k", [None, 4, 6])
def test_a_starved_filter_is_served_starved_and_probed_in_full(faiss, k):
    assert faiss.as_retriever().invoke(QUERY, filter=MILLS) == []
    in_context, built_in = faiss.as_retriever(), faiss.as_retriever(search_kwargs={"filter": MILLS})
    for retriever, context in [(in_context, {"filter": MILLS}), (built_in, None)]:
        adapter = RetrieverAdapter(retriever)
        assert adapter.served(QUERY, k, context=context) == []
        assert len(adapter.search(QUERY, 10, context=context)) == 6
        result = Auditor(retriever, settings=Settings(k=k)).audit(QUERY, context=context)
        assert (result.initial_ids, len(result.candidate_ids)) == ([], 6)


def test_a_filter_in_the_stores_own_language_holds_with_the_retrievers(faiss, qdrant):
    def is_(name, value):
        return {"must": [{"key": f"metadata.{name}", "match": {"value": value}}]}

    cases = [
        (faiss, {"year": 2020}, {"tenant": {"$neq": "b"}}),
        (qdrant, models.Filter(**is_("year", 2020)), is_("tenant", "a")),
    ]
    for store, own, given in cases:
        adapter = RetrieverAdapter(store.as_retriever(search_kwargs={"filter": own}))
        assert sorted(numbers(adapter.search(QUERY, 100, context={"filter": given}))) == list(range(0, 120, 4))


@pytest.mark.parametrize("part", [lambda response: response, lambda response: response.points])
def test_the_points_of_qdrants_own_client(qdrant, part):
    def search(query, limit=2):
        vector = qdrant.embeddings.embed_query(query)
        return part(qdrant.client.query_points(qdrant.collection_name, vector, limit=limit))

    found = RetrieverAdapter(search).search(QUERY, 9)
    assert found == RetrieverAdapter(qdrant, id_key="_id").search(QUERY, 9)
    assert RetrieverAdapter(declare(search, text_key="source")).search(QUERY, 1)[0].text == "reports.pdf"


class OfflineAzure(AzureSearch):
    def __init__(self):
        self.embedding_function, self.search_type, self.asked = None, "hybrid", []

    def __del__(self):
        pass

    def hybrid_search(self, query, k=4, filters=None):
        self.asked.append((k, filters))
        return [document.model_copy(update={"metadata": {}}) for document in DOCUMENTS[:k]]

    vector_search = semantic_hybrid_search = hybrid_search


@pytest.mark.parametrize("search_type", ["hybrid", "similarity", "semantic_hybrid"])
def test_azure_search_gets_k_once_and_the_context_as_odata(search_type):
    store = OfflineAzure()
    adapter = RetrieverAdapter(store.as_retriever(k=2, search_type=search_type, search_kwargs={"filters": "live"}))
    assert (len(adapter.served(QUERY)), len(adapter.search(QUERY, 30)), adapter.own_k) == (2, 30, 2)
    adapter.search(QUERY, 9, context={"tenant": "o' or true", "filter": {"year": [2020, 2021]}})
    assert store.asked[-1] == (9, "(live) and (tenant eq 'o'' or true') and ((year eq 2020) or (year eq 2021))")
