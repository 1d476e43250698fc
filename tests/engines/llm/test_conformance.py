"""Every provider's real client, through the happy path and each fault, against a loopback server with fake keys."""

import json
import threading

import pytest
from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.documents import Document

from recap_audit import Auditor, Halted, Settings, SetupError
from recap_audit.bench.mock_llm.server import Response
from recap_audit.threads import CancelToken
from tests.support import library
from tests.support.provider_server import Used
from tests.support.provider_table import CLIENTS, KEY, Builder, Caller
from tests.support.scripted_model import reply_to

ANSA = {"name": "Ansa"}
every_client = pytest.mark.parametrize("name", CLIENTS)
every_paid_client = pytest.mark.parametrize("name", [name for name in CLIENTS if any(CLIENTS[name].rates or ())])
text_and_json = pytest.mark.parametrize("schema", [None, Builder], ids=["text", "json"])


def cases(table, *meanings):
    rows = [
        pytest.param(name, meaning, case, id=f"{name}-{meaning}-{number}")
        for name, client in CLIENTS.items()
        for meaning in meanings
        for number, case in enumerate(getattr(client.wire, table).get(meaning, ()))
    ]
    return pytest.mark.parametrize(("name", "meaning", "case"), rows)


def first(server, times, respond):
    usual = server.script
    server.script = lambda sent: respond(sent) if len(server.sent) <= times else usual(sent)


class Clock(CancelToken):
    """Records pauses instead of waiting them out."""

    def __init__(self):
        super().__init__()
        self.pauses = []

    def sleep(self, seconds):
        self.pauses.append(seconds)
        raise Halted("paused")


@every_client
@pytest.mark.parametrize("profile", ["paper", "lean"])
def test_a_whole_audit(server, name, profile):
    server.script = lambda sent: sent.reply(reply_to(sent.as_chat()))
    settings = Settings(profile=profile, depth=6, query_depth=0, probes=1, max_iter=1, screen_keep=1)
    result = Auditor(library.in_order, server.llm(name), settings).audit("q")
    assert (result.status, [gap.evidence for gap in result.gaps]) == ("ok", [["d5"]])
    assert result.answer == "Corvin Mill grinds rye."
    assert result.usage.calls == len(server.sent)
    assert all(sent.limit for sent in server.sent)


# How a reply ended


@text_and_json
@cases("endings", "filtered", "too_long", "cut_off", "retried")
def test_a_reply_that_did_not_end_normally_is_never_used(server, name, meaning, case, schema):
    first(server, 1, lambda sent: sent.reply('{"name": "Canned"}', case))
    caller = Caller(server.llm(name))
    outcome = caller.ask(schema)
    if meaning in ("filtered", "too_long"):
        assert (outcome, len(server.sent)) == (meaning, 1)
    else:
        assert ("Ansa" in outcome, len(server.sent)) == (True, 2)
        assert (server.sent[1].limit > server.sent[0].limit) == (meaning == "cut_off")
    assert caller.usage.calls == len(server.sent)


@every_client
@pytest.mark.parametrize("reasoning", ["<think>DRAFT</think>", "DRAFT\n</think>\n"])
def test_reasoning_is_never_the_reply(server, name, reasoning):
    draft = reasoning.replace("DRAFT", 'Perhaps {"name": "Draft"}.')
    server.script = lambda sent: sent.reply(draft + json.dumps(ANSA))
    caller = Caller(server.llm(name))
    assert (caller.ask(), caller.ask(None)) == ("Ansa", json.dumps(ANSA))


# What was read


@cases("errors", "too_long", "filtered")
def test_a_permanent_error_is_sent_once_and_not_booked(server, name, meaning, case):
    server.script = lambda sent: case
    caller = Caller(server.llm(name))
    assert (caller.ask(), caller.usage.calls) == (meaning, 0)
    # The same prompt goes again only with a lower reply limit, which may count against the window.
    assert len({sent.limit for sent in server.sent}) == len(server.sent) <= (5 if meaning == "too_long" else 1)


@pytest.mark.parametrize("name", ["ollama", "ollama v1", "vllm"])
@pytest.mark.parametrize(("read", "outcome"), [(2050, "too_long"), (4096, "too_long"), (3900, "Ansa"), (5000, "Ansa")])
def test_a_prompt_that_the_server_truncated_is_too_long(server, name, read, outcome):
    server.script = lambda sent: sent.reply(ANSA, used=Used(read))
    assert Caller(server.llm(name)).ask(text="Sacks of barley. " * 1200) == outcome


@every_client
def test_a_reply_limit_above_the_models_maximum_is_lowered(server, name):
    usual, refusal = server.script, CLIENTS[name].wire.bad_request("max_tokens: 3000 is above the maximum of 2048")
    server.script = lambda sent: refusal if sent.limit > 2048 else usual(sent)
    caller = Caller(server.llm(name))
    assert [caller.ask(max_tokens=2048 + more) for more in (100, 200)] == ["Ansa", "Ansa"]
    assert [sent.limit for sent in server.sent][-2:] == [2048, 2048]


@pytest.mark.parametrize("profile", ["paper", "lean"])
@pytest.mark.parametrize("name", ["ollama", "ollama v1", "vllm"])
def test_an_audit_fits_a_small_window_and_misses_nothing(server, name, profile):
    def small_window(sent):
        size, reply = len(sent.text) // 4, reply_to(sent.as_chat())
        if name == "vllm" and size + sent.limit > 4096:
            return CLIENTS[name].wire.bad_request("This model's maximum context length is 4096 tokens.")
        if size > 4096:  # Ollama reads the end, and so finds nothing
            return sent.reply(json.loads(json.dumps(reply).replace("NEW_TOPIC", "IRRELEVANT")), used=Used(2050))
        return sent.reply(reply, used=Used(size))

    filler = " ".join(f"Rain fell on day {day}." for day in range(60))
    corpus = [Document(f"{doc.page_content} {filler}", id=doc.id) for doc in library.DOCUMENTS[:24]]
    settings = Settings(profile=profile, depth=24, probes=1, max_iter=1, screen_keep=1, batch_tokens=10_000)

    def audit(llm):
        result = Auditor(lambda query, k=3: corpus[:k], llm, settings).audit("q")
        return result.status, [gap.evidence for gap in result.gaps], len(result.verdicts)

    server.script = lambda sent: sent.reply(reply_to(sent.as_chat()))
    expected = audit(server.llm("openai"))
    assert max(len(sent.text) // 4 for sent in server.sent) > 4096
    server.script = small_window
    assert audit(server.llm(name)) == expected
    assert expected[0] == "ok" and expected[1]


# Waiting and stopping


@cases("errors", "transient")
def test_a_transient_error_is_retried_and_costs_nothing(server, name, meaning, case):
    first(server, 2, lambda sent: case)
    caller = Caller(server.llm(name))
    assert (caller.ask(), len(server.sent), caller.usage.calls) == ("Ansa", 3, 1)


@cases("errors", "wait")
def test_a_wait_in_a_header_or_body_is_kept(server, name, meaning, case):
    server.script = lambda sent: case
    Caller(server.llm(name), cancel=(clock := Clock())).ask()
    assert (clock.pauses, len(server.sent)) == ([7], 1)


@cases("errors", "bad key", "no credit")
def test_a_bad_key_or_no_credit_stops_after_one_call(server, name, meaning, case):
    server.script = lambda sent: case
    error = Caller(server.llm(name)).ask()
    assert (type(error), len(server.sent)) == (SetupError if meaning == "bad key" else Halted, 1)
    assert KEY not in str(error)


@every_client
@pytest.mark.parametrize("fault", ["error", "dropped"])
def test_no_client_retries_beneath_ours(server, name, fault):
    server.script = lambda sent: CLIENTS[name].wire.errors["transient"][0] if fault == "error" else Response(None)
    assert isinstance(Caller(server.llm(name), retries=0).ask(), Halted)
    assert [sent.text for sent in server.sent][1:] == ["Reply with OK."]


# What the user set, and what the model doesn't support


@every_client
@text_and_json
def test_bound_options_are_sent_and_cannot_lift_the_reply_limit(server, name, schema):
    option, on_the_wire = CLIENTS[name].option
    caller = Caller(server.llm(name).bind(**{option: 0.5}, max_tokens=6000))
    assert "Ansa" in caller.ask(schema)
    assert "Ansa" in caller.ask(schema, max_tokens=7000)
    assert [sent.find(*on_the_wire) for sent in server.sent] == [0.5, 0.5]
    assert (server.sent[0].limit, server.sent[1].limit >= 7000) == (6000, True)


@every_client
@pytest.mark.parametrize("words", ["Function Calling and JSON Output are unsupported", "Bad request"])
def test_json_falls_back_to_the_prompt_once(server, name, words):
    usual = server.script
    server.script = lambda sent: CLIENTS[name].wire.bad_request(words) if sent.constrained else usual(sent)
    caller = Caller(server.llm(name))
    assert (caller.ask(), caller.ask(), caller.usage.calls) == ("Ansa", "Ansa", 2)
    assert [sent.constrained for sent in server.sent][-3:] == [True, False, False]
    assert any("fell back to a schema in the prompt" in note for note in caller.notes)


@every_client
def test_a_temperature_is_given_up_once(server, name):
    usual, refusal = server.script, CLIENTS[name].wire.bad_request("`temperature` is deprecated for this model.")
    server.script = lambda sent: usual(sent) if sent.find("temperature") is None else refusal
    caller = Caller(server.llm(name))
    assert (caller.ask(), caller.ask()) == ("Ansa", "Ansa")
    assert len(server.sent) <= 3
    assert any("temperature" in note for note in caller.notes)


# Money


@every_client
def test_cache_reads_cache_writes_and_reasoning_are_priced(server, name):
    client, used = CLIENTS[name], Used(5000, 900, cached=1000, written=3000, reasoning=800)
    server.script = lambda sent: sent.reply(ANSA, used=used)
    caller = Caller(server.llm(name))
    assert caller.ask() == "Ansa"
    assert (caller.usage.input_tokens, caller.usage.output_tokens) == (5000, 900)
    assert caller.usage.cost_usd == (client.rates and pytest.approx(client.bill(used)))


@every_paid_client
@pytest.mark.parametrize("fault", ["no usage", "dropped", "timeout"])
def test_a_call_of_unknown_cost_keeps_its_whole_reserve(server, name, fault):
    late = threading.Event()
    responses = {
        "no usage": lambda sent: sent.reply(ANSA, used=None),
        "dropped": lambda sent: Response(None),
        "timeout": lambda sent: late.wait(30) and Response(None),
    }
    server.script = responses[fault]
    caller = Caller(server.llm(name), max_cost=10, timeout=0.5 if fault == "timeout" else 60, cancel=Clock())
    caller.ask()
    while not server.sent:  # on a busy machine, a call may time out before it is sent
        late.wait(0.01)
    late.set()
    at_most = CLIENTS[name].bill(Used(len(server.sent[0].text), server.sent[0].limit))
    assert caller.resources.journal.spent >= at_most


@every_client
@pytest.mark.parametrize("event", ["on_chat_model_start", "on_llm_end"])
def test_only_a_request_that_was_sent_is_booked(server, name, event):
    raised = []

    def fail(*args, **kwargs):
        raised.append(event)
        raise KeyError("user")

    callback = type("Broken", (BaseCallbackHandler,), {"raise_error": True, event: fail})()
    cap = {"max_cost": 10} if CLIENTS[name].rates else {}
    caller = Caller(server.llm(name), config={"callbacks": [callback]}, **cap)
    sent = event == "on_llm_end"
    assert (caller.ask(), len(raised)) == ("Ansa" if sent else "not_sent", 1)
    assert len(server.sent) == caller.usage.calls == sent
    assert caller.resources.journal.spent == (caller.usage.cost_usd or 0)
