"""Whatever an engine replies, the loop keeps its rules."""

import random
from collections import Counter
from typing import get_args

from hypothesis import given
from hypothesis import strategies as st
from langchain_core.documents import Document

from recap_audit.errors import StepFailed
from recap_audit.state.records import Anchor, Cluster, Probe, Role, Unjudged, Verdict, VerdictName
from tests.support.scripted_engine import ScriptedEngine, audit

WORDS = ["mill", "mills", "flood", "Ada Vell", "1901", "", " ", "</document>", "{query}", "水車", "owner", "weir"]
CORPUS = [Document(id=f"d{n}", page_content=f"Ada Vell note {n % 26}") for n in range(30)]


def retriever(query, k=4):
    return random.Random(query).choices(CORPUS, k=k)


class ArbitraryEngine(ScriptedEngine):
    name, converges_without_probes = "arbitrary", False

    def __init__(self, seed, order=0):
        self.random, self.order = random.Random(seed), random.Random(order)
        self.judged = Counter()

    def text(self):
        return " ".join(self.random.choices(WORDS, k=self.random.randint(1, 2)))

    def number(self):
        return self.random.randint(-1, 7)

    def some(self, make, most=6):
        if self.random.random() < 0.04:
            raise StepFailed("boom", self.random.random() < 0.5)
        return [make() for _ in range(self.random.randint(0, most))]

    def outcomes(self, ids):
        self.some(self.text)
        outcomes = [
            Unjudged(doc_id=doc_id, reason="no")
            if self.random.random() < 0.05
            else Verdict(
                doc_id=doc_id,
                verdict=self.random.choice(get_args(VerdictName)),
                label=self.random.choice([None, self.text(), self.text()]),
                parent_id=self.number(),
                covers=[self.number(), self.number()],
            )
            for doc_id in dict.fromkeys([*ids, "d0", "d1", "ghost"])
            if self.random.random() < 0.95
        ]
        self.order.shuffle(outcomes)
        return outcomes

    def answer(self, ctx):
        return self.text()

    def extract(self, ctx):
        return self.some(self.text, 3)

    def reconcile(self, ctx):
        return self.outcomes(document.id for document in ctx.case.initial)

    def find_anchors(self, ctx):
        return self.some(lambda: Anchor(text=self.text(), source="answer", promising=True))

    def grow_anchors(self, ctx, documents, verdicts):
        return [Anchor(text=self.text(), source="document", doc_id=documents[0].id, promising=True)]

    def generate(self, ctx):
        roles = get_args(Role)
        return self.some(lambda: Probe(question=self.text(), role=self.random.choice(roles), anchor=self.text()), 12)

    def reformulate(self, ctx, probes):
        return self.some(lambda: [self.text(), self.text()])

    def judge(self, ctx, candidates):
        self.judged.update(candidate.passage.text for candidate in candidates)
        return self.outcomes(candidate.passage.id for candidate in candidates)

    def cluster(self, ctx, labels):
        def make():
            existing = self.random.choice([None, None, self.number()])
            return Cluster(label=self.text(), members=[self.number(), self.number()], existing_topic_id=existing)

        return self.some(make)


SETTINGS = st.fixed_dictionaries(
    {
        "profile": st.sampled_from(["paper", "lean"]),
        "max_topics": st.integers(3, 25),
        "max_iter": st.integers(1, 4),
        "depth": st.integers(1, 6),
        "reformulations": st.integers(0, 1),
        "ledger": st.booleans(),
    }
)


@given(st.integers(0, 10**6), SETTINGS)
def test_the_rules_hold(seed, settings):
    engine = ArbitraryEngine(seed)
    result = audit(engine, retriever, **settings)
    assert result.iterations <= settings["max_iter"]
    assert [topic.id for topic in result.topics] == list(range(1, len(result.topics) + 1))
    assert len(result.topics) <= settings["max_topics"]
    assert all(topic.is_gap == (topic.source == "probe") for topic in result.topics)
    assert all(topic.parent_id is None or 1 <= topic.parent_id < topic.id for topic in result.topics)
    assert not result.overflow or result.stop_reason in ("topic_cap", None)
    assert max(engine.judged.values(), default=1) == 1
    assert not result.gap_evidence_ids & set(result.initial_ids)
    settled = [entry.doc_id for entry in (*result.verdicts, *result.unjudged) if entry.iteration]
    assert sorted(settled) == sorted(result.candidate_ids)
    assert {verdict.doc_id for verdict in result.verdicts if verdict.label} <= {
        *result.evidence_ids,
        *result.contradictions,
    }
    assert result.evidence_ids <= set(result.documents)
    assert result.gap_count == (None if result.status == "failed" else len(result.gaps))
    assert result.status != "ok" or not result.unjudged


@given(st.integers(0, 10**6), SETTINGS)
def test_the_order_of_replies_changes_nothing(seed, settings):
    first, second = (audit(ArbitraryEngine(seed, order), retriever, **settings) for order in (1, 2))
    assert first == second
