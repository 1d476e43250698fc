"""Every prompt, by the name under which a user can override it."""

import hashlib
import json

from recap_audit.errors import SetupError
from recap_audit.prompts.answer import ANSWER
from recap_audit.prompts.dedup import DEDUP
from recap_audit.prompts.extract import EXTRACT
from recap_audit.prompts.generate import GENERATE, generator_rules
from recap_audit.prompts.judge import JUDGE, JUDGE_BATCH, relevance_rule
from recap_audit.prompts.ledger import LEDGER
from recap_audit.prompts.reconcile import RECONCILE
from recap_audit.prompts.reformulate import REFORMULATE
from recap_audit.prompts.replies import strict_schema
from recap_audit.prompts.rewrite import REWRITE
from recap_audit.prompts.template import Prompt
from recap_audit.state.settings import Settings

PROMPTS = {
    prompt.name: prompt
    for prompt in (ANSWER, EXTRACT, RECONCILE, LEDGER, GENERATE, REFORMULATE, JUDGE, JUDGE_BATCH, DEDUP, REWRITE)
}


def prompt_named(name: str) -> Prompt:
    if name not in PROMPTS:
        raise SetupError(f"There is no prompt named {name!r}. The prompts are: {', '.join(PROMPTS)}.")
    return PROMPTS[name]


def check_overrides(settings: Settings) -> None:
    for name, text in settings.prompts.items():
        prompt_named(name).check_override(text)
    used, unused = ("judge_batch", "judge") if settings.batch_tokens else ("judge", "judge_batch")
    if unused in settings.prompts and used not in settings.prompts:
        raise SetupError(
            f"Your '{unused}' prompt would never be sent: with batch_tokens={settings.batch_tokens} the judge uses "
            f"'{used}'. Override that one, or change batch_tokens."
        )


def prompt_hashes(settings: Settings) -> dict[str, str]:
    def digest(prompt: Prompt) -> str:
        text = settings.prompts.get(prompt.name, prompt.text)
        text = text.replace("{relevance}", relevance_rule(settings)).replace("{rules}", generator_rules(settings))
        schema = strict_schema(prompt.reply) if prompt.reply else None
        return hashlib.sha256(json.dumps([text, schema]).encode()).hexdigest()[:12]

    # Rewriting a follow-up turn prepares the input; it is no part of how a run judges, unless the user chose its text.
    return {
        name: digest(prompt) for name, prompt in PROMPTS.items() if prompt is not REWRITE or name in settings.prompts
    }
