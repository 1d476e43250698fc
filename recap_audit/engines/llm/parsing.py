"""Turns a model's message into a checked reply, or a Fault if it is not a whole and valid one."""

import json
import zlib
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import from_json

from recap_audit.engines.llm.errors import Fault, Kind, fault_of
from recap_audit.engines.llm.requests import Request
from recap_audit.text.cleaning import without_surrogates
from recap_audit.text.excerpts import shorten
from recap_audit.text.reasoning import strip_reasoning

_MOST_OBJECTS = 20  # that are looked at in one reply
_DECODER = json.JSONDecoder(strict=False)


def read_reply(message: Any, parsed: Any, request: Request, ending: tuple[Kind, str] | None) -> BaseModel | str:
    """The reply: an instance of the request's schema, or text if it has none. Raises Fault otherwise.

    Args:
        message: The model's message.
        parsed: The data that LangChain has already found in it, if any.
        request: What was asked.
        ending: The kind of fault and the provider's word for it, if the reply did not end normally.
    """
    schema = request.schema
    if refusal := _refusal_in(message):
        raise Fault("filtered", f"refusal: {shorten(without_surrogates(refusal), 200)}")
    if ending and ending[0] != "cut_off":
        raise fault_of(ending[0], f"the reply ended with {shorten(ending[1], 50)!r}")
    written = _text_of(message)
    text = without_surrogates(strip_reasoning(written)).strip()
    calls = getattr(message, "tool_calls", None)
    if ending:
        parsed = _before_running_on(text, schema, request.entries) if schema else None
        if parsed is None and _is_stuck(written):  # more room would only buy more of it
            raise fault_of("unusable", "it ran on until it was cut off")
        if parsed is None:
            raise Fault("cut_off", "the reply was cut off")
    elif text != written.strip():
        parsed = None  # LangChain's parser may have taken it from the reasoning
    if not (text or (schema and (parsed is not None or calls))):
        raise fault_of("unusable", "it was empty")
    if schema is None:
        return text
    try:
        data = parsed if parsed is not None else calls[0]["args"] if calls else _json_in(text, schema)
        if isinstance(data, BaseModel):
            data = data.model_dump()
        reply = schema.model_validate_json(without_surrogates(json.dumps(data, ensure_ascii=False)))
    except ValidationError as error:
        problem = error.errors()[0]
        raise fault_of("unusable", f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}") from None
    except (ValueError, TypeError, RecursionError):
        raise fault_of("unusable", "it was not JSON") from None
    if request.usable and not request.usable(reply):
        raise fault_of("unusable", "it had nothing that was asked for")
    return reply


def was_thinking(message: Any, cut_off: bool, wants_json: bool) -> bool:
    """Whether the model spent part of its reply limit on reasoning.

    Args:
        message: The model's message.
        cut_off: It reached the limit, so its reasoning may have no closing tag, or be hidden altogether.
        wants_json: JSON was asked for, so prose in a message that was cut off is reasoning.
    """
    details = (getattr(message, "usage_metadata", None) or {}).get("output_token_details") or {}
    text = _text_of(message)
    if any(count for name, count in details.items() if name.endswith("reasoning")) or strip_reasoning(text) != text:
        return True
    if not cut_off or getattr(message, "invalid_tool_calls", None) or getattr(message, "tool_calls", None):
        return False
    return not text.strip() or (wants_json and not text.lstrip().startswith(("{", "```")) and not _is_stuck(text))


def _text_of(message: Any) -> str:
    content = getattr(message, "content", message)
    if not isinstance(content, list):
        return str(content)
    # Other blocks hold reasoning or tool calls, and OpenAI marks remarks before the reply as commentary.
    blocks = [{"type": "text", "text": block} if isinstance(block, str) else block for block in content]
    return "".join(b.get("text", "") for b in blocks if b.get("type") == "text" and b.get("phase") != "commentary")


def _refusal_in(message: Any) -> str:
    content = getattr(message, "content", None)
    blocks = [block for block in content if isinstance(block, dict)] if isinstance(content, list) else []
    refusals = (holder.get("refusal") for holder in (getattr(message, "additional_kwargs", {}), *blocks))
    return next((str(refusal) for refusal in refusals if refusal), "")


def _before_running_on(text: str, schema: type[BaseModel], needed: int) -> dict[str, Any] | None:
    """A small model may go on adding entries to a list until it is cut off. Its first `needed` ones are whole.

    That is a whole reply only if the list is its only field: a list that never came must not read as an empty one.
    """
    try:
        data = from_json(text, allow_partial=True)
    except ValueError:
        return None
    if not (isinstance(data, dict) and len(data) == 1 and data.keys() == schema.model_fields.keys()):
        return None
    ((name, entries),) = data.items()
    ran_on = isinstance(entries, list) and len(entries) > needed and isinstance(entries[0], dict | str)
    return {name: entries[:needed]} if ran_on else None


def _is_stuck(text: str) -> bool:
    """It ends in a long run of numbers, or in a few words over and over."""
    tail = text[-200:].encode(errors="replace")
    return len(tail) >= 200 and (not any(map(str.isalpha, text[-200:])) or len(zlib.compress(tail)) < 60)


def _json_in(text: str, schema: type[BaseModel]) -> Any:
    """Models without a JSON mode put words or a code fence around their reply, and those may hold braces too."""
    objects = list(_objects_in(text))
    replies = [found for found in objects if found.keys() & schema.model_fields.keys()]
    if any(reply != replies[0] for reply in replies):  # one is a draft or an example, and we can't tell which
        raise fault_of("unusable", "it held more than one answer")
    return replies[0] if replies else _DECODER.raw_decode(text, text.index("{"))[0]


def _objects_in(text: str) -> Iterator[dict[str, Any]]:
    position = 0
    for _ in range(_MOST_OBJECTS):
        if (start := text.find("{", position)) < 0:
            return
        try:
            found, position = _DECODER.raw_decode(text, start)
            yield found
        except json.JSONDecodeError as error:
            position = max(error.pos, start + 1)
