"""What an agent's search returned, in the envelopes that SDKs and applications put round it."""

import json

import pytest

from recap_audit.inputs.queries import as_queries

TEXTS = ["Hold the button for ten seconds.", "The lamp blinks twice."]
HITS = [{"id": str(number), "text": text} for number, text in enumerate(TEXTS, 7)]


def openai(result):
    call = {"id": "1", "function": {"name": "search", "arguments": '{"query": "reset"}'}}
    return [
        {"role": "assistant", "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "1", "content": json.dumps(result)},
    ]


def vercel(**result):
    call = {"toolCallId": "1", "toolName": "search"}
    return [
        {"role": "assistant", "content": [{"type": "tool-call", **call, "input": {"query": "reset"}}]},
        {"role": "tool", "content": [{"type": "tool-result", **call, **result}]},
    ]


def bedrock(content, status="success"):
    return [
        {"role": "assistant", "content": [{"toolUse": {"toolUseId": "1", "name": "kb", "input": {"query": "reset"}}}]},
        {"role": "user", "content": [{"toolResult": {"toolUseId": "1", "content": content, "status": status}}]},
    ]


@pytest.mark.parametrize(
    ("steps", "served"),
    [
        (openai({"count": 2, "chunks": HITS}), TEXTS),
        (openai({"id": "request-1", "data": HITS, "warnings": []}), TEXTS),
        (openai({"id": "request-1", "data": []}), []),
        (openai({"id": "7", "text": TEXTS[0], "tags": []}), TEXTS[:1]),
        (openai({"error": "timed out after 30 s"}), None),
        (vercel(output={"type": "json", "value": HITS}), TEXTS),
        (vercel(result=HITS), TEXTS),
        (vercel(output={"type": "error-text", "value": "It timed out."}), None),
        (bedrock([{"text": text} for text in TEXTS]), TEXTS),
        (bedrock([{"json": {"results": HITS}}]), TEXTS),
        (bedrock([{"text": "It timed out."}], "error"), None),
    ],
)
def test_the_served_documents(steps, served):
    messages = [{"role": "user", "content": "How do I reset it?"}, *steps, {"role": "assistant", "content": "Hold it."}]
    [query] = as_queries([{"messages": messages}])
    assert (query.query, query.answer) == ("How do I reset it?", "Hold it.")
    assert (query.documents and [one.text for one in query.documents]) == served
