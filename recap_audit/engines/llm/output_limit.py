"""How long a reply may be. Every call has a limit, or no budget could be kept, and it must fit the model's window."""

import re

from recap_audit.engines.llm.providers.base import LIMIT_NAMES, Provider
from recap_audit.prompts.template import Messages

_THINKING_TOKENS, _MOST_THINKING_TOKENS = 4000, 32_000
_TEMPLATE_TOKENS = 50  # what a chat template adds
_SHORTEST_REPLY = 200
_ESTIMATE_ERROR = 1.1  # real tokens for each one that we estimate
_SMALLEST_WINDOW = 2048
_WINDOW_IN_ERROR = re.compile(
    r"(?:context (?:length|size|window)|model length|max_model_len|tokens allowed)(?: is| of| only|[ =(:])+(\d{3,8})"
    r"|> (\d{4,8})\b"
)


class OutputTokenLimit:
    """The reply limit for each call to `provider`'s model.

    Attributes:
        window: The tokens that a prompt and its reply may take together, if known. Errors may teach it.
        most: The longest reply that the model allows, if known.
    """

    def __init__(self, provider: Provider) -> None:
        self.window = provider.window
        self.most: int | None = provider.profile.get("max_output_tokens") or None
        # A provider's class may fill in the model's maximum by itself; only what the user set counts.
        own = [value for value in provider.settings(*LIMIT_NAMES) if isinstance(value, int) and value != self.most]
        self._least = max(own, default=0)
        budgets = [value for value in provider.settings("budget_tokens", "thinking_budget") if isinstance(value, int)]
        efforts = provider.settings("reasoning", "reasoning_effort")
        reasons = provider.profile.get("reasoning_output") or any(effort and effort != "none" for effort in efforts)
        self._thinking = max([_THINKING_TOKENS if reasons else 0, *budgets])

    def tokens(self, wanted: int, prompt_tokens: int) -> int | None:
        """The limit for a reply of `wanted` tokens, plus room to reason. None if `prompt_tokens` leave no room."""
        limit = max(self._least, wanted + self._thinking)
        room = self.room(prompt_tokens)
        if room is not None and room < min(wanted, _SHORTEST_REPLY):
            return None
        return min(limit, room or limit, self.most or limit)

    def room(self, prompt_tokens: int) -> int | None:
        """What the window leaves for the reply to a prompt that we estimate at `prompt_tokens`."""
        return self.window and self.window - round(prompt_tokens * _ESTIMATE_ERROR) - _TEMPLATE_TOKENS

    def longest_prompt(self) -> int | None:
        """In estimated tokens. It leaves a third of a small window for the reply and its reasoning."""
        if self.window is None:
            return None
        return int((self.window - min(self.window // 3, 2 * _THINKING_TOKENS)) / _ESTIMATE_ERROR)

    def saw_thinking(self, cut_at: int = 0) -> None:
        """The model reasons, so later calls get room for that: twice `cut_at`, if it was cut off at that limit."""
        self._thinking = max(self._thinking, _THINKING_TOKENS, min(_MOST_THINKING_TOKENS, 2 * cut_at))

    def learn_window(self, tokens: int | None) -> None:
        """A server has shown that its window holds only `tokens`."""
        if tokens:
            self.window = min(self.window or tokens, tokens)


def window_in(message: str) -> int | None:
    """The window that an error's `message` names, if any."""
    found = _WINDOW_IN_ERROR.search(message)
    return int(found[1] or found[2]) if found else None


def was_truncated(messages: Messages, estimated: int, read: int) -> tuple[bool, int | None]:
    """Whether a server dropped part of a prompt, and its window if that is certain.

    Args:
        messages: What was sent.
        estimated: Our estimate of their tokens, which can be twice too high for some scripts.
        read: The prompt tokens that the server reports.
    """
    if not read or read >= estimated or estimated < 0.85 * _SMALLEST_WINDOW:
        return False, None
    # Windows are powers of two. Ollama keeps all of its window, or half of it and a few tokens.
    power = 1 << (read + 1).bit_length() - 1
    at_window = power >= _SMALLEST_WINDOW // 2 and read - power <= 5
    # Hardly any token spans two words.
    if read < 0.9 * sum(len(text.split()) for _, text in messages):
        return True, (2 * power if read > power else power) if at_window else None
    return at_window and estimated > _ESTIMATE_ERROR * read, None
