"""What tokens cost. An unknown price is None, never zero."""

from collections.abc import Mapping
from functools import cache

from recap_audit.state.settings import Price

_MILLION = 1_000_000
_FLAT_UP_TO = 100_000  # tokens; some models cost more for longer prompts


class ModelPricing:
    def __init__(self, model: str, provider: str | None, overrides: Mapping[str, Price]) -> None:
        self.model, self.provider = model, provider
        by_name = {name.partition(":")[2]: price for name, price in overrides.items()} | dict(overrides)
        self._own = by_name.get(model) or overrides.get("*")

    @property
    def known(self) -> bool:
        return self.cost(0, 0, 0) is not None

    def cost(self, input_tokens: int, cached_tokens: int, output_tokens: int) -> float | None:
        if self._own is None and input_tokens > _FLAT_UP_TO:
            return _listed_cost(self.model, self.provider, input_tokens, cached_tokens, output_tokens)
        price = self._own or _listed_price(self.model, self.provider)
        if price is None:
            return None
        cached = price.input if price.cached is None else price.cached
        dollars = (input_tokens - cached_tokens) * price.input + cached_tokens * cached + output_tokens * price.output
        return round(dollars / _MILLION, 9)


@cache
def _listed_price(model: str, provider: str | None) -> Price | None:
    """The library takes most of a millisecond a call, so ask it for the rates once."""
    costs = [_listed_cost(model, provider, *tokens) for tokens in ((1000, 0, 0), (1000, 1000, 0), (0, 0, 1000))]
    rates = [cost * 1000 for cost in costs if cost is not None]
    return Price(input=rates[0], cached=rates[1], output=rates[2]) if rates else None


def _listed_cost(model: str, provider: str | None, inputs: int, cached: int, outputs: int) -> float | None:
    import genai_prices

    usage = genai_prices.Usage(input_tokens=inputs, cache_read_tokens=cached, output_tokens=outputs)
    for provider_id in dict.fromkeys((provider, None)):
        try:
            return float(genai_prices.calc_price(usage, model, provider_id=provider_id).total_price)
        except LookupError:
            continue
    return None
