"""Every prompt, by the name under which a user can override it."""

import hashlib
import json

from recap_audit.errors import SetupError
from recap_audit.prompts.answer import ANSWER
from recap_audit.prompts.dedup import DEDUP
from recap_audit.prompts.extract import EXTRACT
from recap_audit.prompts.generate import GENERATE, generator_rules, lean_generator_rules
from recap_audit.prompts.judge import JUDGE, JUDGE_BATCH, relevance_rule
from recap_audit.prompts.lean import BRIDGE, LEAN_PROMPTS
from recap_audit.prompts.ledger import LEDGER
from recap_audit.prompts.reconcile import RECONCILE
from recap_audit.prompts.reformulate import REFORMULATE
from recap_audit.prompts.replies import strict_schema
from recap_audit.prompts.rewrite import REWRITE
from recap_audit.prompts.template import Prompt
from recap_audit.state.settings import Settings

_PAPER = (ANSWER, EXTRACT, RECONCILE, LEDGER, GENERATE, REFORMULATE, JUDGE, JUDGE_BATCH, DEDUP)
PROMPTS = {prompt.name: prompt for prompt in (*_PAPER, *LEAN_PROMPTS, REWRITE)}
_LEAN_BY_STEP = {prompt.step: prompt for prompt in LEAN_PROMPTS}


def prompt_in_use(paper: Prompt, settings: Settings) -> Prompt:
    """`lean`'s prompt for that step, unless the user wrote their own text for the paper's, whose reply it expects."""
    if not settings.track_facts or paper.name in settings.prompts:
        return paper
    return _LEAN_BY_STEP.get(paper.step, paper)


def prompt_named(name: str) -> Prompt:
    if name not in PROMPTS:
        raise SetupError(f"There is no prompt named {name!r}. The prompts are: {', '.join(PROMPTS)}.")
    return PROMPTS[name]


def check_overrides(settings: Settings) -> None:
    for name, text in settings.prompts.items():
        prompt_named(name).check_override(text)
    judge = JUDGE_BATCH if settings.batch_tokens else JUDGE
    in_use = {prompt_in_use(prompt, settings).name for prompt in _PAPER if prompt.step != "judge" or prompt is judge}
    if idle := sorted({prompt.name for prompt in LEAN_PROMPTS}.intersection(settings.prompts) - in_use):
        raise SetupError(
            f"Your '{idle[0]}' prompt would never be sent. It needs --profile lean, and no other prompt for that step."
        )
    used, unused = ("judge_batch", "judge") if settings.batch_tokens else ("judge", "judge_batch")
    if unused in settings.prompts and used not in settings.prompts:
        raise SetupError(
            f"Your '{unused}' prompt would never be sent: with batch_tokens={settings.batch_tokens} the judge uses "
            f"'{used}'. Override that one, or change batch_tokens."
        )


def prompt_hashes(settings: Settings) -> dict[str, str]:
    def digest(prompt: Prompt) -> str:
        text = settings.prompts.get(prompt.name, prompt.text)
        rules = lean_generator_rules(settings) if prompt in LEAN_PROMPTS else generator_rules(settings)
        text = text.replace("{relevance}", relevance_rule(settings)).replace("{rules}", rules)
        text = text.replace("{bridge}", BRIDGE)
        schema = strict_schema(prompt.reply) if prompt.reply else None
        return hashlib.sha256(json.dumps([text, schema]).encode()).hexdigest()[:12]

    # Rewriting a follow-up turn prepares the input; it is no part of how a run judges, unless the user chose its text.
    names = [prompt.name for prompt in (*_PAPER, *(LEAN_PROMPTS if settings.track_facts else ()))]
    return {name: digest(PROMPTS[name]) for name in (*names, *settings.prompts)}
