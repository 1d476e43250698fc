"""What a provider's error means for the audit."""

import re
import time
from email.utils import parsedate_to_datetime
from typing import Any, Literal

from langchain_core import exceptions as langchain_errors

from recap_audit.errors import StepFailed

Kind = Literal[
    "rate_limited",  # 429
    "unavailable",  # 5xx, or no connection
    "lost",  # timed out or dropped after it was sent, so it may have been billed
    "filtered",
    "too_long",
    "unusable",  # invalid or empty
    "cut_off",
    "rejected",  # any other 4xx
    "unsupported",  # a parameter that we can do without
    "setup",
    "no_credit",
]
TRANSIENT: tuple[Kind, ...] = ("rate_limited", "unavailable", "lost")
BAD_REPLY: tuple[Kind, ...] = ("unusable", "cut_off")
PERMANENT: tuple[Kind, ...] = ("filtered", "too_long")  # the same request would meet the same end

_NO_CREDIT = ("insufficient_quota", "credit balance", "insufficient credit", "insufficient balance", "billing_hard")
_FILTERED = (
    "invalid_prompt",
    "flagged",
    "moderation",
    "content_filter",
    "contentfilter",
    "content_policy",
    "content management policy",
    "responsibleaipolicy",
)
_TOO_LONG = (
    *("context_length", "context length", "context_size", "context size", "context window", "maximum model length"),
    *("prompt is too long", "input is too long", "string_above_max_length", "too many tokens", "input token count"),
)
_PARAMETERS = {
    "temperature": re.compile(r"\btemperature\b"),
    "schema": re.compile(
        r"response_format|json.schema|json_object|structured.output|\b(strict|tools?|tool.choice|grammar)\b"
    ),
    "max_tokens": re.compile("max_completion_tokens|max_tokens"),
}
_UNKNOWN_MODEL = ("model_not_found", "deploymentnotfound", "invalid model", "unknown model", "api key", "api_key")


class Fault(StepFailed):
    def __init__(self, kind: Kind, reason: str, retry_after: float | None = None, parameter: str = "") -> None:
        super().__init__(reason, retryable=kind not in PERMANENT)
        self.kind = kind
        self.retry_after = retry_after
        self.parameter = parameter


def classify(error: Exception, message: str, has_answered: bool) -> Fault:
    """`message` is the error's text without secrets. Providers share no error classes, so read status and words."""
    status = _status(error)
    text = f"{type(error).__name__} {getattr(error, 'code', '')} {getattr(error, 'body', '')} {error}".lower()

    def says(*phrases: str) -> bool:
        return any(phrase in text for phrase in phrases)

    if says("lengthfinishreason"):
        return Fault("cut_off", "the reply was cut off")
    if status == 402 or says(*_NO_CREDIT):
        return Fault("no_credit", message)
    if isinstance(error, langchain_errors.ModelRefusalError) or says(*_FILTERED):
        return Fault("filtered", f"content filter: {message}")
    if status == 413 or (status == 429 and says("request too large")):
        return Fault("too_long", f"too long for the model: {message}")
    if status == 429 or isinstance(error, langchain_errors.ModelRateLimitError):
        return Fault("rate_limited", f"rate limit: {message}", _retry_after(error))
    if isinstance(error, langchain_errors.ContextOverflowError) or says(*_TOO_LONG):
        return Fault("too_long", f"too long for the model: {message}")
    if status == 403 and has_answered:  # the key is good, so it is this request that is forbidden
        return Fault("rejected", f"request rejected: {message}")
    setup_errors = (langchain_errors.ModelAuthenticationError, langchain_errors.ModelNotFoundError)
    if status in (401, 403, 404) or isinstance(error, setup_errors) or (status == 400 and says(*_UNKNOWN_MODEL)):
        return Fault("setup", message)
    if status in (400, 422, 501) or isinstance(error, NotImplementedError):
        parameter = next((name for name, pattern in _PARAMETERS.items() if pattern.search(text)), "")
        if parameter or isinstance(error, NotImplementedError):
            return Fault("unsupported", message, parameter=parameter or "schema")
    if status and 400 <= status < 500 and status not in (408, 409):
        return Fault("rejected", f"request rejected: {message}")
    if status and status >= 400:
        return Fault("unavailable", f"server error: {message}", _retry_after(error))
    if isinstance(error, TimeoutError) or says("timeout"):
        return Fault("lost", "timeout: no reply in time")
    if isinstance(error, OSError) or says("connect", "protocolerror"):
        return Fault("unavailable" if _never_connected(error) else "lost", f"connection failed: {message}")
    return Fault("unusable", f"invalid reply: {message}")


def _status(error: Any) -> int | None:
    response = getattr(error, "response", None)
    found = (getattr(error, "status_code", None), getattr(response, "status_code", None), getattr(error, "code", None))
    return next((status for status in found if isinstance(status, int)), None)


def _retry_after(error: Any) -> float | None:
    headers = getattr(getattr(error, "response", None), "headers", None) or {}
    for name, scale in (("retry-after-ms", 0.001), ("retry-after", 1.0)):
        try:
            return max(0.0, float(headers[name]) * scale)
        except (KeyError, ValueError):
            continue
    try:
        return max(0.0, parsedate_to_datetime(headers["retry-after"]).timestamp() - time.time())
    except (KeyError, ValueError):
        return None


def _never_connected(error: BaseException | None) -> bool:
    while error:
        if isinstance(error, ConnectionRefusedError) or type(error).__name__ == "ConnectError":
            return True
        error = error.__cause__
    return False
