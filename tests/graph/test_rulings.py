from langchain_core.documents import Document

from recap_audit.errors import StepFailed
from recap_audit.state.records import Anchor, Cluster, Probe, Verdict
from recap_audit.state.topics import cluster_by_spelling
from tests.support.scripted_engine import ScriptedEngine, audit


def judging(**verdicts):
    def judge(ctx, candidates):
        ids = [candidate.passage.id for candidate in candidates]
        return [Verdict(doc_id=i, **verdicts.get(i.replace("/", "_"), {"verdict": "IRRELEVANT"})) for i in ids]

    return judge


def test_each_of_the_five_verdicts_has_its_effect():
    judge = judging(
        a1_0={"verdict": "NEW_TOPIC", "label": "owners", "parent_id": 1, "confidence": 0.4},
        a1_1={"verdict": "SUB_TOPIC", "label": "builder's debts", "parent_id": 1, "confidence": 0.9},
        b1_0={"verdict": "REDUNDANT", "covers": [1, 99]},
        b1_1={"verdict": "CONTRADICTORY", "covers": [1], "reason": "Says 1911."},
    )
    result = audit(ScriptedEngine(judge=judge))
    assert [(t.label, t.is_gap, t.parent_id, t.evidence) for t in result.topics] == [
        ("who built it", False, None, ["q/0", "q/1", "b1/0"]),
        ("owners", True, None, ["a1/0"]),
        ("builder's debts", True, 1, ["a1/1"]),
    ]
    assert [gap.confidence for gap in result.gaps] == [0.9, 0.4]
    assert result.contradictions == ["b1/1"]
    assert result.documents["b1/1"].text == "Text 1 of b1"


def test_topics_that_only_the_first_documents_hold_are_never_gaps():
    engine = ScriptedEngine(
        {"a1/0": "Owners"},
        reconcile=lambda ctx: [Verdict(doc_id=d.id, verdict="NEW_TOPIC", label="owners") for d in ctx.case.initial],
    )
    result = audit(engine)
    assert result.gap_count == 0
    assert (result.topics[1].source, result.topics[1].evidence) == ("reconcile", ["q/0", "q/1", "a1/0"])


def test_no_topics_is_a_gap_rate_of_zero():
    assert audit(ScriptedEngine(extract=lambda ctx: [" "])).gap_rate == 0


def test_anchors_must_stand_in_their_source():
    names = ("Ada Vell", "1901", "190", "Invented Name", "")
    engine = ScriptedEngine(
        find_anchors=lambda ctx: [Anchor(text=name, source="answer") for name in names],
        grow_anchors=lambda ctx, documents, verdicts: [
            Anchor(text=text, source="document", doc_id=documents[0].id) for text in ("Text 0", "Elsewhere")
        ],
    )
    assert [anchor.text for anchor in audit(engine).anchors] == ["Ada Vell", "1901"]
    assert [anchor.text for anchor in audit(engine, grow_ledger=True).anchors] == ["Ada Vell", "1901", "Text 0"]
    checked = audit(engine, given={"documents": ["It rose in 1901."]}, check_anchors=True)
    assert [anchor.text for anchor in checked.anchors] == ["1901"]
    assert audit(engine, ledger=False, grow_ledger=True).anchors == []


def test_invalid_repeated_and_surplus_probes_are_dropped():
    drafts = [
        Probe(question="Who is Nobody Real?", role="entity-anchored", anchor="Nobody Real"),
        Probe(question="Who built it?", role="constraint-tightened", anchor="Ada Vell"),
        Probe(question=" ? ", role="concept-anchored"),
        Probe(question="Where was Ada Vell born?", role="entity-anchored", targets_topic_id=7),
        Probe(question="where was  ada vell born?", role="concept-anchored"),
        Probe(question="mills", role="concept-anchored", targets_topic_id=1),
        Probe(question="one too many", role="constraint-relaxed"),
    ]
    engine = ScriptedEngine(
        find_anchors=lambda ctx: [Anchor(text="Ada Vell", source="answer")], generate=lambda ctx: drafts
    )
    assert [(p.question, p.anchor, p.targets_topic_id) for p in audit(engine, probes=2).probes] == [
        ("Where was Ada Vell born?", "Ada Vell", None),
        ("mills", None, 1),
    ]


def test_a_probe_fails_unless_one_of_its_documents_led_to_a_surviving_topic():
    shared = {"a1": ["x"], "b1": ["x", "y"], "c1": ["z"]}
    passed_on = {}

    def generate(ctx):
        passed_on[ctx.iteration] = [probe.question for probe in ctx.failed_probes]
        return [Probe(question=f"{letter}{ctx.iteration}") for letter in "abc"]

    engine = ScriptedEngine(
        {"x": "owners", "z": "the builder again", "a2": "floods"},
        generate=generate,
        cluster=lambda ctx, labels: [Cluster(label="", members=[1], existing_topic_id=1)],
    )
    result = audit(engine, lambda query, k=2: [Document(id=i, page_content=i) for i in shared.get(query, [query])])
    assert passed_on == {1: [], 2: ["c1"], 3: ["b2", "c2"]}
    assert result.verdicts[0].probes == [0, 1]
    assert result.topics[0].evidence == ["q", "z"]


def test_stage_a_merges_by_spelling_and_a_sub_topic_wins():
    labels = [("The mill's owners", None), ("the  mills owners", 3), ("Floods at the mill", None)]
    verdicts = [
        Verdict(doc_id=f"d{n}", verdict="SUB_TOPIC", label=label, parent_id=p) for n, (label, p) in enumerate(labels)
    ]
    assert [(p.label, p.evidence, p.parent_id) for p in cluster_by_spelling(verdicts)] == [
        ("The mill's owners", ["d0", "d1"], 3),
        ("Floods at the mill", ["d2"], None),
    ]


def test_stage_b_goes_in_batches_that_see_earlier_ones():
    novel = {f"a1/{n}": chr(0x4E00 + n) * 5 for n in range(35)}
    batches = []

    def cluster(ctx, labels):
        batches.append((len(labels), len(ctx.topics)))
        if len(labels) == 30:
            return [Cluster(label="merged", members=[0, 1, 1, 99]), Cluster(label="again", members=[0])]
        return [
            Cluster(label="", members=[0], existing_topic_id=2),
            Cluster(label="", members=[1], existing_topic_id=77),
        ]

    result = audit(ScriptedEngine(novel, cluster=cluster), depth=35, max_iter=1)
    assert batches == [(30, 1), (5, 30)]
    assert (result.topics[1].label, result.topics[1].evidence) == ("merged", ["a1/0", "a1/1", "a1/30"])
    assert result.gap_count == 33
    assert result.gap_evidence_ids == set(novel)


def test_when_dedup_fails_the_labels_survive_and_the_query_says_so():
    def cluster(ctx, labels):
        raise StepFailed("boom")

    result = audit(ScriptedEngine({"a1/0": "owners"}, cluster=cluster))
    assert (result.status, result.gap_count, result.retryable) == ("incomplete", 1, True)


def test_reformulations_retrieve_for_their_probe():
    engine = ScriptedEngine(
        {"a1 again/0": "owners"},
        reformulate=lambda ctx, probes: [[p.question, f"{p.question} again", "surplus"] for p in probes],
    )
    result = audit(engine, reformulations=1, max_iter=1)
    assert [(p.reformulations, p.failed) for p in result.probes] == [(["a1 again"], False), (["b1 again"], True)]


def test_gap_evidence_gets_its_rank_under_the_query():
    def retriever(query, k=2):
        numbers = range(600) if query == "q" else (13, 550)
        return [Document(id=f"d{n}", page_content=f"text {n}") for n in numbers][:k]

    result = audit(ScriptedEngine({"d13": "owners", "d550": "floods"}), retriever)
    assert (result.ranks["d13"], "d550" in result.ranks, result.rank_depth) == (14, False, 500)
