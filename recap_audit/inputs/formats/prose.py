"""The blocks of plain text, reStructuredText and Markdown."""

import re
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import Any

from recap_audit.inputs.formats.blocks import Block, Document, first_heading

FRONT_MATTER = re.compile(r"---\n(\w[\w-]*:.*?\n)---\n", re.DOTALL)

_MARKDOWN_SIGN = re.compile(r"^(?:#{1,6} \S|```)", re.MULTILINE)
_UNDERLINED = re.compile(r"(?:([-=~^*#+\"'`])\1{2,}\n)?(?=.{0,200}\w)(.{1,200})\n([-=~^*#+\"'`])\3{2,}(?:\n|$)")
_TITLE_LINE = re.compile(r"(?:\d+(?:\.\d+)*\.? +)?[^\W\d_][^\n]{0,58}(?<![.,;:!。，；：！])")
_SECTION_NUMBER = re.compile(r"\d+(?:\.\d+)*")
_KINDS: dict[str, Any] = {"fence": "code", "code_block": "code", "table_open": "table", "html_block": "code"}


@cache
def markdown_parser() -> Any:
    """A CommonMark parser that also knows tables, and leaves the text inside a block as it is."""
    from markdown_it import MarkdownIt

    return MarkdownIt("commonmark").enable("table").disable("inline")


def markdown_document(text: str) -> Document:
    """The title and blocks of a Markdown file's `text`, without its front matter."""
    title = None
    if front := FRONT_MATTER.match(text):
        title = re.search(r"^title:(.+)", front[1], re.MULTILINE)
        text = text[front.end() :].strip()
    blocks = list(_markdown_blocks(text, None))
    return Document(title[1].strip().strip("\"'") if title else first_heading(blocks[:3]), blocks)


def text_blocks(text: str, page: int | None = None) -> list[Block]:
    """The blocks of a `text` on this `page`, which is read as Markdown if it has Markdown's headings or fences."""
    return list((_markdown_blocks if _MARKDOWN_SIGN.search(text) else plain_blocks)(text, page))


def plain_blocks(text: str, page: int | None = None) -> Iterator[Block]:
    """The paragraphs of `text`. A heading is underlined, or else a short line alone above a sentence."""
    paragraphs = [one.rstrip() for one in re.split(r"\n(?:[ \t]*\n)+", text) if one.strip()]
    styles: dict[tuple[bool, str], int] = {}  # as in reStructuredText, underlines rank in the order of first use
    has_underlines = any(map(_UNDERLINED.match, paragraphs))
    for paragraph, following in pairwise([*paragraphs, ""]):
        if heading := _UNDERLINED.match(paragraph):
            level = styles.setdefault((bool(heading[1]), heading[3]), len(styles) + 1)
            yield Block(heading[2].strip(), "heading", level, page)
            if rest := paragraph[heading.end() :]:
                yield Block(rest, page=page)
        elif not has_underlines and _is_title_line(paragraph) and following and not _is_title_line(following):
            number = _SECTION_NUMBER.match(paragraph)
            yield Block(paragraph, "heading", number[0].count(".") + 1 if number else 6, page)
        else:
            yield Block(paragraph, page=page)


def _is_title_line(paragraph: str) -> bool:
    return bool(_TITLE_LINE.fullmatch(paragraph)) and not paragraph[0].islower()


def _markdown_blocks(text: str, page: int | None) -> Iterator[Block]:
    """Each block keeps its source lines, up to the next one's, so that nothing is lost."""
    lines, tokens = text.split("\n"), markdown_parser().parse(text)
    starts = {0: Block("")}
    for token, following in pairwise([*tokens, *tokens[-1:]]):
        if token.map and (token.level == 0 or (token.level == 1 and token.type == "list_item_open")):
            if token.type == "heading_open":
                starts[token.map[0]] = Block("", "heading", int(token.tag[1]), label=following.content)
            else:
                starts[token.map[0]] = Block("", _KINDS.get(token.type, "text"))
    for start, end in pairwise([*starts, len(lines)]):
        if source := "\n".join(lines[start:end]).strip("\n").rstrip():
            yield starts[start]._replace(text=source, page=page, tight=start > 0 and bool(lines[start - 1].strip()))
