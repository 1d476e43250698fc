"""vLLM and llama.cpp, as OpenAI-compatible servers. Both refuse a prompt that is too long and name their window."""

import re

from recap_audit.engines.llm.errors import ErrorRules

FINGERPRINT = re.compile(r"vllm-.*|b\d+-\w+")  # in a reply's system_fingerprint

RULES = ErrorRules(
    codes={"too_long": "exceed_context_size_error"},
    messages={
        (400, "too_long"): "context.(length|size)|maximum model length|max_model_len",
        (500, "rejected"): "requires --jinja|JSON schema conversion failed",  # llama.cpp can't do this JSON mode
    },
    endings={"unavailable": "abort", "unusable": "repetition"},
)
