"""The local engine's steps, one at a time."""

import json
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from recap_audit.engines.local.claims import claim, conflict
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.engines.local.network import shipped_weights
from recap_audit.engines.local.split import is_held_out
from recap_audit.engines.local.wording import answer_labels, label_for
from recap_audit.engines.protocol import StepContext
from recap_audit.state.records import Anchor, Candidate, Case, Passage, Probe, Topic, Verdict
from recap_audit.state.settings import Settings
from recap_audit.text.lexicon import look_up
from recap_audit.text.phrases import phrases
from recap_audit.text.refusals import is_refusal
from recap_audit.text.tokens import words

ENGINE = LocalEngine()
QUERY = "Where was the director of Salt Harbour born?"
FILM = Passage(id="film", title="Salt Harbour", text="Salt Harbour is a 1987 Danish film directed by Ilse Varga.")
PERSON = Passage(id="person", title="Ilse Varga", text="Ilse Varga is a film director. She was born in Ostrel.")
NOISE = Passage(id="noise", title="Rye bread", text="Rye bread is baked from the flour of rye grain.")


def brief_for(initial=(FILM, NOISE), query=QUERY, answer="", **settings):
    case = Case(query_id="q", query=query, answer=answer, initial=list(initial))
    return StepContext(case, Settings(profile="lean", **settings))


def first_round(**settings):
    ctx = brief_for(**settings)
    verdicts = ENGINE.reconcile(ctx)
    anchors = [*ENGINE.find_anchors(ctx), *ENGINE.grow_anchors(ctx, ctx.case.initial, verdicts)]
    return replace(ctx, anchors=anchors, iteration=1)


def test_the_answer_quotes_the_evidence_or_refuses():
    assert ENGINE.answer(brief_for()) == FILM.text
    assert is_refusal(ENGINE.answer(brief_for([NOISE])))
    assert is_refusal(ENGINE.answer(brief_for([])))


@pytest.mark.parametrize("initial", [(FILM, PERSON, NOISE), (NOISE, PERSON, FILM), (FILM,), (NOISE,), (NOISE, FILM)])
def test_reconcile_ties_the_same_documents_at_any_rank_and_k(initial):
    tied = {verdict.doc_id for verdict in ENGINE.reconcile(brief_for(initial)) if verdict.verdict != "IRRELEVANT"}
    assert tied == {passage.id for passage in initial} - {"noise"}


def test_the_bridge_name_is_asked_with_the_open_part_of_the_query():
    ctx = first_round()
    probe = next(probe for probe in ENGINE.generate(ctx) if probe.anchor == "Ilse Varga")
    assert probe.role == "entity-anchored"
    assert "born" in probe.question and "Salt" not in probe.question
    assert json.loads(json.dumps(ctx.memory)) == ctx.memory


def test_all_five_roles_are_used_unless_roles_are_off():
    topics = [Topic(id=1, label="Salt Harbour is a Danish film", source="answer")]
    assert len({probe.role for probe in ENGINE.generate(replace(first_round(probes=50), topics=topics))}) == 5
    assert {probe.role for probe in ENGINE.generate(first_round(roles=False))} == {None}


@pytest.mark.parametrize(("switch", "first"), [(True, 2), (False, 1)])
def test_evidence_counts_put_the_thin_topic_first(switch, first):
    topics = [
        Topic(id=1, label="the cast", source="answer", evidence=["a", "b", "c"]),
        Topic(id=2, label="the music", source="answer"),
    ]
    probes = ENGINE.generate(replace(first_round(probes=50, evidence_counts=switch), topics=topics))
    assert next(probe.targets_topic_id for probe in probes if probe.targets_topic_id) == first


@pytest.mark.parametrize(("switch", "first"), [(True, "Bo"), (False, "Al")])
def test_failure_memory_turns_away_from_a_document_whose_names_led_nowhere(switch, first):
    trails = {"cy": [0.9, "", "one", True], "al": [0.51, "", "one", True], "bo": [0.5, "", "two", True]}
    ctx = replace(
        brief_for(failure_memory=switch, roles=False),
        iteration=2,
        anchors=[Anchor(text=name, source="document") for name in ("Al", "Bo")],
        probes=[Probe(question="Cy", anchor="Cy", iteration=1, failed=True)],
        memory={"trails": trails},
    )
    assert next(probe.anchor for probe in ENGINE.generate(ctx) if probe.anchor) == first


def test_without_a_ledger_no_probe_has_an_anchor():
    probes = ENGINE.generate(replace(brief_for(answer=FILM.text, ledger=False), iteration=1))
    assert len(probes) > 3
    assert {probe.anchor for probe in probes} == {None}


def test_reformulations_differ_from_the_probe():
    probe = Probe(question="Ilse Varga born town", anchor="Ilse Varga")
    (wordings,) = ENGINE.reformulate(brief_for(reformulations=3), [probe])
    assert len({probe.question, *wordings}) == 4


@pytest.mark.parametrize(("switch", "verdict"), [(True, "NEW_TOPIC"), (False, "IRRELEVANT")])
def test_a_mere_step_counts_only_as_bridge_evidence(switch, verdict):
    step = Passage(id="step", title="Ilse Varga", text="Ilse Varga is a Danish film maker from Ostrel.")
    (outcome,) = ENGINE.judge(first_round(bridge_evidence=switch), [Candidate(passage=step, probes=[0], ranks=[1])])
    assert outcome.verdict == verdict


def test_scores_and_anchors_serve_another_engine_without_memory():
    ctx = replace(
        brief_for(),
        iteration=1,
        topics=[Topic(id=1, label="who made the film", source="answer", evidence=["film"])],
        probes=[Probe(question="What is known of the film maker's early life?")],
    )
    other = Passage(id="other", title="Harbour", text="A harbour is a sheltered body of water.")
    candidates = [Candidate(passage=passage, probes=[0], ranks=[rank]) for rank, passage in ((1, other), (2, PERSON))]
    low, high = ENGINE.score(ctx, candidates)
    assert 0 <= low < 0.2 < 0.5 < high <= 1
    anchors = ENGINE.grow_anchors(ctx, [FILM], [Verdict(doc_id="film", verdict="REDUNDANT", covers=[1])])
    assert ("Ilse Varga", "film", True) in [(anchor.text, anchor.doc_id, anchor.promising) for anchor in anchors[:2]]


def test_labels_cluster_only_when_they_say_the_same():
    ctx = replace(brief_for(), topics=[Topic(id=1, label="Ilse Varga was born in Ostrel", source="answer")])
    labels = ["Born in Ostrel: Ilse Varga", "The fare rose in 2020", "In 2020 the fare rose", "The fare rose in 2021"]
    labels = [label.replace("fare", "tram fare") for label in labels]
    clusters = [(cluster.members, cluster.existing_topic_id) for cluster in ENGINE.cluster(ctx, labels)]
    assert clusters == [([0], 1), ([1, 2], None), ([3], None)]


def test_a_number_that_the_query_asks_about_is_no_contradiction():
    new, known = claim("The tram fare rose in 2020."), claim("The tram fare rose in 2021.")
    assert conflict(new, known, "When did the fare rise?")
    assert conflict(new, known, "Did the fare rise in 2021?") is None


def test_the_fingerprint_follows_the_weights():
    weights = dict(shipped_weights())
    assert LocalEngine(weights).fingerprint(Settings()) == ENGINE.fingerprint(Settings())
    weights["link"] = replace(weights["link"], bias=weights["link"].bias + 1)
    assert LocalEngine(weights).fingerprint(Settings()) != ENGINE.fingerprint(Settings())


def test_labels_are_short_and_say_what_they_are_about():
    assert (
        label_for("She was born in Ostrel (then a village).", "Ilse Varga", QUERY)
        == "Ilse Varga: She was born in Ostrel"
    )
    assert len(label_for("word " * 200, "A title " * 30, QUERY)) < 135
    assert answer_labels("Sources:\n1. It is Danish.\n2. I don't know the rest.", QUERY) == ["It is Danish"]


def test_names_are_found_with_and_without_capitals():
    def names(text, cased):
        return {phrase.text for phrase in phrases(text, cased) if phrase.kind == "name"}

    found = names("In May, the Bank of England hired J. M. Okafor's son for “Blue sky”.", True)
    assert found == {"Bank of England", "Bank", "England", "J. M. Okafor", "M. Okafor", "Blue sky", "Blue"}
    assert names("the firm moved to houston", False) == {"houston"}


def test_rarity_orders_words_and_indic_words_stay_whole():
    assert look_up("new").rarity < look_up("film").rarity < look_up("okafor").rarity
    assert words("हिन्दी भाषा।") == ["हिन्दी", "भाषा"]


def test_about_half_of_all_queries_are_held_out_whatever_their_case():
    queries = [f"Question  number {number}?" for number in range(400)]
    assert 160 < sum(map(is_held_out, queries)) < 240
    assert all(is_held_out(query) == is_held_out(" ".join(query.upper().split())) for query in queries)


TEXT = st.text(max_size=40) | st.lists(st.sampled_from(["Ilse", "of", "7", ".", "(", "东京", "\n", "not", "born"])).map(
    " ".join
)


@given(TEXT, TEXT, TEXT, TEXT)
def test_every_step_takes_any_text(query, title, text, other):
    ctx = brief_for([Passage(id="a", title=title, text=text)], query, other, reformulations=1)
    ENGINE.extract(replace(ctx, case=ctx.case.model_copy(update={"answer": ENGINE.answer(ctx)})))
    verdicts = ENGINE.reconcile(ctx)
    grown = ENGINE.grow_anchors(ctx, ctx.case.initial, verdicts)
    assert all(anchor.text in text or anchor.text in title for anchor in grown)
    ctx = replace(ctx, anchors=[*ENGINE.find_anchors(ctx), *grown], iteration=1)
    probes = ENGINE.generate(ctx)
    assert probes and len(ENGINE.reformulate(ctx, probes)) == len(probes)
    candidates = [Candidate(passage=Passage(id="b", title=text, text=other))]
    assert 0 <= ENGINE.score(ctx, candidates)[0] <= 1
    assert [outcome.doc_id for outcome in ENGINE.judge(ctx, candidates)] == ["b"]
