"""What a failed model call means for the audit.

An error is read by its code, status and class. Its message counts only where a provider gives neither a code nor a
status of its own, which is nearly always a 400. Each provider's codes and messages are in providers/.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from langchain_core import exceptions as langchain_errors

from recap_audit.errors import StepFailed
from recap_audit.http_errors import HttpError, causes

Kind = Literal[
    "rate_limited",
    "unavailable",  # a server error, or no connection
    "lost",  # timed out or dropped after it was sent, so it may have been billed
    "filtered",  # by a content filter, a guardrail or the model's own refusal
    "too_long",  # the prompt, also if the server cut it short without an error
    "unusable",  # the reply was invalid or empty
    "cut_off",  # the reply reached its limit
    "rejected",  # any other 4xx
    "not_sent",  # something on this machine raised first, such as a callback
    "setup",
    "no_credit",
]
TRANSIENT: tuple[Kind, ...] = ("rate_limited", "unavailable", "lost")
BAD_REPLY: tuple[Kind, ...] = ("unusable", "cut_off")
PERMANENT: tuple[Kind, ...] = ("filtered", "too_long")  # the same request would fail in the same way

_PREFIXES: Mapping[Kind, str] = {
    "rate_limited": "rate limit",
    "unavailable": "server error",
    "lost": "server error",
    "filtered": "content filter",
    "too_long": "too long for the model",
    "unusable": "invalid reply",
    "cut_off": "the reply was cut off",
    "rejected": "request rejected",
    "not_sent": "the request was not sent",
}
_GATEWAY_TIMEOUTS = (408, 499, 504, 524)  # the model behind the gateway may have finished, and billed
_LANGCHAIN_CLASSES: Mapping[type[Exception], Kind] = {
    langchain_errors.ModelRefusalError: "filtered",
    langchain_errors.ContextOverflowError: "too_long",
    langchain_errors.ModelRateLimitError: "rate_limited",
    langchain_errors.ModelAuthenticationError: "setup",
    langchain_errors.ModelPermissionDeniedError: "setup",
    langchain_errors.ModelNotFoundError: "setup",
    langchain_errors.ModelAPIError: "unavailable",
    langchain_errors.ModelInvalidRequestError: "rejected",
}
# Class names, since httpx, httpx2, requests, urllib3 and botocore each have their own classes and none is imported.
_NEVER_CONNECTED = re.compile(
    "ConnectError|ConnectTimeout(Error)?|PoolTimeout|ConnectionRefusedError|gaierror|EndpointConnectionError"
    "|NewConnectionError|Proxy(Connection)?Error|SSLCertVerificationError"
)
_TIMED_OUT = re.compile(r"\w*Timeout(Error|Exception)?")
_DROPPED = re.compile(r"\w*Connection(Closed)?Error|TransportError|\w*ProtocolError|HTTPClientError|Incomplete\w+")


class Fault(StepFailed):
    """One model request failed.

    Args:
        kind: What went wrong, which decides whether and how it is tried again.
        reason: A line for the user, without secrets.
        retry_after: The seconds that the provider asked us to wait.
    """

    def __init__(self, kind: Kind, reason: str, retry_after: float | None = None) -> None:
        super().__init__(reason, retryable=kind not in PERMANENT)
        self.kind = kind
        self.retry_after = retry_after


@dataclass(frozen=True)
class ErrorRules:
    """How one provider says what went wrong. Every string is a regular expression that ignores case.

    Attributes:
        codes: By kind, the whole error codes that mean it.
        messages: By status and kind, words in the message. Only for errors that have no code of their own.
        endings: By kind, the whole finish reasons that mean it.
    """

    codes: Mapping[Kind, str] = field(default_factory=dict)
    messages: Mapping[tuple[int, Kind], str] = field(default_factory=dict)
    endings: Mapping[Kind, str] = field(default_factory=dict)

    def __or__(self, other: "ErrorRules") -> "ErrorRules":
        def merged(ours: Mapping, theirs: Mapping) -> dict:
            return {key: "|".join(filter(None, (ours.get(key), theirs.get(key)))) for key in {**ours, **theirs}}

        return ErrorRules(*map(merged, vars(self).values(), vars(other).values()))

    def kind_of_codes(self, codes: frozenset[str]) -> Kind | None:
        """The kind that any of `codes` means."""
        found = (kind for kind, rule in self.codes.items() for code in codes if re.fullmatch(rule, code, re.I))
        return min(found, key=lambda kind: kind in TRANSIENT, default=None)  # the transient codes are the broad ones

    def kind_of_message(self, status: int | None, message: str) -> Kind | None:
        """The kind that `message` means, in an error with this `status`."""
        status = 400 if status == 422 else status
        rules = ((kind, rule) for (wanted, kind), rule in self.messages.items() if wanted == status)
        return next((kind for kind, rule in rules if re.search(rule, message, re.I)), None)

    def kind_of_ending(self, ending: str) -> Kind | None:
        """The kind that the finish reason `ending` means."""
        return next((kind for kind, rule in self.endings.items() if re.fullmatch(rule, ending, re.I)), None)


def server_fault(error: Exception, http: HttpError, rules: ErrorRules, shown: str, key_works: bool) -> Fault | None:
    """The fault, if a server turned the request down.

    Args:
        error: What the client raised.
        http: What the server said.
        rules: The provider's codes and messages.
        shown: The error's text, without secrets.
        key_works: Whether this key has had a reply before.
    """
    kind = rules.kind_of_codes(http.codes)
    if kind is None or kind in TRANSIENT:
        by_words = rules.kind_of_message(http.status, message_of(error, http))
        # An error may quote a document, and words alone must not stop a run that has been working.
        kind = kind if by_words == "setup" and key_works else by_words or kind
    kind = "no_credit" if http.out_of_credit else kind or _kind_of_status(error, http, key_works)
    return fault_of(kind, shown, http.retry_after if kind in TRANSIENT else None) if kind else None


def network_fault(error: Exception, shown: str) -> Fault | None:
    """The fault, if `error` is a timeout or a failed connection. `shown` is its text, without secrets."""
    names = [kind.__name__ for link in causes(error) for kind in type(link).__mro__]
    timed_out = any(map(_TIMED_OUT.fullmatch, names))
    if any(map(_NEVER_CONNECTED.fullmatch, names)):
        return Fault("unavailable", f"connection failed: {shown}")
    if not (timed_out or any(map(_DROPPED.fullmatch, names))):
        return None
    return Fault("lost", "timeout: no reply in time" if timed_out else f"connection failed: {shown}")


def fault_of(kind: Kind, detail: str, retry_after: float | None = None) -> Fault:
    """A fault whose reason names its `kind` in plain words, followed by `detail`."""
    return Fault(kind, f"{_PREFIXES[kind]}: {detail}" if kind in _PREFIXES else detail, retry_after)


def message_of(error: Exception, http: HttpError) -> str:
    """The server's own words, which may hold secrets. OpenRouter passes on its upstream's in `raw`."""
    return f"{http.fields.get('message') or error} {http.fields.get('raw', '')}"[:2000]


def _kind_of_status(error: Exception, http: HttpError, key_works: bool) -> Kind | None:
    if http.rate_limited:
        return "rate_limited"
    if http.status is None:
        return next((kind for known, kind in _LANGCHAIN_CLASSES.items() if isinstance(error, known)), None)
    if http.status in _GATEWAY_TIMEOUTS:
        return "lost"
    if http.transient and http.status != 501:
        return "unavailable"
    if http.status in (401, 404, 405, 407) or (http.status == 403 and not key_works):
        return "setup"
    if http.status == 413 or isinstance(error, langchain_errors.ContextOverflowError):
        return "too_long"
    return "rejected"
