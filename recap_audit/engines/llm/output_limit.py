"""How long a reply may be. Every call has a limit, or no budget could be kept."""

from typing import Any

LIMIT_FIELDS = ("max_tokens", "max_output_tokens", "num_predict")
_THINKING_TOKENS, _MOST_THINKING_TOKENS = 4000, 32_000


class OutputTokenLimit:
    def __init__(self, llm: Any, bound: dict[str, Any]) -> None:
        # A provider's class may fill in the model's maximum by itself; only what the user set counts.
        profile = getattr(llm, "profile", None) or {}
        given = [getattr(llm, name, None) for name in LIMIT_FIELDS]
        given += [bound.get(name) for name in (*LIMIT_FIELDS, "max_completion_tokens")]
        own = [value for value in given if isinstance(value, int) and value != profile.get("max_output_tokens")]
        self._least = max(own, default=0)
        self._thinking = _THINKING_TOKENS if profile.get("reasoning_output") else 0
        self.can_limit = any(name in getattr(type(llm), "model_fields", {}) for name in LIMIT_FIELDS)

    def tokens(self, wanted: int) -> int:
        """A reasoning model thinks out of the same allowance."""
        return max(self._least, wanted + self._thinking)

    def thinking_took(self, max_output_tokens: int) -> None:
        """The model was cut off before it began its reply, so all later calls get more room."""
        self._thinking = min(_MOST_THINKING_TOKENS, max(self._thinking, _THINKING_TOKENS, 2 * max_output_tokens))
