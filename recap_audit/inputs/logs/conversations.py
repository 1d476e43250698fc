"""A logged conversation, split at the question that is audited."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from recap_audit.inputs.columns import names, pick
from recap_audit.inputs.formats.literals import decoded
from recap_audit.inputs.formats.values import BadValue, as_text, is_blank
from recap_audit.inputs.logs.chat_messages import Message, content_text, is_message, read_messages
from recap_audit.inputs.logs.tool_results import ToolResult
from recap_audit.state.records import Turn
from recap_audit.text.reasoning import strip_reasoning

_SPEAKER = re.compile(r"^(human|user|ai|assistant): ?", re.IGNORECASE | re.MULTILINE)
_ASKED = names("user human question query input user_input prompt inputs")
_ANSWERED = names("assistant ai bot answer response output outputs")
_REACT = re.compile(r"\s*Thought:.*?^(?:Final )?Answer:\s*", re.DOTALL | re.MULTILINE)


@dataclass(frozen=True)
class Conversation:
    """The user's last question, with the messages before and after it."""

    before: Sequence[Message] = ()
    question: str = ""
    after: Sequence[Message] = ()

    @classmethod
    def of(cls, messages: Sequence[Message], question: str = "") -> Self:
        """Split `messages` at `question` if it is among them, and else at the user's last message.

        An agent may add messages in the user's name while it works, so the last one isn't always the question.
        """
        asked = [place for place, one in enumerate(messages) if one.role in ("user", "")]
        if question:
            same = [place for place in asked if messages[place].text == question]
            asked = same or [place for place in asked if messages[place].role]
        if not asked:
            return cls(after=messages)
        return cls(messages[: asked[-1]], messages[asked[-1]].text, messages[asked[-1] + 1 :])

    @property
    def history(self) -> list[Turn]:
        """What the user and the assistant had said before the question."""
        return list(_turns(self.before))

    @property
    def turns(self) -> list[Turn]:
        """All that the user and the assistant said."""
        return list(_turns([*self.before, Message("user", self.question), *self.after]))

    @property
    def answer(self) -> str:
        """The assistant's last words, unless it went on to call a tool."""
        for message in reversed(self.after):
            if message.role == "call":
                break
            if message.role in ("assistant", "") and message.text:
                return message.text
        return ""

    @property
    def tool_results(self) -> list[ToolResult]:
        """What tools returned after the question, each with the call that it answers."""
        calls: dict[str, Message] = {}
        results = []
        for message in self.after:
            if message.role == "call":
                calls[message.call_id] = calls[message.tool] = calls[""] = message
            elif message.role == "tool":
                call = calls.get(message.call_id or message.tool, Message("call"))
                results.append(ToolResult(message.tool or call.tool, call.data, message.data))
        return results


def read_history(value: Any, question: str = "") -> list[Turn]:
    """The earlier turns of a conversation.

    Args:
        value: Messages, pairs of a question and its answer, the user's earlier texts, or a transcript whose lines
            begin with "Human:" and "AI:".
        question: The current question. Some applications log a history that already holds it.

    Raises:
        BadValue: If `value` is none of these.
    """
    value = decoded(value)
    if is_blank(value):
        return []
    items = value if isinstance(value, list | tuple) and not is_message(value) else [value]
    turns = list(_turns([message for item in items for message in _earlier_messages(item)]))
    last = max((place for place, turn in enumerate(turns) if turn.role == "user"), default=None)
    return turns[:last] if last is not None and turns[last].text == question else turns


def without_reasoning(answer: str) -> str:
    """A logged answer without the thoughts that a reasoning model or a ReAct agent wrote before it."""
    answer = strip_reasoning(answer)
    thoughts = _REACT.match(answer)
    return answer[thoughts.end() :] if thoughts else answer


def _earlier_messages(item: Any) -> list[Message]:
    if is_message(item):
        return read_messages(item) or []
    if isinstance(item, str):
        start, *parts = _SPEAKER.split(item)
        said = [(speaker.lower(), text) for speaker, text in zip(parts[::2], parts[1::2], strict=True)]
        return read_messages([("user", start), *said]) or []
    if isinstance(item, Mapping) and pick(item, _ASKED) is not None:
        item = [pick(item, _ASKED), pick(item, _ANSWERED)]
    if isinstance(item, list | tuple) and len(item) == 2:
        return [Message("user", content_text(item[0])), Message("assistant", content_text(item[1]))]
    raise BadValue("it holds something other than messages. Give objects with a 'role' and a 'content'.")


def _turns(messages: Sequence[Message]) -> Iterator[Turn]:
    for message in messages:
        if message.role in ("user", "") and message.text:
            yield Turn(role="user", text=message.text)
        elif message.role == "assistant" and (text := as_text(without_reasoning(message.text))):
            yield Turn(role="assistant", text=text)
