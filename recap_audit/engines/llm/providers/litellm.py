"""The LiteLLM proxy, as an OpenAI-compatible server. A model's name is an alias there, so its own cost comes first."""

from collections.abc import Mapping
from contextlib import suppress

from recap_audit.engines.llm.errors import ErrorRules

# It names its exception classes only in the message.
RULES = ErrorRules(
    codes={"no_credit": "budget_exceeded", "setup": "expired_key|token_not_found_in_db|key_model_access_denied"},
    messages={
        (400, "no_credit"): "budget has been exceeded|ExceededBudget|insufficient (credit|balance)",
        (400, "too_long"): "ContextWindowExceededError",
        (400, "filtered"): r"ContentPolicyViolationError|violated (\w+ )?(guardrail|content safety|moderation) policy",
        (429, "no_credit"): "crossed budget|OpenAIException - You exceeded your current quota",
    },
)


def reported_cost(headers: Mapping[str, str]) -> float | None:
    """The dollars in a response's `headers`. Zero there means that LiteLLM doesn't know the price."""
    with suppress(KeyError, ValueError):
        if 0 < (cost := float(headers["x-litellm-response-cost"])) < float("inf"):
            return cost
    return None
