"""The cost cap, against the server's own bill."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from langchain_core.callbacks import BaseCallbackHandler

from recap_audit.bench.mock_llm.server import Response
from recap_audit.engines.llm.budget import InMemoryBudget, SharedBudget
from recap_audit.engines.llm.requests import Request
from recap_audit.errors import BudgetExceeded
from recap_audit.runs.storage.databases import Sqlite
from recap_audit.runs.storage.journal import TABLES, SqlJournal
from recap_audit.state.usage import Spend
from recap_audit.threads import CancelToken
from tests.support.provider_server import Used
from tests.support.provider_table import CLIENTS, Caller

PAID = [name for name, client in CLIENTS.items() if any(client.rates or ())]
REQUEST = Request("judge", [], None, 300)
FAULTS = ["no usage", "cut off", "cut off, no usage", "filtered", "garbage", "dropped", "error", "killed", "ctrl-c"]


@pytest.fixture
def journal(tmp_path):
    with closing(Sqlite(tmp_path)) as database:
        yield new_journal(database)


def new_journal(database):
    database.set_up(TABLES)
    journal = SqlJournal(database, "run")
    journal.begin("session")
    return journal


class Process(BaseCallbackHandler):
    """One session's view of the journal. Once it is killed, nothing more is saved or sent."""

    raise_error = True

    def __init__(self, journal):
        self.journal, self.cancel, self.killed, self.interrupted = journal, CancelToken(), False, False
        self.recall, self.reserve = journal.recall, journal.reserve

    def kill(self):
        self.killed = True
        self.cancel.set(BudgetExceeded("killed"))

    def settle(self, *args):
        if not self.killed:
            self.journal.settle(*args)

    def on_llm_end(self, *args, **kwargs):
        if self.interrupted:
            self.interrupted = False
            raise KeyboardInterrupt


@settings(max_examples=40, phases=[Phase.generate])  # threads make a failure too irregular to shrink
@given(
    name=st.sampled_from(PAID),
    faults=st.lists(st.sampled_from(FAULTS), min_size=1, max_size=4),
    calls_in_cap=st.floats(0.5, 12),
    seed=st.integers(0, 999),
)
def test_the_servers_bill_never_passes_the_cap(_providers, name, faults, calls_in_cap, seed):
    client, chance, bill = CLIENTS[name], random.Random(seed), []

    def costliest_reply(sent):
        """Every byte is a token and a cache write, and the reply uses its whole limit."""
        fault = chance.choice([None, *faults])
        if fault == "error":
            return chance.choice(client.wire.errors["transient"])
        size = len(sent.text.encode())
        used = Used(size, sent.limit, written=size)
        bill.append(client.bill(used))
        if fault == "killed":
            process.kill()
        process.interrupted |= fault == "ctrl-c"
        if fault in ("garbage", "dropped"):
            return Response(b"{" if fault == "garbage" else None)
        endings = client.wire.endings.get({"filtered": "filtered"}.get(fault, "cut_off"), [None])
        ending = endings[0] if fault and fault.startswith(("cut off", "filtered")) else None
        return sent.reply({"name": "Ansa"}, ending, None if fault and "no usage" in fault else used)

    def ask(number):
        with suppress(KeyboardInterrupt):
            return caller.ask(text=f"{number} " + "Mühle 水车 " * 200)

    _providers.script, _providers.sent = costliest_reply, []
    llm = _providers.llm(name)
    cap = calls_in_cap * client.bill(Used(3000, Caller(llm).client.plan(REQUEST, 0).max_tokens))
    with TemporaryDirectory() as folder, closing(Sqlite(Path(folder))) as database, ThreadPoolExecutor(4) as pool:
        for session in range(4):
            process = Process(new_journal(database))
            caller = Caller(llm, process, {"callbacks": [process]}, process.cancel, max_cost=cap, concurrency=4)
            list(pool.map(ask, range(4 * session, 4 * session + 8)))
            assert sum(bill) <= cap + 1e-9
        assert sum(bill) <= process.journal.spent() + process.journal.in_doubt() + 1e-7
    assert _providers.sent or calls_in_cap < 2


@pytest.mark.parametrize(("ending", "output"), [("length", 300), (None, 4)])
def test_without_usage_the_output_is_estimated_and_a_cut_off_reply_is_its_whole_limit(server, ending, output):
    server.script = lambda sent: sent.reply({"name": "Ansa"}, ending if len(server.sent) == 1 else None, used=None)
    caller = Caller(server.llm("openai"))
    caller.ask()
    assert caller.ctx.spent[0][1].output_tokens == output
    assert any("estimated" in note for note in caller.notes)


def test_the_reserve_of_a_killed_call_stays_used(journal):
    assert journal.reserve(0.6, cap=1) == "granted"
    assert journal.reserve(0.6, cap=1) == "wait"
    journal.begin("the next session")
    assert (journal.reserve(0.6, cap=1), journal.in_doubt()) == ("denied", 0.6)


def test_a_deployment_is_priced_and_reserved_by_the_model_that_replies_also_after_a_resume(server, journal):
    server.script = lambda sent: sent.reply({"name": "Ansa"}, used=Used(100, 300), model="gpt-4.1-2025-04-14")
    llm, one_call = server.llm("azure").bind(model="gpt-4o-mini"), CLIENTS["azure"].bill(Used(100, 300))
    first = Caller(llm, journal, max_cost=1.5 * one_call)
    assert (first.ask(), first.usage.cost_usd) == ("Ansa", pytest.approx(one_call))
    for caller in (first, Caller(llm, journal, max_cost=1.5 * one_call)):
        assert isinstance(caller.ask(text="Another"), BudgetExceeded)
    assert len(server.sent) == 1


def test_calls_that_settle_together_are_all_saved(journal):
    start = threading.Barrier(16)

    def settle(number):
        assert journal.reserve(0.5, cap=100) == "granted"
        start.wait()
        spend = Spend(calls=1, input_tokens=number, cost_usd=0.25)
        journal.settle(str(number % 2), "judge", spend, {f"key {number}": "reply"}, 0.5, lost=number < 4)
        assert journal.recall(str(number % 2), [f"key {number}"])

    with ThreadPoolExecutor(16) as pool:
        list(pool.map(settle, range(16)))
    assert (journal.usage().calls, journal.usage("1").input_tokens) == (16, 64)
    assert (journal.spent(), journal.in_doubt()) == (4, 1)


def test_a_shared_budget_gives_back_what_the_journal_refuses(journal):
    budget = InMemoryBudget()
    journal.settle("1", "judge", Spend(calls=1, cost_usd=0.8), {})
    assert SharedBudget(journal, budget).reserve(0.5, cap=1) == "denied"
    assert budget.reserve(1, cap=1) == "granted"
