"""The text of a question or an answer that was logged as chat messages."""

from collections.abc import Mapping
from typing import Any

from recap_audit.inputs.formats.values import BadValue, as_text

USER = ("human", "user", "humanmessage")
ASSISTANT = ("ai", "assistant", "aimessage", "aimessagechunk")
_ROLES = (*USER, *ASSISTANT, "system", "systemmessage", "tool", "toolmessage")


def spoken_text(value: Any, roles: tuple[str, ...]) -> str:
    """Plain text as it is; of a conversation, the last thing that one of `roles` said."""
    if isinstance(value, list | tuple):
        messages = [_message(item) for item in ([value] if _is_pair(value) else value)]
        if len(messages) > 1 and not any(role for role, _ in messages):
            raise BadValue("it holds a list where one text is expected. Pick one with --column NAME=COLUMN.0.")
        return next((_content(content) for role, content in reversed(messages) if role in (*roles, "")), "")
    return _content(_message(value)[1])


def is_message(value: Mapping[str, Any]) -> bool:
    return "content" in value or "kwargs" in value


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2 and isinstance(value[0], str) and value[0] in _ROLES


def _message(item: Any) -> tuple[str, Any]:
    if _is_pair(item):
        return item[0], item[1]
    if not isinstance(item, Mapping):
        return str(getattr(item, "type", "")), getattr(item, "content", item)
    fields = next((item[key] for key in ("kwargs", "data") if isinstance(item.get(key), Mapping)), item)
    class_path = item.get("id") if isinstance(item.get("id"), list) else None
    role = fields.get("role") or fields.get("type") or (class_path[-1] if class_path else "")
    return str(role).lower(), fields.get("content", item)


def _content(content: Any) -> str:
    if isinstance(content, list):
        blocks = (block.get("text") if isinstance(block, Mapping) else block for block in content)
        return "\n".join(filter(None, map(as_text, blocks)))
    return as_text(content)
