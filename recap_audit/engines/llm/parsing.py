"""A model's message in, a checked reply and its token counts out."""

import json
import re
import zlib
from typing import Any, NamedTuple

from pydantic import BaseModel, ValidationError
from pydantic_core import from_json

from recap_audit.engines.llm.errors import Fault
from recap_audit.engines.llm.requests import Request
from recap_audit.text.cleaning import without_surrogates
from recap_audit.text.excerpts import shorten

_THINKING = re.compile(r"\A\s*<think>.*?</think>", re.DOTALL)


class Tokens(NamedTuple):
    input: int
    cached: int
    output: int


def tokens_of(source: Any) -> Tokens | None:
    """From a LangChain message, or from the completion that an OpenAI error carries."""
    if usage := getattr(source, "usage_metadata", None):
        cached = sum(count or 0 for name, count in usage.get("input_token_details", {}).items() if "cache_read" in name)
        tokens = Tokens(usage["input_tokens"], min(cached, usage["input_tokens"]), usage["output_tokens"])
        return tokens if any(tokens) else None
    if usage := getattr(source, "usage", None):
        cached = getattr(usage.prompt_tokens_details, "cached_tokens", 0)
        return Tokens(usage.prompt_tokens or 0, cached or 0, usage.completion_tokens or 0)
    return None


def was_thinking(message: Any) -> bool:
    """Whether a reply that was cut off had spent its room on reasoning."""
    text = str(getattr(message, "text", "")).strip()
    reasoning = (getattr(message, "usage_metadata", None) or {}).get("output_token_details", {}).get("reasoning")
    return bool(reasoning) or text.startswith("<think>") or not (text or getattr(message, "invalid_tool_calls", None))


def read_reply(message: Any, parsed: Any, request: Request) -> BaseModel | str:
    schema = request.schema
    metadata = getattr(message, "response_metadata", {})
    ending = str(metadata.get("finish_reason") or metadata.get("stop_reason") or metadata.get("done_reason")).lower()
    if refusal := getattr(message, "additional_kwargs", {}).get("refusal"):
        raise Fault("filtered", f"refusal: {shorten(without_surrogates(str(refusal)), 200)}")
    if ending in ("content_filter", "refusal", "safety", "prohibited_content"):
        raise Fault("filtered", "content filter: the reply was withheld")
    text = without_surrogates(_THINKING.sub("", str(getattr(message, "text", message)))).strip()
    if ending in ("length", "max_tokens"):
        parsed = _before_running_on(text, request.entries) if schema else None
        if parsed is None and _is_stuck(text):  # more room would only buy more of it
            raise Fault("unusable", "invalid reply: it ran on until it was cut off")
        if parsed is None:
            raise Fault("cut_off", "the reply was cut off")
    calls = getattr(message, "tool_calls", None)
    if not (text or (schema and (parsed is not None or calls))):
        raise Fault("unusable", "invalid reply: it was empty")
    if schema is None:
        return text
    try:
        data = parsed if parsed is not None else calls[0]["args"] if calls else _json_in(text)
        if isinstance(data, BaseModel):
            data = data.model_dump()
        reply = schema.model_validate_json(without_surrogates(json.dumps(data, ensure_ascii=False)))
    except ValidationError as error:
        problem = error.errors()[0]
        raise Fault("unusable", f"invalid reply: {'.'.join(map(str, problem['loc']))}: {problem['msg']}") from None
    except (ValueError, TypeError, RecursionError):
        raise Fault("unusable", "invalid reply: it was not JSON") from None
    if request.usable and not request.usable(reply):
        raise Fault("unusable", "invalid reply: it had nothing that was asked for")
    return reply


def _before_running_on(text: str, needed: int) -> dict[str, Any] | None:
    """A small model may go on adding entries until it is cut off. More room would only buy more of them."""
    try:
        data = from_json(text, allow_partial=True)
    except ValueError:
        return None
    if not (isinstance(data, dict) and data):
        return None
    name, entries = list(data.items())[-1]
    ran_on = isinstance(entries, list) and len(entries) > needed and isinstance(entries[0], dict | str)
    return {**data, name: entries[:needed]} if ran_on else None


def _is_stuck(text: str) -> bool:
    """It ends in a long run of numbers, or in a few words over and over."""
    tail = text[-200:].encode()
    return len(tail) >= 200 and (not any(map(str.isalpha, text[-200:])) or len(zlib.compress(tail)) < 60)


def _json_in(text: str) -> Any:
    """Models without a JSON mode put words or a code fence around it."""
    return json.JSONDecoder(strict=False).raw_decode(text, text.index("{"))[0]
