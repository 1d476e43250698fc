"""Chat messages, as LangChain, OpenAI, Anthropic, Gemini, Bedrock, Vercel, LlamaIndex and ShareGPT write them."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from recap_audit.inputs.formats.literals import decoded
from recap_audit.inputs.formats.values import as_text, clean

_ROLES = {
    spelling: role
    for role, spellings in {
        "user": "user human humanmessage humanmessagechunk",
        "assistant": "assistant ai aimessage aimessagechunk model gpt bot chatbot",
        "system": "system systemmessage developer",
        "tool": "tool toolmessage function functionmessage",
    }.items()
    for spelling in spellings.split()
}
_CONTENT_KEYS = ("content", "blocks", "parts", "value", "text", "message")
_SOURCE_KEYS = ("context", "contexts", "sources", "documents", "source_documents")
_CALL_TYPES = ("tool_use", "tool_call", "tool-call", "function_call")
_RESULT_TYPES = ("tool_result", "tool-result", "function_call_output")
_CALL_ID_KEYS = ("tool_call_id", "tool_use_id", "call_id", "toolCallId", "toolUseId")
_ITEM_TYPES = (*_CALL_TYPES, *_RESULT_TYPES, "file_search_call", "web_search_call", "reasoning")
_REASONING_TYPES = ("thinking", "reasoning", "reasoning_text", "reasoning_content", "redacted_thinking")


class Message(NamedTuple):
    """One thing that was said or done. `role` is user, assistant, system, call or tool; "" if the log doesn't say.

    A call has its arguments in `data`, and a tool's reply has its result there.
    """

    role: str
    text: str = ""
    tool: str = ""
    call_id: str = ""
    data: Any = None


def read_messages(value: Any) -> list[Message] | None:
    """The messages in a list of them, a single one, or a model's whole response. None for any other value."""
    if isinstance(value, str):
        return None
    if isinstance(value, Mapping):
        value = _replies(value) or value
    items = list(value) if isinstance(value, list | tuple) and not _is_pair(value) else [value]
    if len(items) == 1 and isinstance(items[0], list) and not _is_pair(items[0]):
        return read_messages(items[0])  # LangChain's models take a batch of conversations
    if not any(map(is_message, items)):
        return None
    return [message for item in items for message in _messages(item)]


def is_message(item: Any) -> bool:
    """Whether `item` says who wrote it, or is a tool call or its result."""
    if isinstance(item, str) or item is None:
        return False
    fields = _fields(item)
    return bool(_role(fields)) or fields.get("type") in _ITEM_TYPES


def is_reply(value: Mapping[str, Any]) -> bool:
    """Whether `value` is a model's message or whole response, and not an application's object of several fields."""
    return bool(_replies(value)) or (is_message(value) and not _fields(value).keys().isdisjoint(_CONTENT_KEYS))


def is_text_block(block: Any) -> bool:
    """Whether `block` is a part of a message's content that holds text or reasoning."""
    kind = (block.get("type") or block.get("block_type")) if isinstance(block, Mapping) else None
    return kind in ("text", "input_text", "output_text", *_REASONING_TYPES)


def content_text(content: Any) -> str:
    """The text of a message's `content`, which is a string or a list of blocks. Reasoning blocks are left out."""
    if isinstance(content, str):
        return as_text(content)
    if isinstance(content, Mapping):
        content = content.get("parts") or [content]
    if not isinstance(content, list | tuple):
        return as_text(content)
    blocks = (_block_text(block) if isinstance(block, Mapping) else block for block in content)
    return "\n".join(text for block in blocks if isinstance(block, str) and (text := as_text(block)))


def _block_text(block: Mapping[str, Any]) -> Any:
    if block.get("thought") or (block.get("type") or block.get("block_type")) in _REASONING_TYPES:
        return None
    text = block.get("text")
    return text.get("value") if isinstance(text, Mapping) else text


def _replies(response: Mapping[str, Any]) -> list[Any]:
    """The messages in the response of OpenAI's Chat Completions or Responses API, or of a LangChain model."""
    if response.get("object") == "response" and isinstance(response.get("output"), list):
        return list(response["output"])
    first = response.get("choices") or response.get("generations")
    while isinstance(first, list) and first:
        first = first[0]
    if not isinstance(first, Mapping):
        return []
    return [first.get("message") or {"role": "assistant", "content": first.get("text")}]


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2 and isinstance(value[0], str) and value[0] in _ROLES


def _fields(item: Any) -> Mapping[str, Any]:
    if not isinstance(item, dict):
        return {"role": item[0], "content": item[1]} if _is_pair(item) else getattr(item, "__dict__", {})
    inner = next((item[key] for key in ("kwargs", "data") if isinstance(item.get(key), Mapping)), None)
    if inner is None:
        return item
    class_path = item.get("id")
    return {"type": class_path[-1] if isinstance(class_path, list) and class_path else item.get("type"), **inner}


def _role(fields: Mapping[str, Any]) -> str:
    for key in ("role", "type", "from", "speaker", "sender"):
        if isinstance(name := fields.get(key), str) and (role := _ROLES.get(name.lower().rpartition(".")[2])):
            return role
    return ""


def _messages(item: Any) -> Iterator[Message]:
    fields = _fields(item)
    role = _role(fields)
    if role == "assistant" and not fields.keys().isdisjoint(_SOURCE_KEYS):
        sources = _first(fields, *_SOURCE_KEYS)
        sources = sources.get("citations") if isinstance(sources, Mapping) else sources  # Azure's On Your Data
        yield from [Message("tool", call_id="sources", data=sources)] if isinstance(sources, list) else []
    if role in ("user", "assistant") and type(text := fields.get("content")) is str and not _calls(fields):
        yield Message(role, clean(text))  # by far the commonest, and the recorder reads many
        return
    content = _first(fields, *_CONTENT_KEYS)
    if isinstance(item, str):
        yield Message("", as_text(item))
    elif role == "tool":
        parts = [part for part in _listed(content) if isinstance(part, Mapping) and part.get("type") in _RESULT_TYPES]
        yield from map(_result, parts or [fields])
    elif not role:
        yield from _tool_use(fields) if fields.get("type") in _ITEM_TYPES else [Message("", content_text(content))]
    else:
        blocks = [block for block in content if isinstance(block, Mapping)] if isinstance(content, list) else []
        used = [message for block in blocks for message in _tool_use(block)]
        if not any(message.role == "tool" for message in used):  # Anthropic sends tools' results as the user
            yield Message(role, content_text(content))
        yield from used
        yield from (_call(call) for call in _calls(fields) if isinstance(call, Mapping))


def _calls(fields: Mapping[str, Any]) -> list[Any]:
    single = fields.get("function_call")
    return [single] if single else _listed(fields.get("tool_calls"))


def _tool_use(item: Mapping[str, Any]) -> list[Message]:
    kind = item.get("type") or item.get("block_type")
    if kind in _CALL_TYPES:
        return [_call(item)]
    if kind in _RESULT_TYPES:
        return [_result(item)]
    if kind == "file_search_call":
        query = next(iter(_listed(item.get("queries"))), None)
        return [
            Message("call", tool="file_search", data={"query": query}),
            Message("tool", tool="file_search", data=item.get("results")),
        ]
    if isinstance(call := _first(item, "functionCall", "function_call", "toolUse"), Mapping):
        return [_call(call)]
    result = _first(item, "functionResponse", "function_response", "toolResult")
    return [_result(result)] if isinstance(result, Mapping) else []


def _call(call: Mapping[str, Any]) -> Message:
    fields = {**call, **call["function"]} if isinstance(call.get("function"), Mapping) else call
    return Message(
        "call",
        tool=str(_first(fields, "name", "tool_name", "toolName") or ""),
        call_id=str(_first(fields, *_CALL_ID_KEYS, "id") or ""),
        data=decoded(_first(fields, "args", "arguments", "input", "tool_kwargs")),
    )


def _result(fields: Mapping[str, Any]) -> Message:
    failed = fields.get("status") == "error" or fields.get("is_error")
    artifact = fields.get("artifact")
    result = _first(fields, "content", "output", "response", "result", "blocks", "value")
    if isinstance(result, Mapping) and result.keys() == {"type", "value"}:  # Vercel's AI SDK
        failed, result = failed or str(result["type"]).startswith("error"), result["value"]
    elif "toolUseId" in fields and (blocks := [block for block in _listed(result) if isinstance(block, Mapping)]):
        parts = [block.get("json", block.get("text")) for block in blocks]  # Bedrock's Converse
        result = parts[0] if len(parts) == 1 else parts
    return Message(
        "tool",
        tool=str(_first(fields, "name", "toolName") or ""),
        call_id=str(_first(fields, *_CALL_ID_KEYS) or ""),
        data=None if failed else artifact if artifact and isinstance(artifact, list) else result,
    )


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []


def _first(fields: Mapping[str, Any], *keys: str) -> Any:
    for key in keys:
        if (value := fields.get(key)) is not None:
            return value
    return None
