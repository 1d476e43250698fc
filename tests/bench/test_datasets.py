import json

import pytest

from recap_audit.bench.datasets import Dataset, choose, load_dataset
from recap_audit.engines.local.split import is_held_out
from recap_audit.errors import SetupError
from recap_audit.inputs.corpus import read_corpus
from recap_audit.state.records import Query


def paragraph(title, text, gold=False):
    return {"idx": 0, "title": title, "paragraph_text": text, "is_supporting": gold}


MUSIQUE = [
    {
        "id": "a",
        "question": "Who built it?",
        "paragraphs": [paragraph("Mill", "Ada built it.", True), paragraph("Mill", "It is red.")],
    },
    {"id": "b", "question": "What colour?", "paragraphs": [paragraph("Mill", "It is red.", True)], "answerable": True},
    {"id": "b", "question": "What colour?", "paragraphs": [paragraph("Weir", "It is old.", True)], "answerable": False},
]
HOTPOT = {
    "_id": "h",
    "question": "Who built the mill?",
    "supporting_facts": [["Mill", 1], ["mill.", 9]],
    "context": [["Mill", ["It is red.", " Ada built it."]], ["Weir", ["It is old."]]],
}
NEWS = [
    {"query": "Who sold it?", "evidence_list": [{"title": "Sale", "url": "u1", "fact": "Ada sold it."}]},
    {"query": "Who knows?", "question_type": "null_query", "evidence_list": []},
]
ARTICLES = [
    {"title": "Sale", "url": "u1", "body": "It rained. Ada sold it."},
    {"title": "Sale", "url": "u2", "body": "Other."},
]


def saved(tmp_path, rows, name="data.json", encoding="utf-8"):
    text = "\r\n".join(map(json.dumps, rows)) if name.endswith("l") else json.dumps(rows, indent=1)
    (tmp_path / name).write_text(text, encoding=encoding)
    return tmp_path / name


def gold_texts(dataset):
    texts = {passage.id: passage.text for passage in read_corpus(dataset.corpus)}
    return {query.query: {texts[doc_id] for doc_id in dataset.gold[query.id]} for query in dataset.queries}, len(texts)


@pytest.mark.parametrize(("name", "encoding"), [("m.jsonl", "utf-8"), ("m.json", "utf-8-sig"), ("m.jsonl", "utf-16")])
def test_musique_pools_paragraphs_and_leaves_out_the_unanswerable(tmp_path, name, encoding):
    dataset = load_dataset(saved(tmp_path, MUSIQUE, name, encoding), tmp_path / "out")
    assert gold_texts(dataset) == ({"Who built it?": {"Ada built it."}, "What colour?": {"It is red."}}, 3)
    assert "1 question." in dataset.notes[0]


def test_hotpotqa_as_published_and_as_on_hugging_face(tmp_path):
    columns = {
        "id": "h",
        "question": HOTPOT["question"],
        "supporting_facts": {"title": ["Mill"], "sent_id": [1]},
        "context": {"title": ["Mill", "Weir"], "sentences": [parts for _, parts in HOTPOT["context"]]},
    }
    lacking = {**HOTPOT, "_id": "fullwiki", "supporting_facts": [["Mill", 0], ["Elsewhere", 0]]}
    for rows in ([HOTPOT, lacking], [columns]):
        dataset = load_dataset(saved(tmp_path, rows), tmp_path / "out")
        assert gold_texts(dataset) == ({"Who built the mill?": {"It is red. Ada built it."}}, 2)
        assert list(dataset.evidence.values()) == [["Ada built it."]]


def test_multihop_rag_takes_its_corpus_or_says_what_it_fell_back_to(tmp_path):
    path, whole = saved(tmp_path, NEWS), ({"Who sold it?": {"It rained. Ada sold it."}}, 2)
    alone = load_dataset(path, tmp_path / "out")
    assert gold_texts(alone) == ({"Who sold it?": {"Ada sold it."}}, 1)
    assert "--corpus" in alone.notes[0]
    assert gold_texts(load_dataset(path, tmp_path / "out", corpus=saved(tmp_path, ARTICLES, "news.json"))) == whole
    saved(tmp_path, ARTICLES, "corpus.json")
    assert gold_texts(load_dataset(path, tmp_path / "out")) == whole
    with pytest.raises(SetupError, match="no article 'Sale'"):
        load_dataset(path, tmp_path / "out", corpus=saved(tmp_path, [{"title": "Else", "body": "No."}], "wrong.json"))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "not a labelled file"),
        ([{"question": "Why?"}], "not a labelled file"),
        ([{**MUSIQUE[0], "paragraphs": [paragraph("Mill", "Red.")]}], "Test sets hide it"),
        ([MUSIQUE[0], {"id": "c", "question": "Why?"}], "row 2: the field 'paragraphs' is missing"),
        ([MUSIQUE[0], {**MUSIQUE[1], "paragraphs": "none"}], "row 2: it is not laid out"),
        ([MUSIQUE[0], {**MUSIQUE[1], "id": "a"}], "row 2: an earlier, different question"),
        ([{**MUSIQUE[0], "question": " "}], "row 1: its question is empty"),
    ],
)
def test_a_bad_file_is_refused_with_its_row(tmp_path, rows, message):
    with pytest.raises(SetupError, match=message):
        load_dataset(saved(tmp_path, rows), tmp_path / "out")


def test_beir_keeps_queries_with_a_label_of_the_grade_and_drops_their_logs(tmp_path):
    saved(tmp_path, [{"_id": "d", "text": "Red."}], "corpus.jsonl")
    saved(tmp_path, [{"_id": name, "text": f"Why {name}?", "answer": "gold"} for name in "abc"], "queries.jsonl")
    with pytest.raises(SetupError, match=r"test\.tsv is missing"):
        load_dataset(tmp_path, tmp_path / "out")
    (tmp_path / "qrels").mkdir()
    (tmp_path / "qrels" / "dev.tsv").write_text("query-id\tcorpus-id\tscore\na\td\t1\nb\td\t2\n")
    saved(tmp_path, [{"_id": "b", "evidence": [{"corpus_id": "d", "fact": "Red."}]}], "gold.jsonl")
    assert [query.id for query in load_dataset(tmp_path, tmp_path / "out").queries] == ["a", "b"]
    strict = load_dataset(tmp_path, tmp_path / "out", min_grade=2)
    assert (strict.queries, strict.evidence) == ([Query(id="b", query="Why b?")], {("b", "d"): ["Red."]})


def chosen(size, held_out=False, limit=None, sample=None, seed=0):
    queries = [Query(id=str(number), query=f"Why {number}?") for number in range(size)]
    return choose(Dataset("d", None, queries, {}), held_out, limit, sample, seed)


def test_samples_are_seeded_and_nested():
    assert chosen(300, sample=10).queries == chosen(300).queries[:10] != chosen(300, sample=10, seed=1).queries
    assert len(chosen(300).queries) == 100
    assert [query.id for query in chosen(300, limit=150).queries] == list(map(str, range(150)))
    with pytest.raises(SetupError, match="--sample is 0"):
        chosen(300, sample=0)


def test_fitted_queries_are_left_out_unless_the_dataset_is_tiny_and_it_says_so():
    large, tiny = chosen(300, held_out=True), chosen(6, held_out=True)
    assert len(large.queries) == 100 and all(is_held_out(query.query) for query in large.queries)
    assert "held-out" in large.notes[0]
    assert len(tiny.queries) == 6 and "may have been fitted" in tiny.notes[0]
