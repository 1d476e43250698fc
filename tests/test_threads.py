import asyncio
import multiprocessing
import threading
import time

import pytest

from recap_audit.threads import ThreadPool, start_thread, wait_for
from tests.support.processes import wait_until


def test_the_lowest_rank_is_served_first():
    pool, busy, release, served = ThreadPool(1), threading.Event(), threading.Event(), []

    def queued(rank):
        yield rank
        waiting.append(rank)

    waiting = []
    callers = [start_thread(lambda: pool.map(lambda _: busy.set() or release.wait(), [0]))]
    busy.wait()
    for rank in (3, 1, 4, 2):
        callers.append(start_thread(lambda rank=rank: pool.map(served.append, queued(rank), rank)))
        wait_until(lambda rank=rank: rank in waiting)
    release.set()
    for caller in callers:
        caller.result(30)
    assert served == [1, 2, 3, 4]


def test_results_keep_their_order_and_the_bound_holds():
    together, running, most = threading.Barrier(3, timeout=30), set(), []

    def work(item):
        running.add(item)
        together.wait()
        time.sleep(0.01)
        most.append(len(running))
        running.remove(item)
        return -item

    assert ThreadPool(3).map(work, range(9)) == [-item for item in range(9)]
    assert max(most) == 3


def test_after_an_error_no_further_item_starts():
    started = []
    with pytest.raises(ZeroDivisionError):
        ThreadPool(1).map(lambda item: started.append(item) or 1 / item, [1, 0, 2])
    assert started == [1, 0]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system has no fork")
def test_async_calls_their_timeouts_and_pools_work_after_a_fork():
    pool, busy, release = ThreadPool(1), threading.Event(), threading.Event()
    wait_for(lambda: asyncio.sleep(0))
    start_thread(lambda: pool.map(lambda _: busy.set() or release.wait(), [0]))
    busy.wait()

    def child():
        assert wait_for(lambda: asyncio.sleep(0, "awake"), 5) == "awake"
        assert pool.map(str, [1]) == ["1"]
        with pytest.raises(TimeoutError):
            wait_for(lambda: asyncio.sleep(60), 0.01)

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(30)
    release.set()
    process.kill()
    assert process.exitcode == 0
