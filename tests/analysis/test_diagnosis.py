"""Each cause, from real audits of a retriever that has that fault, and from made-up results."""

import pytest

from recap_audit import Auditor, Settings
from recap_audit.analysis.misses import QueryMisses
from recap_audit.analysis.same_page import are_neighbours, share_a_page
from recap_audit.report.terminal import summary_lines
from recap_audit.state.records import Passage, Probe, Verdict
from recap_audit.text.near_copies import near_copies
from recap_audit.text.question_parts import question_parts
from tests.support.made_up_runs import audited, write_run
from tests.support.scripted_model import ScriptedModel

TEN = [f"s{number}" for number in range(1, 11)]
QUERY = "whole text"  # every made-up document holds these words


def diagnosis(tmp_path, doc_id="x", others=None, **fields):
    run = write_run(tmp_path, [audited("a", {doc_id: 0.9}, others, **{"query": QUERY, "initial_ids": TEN} | fields)])
    return QueryMisses(run, *run).headline[0].diagnosis


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"ranks": {"x": 1}}, "shallow_first_stage"),
        ({"ranks": {"x": 1}, "initial_from": "log"}, "production_differs"),
        ({"ranks": {"x": 11}}, "below_cut"),
        ({"ranks": {"x": 20}}, "below_cut"),
        ({"ranks": {"x": 100}}, "outranked"),
        ({"ranks": {"x": 100}, "query": "sluggish website"}, "different_wording"),
        ({"ranks": {"x": 100}, "query": "sluggish text"}, "outranked"),  # the served ones lack that word too
        ({"ranks": {"x": 100}, "query": "s1 text", "initial_ids": ["s1"]}, "different_wording"),
        ({"ranks": {"x": 14}, "copy_ranks": [2, 3, 4, 12]}, "near_copies"),
        ({"ranks": {"x": 14}, "copy_ranks": [2, 3, 4, 15]}, "below_cut"),
        ({"ranks": {"x": 3}, "initial_ids": ["s1"], "k": 4, "context": {"tenant": "a"}}, "starved_filter"),
        ({"ranks": {"x": 30}, "initial_ids": [], "context": {"tenant": "a"}}, "starved_filter"),
        ({"ranks": {"x": 2}, "initial_ids": []}, "starved_filter"),
        ({"ranks": {"x": 2}, "initial_ids": [], "initial_from": "log"}, "production_differs"),
        ({"ranks": {"x": 11}, "k": 10, "context": {"tenant": "a"}}, "below_cut"),
        ({"ranks": {"x": 3}, "initial_ids": ["s1"], "k": 4}, "short_list"),
        ({"initial_ids": ["s1"], "k": 4, "rank_depth": 1}, "short_list"),
        ({"rank_depth": 20, "depth_cap": 20}, "capped_service"),
        ({"rank_depth": 20}, "unknown"),
        ({"rank_depth": 0}, "unknown"),
        ({"ranks": {"x": 40}, "part_ranks": {"one": {"s1": 1, "s2": 2}, "two": {"x": 1}}}, "half_question"),
        ({"ranks": {"x": 40}, "part_ranks": {"one": {"s1": 1}, "two": {"x": 1, "s2": 2}}}, "outranked"),
    ],
)
def test_causes_are_told_apart(tmp_path, fields, cause):
    found = diagnosis(tmp_path, **fields)
    assert found.cause == cause
    assert ("Raise k" in found.fix) == (cause == "below_cut")


def test_the_rest_of_a_served_page(tmp_path):
    served = {"initial_ids": ["pump.md#4", "s1"], "ranks": {"pump.md#5": 60, "pump.md#9": 60}}
    assert diagnosis(tmp_path, "pump.md#5", **served).cause == "rest_of_page"
    assert diagnosis(tmp_path, "pump.md#9", **served).cause == "outranked"  # its title differs
    partly = [Verdict(doc_id="x", verdict="NEW_TOPIC", partial=True)]
    assert diagnosis(tmp_path, others=partly, initial_from="log", ranks={"x": 1}).cause == "rest_of_page"


@pytest.mark.parametrize(("holders", "cause"), [(1, "second_search"), (6, "outranked")])
def test_a_name_from_a_served_document_is_a_bridge_unless_it_is_everywhere(tmp_path, holders, cause):
    documents = {name: Passage(id=name, text=f"{name}: whole text on Quillon") for name in ("x", *TEN[:holders])}
    probes = [Probe(question="Who founded Quillon?", anchor="Quillon")]
    assert diagnosis(tmp_path, documents=documents, probes=probes, ranks={"x": 60}).cause == cause


def test_a_result_of_0_1_0_claims_only_the_depth_that_it_saw(tmp_path):
    found = diagnosis(tmp_path, rank_depth=500, rank_depth_asked=None, ranks={"s1": 1, "s3": 3})
    assert (found.cause, found.detail) == ("unknown", "not in the top 3; deeper ranks are unknown")


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("a.md#1", "a.md#2", True),
        ("ref/db:9", "ref/db:10", True),
        ("guide_chunk_3", "guide_chunk_2", True),
        ("page_7-0-2159", "page_7-1713-3490", True),
        ("page_7-0-900", "page_7-1713-3490", False),
        ("a.md#1", "b.md#2", False),
        ("doc-12", "doc-13", False),
        ("doc:12", "doc:13", False),
        ("log-01-15", "log-01-16", False),
    ],
)
def test_neighbours_by_id(first, second, expected):
    assert are_neighbours(Passage(id=first), Passage(id=second), ["doc:1", "doc:2"]) == expected


def test_the_only_file_of_a_corpus_is_not_a_page():
    first, second, third = (
        Passage(id=name, source="all.pdf", page=page) for name, page in zip("abc", (1, 1, 2), strict=True)
    )
    assert share_a_page(first, second, [first, second, third])
    assert not share_a_page(first, third, [first, second, third])
    assert not share_a_page(first, second, [first, second])


def test_near_copies_and_question_parts():
    text = "Hold the reset button for ten seconds until the lamp blinks twice and then let it go, in version {}."
    assert near_copies([text.format(1), "Descale it monthly.", text.format(2), "", ""]) == {2: 0}
    assert question_parts("how do I undo it and how do I squash it") == ["how do I undo it", "how do I squash it"]
    assert question_parts("null vs blank") == ["null", "blank"]
    assert question_parts("Why is it slow?") == []
    assert question_parts("Does it cover frost damage? (cover, frost, damage, pump)") == []


def audit(tmp_path, query, rankings, cap=None, text=lambda name: f"About {name}."):
    """`rankings` are by search text. Any other search, which is a probe, finds the fact first."""

    def search(query, k=2):
        names = rankings.get(query, ["fact", *(f"p{number}" for number in range(40))])[: min(k, cap or k)]
        return [{"id": name, "text": "FACT:owner." if name == "fact" else text(name)} for name in names]

    with ScriptedModel() as model:
        run = Auditor(search, model.llm(), Settings(max_iter=1, k=2, depth=4, probes=1)).run(
            [query], tmp_path, progress=False
        )
    (result,) = run
    return run, result, QueryMisses(run, result).headline[0].diagnosis


@pytest.mark.parametrize("cap", [3, 20])
def test_a_service_that_caps_quietly_is_found_out(tmp_path, cap):
    run, result, found = audit(tmp_path, "Mill?", {"Mill?": [*(f"n{number}" for number in range(30)), "fact"]}, cap)
    assert (result.rank_depth, result.depth_cap, found.cause) == (cap, cap, "capped_service")
    assert "top 500" not in (run.path / "report.html").read_text() + "".join(summary_lines(run))


def test_a_query_with_few_matches_is_no_capped_service(tmp_path):
    _, result, found = audit(tmp_path, "Mill?", {"Mill?": list("abcdef")})
    assert (result.rank_depth, result.depth_cap, found.cause) == (6, None, "different_wording")


def test_copies_in_the_ranking_are_recorded(tmp_path):
    def version(name):
        return (
            f"The mill stands by the river and has ground the corn of the valley for many years, says edition {name}."
        )

    _, result, found = audit(tmp_path, "Mill?", {"Mill?": [*"abcdefghi", "fact"]}, text=version)
    assert (result.copy_ranks, found.cause, found.rank) == (list(range(2, 10)), "near_copies", 10)


def test_each_part_of_a_question_is_searched_alone(tmp_path):
    query = "where is the mill and who owns it"
    _, result, found = audit(tmp_path, query, {query: [*"abcdefghi", "fact"], "where is the mill": list("ab")})
    assert (result.part_ranks["who owns it"]["fact"], found.cause) == (1, "half_question")


@pytest.mark.parametrize(
    ("number", "start", "page", "is_close"),
    [
        (40, "## Rod permits", None, False),
        (40, "Guide", None, False),
        (40, "Boats > Fees", None, False),
        (40, "Food > Fees", None, True),
        (40, "## Rod permits", 7, True),
        (4, "## Rod permits", None, True),
    ],
)
def test_a_distant_chunk_counts_only_in_the_same_section_or_on_a_short_page(tmp_path, number, start, page, is_close):
    missed = f"guide.md#{number}"
    texts = {"guide.md#1": "# Guide\n\n## Food\n\n### Fees\n\nIt is free.", missed: f"{start}\n\nIt costs 12."}
    documents = {
        name: Passage(id=name, text=text, title="Guide", source="guide.md", page=page) for name, text in texts.items()
    }
    found = diagnosis(tmp_path, missed, documents=documents, initial_ids=["guide.md#1", "s1"], ranks={missed: 71})
    assert (found.cause == "rest_of_page") == is_close
