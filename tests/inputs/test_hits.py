import json
from types import SimpleNamespace as Object

import pytest

from recap_audit.inputs.hits import hit_fields, hit_list

TEXT = "The ferry runs twice a day."
ABOUT = {"source": "ferry.pdf"}
HITS = {
    "elasticsearch": {"_index": "kb", "_id": "d1", "_score": 3.1, "_source": {"text": TEXT, "metadata": ABOUT}},
    "elasticsearch fields": {"_id": "d1", "fields": {"body": [TEXT]}, "_source": ABOUT},
    "qdrant": {"id": "d1", "version": 1, "payload": {"page_content": TEXT, "metadata": ABOUT}},
    "qdrant object": Object(id="d1", score=0.8, payload={"document": TEXT, **ABOUT}),
    "pinecone": {"id": "d1", "score": 0.8, "values": [], "metadata": {"text": TEXT, **ABOUT}},
    "pinecone records": {"_id": "d1", "_score": 0.8, "fields": {"chunk_text": TEXT, **ABOUT}},
    "llamaindex": {"node": {"id_": "d1", "text": TEXT, "metadata": ABOUT}, "score": 0.8},
    "llamaindex resource": {"node": {"id_": "d1", "text_resource": {"text": TEXT}, "extra_info": ABOUT}},
    "llamaindex object": Object(node=Object(node_id="d1", metadata=ABOUT, get_content=lambda: TEXT), score=0.8),
    "llamaindex in a store": {"id": "d1", "payload": {"_node_content": json.dumps({"text": TEXT}), **ABOUT}},
    "haystack": {"id": "d1", "content": TEXT, "meta": ABOUT},
    "haystack object": Object(id="d1", content=TEXT, meta=ABOUT),
    "openinference": {"document.id": "d1", "document.content": TEXT, "document.metadata": json.dumps(ABOUT)},
    "weaviate": Object(uuid="d1", properties={"content": TEXT, **ABOUT}, metadata=Object(distance=0.1)),
}


@pytest.mark.parametrize("kind", HITS)
def test_a_hit_gives_its_id_text_and_metadata(kind):
    hit = hit_fields(HITS[kind])
    assert (hit["id"], hit["text"], hit["metadata"]["source"]) == ("d1", TEXT, "ferry.pdf")


@pytest.mark.parametrize("item", ["text", 7, None, object(), {"id": "d1", "text": TEXT}, {"page_content": TEXT}])
def test_other_things_are_left_to_the_caller(item):
    assert hit_fields(item) is None


def test_an_unusual_text_field_is_named_and_never_guessed():
    hit = {"_id": "d1", "_source": {"artikel": {"inhalt": TEXT}}}
    assert hit_fields(hit)["text"] is None
    assert hit_fields(hit, "artikel.inhalt")["text"] == TEXT


@pytest.mark.parametrize(
    "response",
    [
        {"took": 3, "hits": {"total": {"value": 1}, "hits": ["hit"]}},
        Object(body={"hits": {"hits": ["hit"]}}),
        {"result": {"points": ["hit"]}, "status": "ok"},
        (["hit"], None),
        Object(matches=["hit"], namespace=""),
        {"retriever": {"documents": ["hit"]}},
        Object(response="An answer.", source_nodes=["hit"]),
    ],
)
def test_a_whole_response_gives_its_hits(response):
    assert hit_list(response) == ["hit"]


def test_chroma_columns_become_rows():
    response = {"ids": [["d1"]], "documents": [[TEXT]], "metadatas": [[ABOUT]], "distances": [[0.1]]}
    assert hit_list(response) == [{"id": "d1", "text": TEXT, "metadata": ABOUT}]


@pytest.mark.parametrize("result", ["An answer.", {"error": "no such index"}, {"errors": ["no such index"]}])
def test_an_answer_or_an_error_is_not_a_list_of_hits(result):
    assert hit_list(result) is None
