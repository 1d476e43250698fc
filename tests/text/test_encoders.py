"""Sentence encoders, with a tiny ONNX model that looks up a random vector for each word."""

import hashlib
import shutil
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from tokenizers import Tokenizer, models, normalizers, pre_tokenizers

from recap_audit import Auditor, Settings
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.engines.local.weights import default_weights
from recap_audit.engines.protocol import StepContext
from recap_audit.errors import SetupError
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.retrievers.builtin import open_index
from recap_audit.retrievers.index.embedders import OnnxEmbeddings
from recap_audit.state.records import Case, Passage
from recap_audit.text import encoders
from recap_audit.text.encoders import Encoder, load_encoder

# Words in one group mean the same to the model.
GROUPS = ["[UNK]", "cancel terminate", "plan subscription", "bread", "pool", "my your", "password", "link", "book"]


def field(number, value):
    """One protobuf field, so that the tests need no ONNX tooling."""

    def varint(n):
        return bytes([n]) if n < 128 else bytes([n & 127 | 128]) + varint(n >> 7)

    if isinstance(value, int):
        return varint(number << 3) + varint(value)
    value = value.encode() if isinstance(value, str) else value
    return varint(number << 3 | 2) + varint(len(value)) + value


def write_model(folder, seed=0):
    words = [(word, row) for row, group in enumerate(GROUPS) for word in group.split()]
    vectors = np.random.default_rng(seed).normal(size=(len(GROUPS), 32)).astype("<f4")
    vectors[0] = 0
    table = vectors[[row for _, row in words]]
    tensor = field(1, len(table)) + field(1, 32) + field(2, 1) + field(8, "table") + field(9, table.tobytes())
    node = field(1, "table") + field(1, "input_ids") + field(2, "hidden") + field(4, "Gather")
    ids, hidden = (
        field(1, name) + field(2, field(1, field(1, kind))) for name, kind in (("input_ids", 7), ("hidden", 1))
    )
    graph = field(1, node) + field(2, "tiny") + field(5, tensor) + field(11, ids) + field(12, hidden)
    folder.mkdir()
    (folder / "model.onnx").write_bytes(field(1, 8) + field(7, graph) + field(8, field(2, 13)))
    tokenizer = Tokenizer(models.WordLevel({word: row for row, (word, _) in enumerate(words)}, "[UNK]"))
    tokenizer.normalizer, tokenizer.pre_tokenizer = normalizers.Lowercase(), pre_tokenizers.Whitespace()
    tokenizer.save(str(folder / "tokenizer.json"))
    return folder


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.setenv("RECAP_CACHE", str(tmp_path / "cache"))
    return write_model(tmp_path / "model")


@pytest.fixture
def server(model, monkeypatch):
    """Serves the tiny model in place of MiniLM."""
    files = {path: (model / name).read_bytes() for name, (path, _) in encoders.MINILM_FILES.items()}
    for name, (path, _) in encoders.MINILM_FILES.items():
        monkeypatch.setitem(encoders.MINILM_FILES, name, (path, hashlib.sha256(files[path]).hexdigest()))

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.requests += 1
            self.send_response(200)
            self.end_headers()
            self.wfile.write(files[self.path.split(f"/resolve/{encoders.MINILM_REVISION}/")[1]][: self.server.cut])

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        http.cut, http.requests = None, 0
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{http.server_port}/")
        monkeypatch.delenv("HF_HUB_OFFLINE", raising=False)
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield http
        http.shutdown()


def test_vectors_follow_meaning_and_are_computed_once(model, monkeypatch):
    texts = ["Cancel plan", "terminate subscription", "bread", "", "half a character \ud800"]
    vectors = load_encoder(f"onnx:{model}").encode(texts)
    assert vectors[0] @ vectors[1] == pytest.approx(1)
    assert vectors[0] @ vectors[2] < 0.5
    fresh = Encoder(model)
    monkeypatch.setattr(fresh, "_run", lambda *_: pytest.fail("encoded again"))
    assert np.array_equal(fresh.encode(texts[::-1]), vectors[::-1])


def test_a_cache_that_cannot_be_used_only_warns(model, tmp_path, caplog):
    (tmp_path / "cache").write_text("a file, not a folder")
    assert load_encoder(f"onnx:{model}").encode(["bread"]).shape == (1, 32)
    assert "vector cache" in caplog.text


def test_a_model_is_known_by_its_content_and_not_its_path(model, tmp_path):
    def fingerprints(folder):
        index = open_index(["bread", "pool"], search="dense", embeddings=OnnxEmbeddings(f"onnx:{folder}"))
        assert index.invoke("bread")[0].page_content == "bread"
        return RetrieverAdapter(index).fingerprint(), LocalEngine().fingerprint(Settings(encoder=f"onnx:{folder}"))

    own = fingerprints(model)
    assert fingerprints(shutil.copytree(model, tmp_path / "moved")) == own
    other = fingerprints(write_model(tmp_path / "other", seed=1))
    assert other[0] != own[0] and other[1] != own[1]


def test_a_bad_name_or_folder_is_refused_with_the_cause(model):
    with pytest.raises(SetupError, match="Give minilm, or onnx:FOLDER"):
        load_encoder("mini-lm")
    (model / "model.onnx").write_text("version https://git-lfs.github.com/spec/v1")
    with pytest.raises(SetupError, match="does not hold a sentence transformer"):
        load_encoder(f"onnx:{model}")
    (model / "tokenizer.json").unlink()
    with pytest.raises(SetupError, match=r"has no tokenizer\.json"):
        load_encoder(f"onnx:{model}")


def test_minilm_is_downloaded_once_and_says_so(server, model, caplog):
    assert load_encoder("minilm").identity == load_encoder("minilm").identity == Encoder(model).identity
    assert (server.requests, caplog.text.count("only once")) == (2, 1)


def test_a_damaged_download_is_not_kept(server):
    server.cut = -9
    with pytest.raises(SetupError, match="wrong checksum"):
        load_encoder("minilm")
    server.cut = None
    assert load_encoder("minilm").dimensions == 32


def test_nothing_is_downloaded_in_offline_mode(server, monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    with pytest.raises(SetupError, match="HF_HUB_OFFLINE is set"):
        load_encoder("minilm")
    assert server.requests == 0


def test_without_a_network_the_error_says_what_to_do(server):
    server.shutdown()
    server.server_close()
    with pytest.raises(SetupError, match=r"Can't download MiniLM.*onnx:FOLDER"):
        load_encoder("minilm")


def test_the_default_audit_downloads_nothing(server):
    assert Auditor(open_index(["Rye bread is dark.", "The pool is warm."], k=1)).audit("Is rye bread dark?").topics
    assert server.requests == 0


def test_the_encoder_raises_the_score_of_a_paraphrase(model):
    texts = ["To cancel a table booking, call us.", "Terminate your subscription on the billing page.", "Rye bread."]
    passages = [Passage(id=str(number), text=text) for number, text in enumerate(texts)]
    by_words, by_meaning = (
        LocalEngine().relevance("How do I cancel my plan?", passages, Settings(encoder=encoder))
        for encoder in (None, f"onnx:{model}")
    )
    assert by_meaning[1] / by_meaning[0] > 1.5 * by_words[1] / by_words[0]


@pytest.mark.parametrize(("query", "expected"), [("Is the pool heated?", False), ("Who wrote Beowulf?", True)])
def test_an_encoder_alone_cannot_claim_that_there_is_no_evidence(model, query, expected):
    shipped = default_weights()
    always_doubts = replace(shipped, thresholds={**shipped.thresholds, "answered+encoder": 1.0})
    case = Case(query_id="q", query=query, initial=[Passage(id="pool", text="The pool is heated in winter.")])
    ctx = StepContext(case, Settings(encoder=f"onnx:{model}"))
    assert LocalEngine(always_doubts).finds_no_evidence(ctx) is expected
