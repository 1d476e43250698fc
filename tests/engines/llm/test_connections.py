"""The quicker paths through the OpenAI client change nothing that a server or an application can see."""

import gc
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import openai
import pytest
from langchain_core.callbacks import BaseCallbackHandler
from langchain_openai import ChatOpenAI

from recap_audit import private_apis
from recap_audit.engines.llm.connections import PooledTransports
from tests.support.provider_table import Caller


class Transport:
    def __init__(self):
        self.calls, self.closed = 0, False

    def handle_request(self, request):
        self.calls += 1
        return request()

    def close(self):
        self.closed = True


def model(server, **options):
    return ChatOpenAI(model="gpt-4.1", base_url=server.url, api_key="none", **options)


def ask_together(server, llm, calls):
    """The replies to `calls` requests, which the server answers only once it has them all."""
    caller, together = Caller(llm, concurrency=calls), threading.Barrier(calls)
    assert caller.ask() == "Ansa"
    server.script = lambda sent: (together.wait(20), sent.reply({"name": "Ansa"}))[1]
    with ThreadPoolExecutor(calls) as pool:
        return list(pool.map(lambda number: caller.ask(text=str(number)), range(calls)))


def test_a_transport_is_added_only_when_the_others_are_full():
    made = [Transport()]
    pooled = PooledTransports(made[0], lambda: made.append(Transport()) or made[-1])
    for _ in range(10):
        with pytest.raises(ZeroDivisionError):
            pooled.handle_request(lambda: 1 / 0)
    assert [transport.calls for transport in made] == [10]
    together = threading.Barrier(20, timeout=20)
    with ThreadPoolExecutor(20) as pool:
        list(pool.map(pooled.handle_request, [together.wait] * 20))
    pooled.close()
    assert [(transport.calls, transport.closed) for transport in made] == [(18, False), (8, True), (4, True)]


def test_every_pool_keeps_the_clients_hooks_and_the_client_stays_open(server, monkeypatch):
    llm, seen, pools = model(server), [], []
    http = private_apis.sdk_http_client(llm.root_client)
    monkeypatch.setitem(http.event_hooks, "request", [seen.append])
    send = type(http._transport).handle_request
    monkeypatch.setattr(type(http._transport), "handle_request", lambda t, r: pools.append(t._pool) or send(t, r))
    assert ask_together(server, llm, 20) == ["Ansa"] * 20
    assert (len(seen), len(set(pools))) == (21, 3)
    assert all(pool._ssl_context is pools[0]._ssl_context for pool in pools)
    assert all(pool._socket_options == pools[0]._socket_options for pool in pools)
    gc.collect()
    server.script = lambda sent: sent.reply("Still open")
    assert llm.invoke("Hello").text == "Still open"


def test_only_langchains_own_unchanged_client_is_copied(server, monkeypatch):
    def copied(client):
        return private_apis.default_http_client_with(client, PooledTransports)

    client = model(server).root_client
    assert copied(client) is not None
    assert copied(SimpleNamespace()) is None
    assert copied(model(server, openai_proxy=server.address).root_client) is None
    with openai.DefaultHttpxClient() as own:
        assert copied(model(server, http_client=own).root_client) is None
    monkeypatch.setitem(vars(client._client._transport), "handle_request", print)
    assert copied(client) is None


@pytest.mark.parametrize("fields", [{"created": 1, "provider": "Acme"}, {"created": "today", "object": "other"}])
def test_callbacks_get_the_reply_that_the_sdk_would_have_parsed(server, fields):
    class Listener(BaseCallbackHandler):
        def on_llm_end(self, response, **kwargs):
            message = response.generations[0][0].message
            heard.append((response.llm_output, message.model_dump(exclude={"id"})))

    heard, llm = [], model(server, callbacks=[Listener()])
    server.script = lambda sent: sent.reply("Ansa", **fields)
    assert Caller(llm).ask(schema=None) == llm.invoke("Who built the mill?").text == "Ansa"
    assert heard[0] == heard[1]
