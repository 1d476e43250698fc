"""How the depth, the context and the version reach a function: by its signature, by a declaration, or by a guess."""

import json
import runpy
import shutil
from pathlib import Path

import pytest
from langchain_core.retrievers import BaseRetriever
from langchain_core.runnables import RunnableLambda

from recap_audit import Auditor, RetrieverSource, SetupError, declare, open_corpus
from recap_audit.readers.reader import Reader
from recap_audit.retrievers.adapter import RetrieverAdapter
from recap_audit.retrievers.index.embedders import DefaultEmbedder
from tests.support.retrievers import DOCUMENTS, numbers

FIXTURES = Path(__file__).parents[1] / "fixtures/format-1"


def backend(query, k=3, tenant=None):
    return [document.page_content for document in DOCUMENTS if tenant in (None, document.metadata["tenant"])][:k]


def mentions(query, **options):
    print("tenant", options.get("verbose"))
    return [one.page_content for one in DOCUMENTS if one.metadata["tenant"]]


def mentions_with_config(query, config):
    return [one.page_content for one in DOCUMENTS if one.metadata.get("tenant") and config]


def forwards(query, **options):
    return backend(query, **options)


def looks_up(query, config, **options):
    chosen = config.get("configurable", {})
    return backend(query, options.pop("k", 3), chosen["tenant"])


class Forwarding(BaseRetriever):
    amount: int = 3

    def _get_relevant_documents(self, query, *, run_manager, **options):
        return backend(query, k=self.amount, **options)


@pytest.mark.parametrize("function", [mentions, mentions_with_config, forwards])
def test_a_key_that_is_not_seen_to_be_applied_is_refused_with_the_way_to_declare_it(function):
    with pytest.raises(SetupError, match=r"declare\(retriever, context=\['tenant'\]\)"):
        RetrieverAdapter(function).check_context({"tenant": "a"})


@pytest.mark.parametrize(
    "retriever",
    [
        declare(forwards, depth="k", context=["tenant"]),
        declare(RunnableLambda(str.strip) | forwards, depth="k", context="tenant"),
        declare(Forwarding(), depth="amount", context=["tenant"]),
        declare(lambda query, rows=3, org=None: backend(query, rows, org), depth="rows", context={"tenant": "org"}),
        lambda query, size=3, tenant=None: backend(query, size, tenant),
    ],
)
def test_a_declared_depth_and_context_are_passed_without_a_guess(retriever, caplog):
    adapter = RetrieverAdapter(retriever)
    assert numbers(adapter.search("q", 20, context={"tenant": "b"})) == list(range(1, 40, 2))
    assert (adapter.depth_note, caplog.messages) == (None, [])


def test_a_guess_still_works_and_warns_once(caplog):
    for _ in range(2):
        assert numbers(RetrieverAdapter(looks_up).search("q", 2, context={"tenant": "b"})) == [1, 3]
    depth, tenant = caplog.messages
    assert "depth='k'" in depth and "context=['tenant']" in tenant


def test_a_size_that_is_no_count_is_not_the_depth():
    assert "no parameter k" in RetrieverAdapter(lambda query, size="XL": []).depth_note


def test_a_misspelt_declaration_is_refused():
    with pytest.raises(SetupError, match="no keyword or field 'rows'"):
        RetrieverAdapter(declare(backend, depth="rows"))
    with pytest.raises(SetupError, match="can't be applied"):
        RetrieverAdapter(declare(backend, context=["user"])).check_context({"user": "u"})


def test_a_declared_reader_gets_the_context():
    reader = Reader(declare(lambda query, **options: str(options), context=["tenant"]))
    assert reader.answer("q", [], context={"tenant": "a"}) == "{'tenant': 'a'}"


APP = '''
def order(hits):
    return sorted(hits)


def search(query, k=3):
    """Finds things"""
    return [order(hit) for hit in query]  # in order
'''


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("in order", "in order.", True),
        ("Finds things", "Searches.", True),
        ("in query]", "in query\n    ]", True),
        ("k=3", "k=4", False),
        ("sorted(hits)", "reversed(hits)", False),
    ],
)
def test_a_functions_fingerprint_follows_its_code_and_not_its_comments(tmp_path, old, new, same):
    def fingerprints(name, text):
        (tmp_path / name).write_text(text)
        sources = (RetrieverSource(retriever=f"{tmp_path / name}:search", version=one) for one in (None, "1", "2"))
        return [RetrieverAdapter(source.build()).fingerprint() for source in sources]

    before, after = fingerprints("a.py", APP), fingerprints("b.py", APP.replace(old, new))
    assert (before[0] == after[0]) == same
    assert (before[1] == after[1]) == (old != "k=3")
    assert before[1] != after[2]


def stored_fingerprint(kind):
    return json.loads((FIXTURES / kind / "interrupted/run.json").read_text())["fingerprints"]["retriever"]


def test_a_function_has_its_released_fingerprint_only_if_it_is_the_same():
    stored = stored_fingerprint("function")
    adapter = RetrieverAdapter(runpy.run_path(str(FIXTURES / "function/app.py"))["search"])
    assert adapter.as_stored(stored).fingerprint() == stored != adapter.fingerprint()
    other = RetrieverAdapter(backend)
    assert other.as_stored(stored) is other


def test_a_released_run_resumes_on_its_own_index_without_embedding_again(tmp_path, monkeypatch):
    folder = shutil.copytree(FIXTURES / "chunked", tmp_path / "copy")
    options = {"chunk_size": 200, "index_dir": folder / "index"}
    with monkeypatch.context() as patch:
        patch.delattr(DefaultEmbedder, "documents")
        retriever = open_corpus(folder / "manual", k=2, **options)
        run = Auditor(retriever).run(folder / "questions.txt", folder / "interrupted", progress=False)
        built = RetrieverSource(corpus=folder / "manual", **options).build(stored=stored_fingerprint("chunked"))
    assert (run.finished, run.manifest.fingerprints.retriever) == (True, stored_fingerprint("chunked"))
    assert [RetrieverAdapter(one).index_settings["chunker"] for one in (retriever, built)] == [2, 1]
    assert RetrieverAdapter(retriever).search("frost in winter", 1)[0].text.startswith("## Winter")


@pytest.mark.parametrize("search", ["bm25", "langchain-bm25", "hybrid"])
def test_index_settings_open_the_same_index_again(search):
    adapter = RetrieverAdapter(open_corpus(FIXTURES / "chunked/manual", search=search, chunk_size=120, chunker=1))
    reopened = RetrieverSource(**json.loads(json.dumps(adapter.index_settings))).build()
    assert RetrieverAdapter(reopened).fingerprint() == adapter.fingerprint()
    newest = RetrieverAdapter(open_corpus(FIXTURES / "chunked/manual", search=search, chunk_size=120))
    assert newest.fingerprint() != newest.as_stored(adapter.fingerprint()).fingerprint() == adapter.fingerprint()
    assert RetrieverAdapter(backend).index_settings is None
