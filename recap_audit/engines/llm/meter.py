"""What one model's calls cost, and the most that its next call can cost."""

import json
import threading
from typing import Any

from recap_audit.engines.llm.exchange import Exchange
from recap_audit.engines.llm.pricing import ModelPricing, Tier, Tokens, tokens_of
from recap_audit.engines.llm.providers.base import Provider
from recap_audit.state.usage import Spend
from recap_audit.text.tokens import estimate_tokens

_TIER_OPTIONS = ("service_tier", "speed")
_SAMPLE = Tokens(1000, 0, 0), Tokens(0, 0, 1000)


class Meter:
    """Prices the calls to `provider`'s model with `pricing`, and learns which models really reply."""

    def __init__(self, provider: Provider, pricing: ModelPricing) -> None:
        self._provider, self._pricing = provider, pricing
        tiers = ((name, value) for name in _TIER_OPTIONS for value in provider.settings(name)[:1])
        self._tier: Tier = tuple((name, str(getattr(value, "value", value)).lower()) for name, value in tiers)
        self._caches_for_an_hour = "1h" in provider.settings("ttl")
        # A user's options can add to every prompt, as tools or a system text do.
        self._added_tokens = provider.framing_tokens + len(json.dumps(provider.user_options, default=str)) - len("{}")
        self._seen: set[tuple[str | None, Tier]] = {(None, self._tier)}
        self._lock = threading.Lock()
        self.costlier: tuple[tuple[str | None, Tier], ...] = ()  # replies' models and tiers above the expected price
        self.max_observed_cost = 0.0  # of the calls that cost more than they had reserved

    def worst_cost(self, text: str, max_tokens: int) -> float:
        """The most dollars that sending `text` can cost, if the server keeps to a reply of `max_tokens`."""
        inputs = len(text.encode(errors="replace")) + self._added_tokens  # no token is shorter than a byte
        written = Tokens(inputs, 0, max_tokens, *((0, inputs) if self._caches_for_an_hour else (inputs, 0)))
        costs = (
            self._pricing.cost_of(tokens, replied, tier) or 0.0
            for replied, tier in ((None, self._tier), *self.costlier)
            for tokens in (Tokens(inputs, 0, max_tokens), written)
        )
        return max(self.max_observed_cost, *costs)

    def spend(self, message: Any, exchange: Exchange, prompt_tokens: int, cut_at: int | None) -> tuple[Spend, bool]:
        """What a call cost, and whether the server reported all of its tokens.

        Args:
            message: The model's message, or None if the client couldn't read the response.
            exchange: What else came back.
            prompt_tokens: Our estimate of the prompt, used if the server gave no count.
            cut_at: The reply limit, if the reply reached it.
        """
        tokens = tokens_of(message) or Tokens(0, 0, 0)
        written = f"{getattr(message, 'text', '')}{getattr(message, 'tool_calls', None) or ''}"
        is_known = bool(tokens.input and (tokens.output or not (written or cut_at)))
        if not is_known:
            outputs = tokens.output or cut_at or estimate_tokens(written)
            tokens = tokens._replace(input=tokens.input or prompt_tokens, output=outputs)
        replied, tier, reported = None, self._tier, None
        if message is not None:
            replied, reported = self._provider.billed_model(message), self._provider.reported_cost(message, exchange)
            if isinstance(served := getattr(message, "response_metadata", {}).get("service_tier"), str):
                tier = tuple({**dict(tier), "service_tier": served}.items())
            self.learn(replied, tier)
        cost = self._pricing.cost_of(tokens, replied, tier, reported)
        counts = {"input_tokens": tokens.input, "cached_tokens": tokens.cached, "output_tokens": tokens.output}
        return Spend(calls=1, cost_usd=cost, **counts), is_known

    def learn(self, replied: str | None, tier: Tier) -> None:
        """Reserve for the model `replied` in `tier` from now on, if it costs more than the one that we ask for."""
        if (replied, tier) in self._seen:
            return
        with self._lock:
            cost = self._pricing.cost_of
            if any((cost(part, replied, tier) or 0) > (cost(part, None, self._tier) or 0) for part in _SAMPLE):
                self.costlier = tuple(dict.fromkeys((*self.costlier, (replied, tier))))
            self._seen.add((replied, tier))
