"""Google's Gemini models, through the Gemini API or Vertex AI."""

from typing import Any

from pydantic import BaseModel

from recap_audit import private_apis
from recap_audit.engines.llm.errors import ErrorRules, Kind
from recap_audit.engines.llm.exchange import Exchange, watch_httpx
from recap_audit.engines.llm.providers.base import COMMON_RULES, JsonMode, Provider, require_key
from recap_audit.prompts.replies import strict_schema

_SHORTEST_TIMEOUT = 10  # seconds; the timeout is sent to the server, which refuses a shorter one

RULES = COMMON_RULES | ErrorRules(
    codes={
        "no_credit": r"\w+PerDay[\w-]*|BILLING_DISABLED",  # a daily quota comes with a wait of seconds, which is no use
        "setup": r"API_KEY_\w+|FAILED_PRECONDITION|SERVICE_DISABLED",
    },
    messages={
        (400, "too_long"): "input token count|exceeds the maximum number of tokens",
        (429, "no_credit"): "spend(ing)? cap|credits are depleted",  # these have the same code as a rate limit
    },
    endings={
        "filtered": "SAFETY|RECITATION|BLOCKLIST|PROHIBITED_CONTENT|SPII|LANGUAGE|MODEL_ARMOR",
        "unusable": r"MALFORMED_\w+|UNEXPECTED_TOOL_CALL",
    },
)


class Gemini(Provider):
    """ChatGoogleGenerativeAI."""

    extra, package = "gemini", "langchain_google_genai"
    rules = RULES
    price_list = "google"
    names_every_ending = True

    @classmethod
    def init_options(cls, name: str, base_url: str | None, need_key: bool) -> dict[str, Any]:
        if need_key:
            require_key(name, "GOOGLE_API_KEY", "GEMINI_API_KEY", "GOOGLE_GENAI_USE_VERTEXAI", "GOOGLE_CLOUD_PROJECT")
        return super().init_options(name, base_url, need_key)

    @property
    def json_modes(self) -> tuple[JsonMode, ...]:
        return ("strict schema", "JSON mode", "a schema in the prompt")

    def client_fields(self) -> dict[str, Any]:
        return {"max_retries": 1, "timeout": max(self.timeout, _SHORTEST_TIMEOUT)}  # it counts attempts, not retries

    def watch(self, model: Any) -> bool:
        return watch_httpx(private_apis.gemini_http_client(model))

    def call_arguments(self, model: Any, schema: type[BaseModel] | None, mode: JsonMode | None) -> dict[str, Any]:
        if not schema or mode == "a schema in the prompt":
            return self.arguments
        strict = {"response_json_schema": strict_schema(schema)} if mode == "strict schema" else {}
        return {**self.arguments, "response_mime_type": "application/json", **strict}

    def ending(self, message: Any, exchange: Exchange) -> tuple[Kind, str] | None:
        # A blocked prompt is a 200 with no reply and no finish reason.
        if reason := (message.response_metadata.get("prompt_feedback") or {}).get("block_reason"):
            return "filtered", str(getattr(reason, "name", reason))
        return super().ending(message, exchange)
