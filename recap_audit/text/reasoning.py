"""Separates a model's reply from the reasoning that it wrote first."""

import re

_TAGS = "think|thinking|thought|reasoning|seed:think"
_OPENING = re.compile(rf"\s*(?:<(?:{_TAGS})>|\[THINK\]|◁think▷|<\|channel\|>analysis)", re.IGNORECASE)
_CLOSING = re.compile(
    rf"</(?:{_TAGS})>|\[/THINK\]|◁/think▷|<\|channel\|>final(?:\s*<\|constrain\|>\w+)?<\|message\|>", re.IGNORECASE
)


def strip_reasoning(text: str) -> str:
    """`text` without its leading reasoning. Text that has none comes back unchanged.

    Many chat templates hold the opening `<think>` themselves, so everything up to a closing tag is reasoning even
    without one. Reasoning that never closes leaves an empty reply. A reply that only talks about such tags is kept.
    """
    while True:
        opening = _OPENING.match(text)
        closing = _end_of_reasoning(text, opened=bool(opening))
        if closing is None:
            return "" if opening else text
        text = text[closing:].lstrip()
        if not _OPENING.match(text):
            return text


def _end_of_reasoning(text: str, opened: bool) -> int | None:
    """A closing tag at the edge of a line is preferred, since reasoning may quote one."""
    inline = None
    for tag in _CLOSING.finditer(text):
        before, after = text[tag.start() - 1 : tag.start()], text[tag.end() : tag.end() + 1]
        if before in ("", "\n") or after in ("\n", "\r", "{"):
            return tag.end() if opened or not _is_quoted(text, tag) else None
        if inline is None and before not in "`'\"":
            inline = tag
    if inline is None:
        return None
    return inline.end() if opened or not (_is_quoted(text, inline) or _is_mentioned(text, inline)) else None


def _is_quoted(text: str, tag: re.Match[str]) -> bool:
    """The reply shows a whole pair of tags, as an answer about reasoning models might."""
    return tag.group().replace("/", "") in text[: tag.start()] and "/" in tag.group()


def _is_mentioned(text: str, tag: re.Match[str]) -> bool:
    """The tag is a word in a sentence, or lies inside a reply that is one JSON object."""
    before = text[: tag.start()]
    in_json = before.lstrip().startswith("{") and before.count("{") > before.count("}")
    return in_json or (before.endswith(" ") and not before.rstrip().endswith((".", "!", "?")))
