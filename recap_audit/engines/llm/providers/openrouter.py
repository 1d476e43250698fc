"""OpenRouter, as an OpenAI-compatible server. Its upstream's errors may arrive inside a 200."""

from collections.abc import Mapping
from typing import Any

from recap_audit.engines.llm.errors import ErrorRules

RULES = ErrorRules(
    codes={
        "no_credit": "payment_required|token_limit_exceeded",
        "filtered": "refusal",
        "too_long": "string_too_long|payload_too_large",
        "cut_off": "max_tokens_exceeded",
    },
    messages={
        (400, "setup"): "not a valid model",
        (403, "no_credit"): "key limit exceeded",
        (403, "filtered"): "flagged|request blocked",
        (404, "rejected"): "no endpoints found that (support|can handle)",  # the model exists; a parameter is at fault
    },
)


def upstream_ending(body: Mapping[str, Any]) -> str:
    """How the upstream's reply in `body` ended. The usual finish reason may say "stop" all the same."""
    choices = body.get("choices")
    choice = choices[0] if isinstance(choices, list) and choices and isinstance(choices[0], dict) else {}
    # LiteLLM keeps the same field one level down.
    native = {**(choice.get("provider_specific_fields") or {}), **choice}.get("native_finish_reason")
    return "error" if choice.get("error") else str(native or "")


def reported_cost(usage: Mapping[str, Any]) -> float | None:
    """The dollars in a reply's `usage`. With the user's own upstream key, that provider bills its part too."""
    cost = usage.get("cost")
    if not isinstance(cost, int | float):
        return None
    upstream = (usage.get("cost_details") or {}).get("upstream_inference_cost") if usage.get("is_byok") else 0
    return float(cost + (upstream or 0))
