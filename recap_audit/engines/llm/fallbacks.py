"""What to try next when a model turns down one of our parameters. A request that is turned down costs nothing."""

import re
from dataclasses import dataclass, replace

from recap_audit.engines.llm.output_limit import OutputTokenLimit
from recap_audit.engines.llm.providers.base import JsonMode

_TEMPERATURE = re.compile(r"\btemperature\b", re.I)
_SYSTEM_ROLE = re.compile(
    r"(system|developer)'? (role|message|instruction|prompt)|'(system|developer)'|must alternate", re.I
)
_LIMIT = re.compile(r"max(imum)?[ _]?((completion|output|new)[ _]?)?tokens|num_predict|max_gen_len", re.I)
_JSON = re.compile(r"response.?(format|mime|schema)|json|schema|structured|\btool|function|grammar|strict|format", re.I)
_UNKNOWN_PARAMETER = re.compile(r"unsupported|support|unrecognized|unknown|unexpected|extra|not (allow|permitt)", re.I)
_NUMBER = re.compile(r"(?<![\w.-])\d{3,7}(?![\w-])")
_SMALLEST_MAXIMUM = 512


@dataclass(frozen=True)
class Capabilities:
    """What is sent to a model.

    Attributes:
        json_modes: The ways to get JSON that it hasn't turned down. The first is used.
        limit_names: The names for the reply limit that it hasn't turned down. The first is used, if any is left.
        temperature: Whether a temperature is sent.
        system_role: Whether instructions go in a system message. If not, they start the user's message.
    """

    json_modes: tuple[JsonMode, ...]
    limit_names: tuple[str, ...]
    temperature: bool
    system_role: bool = True

    def __and__(self, other: "Capabilities") -> "Capabilities":
        modes, names = (
            min(self.json_modes, other.json_modes, key=len),
            min(self.limit_names, other.limit_names, key=len),
        )
        return Capabilities(
            modes, names, self.temperature and other.temperature, self.system_role and other.system_role
        )

    def losses(self, before: "Capabilities", model: str) -> list[str]:
        """A sentence for each thing that the `model` could do `before` and can't now."""
        notes = []
        if before.temperature and not self.temperature:
            notes.append(f"{model} does not support a temperature; its default was used.")
        if before.system_role and not self.system_role:
            notes.append(f"{model} does not support a system message; the instructions went in the user's message.")
        if before.limit_names and not self.limit_names:
            notes.append(f"{model} refused a limit on reply length; none was sent.")
        if before.json_modes != self.json_modes:
            notes.append(f"{model} does not support {before.json_modes[0]}; fell back to {self.json_modes[0]}.")
        return notes


@dataclass(frozen=True)
class Plan:
    """How one request is sent: with `capabilities`, and a reply limit of `max_tokens`."""

    capabilities: Capabilities
    max_tokens: int


def after_rejection(
    plan: Plan, message: str, wants_json: bool, json_untried: bool, limit: OutputTokenLimit
) -> Plan | None:
    """The next plan for a request that the server or its client rejected, or None if there is nothing left to try.

    Args:
        plan: The plan that was rejected.
        message: The error's text, after the name of the parameter that it blames, if it gives one.
        wants_json: Whether the request has a schema.
        json_untried: No request with a schema has had a reply yet, so the JSON mode is suspect whatever the words.
        limit: It learns the longest reply that the model allows, if the error names one.
    """
    now = plan.capabilities
    if now.temperature and _TEMPERATURE.search(message):
        return replace(plan, capabilities=replace(now, temperature=False))
    if now.system_role and _SYSTEM_ROLE.search(message):
        return replace(plan, capabilities=replace(now, system_role=False))
    if now.limit_names and _LIMIT.search(message):
        if allowed := [n for n in map(int, _NUMBER.findall(message)) if _SMALLEST_MAXIMUM <= n < plan.max_tokens]:
            limit.most = max(allowed)
            return replace(plan, max_tokens=max(allowed))
        if _UNKNOWN_PARAMETER.search(message):
            return replace(plan, capabilities=replace(now, limit_names=now.limit_names[1:]))
    if wants_json and len(now.json_modes) > 1 and (json_untried or _JSON.search(message)):
        return replace(plan, capabilities=replace(now, json_modes=now.json_modes[1:]))
    return None


def after_too_long(plan: Plan, wanted: int, prompt_tokens: int, limit: OutputTokenLimit) -> Plan | None:
    """Many servers count the reply limit against their window, so a prompt that was too long may fit with a lower one.

    Args:
        plan: The plan that was refused.
        wanted: The tokens that the reply itself needs.
        prompt_tokens: Our estimate of the prompt.
        limit: What is known of the window.
    """
    fitted = limit.tokens(wanted, prompt_tokens)
    if fitted is None or not plan.capabilities.limit_names:
        return None
    lower = fitted if fitted < plan.max_tokens else max(wanted, plan.max_tokens // 2)
    return replace(plan, max_tokens=lower) if lower < plan.max_tokens else None
