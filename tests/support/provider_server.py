"""A loopback server that speaks each provider's wire format, for their real client packages.

The shapes come from the providers' documentation and client source. No hosted service was observed.
"""

import json
from dataclasses import dataclass
from functools import cached_property

from recap_audit.bench.mock_llm.server import Call, ChatServer, Response

_APIS = {
    "/v1/messages": "anthropic",
    "/invoke": "invoke",
    "/converse": "converse",
    ":generateContent": "gemini",
    "/api/chat": "ollama",
    "/responses": "responses",
    "/chat/completions": "chat",
}
_LIMITS = ("max_completion_tokens", "max_tokens", "max_output_tokens", "maxOutputTokens", "maxTokens", "num_predict")


@dataclass(frozen=True)
class Used:
    """`cached` and `written` are parts of `input`, and `reasoning` is a part of `output`."""

    input: int = 1000
    output: int = 100
    cached: int = 0
    written: int = 0
    reasoning: int = 0


def _walk(value):
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        yield key, item
        if isinstance(item, dict | list):
            yield from _walk(item)


class Sent:
    """One request, in any format."""

    def __init__(self, call):
        self.body, self.path = call.body, call.path
        self.api = next(api for mark, api in _APIS.items() if mark in call.path)

    def find(self, *keys):
        return next((value for key, value in _walk(self.body) if key in keys and value is not None), None)

    @property
    def limit(self):
        return self.find(*_LIMITS)

    @cached_property
    def text(self):
        parts = {key: self.body.get(key) for key in ("system", "systemInstruction", "messages", "input", "contents")}
        texts = (value for key, value in _walk(parts) if key in ("system", "content", "text"))
        return "\n".join(text for text in texts if isinstance(text, str))

    @property
    def tool(self):
        tools = self.find("tools")
        return tools and next(value for key, value in _walk(tools) if key == "name")

    @property
    def constrained(self):
        """Whether JSON is asked for by a parameter, and not only in the prompt."""
        return bool(self.tool or self.find("response_format", "format", "responseMimeType", "textFormat"))

    def as_chat(self):
        """For the scripted model, which reads chat completions."""
        wanted = self.constrained or "fits this schema:" in self.text
        return Call({"messages": [{"content": self.text + ("\nfits this schema:" if wanted else "")}]}, {}, self.path)

    def reply(self, content, ending=None, used=Used(), model=None, headers=None, **more):
        """A 200. `content` is text, or data that goes as a tool call if a tool was offered. `used` may be None."""
        as_tool = self.tool and not isinstance(content, str)
        text = content if isinstance(content, str) else json.dumps(content)
        model = model or self.body.get("model", "served-model")
        body = getattr(self, f"_{self.api}")(text, content if as_tool else None, ending, used, model)
        if self.api == "invoke" and used:
            counts = {"input": used.input - used.cached - used.written, "output": used.output}
            counts |= {"cache-read-input": used.cached, "cache-write-input": used.written}
            headers = {f"x-amzn-bedrock-{name}-token-count": count for name, count in counts.items()}
        return Response({**body, **more}, headers=headers or {})

    def _chat(self, text, data, ending, used, model):
        message = {"role": "assistant", "content": text}
        if data is not None:
            call = {"id": "1", "type": "function", "function": {"name": self.tool, "arguments": text}}
            message.update(content=None, tool_calls=[call])
        if ending == "refusal":
            message, ending = {"role": "assistant", "content": None, "refusal": text}, "stop"
        usage = used and {
            "prompt_tokens": used.input,
            "completion_tokens": used.output,
            "total_tokens": used.input + used.output,
            "prompt_tokens_details": {"cached_tokens": used.cached, "cache_write_tokens": used.written},
            "completion_tokens_details": {"reasoning_tokens": used.reasoning},
        }
        choice = {"index": 0, "message": message, "finish_reason": "stop"}
        choice |= ending if isinstance(ending, dict) else {"finish_reason": ending or "stop"}
        return {"id": "1", "object": "chat.completion", "model": model, "choices": [choice], "usage": usage}

    def _responses(self, text, data, ending, used, model):
        part = {"type": "refusal", "refusal": text} if ending == "refusal" else {"type": "output_text", "text": text}
        item = {"type": "message", "id": "msg_1", "role": "assistant", "content": [part]}
        if data is not None:
            item = {"type": "function_call", "id": "fc_1", "call_id": "1", "name": self.tool, "arguments": text}
        usage = used and {
            "input_tokens": used.input,
            "output_tokens": used.output,
            "total_tokens": used.input + used.output,
            "input_tokens_details": {"cached_tokens": used.cached, "cache_write_tokens": used.written},
            "output_tokens_details": {"reasoning_tokens": used.reasoning},
        }
        whole = ending in (None, "refusal")
        state = {"status": "completed"} if whole else {"status": "incomplete", "incomplete_details": {"reason": ending}}
        thought = {"type": "reasoning", "id": "rs_1", "summary": [{"type": "summary_text", "text": "Hm."}]}
        return {
            "id": "resp_1",
            "object": "response",
            "model": model,
            "output": [thought, item],
            "usage": usage,
            **state,
        }

    def _anthropic(self, text, data, ending, used, model):
        block = {"type": "text", "text": text}
        if data is not None:
            block = {"type": "tool_use", "id": "toolu_1", "name": self.tool, "input": data}
        used = used or Used(0, 0)
        usage = {"input_tokens": used.input - used.cached - used.written, "output_tokens": used.output}
        usage |= {"cache_read_input_tokens": used.cached, "cache_creation_input_tokens": used.written}
        content = [{"type": "thinking", "thinking": "Hm.", "signature": "x"}, block]
        header = {"id": "msg_1", "type": "message", "role": "assistant", "model": model}
        return {**header, "content": content, "stop_reason": ending or "end_turn", "usage": usage}

    def _invoke(self, text, data, ending, used, model):
        if ending == "guardrail_intervened":
            return {**self._anthropic(text, data, None, used, model), "amazon-bedrock-guardrailAction": "INTERVENED"}
        return self._anthropic(text, data, ending, used, model)

    def _converse(self, text, data, ending, used, model):
        block = {"text": text} if data is None else {"toolUse": {"toolUseId": "1", "name": self.tool, "input": data}}
        used = used or Used(0, 0)
        usage = {"inputTokens": used.input - used.cached - used.written, "outputTokens": used.output}
        usage |= {"cacheReadInputTokens": used.cached, "cacheWriteInputTokens": used.written}
        thought = {"reasoningContent": {"reasoningText": {"text": "Hm.", "signature": "x"}}}
        output = {"message": {"role": "assistant", "content": [thought, block]}}
        return {"output": output, "stopReason": ending or "end_turn", "usage": usage}

    def _gemini(self, text, data, ending, used, model):
        usage = used and {
            "promptTokenCount": used.input,
            "cachedContentTokenCount": used.cached,
            "candidatesTokenCount": used.output - used.reasoning,
            "thoughtsTokenCount": used.reasoning,
            "totalTokenCount": used.input + used.output,
        }
        if ending == "blocked prompt":
            return {"promptFeedback": {"blockReason": "PROHIBITED_CONTENT"}, "usageMetadata": usage}
        content = {"role": "model", "parts": [{"text": "Hm.", "thought": True}, {"text": text}]}
        candidate = {"content": content, "finishReason": ending or "STOP"}
        return {"candidates": [candidate], "modelVersion": model, "usageMetadata": usage}

    def _ollama(self, text, data, ending, used, model):
        body = {"model": model, "message": {"role": "assistant", "content": text, "thinking": "Hm."}}
        if ending == "unfinished stream":
            return {**body, "done": False}
        counts = {"prompt_eval_count": used.input, "eval_count": used.output} if used else {}
        return {**body, "done": True, "done_reason": ending or "stop", **counts}


class ProviderServer(ChatServer):
    """Set `script` to a function from a Sent to a Response. `sent` keeps every request."""

    def __init__(self):
        super().__init__(self._respond)
        self.address = self.url.removesuffix("/v1")
        self.script, self.sent = None, []

    def _respond(self, call):
        self.sent.append(sent := Sent(call))
        return self.script(sent)
