"""Each provider's real client, its prices, and how it reports each fault."""

import os
from dataclasses import dataclass, field

from recap_audit.bench.mock_llm.server import Response
from recap_audit.engines.llm.client import ModelClient
from recap_audit.engines.llm.errors import Fault
from recap_audit.engines.llm.gateway import Gateway, RunResources
from recap_audit.engines.llm.models import load_model
from recap_audit.engines.llm.requests import Request
from recap_audit.engines.protocol import StepContext
from recap_audit.errors import Halted, SetupError
from recap_audit.prompts.replies import Reply
from recap_audit.state.records import Case
from recap_audit.state.settings import Limits, Settings
from recap_audit.state.usage import Usage

KEY = "fake-key-0123456789"
_CLAUDE_ON_AWS = "us.anthropic.claude-sonnet-4-5-20250929-v1:0"


def use_fake_credentials(patch):
    """No client finds a real key, a credentials file, a proxy or a metadata service."""
    prefixes = ("AWS_", "ANTHROPIC_", "GOOGLE_", "GEMINI_", "OLLAMA_", "HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY")
    for name in [name for name in os.environ if name.upper().startswith(prefixes)]:
        patch.delenv(name)
    for name in ("OPENAI", "AZURE_OPENAI", "ANTHROPIC", "GOOGLE"):
        patch.setenv(f"{name}_API_KEY", KEY)
    aws = {"ACCESS_KEY_ID": "AKIAFAKE", "SECRET_ACCESS_KEY": KEY, "DEFAULT_REGION": "us-east-1"}
    aws |= {"EC2_METADATA_DISABLED": "true", "CONFIG_FILE": os.devnull, "SHARED_CREDENTIALS_FILE": os.devnull}
    for name, value in aws.items():
        patch.setenv(f"AWS_{name}", value)


def openai_error(status, message, code=None, headers=None, **more):
    return Response({"error": {"message": message, "code": code, **more}}, status, headers or {})


def anthropic_error(status, kind, message, code=None, headers=None):
    details = {"details": {"error_code": code}} if code else {}
    return Response({"type": "error", "error": {"type": kind, "message": message, **details}}, status, headers or {})


def gemini_error(status, name, message, *details):
    return Response({"error": {"code": status, "status": name, "message": message, "details": details}}, status)


def aws_error(status, kind, message, headers=None):
    return Response({"message": message}, status, {"x-amzn-ErrorType": kind, **(headers or {})})


def inside_200(code, message, **metadata):
    return Response({"error": {"code": code, "message": message, "metadata": metadata}})


@dataclass(frozen=True)
class Wire:
    """How one API says things. `errors` and `endings` are by what they mean, as in test_conformance.py."""

    bad_request: object  # a function from a message to a Response
    errors: dict
    endings: dict

    def plus(self, errors=(), endings=()):
        def merged(ours, more):
            return {kind: [*ours.get(kind, ()), *dict(more).get(kind, ())] for kind in {**ours, **dict(more)}}

        return Wire(self.bad_request, merged(self.errors, errors), merged(self.endings, endings))


# Its words would mean a filter or a long prompt in a 400.
MISLEADING = "The moderation service is down: too many tokens in flight, context length unknown."
WAIT = {"Retry-After": "7"}

COMPATIBLE = Wire(
    lambda message: openai_error(400, message),
    {"transient": [openai_error(503, MISLEADING)], "bad key": [openai_error(401, f"Incorrect API key: {KEY}")]},
    {"cut_off": ["length"]},
)
OPENAI = COMPATIBLE.plus(
    {
        "transient": [openai_error(429, "Slow down", "rate_limit_exceeded"), Response(b"<html>", 502)],
        "wait": [
            openai_error(429, "Slow down", headers={"retry-after-ms": "7000"}),
            openai_error(429, "Rate limit reached. Please try again in 7s.", "rate_limit_exceeded"),
        ],
        "bad key": [openai_error(404, "No such model", "model_not_found")],
        "no credit": [openai_error(429, "No", code) for code in ("insufficient_quota", "project_spend_limit_exceeded")],
        "too_long": [
            openai_error(400, "No", "context_length_exceeded"),
            openai_error(429, "Request too large for gpt-4.1 on tokens per min", "rate_limit_exceeded"),
        ],
        "filtered": [openai_error(400, "No", "invalid_prompt")],
    },
    {"filtered": ["content_filter", "refusal"]},
)
RESPONSES = Wire(
    OPENAI.bad_request,
    OPENAI.plus(
        {"transient": [Response({"status": "failed", "output": [], "error": {"code": "server_error", "message": "?"}})]}
    ).errors,
    {"cut_off": ["max_output_tokens"], "filtered": ["content_filter", "refusal"], "retried": ["a new reason"]},
)
AZURE = COMPATIBLE.plus(
    {
        "wait": [openai_error(429, "Please retry after 7 seconds.", "429")],
        "bad key": [
            openai_error(404, "No", "DeploymentNotFound"),
            openai_error(400, "Model {modelName} is enabled only for api versions 2027-01-01 and later", "BadRequest"),
        ],
        "filtered": [openai_error(400, "No", "content_filter", innererror={"code": "ResponsibleAIPolicyViolation"})],
        "too_long": [openai_error(400, "No", "context_length_exceeded")],
    },
    {"filtered": ["content_filter"]},
)
ANTHROPIC = Wire(
    lambda message: anthropic_error(400, "invalid_request_error", message),
    {
        "transient": [anthropic_error(status, "overloaded_error", MISLEADING) for status in (529, 200)],
        "wait": [anthropic_error(429, "rate_limit_error", "Slow down", headers=WAIT)],
        "bad key": [anthropic_error(401, "authentication_error", "invalid x-api-key")],
        "no credit": [
            anthropic_error(402, "billing_error", "No"),
            anthropic_error(429, "rate_limit_error", "No", "enforced_spend_limit_reached"),
            anthropic_error(400, "invalid_request_error", "Your credit balance is too low."),
            anthropic_error(400, "invalid_request_error", "You have reached your specified API usage limits."),
        ],
        "too_long": [
            anthropic_error(400, "invalid_request_error", "prompt is too long"),
            anthropic_error(413, "request_too_large", "No"),
        ],
        "filtered": [anthropic_error(400, "invalid_request_error", "Output blocked by content filtering policy")],
    },
    {
        "cut_off": ["max_tokens"],
        "filtered": ["refusal"],
        "too_long": ["model_context_window_exceeded"],
        "retried": ["pause_turn"],
    },
)
GEMINI = Wire(
    lambda message: gemini_error(400, "INVALID_ARGUMENT", message),
    {
        "transient": [
            gemini_error(503, "UNAVAILABLE", MISLEADING),
            gemini_error(429, "RESOURCE_EXHAUSTED", "Over the token limit. Check your plan and billing details."),
        ],
        "wait": [gemini_error(429, "RESOURCE_EXHAUSTED", "No", {"retryDelay": "7s"})],
        "bad key": [gemini_error(400, "INVALID_ARGUMENT", "No", {"reason": "API_KEY_INVALID"})],
        "no credit": [
            gemini_error(429, "RESOURCE_EXHAUSTED", "Your project has exceeded its monthly spending cap."),
            gemini_error(429, "RESOURCE_EXHAUSTED", "No", {"violations": [{"quotaId": "RequestsPerDayPerProject"}]}),
        ],
        "too_long": [gemini_error(400, "INVALID_ARGUMENT", "The input token count exceeds the maximum.")],
    },
    {
        "cut_off": ["MAX_TOKENS"],
        "filtered": ["SAFETY", "RECITATION", "BLOCKLIST", "SPII", "blocked prompt"],
        "retried": ["OTHER", "MALFORMED_FUNCTION_CALL"],
    },
)
BEDROCK = Wire(
    lambda message: aws_error(400, "ValidationException", message),
    {
        "transient": [
            aws_error(429, "ThrottlingException", "Too many tokens, please wait before trying again."),
            aws_error(400, "ThrottlingException", "Too many tokens, please wait before trying again."),
            aws_error(503, "ServiceUnavailableException", MISLEADING),
            aws_error(424, "ModelErrorException", "No"),
        ],
        "wait": [aws_error(429, "ModelNotReadyException", "No", WAIT)],
        "bad key": [
            aws_error(403, "UnrecognizedClientException", "No"),
            aws_error(403, "AccessDeniedException", "No"),
            aws_error(400, "ValidationException", "The provided model identifier is invalid."),
        ],
        "no credit": [aws_error(429, "ThrottlingException", "Too many tokens per day, please wait.")],
        "too_long": [aws_error(400, "ValidationException", "Input is too long for requested model.")],
    },
    {"cut_off": ["max_tokens"], "filtered": ["guardrail_intervened"], "too_long": ["model_context_window_exceeded"]},
)
OLLAMA = Wire(
    lambda message: Response({"error": message}, 400),
    {
        "transient": [Response({"error": "server busy"}, 503), Response({"error": "the runner stopped"})],
        "bad key": [Response({"error": "model not found, try pulling it first"}, 404)],
        "too_long": [Response({"error": "the input length exceeds the context length"}, 400)],
    },
    {"cut_off": ["length"], "retried": ["unfinished stream"]},
)
VLLM = COMPATIBLE.plus(
    {
        "too_long": [
            openai_error(400, "This model's maximum context length is 128 tokens.", 400),
            openai_error(400, "No", 400, type="exceed_context_size_error", n_ctx=128),
        ]
    },
    {"retried": ["abort"]},
)
OPENROUTER = COMPATIBLE.plus(
    {
        "transient": [inside_200(429, "Provider returned error"), inside_200(502, MISLEADING)],
        "wait": [openai_error(402, "In-flight budget is full", 402, WAIT)],
        "no credit": [openai_error(402, "No", 402), inside_200(402, "No"), openai_error(403, "Key limit exceeded")],
        "filtered": [
            openai_error(403, "Your input was flagged", 403),
            inside_200(502, "No", error_type="content_policy_violation"),
        ],
        "too_long": [inside_200(400, "Provider returned error", raw="prompt is too long")],
    },
    {
        "filtered": ["content_filter", {"native_finish_reason": "RECITATION"}],
        "retried": ["error", {"error": {"code": 502, "message": "The upstream broke off"}}],
    },
)
LITELLM = COMPATIBLE.plus(
    {
        "wait": [openai_error(429, "No deployments available. Try again in 7 seconds.", "429")],
        "no credit": [openai_error(status, "No", str(status), type="budget_exceeded") for status in (400, 429)],
        "too_long": [openai_error(400, "litellm.ContextWindowExceededError: no", "400")],
        "filtered": [openai_error(400, "litellm.ContentPolicyViolationError: no", "400")],
    },
    {"filtered": ["content_filter", {"provider_specific_fields": {"native_finish_reason": "guardrail_intervened"}}]},
)


@dataclass(frozen=True)
class Client:
    model: str  # as for --model
    wire: Wire
    rates: tuple | None  # list prices for a million tokens: input, output, cache read, cache write
    path: str = ""
    fields: dict = field(default_factory=dict)
    option: tuple = ("top_p", ("top_p", "topP"))  # one that a user may bind, and its names on the wire

    def load(self, server):
        return load_model(self.model, server.address + self.path).model_copy(update=self.fields)

    def bill(self, used):
        fresh = used.input - used.cached - used.written
        return (
            sum(n * rate for n, rate in zip((fresh, used.output, used.cached, used.written), self.rates, strict=True))
            / 1e6
        )


_GPT, _CLAUDE, _AWS = (2, 8, 0.5, 2), (3, 15, 0.3, 3.75), (3.3, 16.5, 0.33, 4.125)
CLIENTS = {
    "openai": Client("openai:gpt-4.1", OPENAI, _GPT, "/v1"),
    "responses": Client("openai:gpt-4.1", RESPONSES, _GPT, "/v1", {"use_responses_api": True}),
    "azure": Client("azure_openai:gpt-4.1", AZURE, _GPT),
    "anthropic": Client("anthropic:claude-opus-5-5", ANTHROPIC, (4, 20, 0.2, 5)),
    "anthropic tools": Client("anthropic:claude-sonnet-4-5", ANTHROPIC, _CLAUDE),
    "gemini": Client("google_genai:gemini-3-flash-preview", GEMINI, (0.5, 3, 0.05, 0.5)),
    "bedrock converse": Client(
        f"bedrock_converse:{_CLAUDE_ON_AWS}", BEDROCK.plus(endings={"retried": ["malformed_tool_use"]}), _AWS
    ),
    "bedrock invoke": Client(f"bedrock:{_CLAUDE_ON_AWS}", BEDROCK, _AWS),
    "ollama": Client("ollama:deepseek-r1:8b", OLLAMA, (0, 0, 0, 0), option=("keep_alive", ("keep_alive",))),
    "ollama v1": Client("ollama:deepseek-r1", COMPATIBLE, (0, 0, 0, 0), "/v1"),
    "vllm": Client("Qwen/Qwen3-8B", VLLM, None, "/v1"),
    "openrouter": Client("anthropic/claude-sonnet-4.5", OPENROUTER, _CLAUDE, "/v1"),
    "litellm": Client("claude-sonnet-4-5", LITELLM, _CLAUDE, "/v1"),
}


class Builder(Reply):
    name: str


class Caller:
    """Single requests through a real gateway."""

    def __init__(self, llm, journal=None, config=None, cancel=None, **limits):
        limits = Limits(**{"backoff": 0, "retries": 2, **limits})
        self.notes = set()
        self.resources = RunResources(cancel=cancel, note=self.notes.add, **({"journal": journal} if journal else {}))
        self.client = ModelClient(llm, limits)
        self.gateway = Gateway({"judge": self.client}, limits, self.resources)
        self.ctx = StepContext(Case(query_id="1", query="q"), Settings(), config=config)

    def ask(self, schema=Builder, text="Who built the mill?", max_tokens=300):
        """The reply's text, the kind of fault, or the error that stops the run."""
        try:
            reply = self.gateway.ask(self.ctx, Request("judge", [("user", text)], schema, max_tokens))
        except Fault as fault:
            return fault.kind
        except (Halted, SetupError) as error:
            return error
        return reply.name if schema is Builder else reply

    @property
    def usage(self):
        return Usage.of(self.ctx.spent)
