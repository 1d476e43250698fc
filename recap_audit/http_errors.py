"""Reads the HTTP status, error codes and requested wait from any client library's exception.

Libraries keep these in different places, and LangChain often wraps their exceptions, so causes are followed.
No client library is imported.
"""

import json
import math
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from typing import Any

_MAX_DEPTH = 8
_CODE_KEYS = frozenset({"code", "type", "status", "reason", "error_code", "error_type", "quotaid"})
_CODE = re.compile(r"[A-Za-z][\w.-]*")
_WAIT_HEADERS = (("retry-after-ms", 0.001), ("x-ms-retry-after-ms", 0.001), ("retry-after", 1.0))
_SPAN = r"(\d{1,9}(?:\.\d+)?) ?(ms|h|m(?!illi)|s)"
_WAIT_IN_MESSAGE = re.compile(rf"(?i:try again|retry) (?:in|after) ((?:{_SPAN})+)")
_UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600}
_NO_CREDIT = frozenset({"insufficient_quota", "billing_hard_limit_reached", "billing_not_active", "billing_error"})
# AWS services throttle with a 400 as well as with a 429.
_THROTTLED = frozenset({"throttlingexception", "throttling", "toomanyrequestsexception", "requestlimitexceeded"})


@dataclass(frozen=True)
class HttpError:
    """What a server said when it turned a request down.

    Attributes:
        status: The HTTP status, from 400 to 599. None if the exception holds none, as after a timeout.
        codes: Every machine-readable name in the error, in lower case, such as `insufficient_quota`.
        retry_after: The seconds that the server asked us to wait, in a header or in the body.
        fields: The body's other values by lower-case key, such as `message` and `param`. The outermost one wins.
            They may hold secrets, so don't show them.
    """

    status: int | None = None
    codes: frozenset[str] = frozenset()
    retry_after: float | None = None
    fields: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @property
    def out_of_credit(self) -> bool:
        """Whether the account can't pay. OpenAI says so with a 429, though waiting doesn't help."""
        return (self.status == 402 and self.retry_after is None) or bool(self.codes & _NO_CREDIT)

    @property
    def rate_limited(self) -> bool:
        """Whether the server asks for fewer requests. OpenRouter does so with a 402 and a wait."""
        return (self.status in (402, 429) or bool(self.codes & _THROTTLED)) and not self.out_of_credit

    @property
    def transient(self) -> bool | None:
        """Whether the same request may succeed later. None without a status."""
        if self.status is None:
            return None
        return self.rate_limited or (not self.out_of_credit and (self.status in (408, 409, 425) or self.status >= 500))


def read_http_error(error: BaseException) -> HttpError:
    """Read `error` and its causes. This never raises; an exception that isn't about HTTP gives empty values."""
    status = wait = None
    pairs: list[tuple[str, Any]] = []
    for link in causes(error):
        with suppress(Exception):  # attributes may be properties that raise
            status = status or _status(link)
            wait = _header_wait(_headers(link)) if wait is None else wait
            pairs += _flatten(_bodies(link))
    return _from_pairs(pairs, status, wait)


def read_error_body(body: Any) -> HttpError:
    """Read `body`, the JSON of an error that a server sent inside a successful response."""
    return _from_pairs(list(_flatten(body)), None, None)


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """`error`, then each exception that led to it, as a traceback would show them."""
    for _ in range(_MAX_DEPTH):
        if error is None:
            return
        yield error
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)


def _from_pairs(pairs: list[tuple[str, Any]], status: int | None, wait: float | None) -> HttpError:
    fields = dict(reversed(pairs))
    named = [value for key, value in pairs if key in _CODE_KEYS]
    if wait is None:
        wait = _seconds(fields.get("retrydelay") or fields.get("retry_after") or fields.get("retry_after_seconds"))
    if wait is None:  # botocore and OpenRouter copy the headers into the body
        wait = _header_wait(fields)
    return HttpError(
        status=status or _first_status([fields.get("httpstatuscode"), *named]),
        codes=frozenset(name.lower() for name in named if isinstance(name, str) and _CODE.fullmatch(name)),
        retry_after=_message_wait(str(fields.get("message"))) if wait is None else wait,
        fields=fields,
    )


def _status(error: BaseException) -> int | None:
    holders = (error, getattr(error, "response", None), getattr(error, "meta", None), getattr(error, "resp", None))
    names = ("status_code", "status", "http_status", "code")
    return _first_status([getattr(holder, name, None) for holder in holders for name in names])


def _first_status(values: list[Any]) -> int | None:
    numbers = (int(value) for value in values if isinstance(value, int) or re.fullmatch(r"\d{3}", str(value)))
    return next((number for number in numbers if 400 <= number < 600), None)


def _headers(error: BaseException) -> Mapping[str, Any]:
    for holder in (getattr(error, "response", None), error, getattr(error, "meta", None)):
        if headers := getattr(holder, "headers", None):
            return {str(name).lower(): value for name, value in dict(headers).items()}
    return {}


def _header_wait(headers: Mapping[str, Any]) -> float | None:
    for name, scale in _WAIT_HEADERS:
        if (seconds := _seconds(headers.get(name))) is not None:
            return seconds * scale
    with suppress(KeyError, TypeError, ValueError):
        return max(0.0, parsedate_to_datetime(str(headers["retry-after"])).timestamp() - time.time())
    return None


def _message_wait(message: str) -> float | None:
    """From "try again in 1m26.4s" or "retry after 6 seconds"."""
    if not (found := _WAIT_IN_MESSAGE.search(message[:2000])):
        return None
    return sum(float(number) * _UNITS[unit] for number, unit in re.findall(_SPAN, found[1]))


def _seconds(value: Any) -> float | None:
    """From 36, "36" or Google's "36.5s"."""
    with suppress(ValueError):
        if math.isfinite(seconds := float(str(value).removesuffix("s"))):
            return max(0.0, seconds)
    return None


def _bodies(error: BaseException) -> list[Any]:
    found = [getattr(error, name, None) for name in ("body", "details", "response", "error")] + list(error.args[:1])
    bodies: list[Any] = [body for body in found if isinstance(body, dict | list)]
    if not bodies:
        with suppress(Exception):  # httpx and requests leave the body in the response
            bodies.append(json.loads(error.response.text))  # type: ignore[attr-defined]
    return [*bodies, {"code": getattr(error, "code", None)}]


def _flatten(body: Any) -> Iterator[tuple[str, Any]]:
    """Every key with a plain value, outermost first."""
    level = [body]
    for _ in range(_MAX_DEPTH):
        below: list[Any] = []
        for item in level:
            if isinstance(item, list):
                below += item
            elif isinstance(item, dict):
                for key, value in item.items():
                    if isinstance(value, dict | list):
                        below.append(value)
                    elif isinstance(value, str | int | float):
                        yield str(key).lower(), value
        level = below
