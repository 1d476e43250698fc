import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from langchain_classic.retrievers import EnsembleRetriever
from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.runnables import ConfigurableField

from recap_audit.errors import SetupError
from recap_audit.retrievers.adapter import RetrieverAdapter
from tests.support import retrievers as real
from tests.support.retrievers import numbers

QUERY = "report on rivers"


@pytest.fixture(scope="module", params=real.RETRIEVERS)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def retriever(kind):
    return real.RETRIEVERS[kind]()


class Spy(BaseCallbackHandler):
    def __init__(self):
        self.tags, self.documents = [], []

    def on_retriever_start(self, serialized, query, *, tags=None, **_):
        self.tags.append(tags)

    def on_retriever_end(self, documents, **_):
        self.documents += documents


def test_depth_is_reached_and_the_users_object_is_unchanged(kind, retriever):
    served = [document.page_content for document in retriever.invoke(QUERY)]
    adapter = RetrieverAdapter(retriever)
    before = adapter.fingerprint()
    assert len({passage.id for passage in adapter.search(QUERY, 50)}) == 50
    assert len(adapter.search(QUERY, 1, context={"tenant": "a"})) == 1
    assert [passage.text for passage in adapter.search(QUERY, None)] == served
    assert [document.page_content for document in retriever.invoke(QUERY)] == served
    assert adapter.fingerprint() == before == json.loads(json.dumps(before))
    assert (adapter.depth_note is not None) == (kind in ("sequence", "parallel"))


def test_two_tenants_at_once_get_their_own_documents_at_their_own_depth(retriever):
    adapter = RetrieverAdapter(retriever)
    asks = [("a", 5), ("b", 30), ("b", 12), ("a", 21)] * 2

    def search(ask):
        spy = Spy()
        found = adapter.search(QUERY, ask[1], context={"tenant": ask[0]}, config={"callbacks": [spy], "tags": ["t"]})
        return found, spy

    with ThreadPoolExecutor(8) as pool:
        for (tenant, depth), (found, spy) in zip(asks, pool.map(search, asks), strict=True):
            assert len(found) == depth
            assert all(f"tenant {tenant}" in passage.text for passage in found)
            # Seen before the adapter's own defence, so the filter itself was applied.
            assert {document.metadata["tenant"] for document in spy.documents} == {tenant}
            assert all("t" in tags for tags in spy.tags)


def test_a_filter_and_a_tenant_both_hold(retriever):
    context = {"tenant": "b", "filter": {"year": 2021, "number": {"$gte": 20, "$lt": 60}}}
    assert sorted(numbers(RetrieverAdapter(retriever).search(QUERY, 50, context=context))) == list(range(23, 60, 4))


def test_a_field_that_no_document_has_is_refused_rather_than_finding_nothing(retriever):
    adapter = RetrieverAdapter(retriever)
    with pytest.raises(SetupError, match="metadata field 'user'"):
        adapter.check_context({"tenant": "a", "user": "u"})
    with pytest.raises(SetupError, match="metadata field 'user'"):
        adapter.search(QUERY, 5, context={"tenant": "a", "user": "u"})


def test_the_fingerprint_is_the_same_when_the_application_starts_again(kind, retriever):
    assert RetrieverAdapter(real.RETRIEVERS[kind]()).fingerprint() == RetrieverAdapter(retriever).fingerprint()


def test_lookup_never_crosses_a_context(retriever):
    adapter = RetrieverAdapter(retriever)
    assert numbers(adapter.lookup(["d3", "nope", "d2"])) == [3, 2]
    assert numbers(adapter.lookup(["d3", "d2"], {"tenant": "a"})) == [2]
    assert adapter.lookup(["d3", "d2"], {"user": "u"}) == []


def in_2020(document):
    return document.metadata["year"] == 2020


@pytest.mark.parametrize(
    "make",
    [
        lambda: real.memory_store().as_retriever(search_kwargs={"filter": in_2020}),
        lambda: real.memory_store().as_retriever().bind(filter=in_2020),
        lambda: real.chroma_store().as_retriever(search_kwargs={"filter": {"year": 2020}}),
        lambda: real.reranked(real.chroma_store().as_retriever()).bind(filter={"year": {"$in": [2020]}}),
    ],
)
def test_the_retrievers_own_filter_is_kept(make):
    adapter = RetrieverAdapter(make())
    assert sorted(numbers(adapter.search(QUERY, 100, context={"tenant": "a"}))) == list(range(0, 120, 4))
    assert adapter.search(QUERY, 100, context={"filter": {"year": 2021}}) == []


def test_a_context_key_chooses_a_configurable_alternative():
    others = real.BM25Retriever.from_texts(["Report 900 of the other shop"])
    retriever = real.bm25().configurable_alternatives(ConfigurableField(id="shop"), default_key="main", other=others)
    adapter = RetrieverAdapter(retriever)
    assert numbers(adapter.search(QUERY, 9, context={"shop": "other"})) == [900]
    assert len(adapter.search(QUERY, 9, context={"shop": "main"})) == 9
    with pytest.raises(SetupError, match="shop"):
        adapter.check_context({"shop": "unknown"})


def test_one_member_of_an_ensemble_that_cannot_take_the_context_refuses_it():
    retriever = EnsembleRetriever(retrievers=[real.bm25(), real.RunnableLambda(lambda query: real.DOCUMENTS)])
    with pytest.raises(SetupError, match="can't be applied"):
        RetrieverAdapter(retriever).check_context({"tenant": "a"})


def test_a_cut_keeps_the_best_of_every_rewrite():
    found = RetrieverAdapter(real.multi_query(real.memory_store().as_retriever())).search(QUERY, 9)
    assert {passage.text.split()[-1] for passage in found} == {"rivers.", "railways.", "orchards."}


def test_a_reranker_keeps_its_usual_candidates_at_a_small_depth():
    adapter = RetrieverAdapter(real.reranked(real.memory_store().as_retriever(search_kwargs={"k": 100})))
    assert adapter.search(QUERY, 2) == adapter.search(QUERY, None)[:2]


@pytest.mark.parametrize("pick", [lambda store: store, lambda store: store.similarity_search])
def test_a_vector_store_itself(pick):
    adapter = RetrieverAdapter(pick(real.memory_store()))
    assert len(adapter.search(QUERY, None)) == 4
    assert len(adapter.search(QUERY, 100, context={"tenant": "a"})) == 60


def test_the_fingerprint_tells_settings_embedders_and_corpora_apart():
    from langchain_core.embeddings import DeterministicFakeEmbedding

    def in_year(year):
        return {"filter": lambda document: document.metadata["year"] == year}

    store, smaller = real.memory_store(), real.memory_store()
    smaller.delete(["d0"])
    variants = [
        *(store, smaller, real.InMemoryVectorStore.from_documents(real.DOCUMENTS, DeterministicFakeEmbedding(size=8))),
        *(store.as_retriever(search_kwargs=options) for options in ({"k": 5}, in_year(2020), in_year(2021))),
        *(store.as_retriever(search_type="mmr"), store.as_retriever().bind(k=9), real.bm25(), real.ensemble()),
        real.bm25().model_copy(update={"k": 9}),
        real.ensemble().model_copy(update={"weights": [0.1, 0.9]}),
    ]
    assert len({json.dumps(RetrieverAdapter(one).fingerprint()) for one in variants}) == len(variants)


def test_a_hosted_embedder_may_spend_and_its_key_stays_out_of_the_fingerprint():
    from langchain_openai import OpenAIEmbeddings

    embeddings = OpenAIEmbeddings(model="text-embedding-3-large", api_key="hunter2", base_url="http://u:pw@127.0.0.1:9")
    adapter = RetrieverAdapter(real.InMemoryVectorStore(embeddings).as_retriever().bind(api_key="hunter2"))
    text = json.dumps(adapter.fingerprint())
    assert "text-embedding-3-large" in text and "hunter2" not in text and "pw@" not in text
    assert adapter.may_spend
    assert RetrieverAdapter(real.multi_query(real.bm25())).may_spend
    assert not RetrieverAdapter(real.ensemble()).may_spend
