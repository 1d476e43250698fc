import json
import signal
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from langchain_core.embeddings import DeterministicFakeEmbedding, Embeddings

from recap_audit.bench.perf.index_speed import measure_indexing
from recap_audit.errors import SetupError
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.retrievers.builtin import SEARCHES, open_corpus, open_index
from recap_audit.retrievers.index import dense
from recap_audit.retrievers.index.ranking import best
from recap_audit.state.records import Passage
from recap_audit.text.embeddings import embed

SMALL = [
    Passage(id="river", title="Varn", text="The river floods each spring.", source="atlas.pdf", page=3),
    Passage(id="empty"),
    Passage(id="mill", text="A mill grinds wheat beside the river.", source="farm.pdf"),
    Passage(id="cafe", text="Le café de Zürich ferme à minuit."),
    Passage(id="zh", text="长江是中国最长的河流，江边有一只猫。"),
    Passage(id="ja", text="東京タワーは港区にある電波塔です。"),
    Passage(id="stop", text="It is what it is."),
]
WORDS = "river bridge harbour railway orchard mill tower market castle forest island valley".split()  # noqa: SIM905
_random = np.random.default_rng(0)
LARGE = [Passage(id=f"p{number}", text=" ".join(_random.choice(WORDS, 3))) for number in range(900)]  # many ties


def ids(retriever, query, k=10, **options):
    return [passage.id for passage in RetrieverAdapter(retriever).search(query, k, **options)]


class Paid(Embeddings):
    def __init__(self, salt="", fail_after=None):
        self.salt, self.fail_after, self.paid = salt, fail_after, Counter()

    def embed_query(self, text):
        return DeterministicFakeEmbedding(size=16).embed_query(self.salt + text)

    def embed_documents(self, texts):
        if self.fail_after is not None and len(self.paid) >= self.fail_after:
            raise ConnectionError("dropped")
        assert all(texts), "hosted embedders refuse empty text"
        self.paid.update(texts)
        return [self.embed_query(text) for text in texts]


@pytest.mark.parametrize("search", SEARCHES)
def test_documents_and_odd_queries(search):
    retriever = open_index(SMALL, search=search, k=2)
    first = retriever.invoke("Varn floods")[0]
    assert (first.id, first.page_content) == ("river", SMALL[0].text)
    assert first.metadata == {"title": "Varn", "source": "atlas.pdf", "page": 3}
    assert len(retriever.invoke("river")) == 2
    for query in ("", "the of and", "???", "\ud83d", "river"):
        found = ids(retriever, query, 1000)
        assert len(found) == len(set(found)) and ("empty" not in found or search == "langchain-bm25")
    adapter = RetrieverAdapter(retriever)
    assert adapter.lookup(["mill", "nope"]) == [SMALL[2]]
    assert (adapter.may_spend, adapter.depth_note, adapter.fingerprint()["search"]) == (False, None, search)
    assert ids(retriever, "river", context={"filter": {"source": "farm.pdf"}}) == ["mill"]
    with pytest.raises(SetupError, match="metadata field 'tenant'"):
        adapter.check_context({"tenant": "a"})


def test_bm25_does_not_pad():
    retriever = open_index(SMALL, search="bm25")
    assert sorted(ids(retriever, "rivers")) == ["mill", "river"]
    assert ids(retriever, "what is it") == ids(open_index(["It is.", "The"], search="bm25"), "river") == []


@pytest.mark.parametrize("search", ["bm25", "hybrid"])
@pytest.mark.parametrize(
    ("query", "expected"),
    [("CAFE zurich", "cafe"), ("cafe\u0301", "cafe"), ("中国最长的河是哪条", "zh"), ("猫", "zh"), ("ﾀﾜｰはどこ", "ja")],
)
def test_other_scripts(search, query, expected):
    assert ids(open_index(SMALL, search=search), query)[0] == expected


@pytest.mark.parametrize("search", SEARCHES)
def test_a_ranking_begins_every_deeper_one_and_survives_a_rebuild(search, tmp_path):
    retriever, rebuilt = open_index(LARGE, search=search), open_index(LARGE, search=search, index_dir=tmp_path)
    query = "river bridge mill forest tower castle"
    deepest = ids(retriever, query, 800)
    assert len(set(deepest)) > 700
    assert ids(rebuilt, query, 800) == deepest
    assert all(ids(retriever, query, k) == deepest[:k] for k in (1, 10, 37, 500, 501))


@given(st.lists(st.integers(0, 4), max_size=30), st.integers(1, 40))
def test_best_is_a_stable_sort(scores, k):
    expected = sorted((row for row, score in enumerate(scores) if score), key=lambda row: -scores[row])[:k]
    assert best(np.array(scores, dtype=np.float32), k, above=0).tolist() == expected


def test_hybrid_is_reciprocal_rank_fusion():
    scores = Counter()
    for search in ("bm25", "dense"):
        for rank, doc_id in enumerate(ids(open_index(LARGE, search=search), "harbour market", 500), start=1):
            scores[doc_id] += 1 / (60 + rank)
    expected = sorted(scores, key=lambda doc_id: (-scores[doc_id], int(doc_id[1:])))
    assert ids(open_index(LARGE), "harbour market", 500) == expected[:500]


@pytest.mark.parametrize("exact", [True, False])
def test_dense_finds_the_nearest(exact, tmp_path, monkeypatch):
    if not exact:
        monkeypatch.setattr(dense, "MAX_EXACT_BYTES", 0)
    similarity = embed([passage.text for passage in LARGE]) @ embed(["boats and trains"])[0]
    retriever = open_index(LARGE, search="dense", index_dir=tmp_path)
    found = ids(retriever, "boats and trains")
    assert [similarity[int(doc_id[1:])] for doc_id in found] == pytest.approx(np.sort(similarity)[::-1][:10], abs=1e-5)
    assert found == ids(open_index(LARGE, search="dense", index_dir=tmp_path), "boats and trains", 2000)[:10]


def test_no_text_is_paid_for_twice(tmp_path):
    embeddings = Paid(fail_after=300)
    with pytest.raises(SetupError, match="dropped"):
        open_index(LARGE, search="dense", embeddings=embeddings, index_dir=tmp_path)
    assert embeddings.paid and not list(tmp_path.rglob("chroma.sqlite3"))
    embeddings.fail_after = None
    for search, passages in [("dense", LARGE), ("hybrid", LARGE), ("hybrid", LARGE[100:] + SMALL)]:
        retriever = open_index(passages, search=search, embeddings=embeddings, index_dir=tmp_path)
    assert set(embeddings.paid.values()) == {1}
    assert RetrieverAdapter(retriever).may_spend


def test_embedders_that_look_alike_do_not_share_vectors(tmp_path):
    for salt in ("one", "other", "one"):
        retriever = open_index(SMALL, search="dense", embeddings=Paid(salt), index_dir=tmp_path)
        assert [ids(retriever, passage.text, 1) for passage in SMALL[2:]] == [[passage.id] for passage in SMALL[2:]]
    assert len(list(tmp_path.rglob("chroma.sqlite3"))) == 2


def test_a_corpus_is_indexed_once_and_again_when_it_changes(tmp_path, capsys):
    corpus = tmp_path / "docs"
    corpus.mkdir()
    (corpus / "a.txt").write_text("The river floods.")
    (corpus / "b.bin").write_bytes(b"\0")

    def reopen():
        skipped = []
        options = {"index_dir": tmp_path / "index", "progress": True}
        retriever = open_corpus(corpus, on_skip=lambda path, _: skipped.append(path.name), **options)
        output = capsys.readouterr()
        assert not output.out
        return RetrieverAdapter(retriever).fingerprint()["corpus"], "Embedding" in output.err, skipped

    first, ensure_built, skipped = reopen()
    assert (ensure_built, skipped) == (True, ["b.bin"])
    assert reopen() == (first, False, ["b.bin"])
    (corpus / "c.docx").write_bytes(b"\0")
    assert reopen() == (first, False, ["b.bin", "c.docx"])
    next(tmp_path.rglob("chroma.sqlite3")).write_bytes(b"")
    assert reopen()[:2] == (first, True)
    (corpus / "a.txt").write_text("The river drains.")
    assert reopen()[0] != first
    assert len(list(corpus.iterdir())) == 3


SCRIPT = """
import json, logging, os, signal, sys
from recap_audit.retrievers.builtin import open_index
from recap_audit.retrievers.index.embedders import DefaultEmbedder

logging.basicConfig(level=logging.WARNING)
if sys.argv[2] == "die":
    DefaultEmbedder.documents = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
retriever = open_index([f"river {n} mill {n % 7}" for n in range(400)], index_dir=sys.argv[1], progress=True)
print(json.dumps([document.id for document in retriever.invoke("mill 3", k=400)]))
"""


def test_after_a_kill_two_processes_build_it_once(tmp_path):
    def start(mode):
        command = [sys.executable, "-c", SCRIPT, tmp_path, mode]
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    with start("die") as killed:
        killed.communicate()
    assert killed.returncode == -signal.SIGKILL and list(tmp_path.rglob("*.draft"))
    (one, said), (other, also_said) = [process.communicate() for process in (start("live"), start("live"))]
    assert one == other and len(json.loads(one)) == 400
    assert (said + also_said).count("Embedding") == 1 and "DEBUG" not in said + also_said
    assert not list(tmp_path.rglob("*.draft"))


@pytest.mark.parametrize(
    ("passages", "options"),
    [([], {}), ([" "], {}), (SMALL, {"search": "fuzzy"}), (SMALL, {"k": 0}), (SMALL, {"embeddings": "minilm"})],
)
def test_bad_input(passages, options):
    with pytest.raises(SetupError):
        open_index(passages, **options)


def test_an_index_folder_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SetupError, match="RECAP_CACHE"):
        open_index(SMALL, index_dir=tmp_path / "file")


def test_the_benchmark_reports_each_size():
    figures = measure_indexing([200], search="bm25")
    assert [row["documents"] for row in figures["sizes"]] == [200]
    assert figures["peak_mb"] > 10 and figures["reopen_share"] > 0
