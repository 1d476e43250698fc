"""Other frameworks' retrievers and hits. Each test runs where its library is installed."""

import os
from types import SimpleNamespace

import pytest

from recap_audit import Auditor, SetupError
from recap_audit.retrievers.adapter import RetrieverAdapter
from tests.support.retrievers import DOCUMENTS, numbers

QUERY = "report on rivers"
CONTEXT = {"tenant": "b", "filter": {"number": {"$gte": 20, "$lt": 60}}}
os.environ["HAYSTACK_TELEMETRY_ENABLED"] = "False"


class NodeRetriever:
    def __init__(self):
        self._similarity_top_k = 2

    def retrieve(self, query):
        nodes = (SimpleNamespace(node_id=one.id, text=one.page_content, metadata=one.metadata) for one in DOCUMENTS)
        return [SimpleNamespace(node=node, score=1.0) for node in nodes][: self._similarity_top_k]


def test_a_retriever_in_llamaindexs_style_is_copied_to_search_deeper():
    adapter = RetrieverAdapter(retriever := NodeRetriever())
    assert [passage.id for passage in adapter.search(QUERY, 3)] == ["d0", "d1", "d2"]
    assert len(adapter.served(QUERY)) == len(retriever.retrieve(QUERY)) == adapter.own_k == 2
    with pytest.raises(SetupError, match="no metadata filters"):
        adapter.check_context({"tenant": "a"})


def test_a_hit_without_text_says_how_to_get_it():
    with pytest.raises(SetupError, match=r"fields are: inhalt.*text_key"):
        RetrieverAdapter(lambda query: [{"_id": "d1", "_source": {"inhalt": "Text."}}]).search(QUERY, 1)


def check_retriever(retriever, own_k):
    """Its own filter keeps the year 2021."""
    adapter = RetrieverAdapter(retriever)
    before = adapter.fingerprint()
    assert (len(adapter.search(QUERY, 50)), adapter.depth_note) == (50, None)
    assert sorted(numbers(adapter.search(QUERY, 50, context=CONTEXT))) == list(range(23, 60, 4))
    served = adapter.served(QUERY)
    assert (len(served), adapter.own_k, adapter.fingerprint()) == (own_k, own_k, before)
    assert (served[0].id, served[0].source) == (f"d{numbers(served)[0]}", "reports.pdf")
    assert Auditor(retriever).audit(QUERY).status == "ok"


def test_llamaindex():
    core = pytest.importorskip("llama_index.core")
    from llama_index.core.llms import MockLLM
    from llama_index.core.retrievers import QueryFusionRetriever
    from llama_index.core.schema import TextNode
    from llama_index.core.vector_stores import MetadataFilter, MetadataFilters

    nodes = [TextNode(id_=one.id, text=one.page_content, metadata=one.metadata) for one in DOCUMENTS]
    index = core.VectorStoreIndex(nodes, embed_model=core.MockEmbedding(embed_dim=4), transformations=[object()])
    own = MetadataFilters(filters=[MetadataFilter(key="year", value=2021)])
    retriever = index.as_retriever(similarity_top_k=3, filters=own)
    fused = QueryFusionRetriever([retriever], MockLLM(), similarity_top_k=2, num_queries=1, use_async=False)
    for one, own_k in [(retriever, 3), (retriever.retrieve, 3), (fused, 2)]:
        check_retriever(one, own_k)
    assert len(RetrieverAdapter(index).search(QUERY, 9)) == 9
    assert len(RetrieverAdapter(retriever.aretrieve).served(QUERY)) == 3


def test_haystack():
    haystack = pytest.importorskip("haystack")
    from haystack.components.retrievers.in_memory import InMemoryBM25Retriever, InMemoryEmbeddingRetriever
    from haystack.document_stores.in_memory import InMemoryDocumentStore

    store = InMemoryDocumentStore()
    store.write_documents([haystack.Document(id=d.id, content=d.page_content, meta=d.metadata) for d in DOCUMENTS])
    own = {"field": "meta.year", "operator": "==", "value": 2021}
    check_retriever(InMemoryBM25Retriever(store, filters=own, top_k=3), 3)
    pipeline = haystack.Pipeline()
    pipeline.add_component("search", InMemoryBM25Retriever(store))
    adapter = RetrieverAdapter(lambda query, top_k=2: pipeline.run({"search": {"query": query, "top_k": top_k}}))
    assert len(adapter.search(QUERY, 9)) == 9
    with pytest.raises(SetupError, match="takes no text query"):
        RetrieverAdapter(InMemoryEmbeddingRetriever(store))


def only_hit(response):
    [passage] = RetrieverAdapter(lambda query: response).served(QUERY)
    return passage.id, passage.text, passage.source


def test_elasticsearchs_responses():
    dsl = pytest.importorskip("elasticsearch.dsl")
    from elastic_transport import ObjectApiResponse

    body = {"hits": {"hits": [{"_index": "kb", "_id": "d1", "_source": {"content": "Text.", "url": "a.html"}}]}}
    wrapped = dsl.response.Response(dsl.Search(), body)
    for response in (ObjectApiResponse(body, None), body["hits"]["hits"], wrapped, wrapped.hits, list(wrapped)):
        assert only_hit(response) == ("d1", "Text.", "a.html")


def test_pinecones_responses():
    pinecone = pytest.importorskip("pinecone")
    from msgspec import convert

    fields = {"chunk_text": "Text.", "source": "a.pdf"}
    matches = convert({"matches": [{"id": "d1", "score": 0.5, "metadata": fields}]}, pinecone.QueryResponse)
    found = {"result": {"hits": [{"_id": "d1", "_score": 0.5, "fields": fields}]}, "usage": {"read_units": 1}}
    for response in (matches, matches.matches, matches.to_dict(), convert(found, pinecone.SearchRecordsResponse)):
        assert only_hit(response) == ("d1", "Text.", "a.pdf")
