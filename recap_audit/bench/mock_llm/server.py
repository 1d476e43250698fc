"""An OpenAI-compatible server on loopback whose replies come from a function. It stands in for a hosted model."""

import json
import re
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self

from recap_audit.prompts.catalog import PROMPTS
from recap_audit.prompts.generate import PlainQuestions
from recap_audit.text.tokens import estimate_tokens

_PROMPT_OF_SCHEMA = {prompt.reply.__name__: name for name, prompt in PROMPTS.items() if prompt.reply}
_PROMPT_OF_SCHEMA[PlainQuestions.__name__] = "generate"
_SCHEMA_IN_TEXT = "fits this schema:"


@dataclass
class Call:
    """One request, read as a model would see it."""

    body: dict[str, Any]
    headers: Mapping[str, str]
    path: str

    @cached_property
    def text(self) -> str:
        return "\n".join(message["content"] for message in self.body["messages"])

    @cached_property
    def schema(self) -> dict[str, Any] | None:
        """The name and schema sent beside the messages, if any."""
        tools = self.body.get("tools")
        found: dict[str, Any] | None = (
            tools[0]["function"] if tools else self.body.get("response_format", {}).get("json_schema")
        )
        return found

    @cached_property
    def prompt(self) -> str:
        """Which of our prompts this is."""
        if self.schema:
            return _PROMPT_OF_SCHEMA[self.schema["name"]]
        if _SCHEMA_IN_TEXT not in self.text:
            return "answer"
        return next(name for name, prompt in PROMPTS.items() if prompt.instructions[:30] in self.text)

    def fenced(self, tag: str) -> list[str]:
        return re.findall(rf"<{tag}(?: [^>]*)?>\n(.*?)\n</{tag}>", self.text, re.DOTALL)

    def lines(self, tag: str) -> list[str]:
        return [line for block in self.fenced(tag) for line in block.split("\n") if line != "(none)"]


@dataclass
class Response:
    body: Any  # None drops the connection
    status: int = 200
    headers: dict[str, str] = field(default_factory=dict)


def completion(
    call: Call, reply: Any, finish_reason: str = "stop", count: Callable[[str], int] = estimate_tokens
) -> Response:
    """`reply` is text, or data to send as JSON. Tokens are counted from the real request and reply, schema included."""
    text = reply if isinstance(reply, str) else json.dumps(reply, separators=(",", ":"), ensure_ascii=False)
    message: dict[str, Any] = {"role": "assistant", "content": text}
    if "tools" in call.body and call.schema:
        function = {"name": call.schema["name"], "arguments": text}
        message.update(content=None, tool_calls=[{"id": "call", "type": "function", "function": function}])
    inputs = count(call.text) + (count(json.dumps(call.schema, separators=(",", ":"))) if call.schema else 0)
    usage = {"prompt_tokens": inputs, "completion_tokens": count(text), "total_tokens": inputs + count(text)}
    choice = {"index": 0, "message": message, "finish_reason": finish_reason}
    header = {"id": "stand-in", "object": "chat.completion", "created": 0, "model": call.body.get("model")}
    return Response({**header, "choices": [choice], "usage": usage})


def as_facts(call: Call, verdicts: Sequence[Mapping[str, Any]], complete: bool = False) -> dict[str, Any]:
    """`lean`'s reply about documents, from a verdict on each in the paper's form. `complete`: nothing is lacking."""
    lists: dict[str, Any] = {"new": {}, "known": {}, "contradictions": {}, "irrelevant": []}
    for number, verdict in enumerate(verdicts, 1):
        if verdict["verdict"] == "IRRELEVANT":
            lists["irrelevant"].append(number)
        elif verdict["verdict"] == "CONTRADICTORY":
            entry = {"documents": [], "topic": 1, "label": verdict["reason"]}
            lists["contradictions"].setdefault(1, entry)["documents"].append(number)
        elif label := verdict.get("topic_label"):
            entry = {"documents": [], "fact": label, "importance": verdict.get("importance", "major")}
            entry |= {"confidence": verdict.get("confidence")} if call.prompt == "lean_judge" else {}
            lists["new"].setdefault(label, entry)["documents"].append(number)
        for topic in verdict.get("existing_topics_covered", ()):
            lists["known"].setdefault(topic, {"topic": topic, "documents": []})["documents"].append(number)
    reply = {name: list(entries.values()) if isinstance(entries, dict) else entries for name, entries in lists.items()}
    if call.prompt == "lean_judge":
        return {**reply, "filled": list(range(1, len(call.lines("lacking")) + 1)) if complete else [], "anchors": []}
    del reply["contradictions"]
    lacking = [line.partition(". ")[2] for line in call.lines("lacking")] or ["the rest of the answer"]
    answered = bool(reply["new"] or reply["known"])
    return {**reply, "answered": answered, "lacking": [] if complete else lacking, "anchors": []}


class ChatServer(ThreadingHTTPServer):
    daemon_threads = True
    request_queue_size = 512

    def __init__(self, respond: Callable[[Call], Response]) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.respond = respond
        self.url = f"http://127.0.0.1:{self.server_address[1]}/v1"

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *error: object) -> None:
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: ChatServer

    def handle(self) -> None:
        try:
            super().handle()
        except ConnectionError:  # the client timed out, or was killed
            self.close_connection = True

    def do_POST(self) -> None:
        length = int(self.headers["Content-Length"])
        data = self.rfile.read(length)
        headers = {name.lower(): value for name, value in self.headers.items()}
        response = self.server.respond(Call(json.loads(data), headers, self.path)) if len(data) == length else None
        if response is None or response.body is None:
            self.close_connection = True
            return
        payload = response.body if isinstance(response.body, bytes) else json.dumps(response.body).encode()
        self.send_response(response.status)
        for name, value in {
            "Content-Type": "application/json",
            "Content-Length": len(payload),
            **response.headers,
        }.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(payload)

    def log_message(self, *message: Any) -> None:
        pass
