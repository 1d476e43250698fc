import json

import pytest

from recap_audit.bench.datasets import Dataset
from recap_audit.bench.mock_llm import stand_in
from recap_audit.bench.mock_llm.server import Call
from recap_audit.engines.llm import requests
from recap_audit.engines.protocol import StepContext
from recap_audit.inputs.facts import QuestionKey
from recap_audit.prompts.replies import strict_schema
from recap_audit.state.records import Anchor, Case, Passage, Probe, Query, Topic
from recap_audit.state.settings import Limits, Settings
from recap_audit.text.embeddings import token_ids
from recap_audit.text.excerpts import OMISSION
from tests.support.labelled import rows, session

QUERY = "Who founded the firm that owns Corvin Mill?"
GOLD = Passage(
    id="g", title="Harl & Sons", text="It is a firm. It was wet in 1931. Ada Harl founded it. It owns mills."
)
OTHER = Passage(id="o", title="Corvin Mill", text="Corvin Mill is owned by the firm Harl & Sons of Tarn Vale.")


def model(gold=("g",), facts=()):
    dataset = Dataset("d", None, [Query(id="q", query=QUERY)], {"q": set(gold)}, {("q", "g"): list(facts)})
    return stand_in.StandIn(dataset, {"g": GOLD, "o": OTHER})


def ctx(profile="paper", batch_tokens=6000, **known):
    return StepContext(
        Case(query_id="q", query=QUERY, answer=OTHER.text),
        Settings(profile=profile, batch_tokens=batch_tokens),
        **known,
    )


def as_call(request):
    body = {"messages": [{"role": role, "content": text} for role, text in request.messages]}
    if request.schema:
        body["response_format"] = {
            "json_schema": {"name": request.schema.__name__, "schema": strict_schema(request.schema)}
        }
    return Call(body, {}, "/")


def reply(server, request):
    data = server.reply(as_call(request))
    return request.schema.model_validate(data) if request.schema else data


def test_labels_change_verdicts_and_nothing_else():
    known = ctx(anchors=[Anchor(text="Tarn Vale", source="answer")])
    blind = [requests.answer(known, [GOLD, OTHER]), requests.extract(known), requests.ledger(known)]
    for request in [*blind, requests.generate(known), requests.dedup(known, ["who founded it"])]:
        assert reply(model(), request) == reply(model(gold="o"), request)
    judged = [reply(model(gold), requests.judge(known, [GOLD, OTHER])).verdicts for gold in "go"]
    assert [[one.verdict for one in both] for both in judged] == [
        ["NEW_TOPIC", "IRRELEVANT"],
        ["IRRELEVANT", "NEW_TOPIC"],
    ]


def test_replies_are_as_long_as_the_prompts_ask():
    kept, dropped = reply(model(), requests.judge(ctx(), [GOLD, OTHER])).verdicts
    assert 7 <= len(kept.topic_label.split()) <= 12 and kept.reason and dropped.reason is None
    assert len(reply(model(), requests.judge(ctx(batch_tokens=0), [OTHER])).reason.split()) > 10


@pytest.mark.parametrize(
    ("shown", "facts", "verdict"),
    [
        (f"It is a firm.{OMISSION}It owns mills.", [], "NEW_TOPIC"),
        (f"It is a firm.{OMISSION}It owns mills.", ["Ada Harl founded it."], "IRRELEVANT"),
        (f"It is a firm.{OMISSION}Ada Harl founded it.", ["Ada Harl founded it."], "NEW_TOPIC"),
        (GOLD.text, ["A sentence that the document never had."], "NEW_TOPIC"),
        ("It is a firm. It owns a bakery.", [], "IRRELEVANT"),
    ],
)
def test_an_excerpt_counts_only_while_it_holds_the_evidence(shown, facts, verdict):
    request = requests.judge(ctx(batch_tokens=0), [GOLD.model_copy(update={"text": shown})])
    assert reply(model(facts=facts), request).verdict == verdict


def test_probes_obey_the_prompt():
    anchors = [Anchor(text=name, source="answer", promising=True) for name in ("Tarn Vale", "Harl", "Ada", "Weir")]
    known = {"anchors": anchors, "topics": [Topic(id=1, label="who owns it", source="answer")], "iteration": 2}
    probes = reply(model(), requests.generate(ctx(**known))).questions
    assert len({probe.question for probe in probes}) == 5 and len({probe.role for probe in probes}) >= 3
    assert all(probe.anchor in probe.question for probe in probes if probe.anchor)
    assert any(probe.targets_topic_id == 1 for probe in probes)
    failed = [Probe(question=probe.question, iteration=1, failed=True) for probe in probes[:3]]
    later = reply(model(), requests.generate(ctx(probes=failed, **known))).questions
    assert not {probe.question for probe in later} & {probe.question for probe in failed}


def test_with_an_answer_key_it_reports_facts_and_knows_what_is_lacking():
    facts = [
        {"fact": "Ada founded it", "vital": True, "documents": ["g"]},
        {"fact": "It is in a vale", "vital": False, "documents": ["o"]},
    ]
    dataset = Dataset("d", None, [Query(id="q", query=QUERY)], {"q": {"g"}}, key={"q": QuestionKey(facts=facts)})
    server = stand_in.StandIn(dataset, {"g": GOLD, "o": OTHER})
    assert reply(server, requests.reconcile(ctx("lean"), [OTHER])).lacking
    found = reply(server, requests.judge(ctx("lean", memory={"lacking": ["who"]}), [OTHER, GOLD]))
    assert [(one.fact, one.importance, one.documents) for one in found.new] == [
        ("It is in a vale", "minor", [1]),
        ("Ada founded it", "major", [2]),
    ]
    assert found.filled == [1]


def test_the_cost_table_is_the_price_of_the_real_requests_and_replies(tmp_path, monkeypatch):
    tokens = {"input_tokens": 0, "output_tokens": 0}
    respond = stand_in.StandIn.respond

    def counting(self, call):
        response = respond(self, call)
        schema = json.dumps(call.schema, separators=(",", ":")) if call.schema else ""
        text, schema, answer = map(
            len, token_ids([call.text, schema, response.body["choices"][0]["message"]["content"]])
        )
        sent.append((text + schema, answer))
        return response

    sent = []
    monkeypatch.setattr(stand_in.StandIn, "respond", counting)
    found = session(tmp_path, limit=1, settings={"excerpt_tokens": 300}, limits=Limits(max_cost=0)).run("cost")
    profiles, levers = rows(found, "profiles"), rows(found, "levers")
    table = [profiles["paper"], *levers.values()]
    for place, name in enumerate(tokens):
        tokens[name] = sum(counts[place] for counts in sent)
        assert sum(row[name] for row in table) == tokens[name]
    assert sum(row["cost_usd"] for row in table) == pytest.approx(
        (2 * tokens["input_tokens"] + 8 * tokens["output_tokens"]) / 1e6
    )
    assert profiles["paper"]["cost_ratio"]["mean"] == pytest.approx(
        profiles["paper"]["cost_usd"] / profiles["lean"]["cost_usd"]
    )
    assert (found.trials["paper"].settings.excerpt_tokens, found.trials["lean"].settings.excerpt_tokens) == (0, 300)
    assert levers["no batches"]["calls"] > profiles["lean"]["calls"]
    assert "No real model was called" in found.markdown()
