"""Quirks of single providers, and making their models by name."""

import json
import sys

import pytest
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langchain_core.utils.function_calling import convert_to_openai_tool
from langchain_openai import ChatOpenAI

from recap_audit import Halted, Limits, Price, SetupError
from recap_audit.engines.llm import retries
from recap_audit.engines.llm.client import ModelClient
from recap_audit.engines.llm.models import load_model
from recap_audit.engines.llm.output_limit import was_truncated, window_in
from recap_audit.engines.llm.requests import Request
from recap_audit.prompts.replies import Reply
from recap_audit.text.tokens import estimate_tokens
from recap_audit.threads import CancelToken
from tests.support.provider_server import Used
from tests.support.provider_table import BEDROCK, CLIENTS, Builder, Caller, openai_error

ANSA = {"name": "Ansa"}


def changed(server, name, **fields):
    return server.llm(name).model_copy(update=fields)


@pytest.mark.parametrize(
    ("model", "package", "extra"),
    [
        ("anthropic:claude-opus-5-5", "langchain_anthropic", "anthropic"),
        ("claude-opus-5-5", "langchain_anthropic", "anthropic"),
        ("gemini:gemini-3.5-flash", "langchain_google_genai", "gemini"),
        ("bedrock_converse:amazon.nova-pro-v1:0", "langchain_aws", "bedrock"),
        ("ollama:llama3.2", "langchain_ollama", "ollama"),
    ],
)
def test_a_missing_extra_is_named(server, monkeypatch, model, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(SetupError, match=rf"recap-audit\[{extra}\]"):
        load_model(model)


@pytest.mark.parametrize("name", ["openai", "azure", "anthropic", "gemini", "bedrock converse", "bedrock invoke"])
def test_a_dry_run_prices_a_model_without_a_key(server, monkeypatch, name):
    for variable in ("OPENAI_API_KEY", "AZURE_OPENAI_API_KEY", "ANTHROPIC_API_KEY", "GOOGLE_API_KEY"):
        monkeypatch.delenv(variable)
    llm = load_model(CLIENTS[name].model, need_key=False)
    assert ModelClient(llm, Limits()).pricing.cost(1000, 0, 100) == pytest.approx(CLIENTS[name].bill(Used()))


@pytest.mark.parametrize(
    ("name", "bound", "fingerprint"),
    [
        ("openai", {}, "ChatOpenAI:gpt-4.1"),
        ("openai", {"seed": 1, "max_tokens": 9, "extra_headers": {"a": "b"}}, "ChatOpenAI:gpt-4.1 options=a4bbadc1"),
        ("azure", {}, "AzureChatOpenAI:gpt-4.1"),
        ("anthropic", {}, "ChatAnthropic:claude-opus-5-5"),
        ("gemini", {}, "ChatGoogleGenerativeAI:gemini-3-flash-preview"),
        ("bedrock converse", {}, "ChatBedrockConverse:us.anthropic.claude-sonnet-4-5-20250929-v1:0"),
        ("bedrock invoke", {}, "ChatBedrock:us.anthropic.claude-sonnet-4-5-20250929-v1:0"),
        ("ollama", {}, "ChatOllama:deepseek-r1:8b"),
        ("ollama v1", {}, "ChatOpenAI:deepseek-r1"),
    ],
)
def test_fingerprints_are_those_that_stored_runs_hold(server, name, bound, fingerprint):
    assert ModelClient(server.llm(name).bind(**bound), Limits()).fingerprint == fingerprint


@pytest.mark.parametrize(
    ("address", "model", "price_list"),
    [
        ("https://api.openai.com/v1", "gpt-4.1", "openai"),
        ("https://team.openai.azure.com/openai/v1", "gpt-4.1", "azure"),
        ("https://openrouter.ai/api/v1", "qwen/qwen3-8b", "openrouter"),
        ("http://gpu-box:11434/v1", "deepseek-r1", "local"),
        ("http://localhost:8000/v1", "deepseek-r1:8b", "local"),
        ("http://localhost:11434/v1", "gpt-oss:120b-cloud", "unlisted"),
        ("http://localhost:4000/v1", "house-model", None),
    ],
)
def test_the_address_picks_the_price_list(address, model, price_list):
    llm = ChatOpenAI(model=model, base_url=address, api_key="never sent")
    assert ModelClient(llm, Limits()).pricing.provider == price_list


@pytest.mark.parametrize(
    ("name", "more", "limits", "cost"),
    [
        ("litellm", {"headers": {"x-litellm-response-cost": "0.5"}}, {}, 0.5),
        ("litellm", {"headers": {"x-litellm-response-cost": "0"}}, {}, 0.0045),
        ("openrouter", {"usage": {"prompt_tokens": 9, "completion_tokens": 9, "cost": 0.25}}, {}, 0.25),
        ("vllm", {"system_fingerprint": "vllm-0.19.0-ab12"}, {}, 0),
        ("openai", {"service_tier": "priority"}, {}, 0.0049),
        ("openai", {"usage": {"prompt_tokens": 1000, "completion_tokens": 100, "total_tokens": 2000}}, {}, 0.01),
        ("openai", {"model": "gpt-4o"}, {"prices": {"gpt-4.1": Price(input=1, output=10)}}, 0.002),
    ],
)
def test_what_the_reply_says_of_its_cost_is_used(server, name, more, limits, cost):
    server.script = lambda sent: sent.reply(ANSA, **more)
    caller = Caller(server.llm(name), **limits)
    assert (caller.ask(), caller.usage.cost_usd) == ("Ansa", pytest.approx(cost))


def test_a_limit_for_a_minute_is_waited_out_before_the_run_halts(server, monkeypatch):
    class Time(CancelToken):
        now = 1.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds

    usual = server.script
    for lifts_at, outcome in ((61, str), (1000, Halted)):
        monkeypatch.setattr(retries, "time", clock := Time())
        server.script = lambda sent, c=clock, at=lifts_at: openai_error(429, "Busy") if c.now < at else usual(sent)
        assert isinstance(Caller(server.llm("openai"), cancel=clock).ask(), outcome)
        assert 61 <= clock.now < 90


def test_a_temperature_that_the_client_refuses_before_sending_is_left_out(server):
    caller = Caller(changed(server, "anthropic", model="claude-sonnet-5-5", profile={}), max_cost=10)
    assert (caller.ask(), len(server.sent)) == ("Ansa", 1)
    assert caller.resources.journal.spent == caller.usage.cost_usd


def test_an_option_of_the_users_that_the_client_refuses_is_a_setup_error(server):
    caller = Caller(changed(server, "anthropic", model="claude-sonnet-5-5", top_k=3), max_cost=10)
    assert "top_k" in str(error := caller.ask())
    assert (type(error), server.sent, caller.resources.journal.spent) == (SetupError, [], 0)


@pytest.mark.parametrize(
    ("name", "field"),
    [
        ("anthropic tools", None),
        ("bedrock converse", "additional_model_request_fields"),
        ("bedrock invoke", "model_kwargs"),
    ],
)
def test_claudes_thinking_budget_is_added_to_the_reply_limit(server, name, field):
    thinking = {"thinking": {"type": "enabled", "budget_tokens": 10_000}}
    assert Caller(changed(server, name, **({field: thinking} if field else thinking))).ask() == "Ansa"
    (sent,) = server.sent
    assert (sent.limit, sent.find("budget_tokens"), sent.tool, sent.find("temperature")) == (10_300, 10_000, None, None)


def test_the_applications_bedrock_client_keeps_its_own_retries(server):
    llm = server.llm("bedrock converse")
    assert Caller(llm).ask() == "Ansa"
    usual = server.script
    server.script = lambda sent: BEDROCK.errors["transient"][0] if len(server.sent) == 2 else usual(sent)
    assert "Ansa" in llm.invoke("Who?").text


@pytest.mark.parametrize(("bound", "window"), [({}, 16_384), ({"options": {"num_ctx": 4096, "seed": 1}}, 4096)])
def test_ollama_gets_a_window_and_no_prompt_that_exceeds_it(server, bound, window):
    caller = Caller(server.llm("ollama").bind(**bound))
    assert (caller.ask(), caller.ask(text="word " * window)) == ("Ansa", "too_long")
    assert [(sent.find("num_ctx"), sent.limit) for sent in server.sent] == [(window, 300)]
    assert window / 2 <= caller.client.prompt_tokens < window


@pytest.mark.parametrize(("name", "field"), [("ollama v1", "max_tokens"), ("openai", "max_completion_tokens")])
def test_the_reply_limit_goes_by_the_name_that_the_server_reads(server, name, field):
    usual = server.script
    Caller(server.llm(name)).ask()
    server.script = lambda sent: openai_error(400, f"Unsupported: {field}") if field in sent.body else usual(sent)
    assert Caller(server.llm(name), max_cost=1).ask() == "Ansa"
    assert [key for key in server.sent[0].body if "tokens" in key] == [field]
    assert server.sent[-1].limit == 300


def test_room_for_reasoning_shrinks_to_fit_the_window(server):
    def small_window(sent):
        if len(sent.text) // 3 + sent.limit > 4096:
            return openai_error(400, "This model's maximum context length is 4096 tokens.", 400)
        return sent.reply("Let me see", "length") if sent.limit <= 300 else sent.reply(ANSA, used=Used(1500))

    server.script = small_window
    caller = Caller(server.llm("vllm"))
    assert (caller.ask(), caller.ask(text="Barley " * 800), caller.usage.calls) == ("Ansa", "Ansa", 3)


@pytest.mark.parametrize(
    "message",
    [
        "This model's maximum context length is 8192 tokens. However, you requested 9000 tokens",
        "However, the model's context length is only 8192 tokens",
        "prompt is too long: 9000 tokens > 8192 maximum",
        "The input token count (9000) exceeds the maximum number of tokens allowed (8192).",
        "request (9000 tokens) exceeds the available context size (8192 tokens)",
    ],
)
def test_the_window_is_read_from_an_error(message):
    assert window_in(message) == 8192


@pytest.mark.parametrize(
    ("text", "read"), [("Мельница сгорела. " * 400, 2300), ("水车在河边。" * 800, 2900), ("-" * 20_000, 400)]
)
def test_a_tokenizer_that_beats_our_estimate_is_not_truncation(text, read):
    assert was_truncated([("user", text)], estimate_tokens(text), read) == (False, None)


def test_instructions_move_into_the_users_message_if_there_is_no_system_role(server):
    usual = server.script
    server.script = lambda s: openai_error(400, "System role not supported") if s.find("role") == "system" else usual(s)
    caller = Caller(server.llm("vllm"))
    assert caller.gateway.ask(caller.ctx, Request("judge", [("system", "Be brief."), ("user", "Who?")], Builder, 9))
    assert server.sent[-1].body["messages"] == [{"role": "user", "content": "Be brief.\n\nWho?"}]


def test_a_server_that_ignores_the_schema_gets_it_in_the_prompt(server):
    server.script = lambda sent: sent.reply(ANSA if "fits this schema" in sent.text else "It was Ansa.")
    caller = Caller(server.llm("openrouter"))
    assert (caller.ask(), caller.ask(), len(server.sent)) == ("Ansa", "Ansa", 4)


def test_an_error_that_quotes_a_document_changes_nothing_for_later_calls(server):
    usual, text = server.script, "Set the temperature in the JSON of your API key."
    server.script = lambda sent: openai_error(400, f"Can't process: {text}") if text in sent.text else usual(sent)
    caller = Caller(server.llm("openai"))
    assert [caller.ask(), caller.ask(text=text), caller.ask()] == ["Ansa", "rejected", "Ansa"]
    assert (server.sent[-1].body, caller.notes) == (server.sent[0].body, set())


class TwoLists(Reply):
    known: list[str] = []
    new: list[str] = []


def test_a_list_that_never_came_is_not_read_as_empty(server):
    server.script = lambda sent: sent.reply(json.dumps({"known": [f"fact {n}" for n in range(30)]})[:-9], "length")
    assert Caller(server.llm("openai")).ask(TwoLists) == "cut_off"


@pytest.mark.parametrize(
    ("text", "outcome"),
    [
        ('For {braces} and {"other": 1}, see:\n```json\n{"name": "Ansa"}\n```', "Ansa"),
        ('I could say {"name": "Draft"}, but no. {"name": "Ansa"}', "unusable"),
    ],
)
def test_json_among_words_is_used_only_if_there_is_one_answer(server, text, outcome):
    server.script = lambda sent: sent.reply(text)
    assert Caller(server.llm("vllm")).ask() == outcome


def test_a_stored_reply_of_another_schema_is_asked_for_again(server):
    caller = Caller(server.llm("openai"))
    caller.resources.journal.recall = lambda query_id, keys: {keys[0]: '{"reply": {"old": 1}}'} if query_id else {}
    assert (caller.ask(), len(server.sent)) == ("Ansa", 1)


def test_any_other_chat_model_gets_the_users_bound_options_with_a_schema():
    seen = []

    class Other(BaseChatModel):
        _llm_type = "other"

        def bind_tools(self, tools, **options):
            return self.bind(tools=[convert_to_openai_tool(tool) for tool in tools])

        def _generate(self, messages, stop=None, run_manager=None, **options):
            seen.append(options)
            message = AIMessage("", tool_calls=[{"name": "Builder", "args": ANSA, "id": "1"}])
            return ChatResult(generations=[ChatGeneration(message=message)])

    assert Caller(Other().bind(seed=7)).ask() == "Ansa"
    assert [(options["seed"], len(options["tools"])) for options in seen] == [(7, 1)]
