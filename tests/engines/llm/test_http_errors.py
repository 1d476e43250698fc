import time
import urllib.error
from email.utils import formatdate

import httpx
import pytest
import requests

from recap_audit.http_errors import read_http_error


def from_httpx(status, body=None, **headers):
    response = httpx.Response(status, json=body, headers={k.replace("_", "-"): v for k, v in headers.items()})
    return httpx.HTTPStatusError("no", request=httpx.Request("GET", "http://127.0.0.1"), response=response)


def from_requests(status, **headers):
    response = requests.Response()
    response.status_code = status
    response.headers.update({k.replace("_", "-"): v for k, v in headers.items()})
    return requests.HTTPError(response=response)


def from_botocore(status, code, **headers):
    error = Exception("no")
    metadata = {"HTTPStatusCode": status, "HTTPHeaders": {k.replace("_", "-"): v for k, v in headers.items()}}
    error.response = {"Error": {"Code": code, "Message": "no"}, "ResponseMetadata": metadata}
    return error


def wrapped(cause):
    error = RuntimeError("the search failed")
    error.__cause__ = cause
    return error


@pytest.mark.parametrize(
    ("error", "status", "wait", "transient"),
    [
        (from_httpx(429, retry_after="7"), 429, 7, True),
        (from_httpx(429, retry_after="7", retry_after_ms="250"), 429, 0.25, True),
        (from_httpx(429, retry_after="soon"), 429, None, True),
        (from_httpx(429, retry_after="inf"), 429, None, True),
        (from_httpx(429, {"error": {"details": [{"retryDelay": "36.5s"}]}}), 429, 36.5, True),
        (from_httpx(429, {"error": {"code": "insufficient_quota"}}), 429, None, False),
        (from_httpx(429, {"message": "Please try again in 1m26.5s."}), 429, 86.5, True),
        (from_httpx(429, {"message": "Try again in 250ms"}), 429, 0.25, True),
        (from_httpx(402), 402, None, False),
        (from_httpx(402, retry_after="2"), 402, 2, True),
        (wrapped(wrapped(from_httpx(401))), 401, None, False),
        (from_requests(503, Retry_After="3"), 503, 3, True),
        (from_botocore(400, "ThrottlingException", retry_after="2"), 400, 2, True),
        (from_botocore(403, "AccessDeniedException"), 403, None, False),
        (urllib.error.HTTPError("http://127.0.0.1", 502, "no", {"Retry-After": "1"}, None), 502, 1, True),
        (ValueError({"code": 429, "message": "inside a 200"}), 429, None, True),
        (KeyError("status"), None, None, None),
        (TimeoutError(), None, None, None),
    ],
)
def test_status_and_wait_are_found_wherever_a_client_keeps_them(error, status, wait, transient):
    found = read_http_error(error)
    assert (found.status, found.retry_after, found.transient) == (status, wait, transient)


def test_a_wait_may_be_a_date():
    error = from_httpx(503, retry_after=formatdate(time.time() + 100, usegmt=True))
    assert 80 < read_http_error(error).retry_after <= 100


def test_an_exception_that_is_its_own_cause_or_has_raising_properties_is_read():
    class Odd(Exception):
        @property
        def response(self):
            raise RuntimeError

    error = Odd()
    error.__cause__ = error
    assert read_http_error(error).status is None
