"""Documentation as a reader sees it: without markup, hard line wraps or the site's name in each title."""

import html
import re
from collections.abc import Iterable

from recap_audit.text.tokens import CJK

# Only real tags, so that <int:pk> and List<T> stay.
_BLOCK_TAG = re.compile(r"</?(?:p|div|br|hr|li|ul|ol|h[1-6]|tr|table|thead|tbody|pre|section)(?:\s[^<>]{0,300})?/?>")
_INLINE_TAG = re.compile(r"</?(?:a|b|i|u|em|strong|span|code|kbd|img|sup|sub|td|th)(?:\s[^<>]{0,300})?/?>")
_NOISE = re.compile(r"<!--[^<>]{0,500}-->|!\[[^\[\]]{0,200}\]\([^()]{0,500}\)|\{:[^{}\n]{0,100}\}|¶")
_LINK = re.compile(r"\[([^\[\]]{0,300})\]\((?:[^()\s]|\([^()\s]{0,60}\)){0,500}(?: \"[^\"]{0,200}\")?(?:\)|$)")
_ROLE = re.compile(r"(?::[a-z]{1,15}){1,2}:`[~!]?([^`<]{1,200}?)(?: ?<[^`]{0,200}>)?`")
_EMPHASIS = re.compile(r"(?<![\w*])(\*{1,3})(?=[^\s*])([^*\n]{1,200}?)(?<=[^\s,(])\1(?![\w*])")
_RULE = re.compile(r"[-=~^*_+|:#\s]{3,}|(?:```|~~~)[\w+-]*|\.\. [\w:-]+::.*")
_LINE_MARK = re.compile(r"(?:#{1,6}|[-*+•>]|\d{1,2}[.)])\s+")
_CODE_LINE = re.compile(r"[{}\[(;=]$|^(?:>>>|\$|@|from \S+ import|import |def |class |return )|^[\w.\[\]]+ = ")
_SENTENCE_END = re.compile(r"[.!?:。！？：；][\"'”’)\]]*$")
_UNSPACED = re.compile(f"[{CJK}，、]")
_WRAP_WIDTH = 50  # a shorter line that stops before a capital is a heading or an item, not a wrapped line

_SUFFIX = re.compile(r"\s[|—–·•-]\s([^|—–·•:>›]{1,60}?)(?=\s*(?:$|[:>›|]|\s[—–·•-]\s))")
_SITE_WORD = re.compile(
    r"\b(?:documentation|docs|help|manual|support|guide|handbook|knowledge base|wiki|wikipedia)\b", re.IGNORECASE
)


def plain_text(text: str) -> str:
    """`text` without Markdown, reStructuredText or HTML markup, with each paragraph, heading or item on one line."""
    text = _INLINE_TAG.sub("", _BLOCK_TAG.sub("\n\n", _NOISE.sub("", text).replace("</td>", " ")))
    text = _EMPHASIS.sub(r"\2", _ROLE.sub(r"\1", _LINK.sub(r"\1", text)))
    text = re.sub(r"&#?\w{1,8};", lambda entity: html.unescape(entity.group()), text)
    blocks: list[list[str]] = []
    previous = ""  # the line above, if the next one could continue it
    for raw in text.splitlines():
        line = " ".join(raw.split())
        if not line or _RULE.fullmatch(line):
            previous = ""
            continue
        mark, is_row = _LINE_MARK.match(line), line.startswith("|")
        if is_row:
            line = ", ".join(filter(None, map(str.strip, line.split("|"))))
        line = line[mark.end() if mark else 0 :].replace("`", "")
        if previous and not (mark or is_row) and _continues(previous, line):
            blocks[-1].append(line if _UNSPACED.match(previous[-1]) else f" {line}")
        else:
            blocks.append([line])
        previous = "" if is_row or raw.lstrip().startswith("#") else line
    return "\n".join(map("".join, blocks))


def page_title(title: str, others: Iterable[str] = ()) -> str:
    """`title` without markup and without the site's name, as in "Billing | Acme Help".

    A suffix names the site if it follows a bar, has a word such as "documentation", or also ends two of `others`,
    which are titles from the same corpus.
    """
    title = " ".join(plain_text(title).split())
    rest = {other for other in others if other != title}

    def unless_site(suffix: re.Match[str]) -> str:
        shared = sum(suffix.group() in other for other in rest) >= 2
        return "" if shared or "|" in suffix.group() or _SITE_WORD.search(suffix.group(1)) else suffix.group()

    return _SUFFIX.sub(unless_site, title)


def _continues(previous: str, line: str) -> bool:
    if not line or _SENTENCE_END.search(previous) or _CODE_LINE.search(previous) or _CODE_LINE.search(line):
        return False
    if _UNSPACED.match(previous[-1]):
        return len(previous) >= _WRAP_WIDTH // 2
    return len(previous) >= _WRAP_WIDTH or (line[0].islower() and previous.count(" ") >= 2)
