"""The local engine's steps, one at a time."""

import json
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from recap_audit.engines.local.claims import claim, conflict
from recap_audit.engines.local.engine import LocalEngine
from recap_audit.engines.local.split import is_held_out
from recap_audit.engines.local.weights import WEIGHTS_VARIABLE, default_weights
from recap_audit.engines.protocol import StepContext
from recap_audit.errors import SetupError
from recap_audit.state.records import Anchor, Candidate, Case, Passage, Probe, Topic, Verdict
from recap_audit.state.settings import Settings
from recap_audit.text.lexicon import look_up
from recap_audit.text.phrases import phrases
from recap_audit.text.refusals import is_refusal
from recap_audit.text.tokens import words

ENGINE = LocalEngine()
QUERY = "Where was the director of Salt Harbour born?"
FILM = Passage(
    id="film",
    title="Salt Harbour",
    text="Salt Harbour is a 1987 Danish film directed by Ilse Varga, set in Norway and Sweden.",
)
PERSON = Passage(id="person", title="Ilse Varga", text="Ilse Varga is a film director. She was born in Ostrel.")
NOISE = Passage(id="noise", title="Rye bread", text="Rye bread is baked from the flour of rye grain.")


def context(initial=(FILM, NOISE), query=QUERY, answer="", **settings):
    case = Case(query_id="q", query=query, answer=answer, initial=list(initial))
    return StepContext(case, Settings(profile="lean", **settings).with_lean_values(ENGINE.lean))


def first_round(**settings):
    ctx = context(**settings)
    verdicts = ENGINE.reconcile(ctx)
    anchors = [*ENGINE.find_anchors(ctx), *ENGINE.grow_anchors(ctx, ctx.case.initial, verdicts)]
    return replace(ctx, anchors=anchors, iteration=1)


def test_the_answer_quotes_the_evidence_or_refuses():
    assert ENGINE.answer(context()) == FILM.text
    assert is_refusal(ENGINE.answer(context([NOISE])))
    assert is_refusal(ENGINE.answer(context([])))


@pytest.mark.parametrize("initial", [(FILM, PERSON, NOISE), (NOISE, PERSON, FILM), (FILM,), (NOISE,), (NOISE, FILM)])
def test_reconcile_ties_the_same_documents_at_any_rank_and_k(initial):
    tied = {verdict.doc_id for verdict in ENGINE.reconcile(context(initial)) if verdict.verdict != "IRRELEVANT"}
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
        Topic(id=1, label="the cast", source="answer", evidence=["a", "b"]),
        Topic(id=2, label="the music", source="answer"),
    ]
    probes = ENGINE.generate(replace(first_round(probes=50, evidence_counts=switch), topics=topics))
    assert next(probe.targets_topic_id for probe in probes if probe.targets_topic_id) == first


@pytest.mark.parametrize(("switch", "first"), [(True, "Bo"), (False, "Al")])
def test_failure_memory_turns_away_from_a_document_whose_names_led_nowhere(switch, first):
    anchors = (("Cy", "one", 0.001), ("Al", "one", 0.51), ("Bo", "two", 0.5))
    ctx = replace(
        context(failure_memory=switch, roles=False),
        iteration=2,
        anchors=[Anchor(text=name, source="document", doc_id=doc_id, score=score) for name, doc_id, score in anchors],
        probes=[Probe(question="Cy", anchor="Cy", iteration=1, failed=True)],
    )
    assert next(probe.anchor for probe in ENGINE.generate(ctx) if probe.anchor) == first


def test_without_a_ledger_no_probe_has_an_anchor():
    probes = ENGINE.generate(replace(context(answer=FILM.text, ledger=False), iteration=1))
    assert len(probes) > 3
    assert {probe.anchor for probe in probes} == {None}


def test_reformulations_differ_from_the_probe():
    probe = Probe(question="Ilse Varga born town", anchor="Ilse Varga")
    (wordings,) = ENGINE.reformulate(context(reformulations=3), [probe])
    assert len({probe.question, *wordings}) == 4


@pytest.mark.parametrize(("switch", "verdict"), [(True, "NEW_TOPIC"), (False, "IRRELEVANT")])
def test_a_mere_step_counts_only_as_bridge_evidence(switch, verdict):
    step = Passage(id="step", title="Ilse Varga", text="Ilse Varga is a Danish film maker from Ostrel.")
    (outcome,) = ENGINE.judge(first_round(bridge_evidence=switch), [Candidate(passage=step, probes=[0], ranks=[1])])
    assert outcome.verdict == verdict


def test_scores_and_anchors_serve_another_engine_without_memory():
    ctx = replace(
        context(),
        iteration=1,
        topics=[Topic(id=1, label="who made the film", source="answer", evidence=["film"])],
        probes=[Probe(question="What is known of the film maker's early life?")],
    )
    other = Passage(id="other", title="Coast", text="A harbour is a sheltered body of water.")
    candidates = [Candidate(passage=passage, probes=[0], ranks=[rank]) for rank, passage in ((1, other), (2, PERSON))]
    low, high = ENGINE.score(ctx, candidates)
    assert 0 <= low < 0.2 < 0.5 < high <= 1
    anchors = ENGINE.grow_anchors(ctx, [FILM], [Verdict(doc_id="film", verdict="REDUNDANT", covers=[1])])
    assert ("Ilse Varga", "film", True) in [(anchor.text, anchor.doc_id, anchor.promising) for anchor in anchors[:2]]


def test_labels_cluster_only_when_they_say_the_same():
    ctx = replace(context(), topics=[Topic(id=1, label="Ilse Varga was born in Ostrel", source="answer")])
    labels = ["Born in Ostrel: Ilse Varga", "The fare rose in 2020", "In 2020 the fare rose", "The fare rose in 2021"]
    labels = [label.replace("fare", "tram fare") for label in labels]
    clusters = [(cluster.members, cluster.existing_topic_id) for cluster in ENGINE.cluster(ctx, labels)]
    assert clusters == [([0], 1), ([1, 2], None), ([3], None)]


def test_a_number_that_the_query_asks_about_is_no_contradiction():
    new, known = claim("The tram fare rose in 2020."), claim("The tram fare rose in 2021.")
    assert conflict(new, known, "When did the fare rise?")
    assert conflict(new, known, "Did the fare rise in 2021?") is None


def test_other_weights_are_read_from_the_environment_and_change_the_fingerprint(tmp_path, monkeypatch):
    shipped, path = default_weights(), tmp_path / "weights.json"
    monkeypatch.setenv(WEIGHTS_VARIABLE, str(path))
    path.write_text(shipped.to_json())
    assert LocalEngine().fingerprint(Settings()) == ENGINE.fingerprint(Settings())
    other = replace(shipped, thresholds={**shipped.thresholds, "lead": 0.9})
    assert LocalEngine(other).fingerprint(Settings()) != ENGINE.fingerprint(Settings())
    monkeypatch.setenv(WEIGHTS_VARIABLE, str(tmp_path / "missing.json"))
    with pytest.raises(SetupError, match=WEIGHTS_VARIABLE):
        LocalEngine()


def test_being_evidence_depends_on_no_order_or_rank():
    passages = [FILM, NOISE, PERSON]
    assert ENGINE.relevance(QUERY, passages) == ENGINE.relevance(QUERY, passages[::-1])[::-1]
    ranked, bare = [Candidate(passage=PERSON, probes=[0], ranks=[50])], [Candidate(passage=PERSON)]
    assert ENGINE.score(first_round(), ranked) == ENGINE.score(context(), bare)


def test_a_probe_s_first_result_is_the_likelier_gap_but_the_query_s_own_ranking_does_not_count():
    ctx = replace(first_round(), probes=[Probe(question=QUERY, depth=100), Probe(question="Ilse Varga born")])
    first, tenth, own, none = (
        ENGINE.judge(ctx, [Candidate(passage=PERSON, probes=probes, ranks=ranks)])[0].confidence
        for probes, ranks in (([1], [1]), ([1], [10]), ([0], [1]), ([], []))
    )
    assert first > tenth > own == none


def test_the_bridge_is_the_person_and_not_the_nationality():
    anchors = [anchor.text for anchor in first_round().anchors if anchor.source == "document"]
    assert anchors[0] == "Ilse Varga"


def test_a_later_round_adds_no_lead_unless_it_follows_found_evidence():
    candidate = Candidate(passage=Passage(id="set", title="Film sets", text="Carpenters built a quay in the harbour."))
    engine = LocalEngine(replace(default_weights(), thresholds={"lead": 0.0, "answered": 0.0}))
    verdicts = [engine.judge(replace(first_round(), iteration=number), [candidate])[0].verdict for number in (1, 2)]
    assert verdicts == ["NEW_TOPIC", "IRRELEVANT"]


def test_letter_case_changes_no_score_and_no_probe():
    def outcome(query):
        probes = ENGINE.generate(first_round(query=query))
        return ENGINE.relevance(query, [FILM, NOISE, PERSON]), [probe.question.lower() for probe in probes]

    assert outcome(QUERY) == outcome(QUERY.lower()) == outcome(QUERY.upper())


def test_each_part_of_a_two_part_question_is_asked_alone():
    probes = ENGINE.generate(first_round(query="How do I pair a reader, and how long does its battery last?"))
    assert [probe.question for probe in probes[:2]] == ["How do I pair a reader", "how long does its battery last?"]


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
    ctx = context([Passage(id="a", title=title, text=text)], query, other, reformulations=1)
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
