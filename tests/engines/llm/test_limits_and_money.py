import asyncio
import itertools

import pytest

from recap_audit import Auditor, Halted, Limits, Price, Run, Settings, SetupError
from recap_audit.bench.mock_llm.server import completion
from recap_audit.engines.llm.rate_limiter import InProcessRateLimiter
from tests.support import library
from tests.support.scripted_model import error, reply_to

SMALL = Settings(depth=6, probes=2, max_iter=2)


def run(model, out, count=4, name="gpt-4.1", **limits):
    auditor = Auditor(library.search, model.llm(name), SMALL, limits=Limits(backoff=0.001, **limits))
    return auditor.run(library.queries(count), out, progress=False)


def test_concurrency_is_one_bound_for_the_whole_run(model, tmp_path):
    model.delay = 0.03
    run(model, tmp_path, concurrency=3)
    assert model.most_in_flight == 3


def test_retry_after_pauses_every_call(model, tmp_path):
    count = itertools.count()
    model.interfere = lambda call: next(count) == 5 and error(429, headers={"Retry-After": "1"})
    run(model, tmp_path, concurrency=1)
    assert model.times[6] - model.times[5] >= 1


@pytest.mark.parametrize("limit", [{"requests_per_minute": 60}, {"tokens_per_minute": 6000}])
def test_a_rate_limit_spaces_calls_out(limit):
    limiter = InProcessRateLimiter(Limits(**limit))
    assert limiter.acquire(100, timeout=0)
    assert not limiter.acquire(100, timeout=0.05)
    assert limiter.acquire(100, timeout=5)


def test_the_limiter_slows_down_when_refused_and_recovers():
    def free_slots():
        return sum(limiter.acquire(0, timeout=0) for _ in range(20))

    limiter = InProcessRateLimiter(Limits(concurrency=10))
    for _ in range(free_slots()):
        limiter.release(rate_limited=True)
    taken = free_slots()
    assert taken == 6
    for _ in range(5):
        for _ in range(taken):
            limiter.release()
        taken = free_slots()
    assert taken == 10


def test_usage_adds_up_by_step_query_and_run(model, tmp_path):
    finished = run(model, tmp_path)
    total = finished.manifest.summary.usage
    assert (total.calls, total.input_tokens, total.output_tokens) == (
        len(model.paid),
        model.input_tokens,
        model.output_tokens,
    )
    assert total.cost_usd == pytest.approx(model.dollars) == sum(result.usage.cost_usd for result in finished)
    assert total.steps["judge"].calls == len(model.sent("judge"))


def test_cached_tokens_are_counted_and_cheaper(model):
    def cached(call):
        response = completion(call, reply_to(call))
        response.body["usage"]["prompt_tokens_details"] = {"cached_tokens": 100}
        return response

    model.interfere = cached
    usage = Auditor(library.search, model.llm(), SMALL).audit("q").usage
    assert usage.cached_tokens == 100 * usage.calls
    assert usage.cost_usd == pytest.approx(model.dollars - usage.cached_tokens * 1.5e-6)


def test_an_unknown_price_is_never_zero_and_refuses_a_cap(model, tmp_path):
    with pytest.raises(SetupError, match="price of house-model is unknown"):
        run(model, tmp_path, name="house-model", max_cost=5)
    assert not model.calls
    assert run(model, tmp_path, 1, "house-model").summary.usage.cost_usd is None
    priced = run(model, tmp_path, 2, "house-model", max_cost=5, prices={"*": Price(input=2, output=8)})
    assert priced.summary.usage.cost_usd == pytest.approx(model.dollars)


def test_the_cap_is_never_passed_and_a_higher_one_resumes(model, tmp_path):
    clean = run(model, tmp_path / "clean")
    whole, model.delay = model.dollars, 0.01
    for cap in (0, whole * 0.4, whole * 0.4, whole * 0.7):
        with pytest.raises(Halted, match="--max-cost"):
            run(model, tmp_path / "run", max_cost=cap)
        assert cap - 0.015 <= model.dollars - whole <= cap + 1e-9
        assert Run(tmp_path / "run").summary.failed == 0
    assert Run(tmp_path / "run").summary.ok >= 1
    assert run(model, tmp_path / "run", max_cost=10).results == clean.results
    assert model.dollars == pytest.approx(2 * whole)


def test_the_cap_holds_for_lone_audits_too(model):
    with pytest.raises(Halted):
        Auditor(library.search, model.llm(), SMALL, limits=Limits(max_cost=0.012)).audit("q")
    assert 0 < model.dollars <= 0.012


@pytest.mark.parametrize("profile", ["paper", "lean"])
def test_a_dry_run_calls_no_model_and_its_range_holds_the_real_cost(model, tmp_path, profile):
    auditor = Auditor(library.search, model.llm(), Settings(profile=profile, depth=8))
    own, other = auditor.estimates(library.queries(3)).profiles
    assert not model.calls
    assert (own.profile, other.profile != profile) == (profile, True)
    real = auditor.run(library.queries(3), tmp_path, progress=False).summary.usage
    for figure in ("calls", "input_tokens", "output_tokens", "cost_usd"):
        assert getattr(own.low, figure) <= getattr(real, figure) <= getattr(own.high, figure)


def test_a_model_with_fallbacks_is_still_limited_and_a_bound_name_is_priced(model):
    llm = model.llm().bind(model="gpt-4.1-mini").with_fallbacks([model.llm("gpt-4o")])
    result = Auditor(library.search, llm, SMALL, limits=Limits(max_cost=1)).audit("q")
    assert all(call.body["max_completion_tokens"] for call in model.calls)
    assert (result.engine, result.usage.cost_usd) == ("llm: gpt-4.1-mini", pytest.approx(model.dollars / 5))


def test_a_server_that_ignores_the_reply_limit_teaches_the_reserve(model, tmp_path):
    def wordy(call):
        response = completion(call, reply_to(call))
        response.body["usage"].update(prompt_tokens=0, completion_tokens=5000)
        return response

    model.interfere, model.delay = wordy, 0.02
    with pytest.raises(Halted):
        run(model, tmp_path, max_cost=0.3)
    assert 0.2 < model.dollars <= 0.3


def test_cancelling_an_audit_stops_its_calls(model):
    async def main():
        auditor = Auditor(library.in_order, model.llm(), Settings(depth=40), limits=Limits(concurrency=1))
        audit = asyncio.create_task(auditor.aaudit("q"))
        while not model.sent("judge"):
            await asyncio.sleep(0.005)
        audit.cancel()
        await asyncio.sleep(0)
        await asyncio.wait([audit])
        sent = len(model.calls)
        await asyncio.sleep(1)
        assert len(model.calls) <= sent + 1 < 30

    model.delay = 0.05
    asyncio.run(main())
