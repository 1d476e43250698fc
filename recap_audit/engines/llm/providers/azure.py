"""Azure OpenAI. A deployment's name is free text, so only a reply tells which model is billed."""

import os
from typing import Any

from recap_audit.engines.llm.errors import ErrorRules
from recap_audit.engines.llm.providers import openai
from recap_audit.engines.llm.providers.base import NO_KEY, require_key
from recap_audit.errors import SetupError

_API_VERSION = "2025-04-01-preview"  # the stable 2024-10-21 is refused for reasoning models
_KEYS = ("AZURE_OPENAI_API_KEY", "AZURE_OPENAI_AD_TOKEN")

RULES = openai.RULES | ErrorRules(
    codes={"filtered": "ResponsibleAIPolicyViolation", "setup": "DeploymentNotFound|OperationNotSupported"},
    messages={
        (400, "filtered"): "content management policy",
        (400, "setup"): r"\Amodel \S+ is enabled only for api versions|api.version (is )?not supported",
    },
)


class Azure(openai.OpenAI):
    """AzureChatOpenAI, and ChatOpenAI at an Azure address."""

    rules = RULES
    price_list = "azure"
    setup_advice = "Check the key, model name and address, and OPENAI_API_VERSION."

    @classmethod
    def init_options(cls, name: str, base_url: str | None, need_key: bool) -> dict[str, Any]:
        endpoint = base_url or os.environ.get("AZURE_OPENAI_ENDPOINT")
        options = {"azure_endpoint": endpoint, "api_version": os.environ.get("OPENAI_API_VERSION", _API_VERSION)}
        if not need_key:
            return {**options, "azure_endpoint": endpoint or "https://azure.invalid", "api_key": NO_KEY}
        require_key("on Azure", *_KEYS)
        if not endpoint:
            raise SetupError("Azure needs your endpoint: set AZURE_OPENAI_ENDPOINT, or pass --base-url.")
        return options
