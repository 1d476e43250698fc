import json
import os
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from recap_audit.errors import SetupError
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.retrievers.source import RetrieverSource, load_embeddings

APP = """
import os
from langchain_core.runnables import RunnableLambda

def search(query, k=2):
    return ["found"]

def make(size=3):
    return search

async def make_async():
    return search

def broken():
    raise OSError("no index")

def hosted():
    from langchain_openai import OpenAIEmbeddings

    url = os.environ["EMBEDDER_URL"]
    return OpenAIEmbeddings(model="text-embedding-3-large", base_url=url, api_key="k", check_embedding_ctx_length=False)

retriever = RunnableLambda(search)
"""


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    (tmp_path / "shop_app.py").write_text(APP)
    (tmp_path / "needy_app.py").write_text("import not_installed_anywhere")
    (tmp_path / "crashing_app.py").write_text("import os\nos.environ['MY_INDEX']")
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs" / "river.txt").write_text("The river floods.")
    (tmp_path / "docs" / "mill.txt").write_text("The mill grinds.")
    (tmp_path / "docs" / "odd\x1b[31m.bin").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("shop_app", None)


@pytest.mark.parametrize("module", ["shop_app", "shop_app.py"])
@pytest.mark.parametrize("name", ["search", "make", "make_async", "retriever"])
def test_an_object_a_function_or_a_factory(module, name):
    retriever = RetrieverSource(retriever=f"{module}:{name}").build()
    assert RetrieverAdapter(retriever).search("q", 1)[0].text == "found"


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "either"),
        ({"corpus": "docs", "retriever": "shop_app:search"}, "either"),
        ({"corpus": "docs", "search": "fuzzy"}, "hybrid, bm25"),
        ({"corpus": "nowhere"}, "nowhere"),
        ({"corpus": "docs", "embedder": "mystery"}, "minilm, onnx:FOLDER, provider:model"),
        ({"corpus": "docs", "embedder": "openai:text-embedding-3-large"}, "OPENAI_API_KEY"),
        ({"corpus": "docs", "embedder": "cohere:embed-v4.0"}, "langchain-cohere"),
        ({"corpus": "docs", "embedder": "opnai:text-embedding-3-large"}, "openai"),
        ({"retriever": "shop_app"}, "module:name"),
        ({"retriever": "no_app.search:retriever"}, "no module 'no_app.search'"),
        ({"retriever": "no_app.py:retriever"}, "does not exist"),
        ({"retriever": "shop_app:retreiver"}, "It has: search, make"),
        ({"retriever": "shop_app:broken"}, "no index"),
        ({"retriever": "needy_app:x"}, "needs 'not_installed_anywhere'"),
        ({"retriever": "crashing_app.py:x"}, "MY_INDEX"),
    ],
)
def test_a_bad_source_names_the_fix(values, message):
    with pytest.raises(SetupError, match=message):
        RetrieverSource(**values).build()


def test_it_travels_as_json_and_logs_skipped_files(tmp_path, caplog):
    source = RetrieverSource(corpus=tmp_path / "docs", search="bm25")
    copy = RetrieverSource.model_validate_json(source.model_dump_json())
    assert copy == source
    assert copy.build().invoke("river")[0].metadata["source"] == "river.txt"
    said = " ".join(caplog.messages)
    assert "Skipped" in said and "\x1b" not in said


def test_sys_path_is_left_alone_and_a_later_import_still_finds_the_project(tmp_path):
    (tmp_path / "lazy_app.py").write_text("def search(query):\n    import shop_app\n    return shop_app.search(query)")
    before = list(sys.path)
    retriever = RetrieverSource(retriever="lazy_app:search").build()
    assert (retriever("q"), sys.path) == (["found"], before)


def test_a_provider_name_gives_its_embeddings(monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "k")
    assert load_embeddings("openai:text-embedding-3-large").model == "text-embedding-3-large"


def test_a_hosted_embedder_through_its_real_client(monkeypatch):
    embedded = []

    class Embedder(BaseHTTPRequestHandler):
        def do_POST(self):
            texts = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["input"]
            embedded.extend(texts)
            data = [{"index": 0, "embedding": [float("river" in text), float("mill" in text)]} for text in texts]
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps({"data": data}).encode())

    with HTTPServer(("127.0.0.1", 0), Embedder) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("EMBEDDER_URL", f"http://127.0.0.1:{server.server_port}/v1")
        for search in ("dense", "hybrid"):
            retriever = RetrieverSource(corpus="docs", search=search, embedder="shop_app:hosted").build()
            assert retriever.invoke("mill")[0].page_content == "The mill grinds."
        assert sum("grinds" in text for text in embedded) == 1
        monkeypatch.delenv("OPENAI_API_KEY", raising=False)
        served = RetrieverSource(corpus="docs", embedder="openai:nomic", base_url=os.environ["EMBEDDER_URL"]).build()
        assert served.invoke("mill")[0].page_content == "The mill grinds."
        server.shutdown()
    assert sum("grinds" in text for text in embedded) == 2
    assert "127.0.0.1" not in str([RetrieverAdapter(served).index_settings, RetrieverAdapter(served).fingerprint()])
    assert RetrieverAdapter(retriever).fingerprint()["embedder"]["model"] == "text-embedding-3-large"
