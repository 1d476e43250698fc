"""What tokens cost, from the user's own prices or the genai-prices list. An unknown price is None, never zero."""

import re
import time
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from recap_audit.state.settings import Price

LOCAL = "local"  # a price list in which every model is free
UNLISTED = "unlisted"  # a price list that has no model

_MILLION = 1_000_000
_FLAT_UP_TO = 100_000  # tokens; some models cost more for longer prompts
_WRITE, _LONG_WRITE = 1.25, 2.0  # what providers charge for a cache write, as a multiple of the input price
_PRICES_HOLD = 900  # seconds; some prices depend on the time of day

Tier = tuple[tuple[str, str], ...]  # options that change the price, such as (("service_tier", "priority"),)


class Tokens(NamedTuple):
    """One call's tokens. The three kinds of cached tokens are separate parts of `input`; `output` has the reasoning."""

    input: int
    cached: int
    output: int
    written: int = 0
    written_for_an_hour: int = 0


class ModelPricing:
    """The prices of one model.

    Args:
        model: The name that it is called by.
        provider: Whose price list applies: an id in genai-prices, LOCAL or UNLISTED. None goes by the name alone.
        overrides: The user's prices by model name, with "*" for any model. They come before any list.
    """

    def __init__(self, model: str, provider: str | None, overrides: Mapping[str, Price]) -> None:
        self.model, self.provider = model, provider
        self._overrides = {name.partition(":")[2]: price for name, price in overrides.items()} | dict(overrides)

    @property
    def known(self) -> bool:
        """Whether the model has a price."""
        return self.cost(0, 0, 0) is not None

    def cost(self, input_tokens: int, cached_tokens: int, output_tokens: int) -> float | None:
        """The dollars for these tokens at the model's own price. `cached_tokens` are a part of `input_tokens`."""
        return self.cost_of(Tokens(input_tokens, cached_tokens, output_tokens))

    def cost_of(
        self, tokens: Tokens, replied: str | None = None, tier: Tier = (), reported: float | None = None
    ) -> float | None:
        """The dollars for one call.

        Args:
            tokens: Its tokens.
            replied: The model that the reply names. Its price is used if it has one.
            tier: The options that change a listed price.
            reported: The cost that the server gave. Only the user's own price comes before it.
        """
        names = [replied, self.model] if replied and replied != self.model else [self.model]
        own = next((self._overrides[name] for name in (self.model, *names, "*") if name in self._overrides), None)
        if own:
            cached = own.input if own.cached is None else own.cached
            return _total(tokens, (own.input, cached, own.output, own.input * _WRITE, own.input * _LONG_WRITE))
        if reported is not None or self.provider == LOCAL:
            return round(reported or 0.0, 9)
        costs = (_listed_cost(name, self.provider, tier, tokens) for name in names if self.provider != UNLISTED)
        return next((cost for cost in costs if cost is not None), None)


def price_list_at(address: str) -> str | None:
    """The id of the provider whose API is at `address`, if genai-prices lists it."""
    from genai_prices.data_snapshot import get_snapshot

    return next((entry.id for entry in get_snapshot().providers if re.match(entry.api_pattern, address)), None)


def tokens_of(message: Any) -> Tokens | None:
    """The counts in a LangChain `message`, or None if the server sent none."""
    usage = getattr(message, "usage_metadata", None)
    if not usage or not (usage["input_tokens"] or usage["output_tokens"]):
        return None

    def detail(part: str, *endings: str) -> int:  # OpenAI's service tiers put their name before each key
        return sum(count or 0 for name, count in (usage.get(part) or {}).items() if name.endswith(endings))

    inputs, outputs = usage["input_tokens"], usage["output_tokens"]
    # Some servers leave reasoning out of the output, and show it only in the details or in the total.
    reasoning = detail("output_token_details", "reasoning")
    outputs = max(outputs + (reasoning if reasoning > outputs else 0), usage["total_tokens"] - inputs if inputs else 0)
    cached = detail("input_token_details", "cache_read")
    written = detail("input_token_details", "cache_creation", "5m_input_tokens")
    for_an_hour = detail("input_token_details", "1h_input_tokens")
    return Tokens(max(inputs, cached + written + for_an_hour), cached, outputs, written, for_an_hour)


def _total(tokens: Tokens, rates: tuple[float, ...]) -> float:
    """`rates` are dollars for a million, in the order of the fields of Tokens."""
    uncached = tokens.input - tokens.cached - tokens.written - tokens.written_for_an_hour
    return round(sum(count * rate for count, rate in zip((uncached, *tokens[1:]), rates, strict=True)) / _MILLION, 9)


def _listed_cost(model: str, provider: str | None, tier: Tier, tokens: Tokens) -> float | None:
    if tokens.input > _FLAT_UP_TO:
        return _ask_price_list(model, provider, tier, tokens)
    rates = _listed_rates(model, provider, tier, int(time.time() // _PRICES_HOLD))
    return _total(tokens, rates) if rates else None


@lru_cache(maxsize=256)
def _listed_rates(model: str, provider: str | None, tier: Tier, period: int) -> tuple[float, ...] | None:
    """The library takes most of a millisecond a call, so it is asked for the rates once in each `period`."""
    n = 1000
    samples = (Tokens(n, 0, 0), Tokens(n, n, 0), Tokens(0, 0, n), Tokens(n, 0, 0, n), Tokens(n, 0, 0, 0, n))
    costs = [_ask_price_list(model, provider, tier, tokens) for tokens in samples]
    return tuple(cost * _MILLION / n for cost in costs if cost is not None) or None


def _ask_price_list(model: str, provider: str | None, tier: Tier, tokens: Tokens) -> float | None:
    import genai_prices

    usage = genai_prices.Usage(
        input_tokens=tokens.input,
        cache_read_tokens=tokens.cached,
        output_tokens=tokens.output,
        cache_write_tokens=tokens.written + tokens.written_for_an_hour,
        cache_write_1h_tokens=tokens.written_for_an_hour,
    )
    name = model.removeprefix("models/")
    # A model that its host doesn't list is priced as its maker sells it, also under a name such as azure/gpt-4.1.
    makers_name = name.rpartition("/")[2] if provider else name
    for candidate, provider_id in dict.fromkeys(((name, provider), (makers_name, None))):
        try:
            price = genai_prices.calc_price(usage, candidate, provider_id=provider_id, price_context=dict(tier))
        except LookupError:
            continue
        return float(price.total_price)
    return None
