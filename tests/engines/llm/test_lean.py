"""`lean` with a model: facts, what is lacking, importance, and paying only for what helps."""

import pytest
from langchain_core.documents import Document

from recap_audit import Auditor, Passage, Settings, SetupError
from recap_audit.bench.mock_llm.server import completion
from recap_audit.engines.llm.batches import Item, in_even_batches
from recap_audit.engines.llm.verdicts import positions_of
from recap_audit.prompts.catalog import PROMPTS
from tests.support.scripted_model import reply_to

QUERY = "Who owns the mill?"
SERVED = "The mill is old. FACT:age"


def audit(model, pages, replies=None, answer=None, **settings):
    """`pages` are what each search returns. A reply is data, or a function of the call and the usual reply."""

    def search(query, k=1):
        texts = [SERVED, *pages.get(QUERY, [])] if query == QUERY else pages.get(query, [])
        return [text if isinstance(text, Document) else Document(id=text, page_content=text) for text in texts][:k]

    def interfere(call):
        if (reply := {"lean_generate": {"searches": ["owner"]}, **(replies or {})}.get(call.prompt)) is not None:
            return completion(call, reply(call, reply_to(call)) if callable(reply) else reply)
        return None

    model.interfere = interfere
    return Auditor(search, model.llm(), Settings(profile="lean", **settings)).audit(QUERY, answer)


def in_turn(*replies):
    remaining = iter(replies)
    return lambda call, usual: next(remaining)


def with_fields(**fields):
    return lambda call, usual: usual | fields


def steps(model):
    return [call.prompt.removeprefix("lean_") for call in model.calls]


def test_it_stops_once_nothing_is_lacking_and_pays_for_no_ledger_or_clustering(model):
    pages = {QUERY: ["Below the cut. FACT:heir"], "owner": ["Ada owns it. FACT:owner", "Rain fell."]}
    result = audit(model, pages, {"lean_judge": with_fields(filled=[1])})
    assert steps(model) == ["answer", "extract", "reconcile", "generate", "judge"]
    assert (result.status, result.stop_reason, result.iterations, result.lacking) == ("ok", "converged", 1, [])
    assert {(gap.label, gap.importance) for gap in result.gaps} == {("heir", "major"), ("owner", "major")}


def test_a_question_that_was_fully_answered_takes_one_round_even_if_it_finds_something(model):
    result = audit(model, {"owner": ["FACT:owner"]}, {"lean_reconcile": with_fields(lacking=[])})
    assert (result.iterations, result.gap_count) == (1, 1)


def test_the_generator_sees_what_is_lacking_the_facts_found_and_all_earlier_probes(model):
    searches = in_turn({"searches": ["owner", "dead end"]}, {"searches": ["heir"]}, {"searches": []})
    pages = {"owner": ["FACT:owner"], "heir": ["FACT:heir-apparent"]}
    result = audit(model, pages, {"lean_generate": searches})
    last = model.sent("lean_generate")[-1]
    assert last.lines("lacking") == ["1. the rest"]
    assert last.lines("probes") == ["owner", "dead end (found nothing new)", "heir"]
    assert last.lines("topics")[-2:] == ["3. owner", "4. heir-apparent"]
    assert (result.status, result.stop_reason, result.iterations, result.lacking) == (
        "ok",
        "converged",
        2,
        ["the rest"],
    )


def test_an_invalid_reply_from_the_generator_is_no_convergence(model):
    assert audit(model, {}, {"lean_generate": "no idea"}).status == "failed"
    later = in_turn({"searches": ["owner"]}, *["no idea"] * 3)
    result = audit(model, {"owner": ["FACT:owner"]}, {"lean_generate": later})
    assert (result.status, result.stop_reason) == ("incomplete", "no_probes")


def test_a_minor_gap_is_no_headline_and_buys_no_further_round(model):
    minor = {"new": [{"documents": [1], "fact": "It has a cat.", "importance": "minor"}]}
    result = audit(model, {"owner": ["A cat."]}, {"lean_judge": minor})
    assert (result.finding, result.gap_count, result.headline_gaps, result.iterations) == ("possible", 1, [], 1)


def test_facts_that_differ_by_a_digit_stay_apart(model):
    facts = [{"documents": [n], "fact": f"Plan {n} allows {n} users at most.", "importance": "major"} for n in (1, 2)]
    assert audit(model, {"owner": ["One.", "Two."]}, {"lean_judge": {"new": facts, "filled": [1]}}).gap_count == 2


def test_every_fact_of_a_served_document_becomes_a_topic(model):
    facts = [{"documents": [1], "fact": fact, "importance": "minor"} for fact in ("It is old.", "It is wet.")]
    result = audit(model, {}, {"lean_reconcile": with_fields(new=facts)})
    assert [(topic.label, topic.evidence) for topic in result.topics[1:]] == [(one["fact"], [SERVED]) for one in facts]


def test_served_documents_that_answer_nothing_are_no_evidence(model):
    assert audit(model, {"owner": ["Rain."]}, {"lean_reconcile": with_fields(answered=False)}).finding == "no_evidence"


def test_a_document_that_the_reply_leaves_out_is_unjudged_not_irrelevant(model):
    def forgetful(call, usual):
        return {"irrelevant": [n for n, text in enumerate(call.fenced("document"), 1) if text != "Forgotten."]}

    result = audit(model, {"owner": ["Rain.", "Forgotten."]}, {"lean_judge": forgetful})
    assert ([entry.doc_id for entry in result.unjudged], result.status) == (["Forgotten."], "incomplete")
    assert [verdict.doc_id for verdict in result.verdicts] == ["Rain."]


def test_a_contradiction_is_counted_once_with_all_its_evidence_across_calls(model):
    result = audit(model, {"owner": ["DENY it.", "They DENY it too."]}, batch_tokens=0)
    assert [(group.label, group.evidence) for group in result.contradiction_groups] == [
        ("It says otherwise.", ["DENY it.", "They DENY it too."])
    ]
    assert (result.finding, result.gap_count) == ("missed", 0)


def test_labels_from_several_calls_are_clustered_with_the_query_in_view(model):
    groups = {"lean_dedup": {"groups": [{"labels": [2, 1]}]}, "lean_judge": with_fields(filled=[1])}
    result = audit(model, {"owner": ["FACT:owner", "FACT:proprietor"]}, groups, batch_tokens=0)
    assert [(gap.label, len(gap.evidence), gap.importance) for gap in result.gaps] == [("proprietor", 2, "major")]
    assert model.sent("lean_dedup")[0].fenced("query") == [QUERY]


def test_a_rejected_document_is_judged_again_when_its_bridge_turns_up(model):
    last_hop, other = "Harl Works was founded by Ada.", "Rain fell."
    pages = {"owner": ["Harl Works owns it. FACT:owner", last_hop, other], "Harl Works founder": [last_hop, other]}

    def judge(call, usual):
        if call.fenced("document") != [last_hop]:
            return usual | {"anchors": ["Harl Works", "Invented Ltd"]}
        return {"new": [{"documents": [1], "fact": "Ada founded it.", "importance": "major"}], "filled": [1]}

    searches = in_turn({"searches": ["owner"]}, {"searches": ["Harl Works founder"]})
    result = audit(model, pages, {"lean_generate": searches, "lean_judge": judge})
    assert [gap.evidence for gap in result.gaps if gap.iteration == 2] == [[last_hop]]
    assert sorted(verdict.doc_id for verdict in result.verdicts) == sorted(result.candidate_ids)
    assert [anchor.text for anchor in result.anchors if anchor.source == "document"] == ["Harl Works"]


def test_a_probes_first_results_are_never_screened_out(model):
    pages = {name: [f"{name} page {rank} of the mill" for rank in range(10)] for name in "abcd"}
    result = audit(model, pages, {"lean_generate": {"searches": list(pages)}}, depth=10, screen_keep=0.05)
    assert result.screened
    assert {page for own in pages.values() for page in own[:3]} <= {verdict.doc_id for verdict in result.verdicts}


def test_near_copies_are_not_paid_for_unless_a_number_or_a_negation_differs(model):
    page = "Every plan may keep 10 backups in a region. " + " ".join(
        f"Word{letter} stays" for letter in "abcdefghij" * 3
    )
    page += " " + " ".join(f"{first}{second}" for first in "klmnop" for second in "qrstuvw")
    twins = [page.replace("Every", "Each"), f"[Every](https://example.org/{'x' * 80}) {page[6:]}"]
    others = [page.replace("10", "20"), page.replace("may", "may not")]
    result = audit(model, {"owner": [page, *twins, *others]})
    assert (result.copies, result.candidate_ids) == (dict.fromkeys(twins, page), [page, *others])


def test_a_document_shows_its_title_and_source_and_no_link_address(model):
    text = f"See [the owner](https://example.org/{'x' * 80}).\n\n\n\nOr https://example.org/api."
    audit(model, {"owner": [Document(text, metadata={"title": "Owners", "source": "mill.md"})]})
    shown = "Owners | source: mill.md\nSee the owner.\n\nOr https://example.org/api."
    assert model.sent("lean_judge")[0].fenced("document") == [shown]


@pytest.mark.parametrize(("count", "sizes"), [(41, [21, 20]), (40, [40]), (81, [27, 27, 27]), (0, [])])
def test_no_batch_is_a_leftover(count, sizes):
    items = [Item(Passage(id=str(number), text="text"), "") for number in range(count)]
    assert [len(batch) for batch in in_even_batches(items, 1000, 40)] == sizes


@pytest.mark.parametrize(
    ("numbers", "positions"),
    [({0, 1, 2}, {0: 0, 1: 1, 2: 2}), ({0, 1}, {}), ({1, 2}, {1: 0, 2: 1, 3: 2}), ({0, 3}, {1: 0, 2: 1, 3: 2})],
)
def test_a_reply_numbered_from_zero_gives_no_document_its_neighbours_verdict(numbers, positions):
    assert positions_of(numbers, 3) == positions


@pytest.mark.parametrize("name", ["answer", "extract", "reconcile", "ledger", "generate", "judge_batch"])
def test_a_custom_prompt_of_the_papers_form_still_works(model, name):
    pages = {QUERY: ["FACT:owner"]}
    result = audit(model, pages, prompts={name: f"Mine: {PROMPTS[name].text}"})
    assert {call.prompt for call in model.calls if call.text.startswith("Mine: ")} == {name}
    assert (result.status, [gap.label for gap in result.gaps]) == ("ok", ["owner"])


def test_a_lean_prompt_that_would_never_be_sent_is_refused(model):
    with pytest.raises(SetupError, match="would never be sent"):
        Auditor(lambda query: [], model.llm(), Settings(prompts={"lean_judge": PROMPTS["lean_judge"].text}))


def test_each_engine_applies_its_own_lean_values_and_keeps_the_users(model):
    settings = Settings(profile="lean", max_topics=80)
    local, paid = (Auditor(lambda query: [], llm, settings).settings for llm in (None, model.llm()))
    assert settings.depth == 10  # as the docs of 0.1.0 asserted
    assert (local.depth, local.track_facts, paid.depth, paid.track_facts) == (10, False, 20, True)
    assert local.max_topics == paid.max_topics == 80
