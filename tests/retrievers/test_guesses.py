"""Functions that release 0.1.0 gave a context to, and that apply it, still get it."""

from operator import itemgetter

import pytest

from recap_audit.errors import SetupError
from recap_audit.retrievers.adapter import RetrieverAdapter


def backend(query, tenant=None, k=4):
    return [{"id": str(tenant), "text": query}]


def option(options, name, default=None):
    return options.get(name, default)


def updates_defaults(query, **kwargs):
    options = {"k": 4, "tenant": None}.copy()
    options.update(kwargs)
    return backend(query, options["tenant"])


def merges_defaults(query, **kwargs):
    options = dict({"k": 4}, **kwargs)
    return backend(query, options["tenant"])


def asks_a_helper(query, **kwargs):
    return backend(query, option(kwargs, "tenant", "public"))


def may_have_no_config(query, config=None):
    options = config["configurable"] if config else dict.fromkeys(["tenant"])
    return backend(query, options["tenant"])


def matches(query, **kwargs):
    match kwargs:
        case {"tenant": tenant}:
            return backend(query, tenant)


def gets_an_item(query, **kwargs):
    return backend(query, itemgetter("tenant")(kwargs))


def names_and_forwards(query, **kwargs):
    hits = backend(query, **kwargs)
    for hit in hits:
        hit.pop("tenant", None)
    return hits


@pytest.mark.parametrize(
    "search",
    [updates_defaults, merges_defaults, asks_a_helper, may_have_no_config, matches, gets_an_item, names_and_forwards],
)
def test_the_context_arrives(search):
    assert [one.id for one in RetrieverAdapter(search).search("pump", 4, context={"tenant": "acme"})] == ["acme"]


def test_a_key_that_is_read_from_the_results_is_not_applied():
    def search(query, **kwargs):
        hit = backend(query, k=kwargs.get("k", 4))[0]
        return [{**hit, "title": hit.get("tenant")}]

    with pytest.raises(SetupError, match="declare"):
        RetrieverAdapter(search).search("pump", 4, context={"tenant": "acme"})


def test_ids_that_do_not_line_up_with_the_documents_cut_none_off():
    adapter = RetrieverAdapter(lambda query: {"ids": ["request-1"], "documents": ["One.", "Two."]})
    assert [one.text for one in adapter.search("pump", 4)] == ["One.", "Two."]


def test_a_keyword_that_a_forwarding_function_passes_itself_is_not_passed_twice():
    def search(query, **kwargs):
        return backend(query, k={"k": 2}["k"], **kwargs)

    assert len(RetrieverAdapter(search).search("pump", 4)) == 1
