"""The parts of a long text that bear on a question."""

import math
import re
from collections import Counter
from itertools import pairwise

from recap_audit.text.sentences import sentences
from recap_audit.text.tokens import estimate_tokens, terms

OMISSION = " […] "
_LINK = re.compile(r"!?\[([^\[\]\n]{0,300})\]\((?:[^()\s]|\([^()\s]*\)){1,2000}(?: \"[^\"\n]{0,300}\")?\)")
_ADDRESS = re.compile(r"https?://([^/\s]+)[^\s<>\"')\]]*")
_LONGEST_ADDRESS = 60  # a short one may well be the answer
_BLANK_LINES = re.compile(r"\n{3,}")
_CODE_FENCE = re.compile(r"^[ \t]*(?:```|~~~).*", re.MULTILINE)
_LIST_ITEM = re.compile(r"\s*(?:[-*•]|\d{1,3}[.)])\s")
_CODE_LINE = re.compile(r"^(?:[ \t]+\S|>>> |\$ |\||```|~~~)|\t| \| |[{};=(]\s*$", re.MULTILINE)
_SHORT_PARAGRAPH = 60  # tokens


def excerpt(text: str, focus: str, max_tokens: int) -> str:
    """The sentences that best match `focus`, in their order, within `max_tokens`. A short text comes back whole."""
    return text if estimate_tokens(text) <= max_tokens else _best_parts(sentences(text), focus, max_tokens, " ")


def block_excerpt(text: str, focus: str, max_tokens: int) -> str:
    """Like `excerpt`, but a list, a table or code is kept or left out whole, with the line that introduces it.

    One that alone is too long is cut between its lines, and keeps its first, which is a table's header.
    """
    if estimate_tokens(text) <= max_tokens:
        return text
    parts: list[str] = []
    for block in _blocks(text):
        size = estimate_tokens(block)
        if not (_LIST_ITEM.match(block) or ("\n" in block and _is_laid_out(block))):
            parts += [block] if size <= min(_SHORT_PARAGRAPH, max_tokens) else sentences(block.replace("\n", " "))
        elif size < max_tokens:
            parts.append(block)
        else:
            head, *lines = _lines_with_header(block)
            head = shorten(head, 2 * max_tokens) if estimate_tokens(head) > max_tokens // 2 else head
            rest = _best_parts(lines, focus, max_tokens - estimate_tokens(head) - 2, "\n") if lines else ""
            parts.append(f"{head}\n{rest}".rstrip())
    return _best_parts(parts, focus, max_tokens, "\n")


def without_addresses(text: str) -> str:
    """For a prompt: a link's words without its address, a long address cut to its host, and no spare white space."""
    text = _LINK.sub(r"\1", text) if "](" in text else text
    if "://" in text:
        text = _ADDRESS.sub(lambda found: found[0] if len(found[0]) <= _LONGEST_ADDRESS else f"{found[1][:60]}/…", text)
    return _BLANK_LINES.sub("\n\n", "\n".join(line.rstrip(" \t") for line in text.split("\n"))).strip()


def shorten(text: str, max_chars: int) -> str:
    """One line of at most `max_chars`."""
    line = " ".join(text.split())
    return line if len(line) <= max_chars else line[: max_chars - 1].rstrip() + "…"


def _blocks(text: str) -> list[str]:
    """Paragraphs. The items of one list stay together, and so does a line ending in a colon with what follows it."""
    blocks: list[str] = []
    for index, piece in enumerate(_split_at_code(text)):
        for block in [piece] if index % 2 else filter(str.strip, re.split(r"\n[ \t]*\n", piece)):
            block = block.strip("\n")
            last = blocks[-1] if blocks else ""
            continues_list = _LIST_ITEM.match(block) and _LIST_ITEM.match(last.rpartition("\n")[2])
            if continues_list or (last.endswith((":", "：")) and _is_laid_out(block)):
                blocks[-1] += "\n" + block
            else:
                blocks.append(block)
    return blocks


def _split_at_code(text: str) -> list[str]:
    """Other text and fenced code, in turn."""
    fences = list(_CODE_FENCE.finditer(text))
    pairs = zip(fences[::2], fences[1::2], strict=False)
    cuts = [0, *(at for opening, closing in pairs for at in (opening.start(), closing.end())), len(text)]
    return [text[start:end] for start, end in pairwise(cuts)]


def _is_laid_out(block: str) -> bool:
    """Whether its line breaks mean something, as in a list, a table or code."""
    return bool(_CODE_LINE.search(block)) or any(map(_LIST_ITEM.match, block.split("\n")))


def _lines_with_header(block: str) -> list[str]:
    lines = [line for line in block.split("\n") if line.strip(" \t|:-")]  # without a Markdown table's rule
    header = 2 if lines and lines[0].endswith(":") else 1
    return ["\n".join(lines[:header]), *lines[header:]]


def _best_parts(parts: list[str], focus: str, max_tokens: int, between: str) -> str:
    chosen: list[int] = []
    remaining = max_tokens
    for index in _best_first(parts, focus):
        size = estimate_tokens(parts[index]) + 1
        if size <= remaining:
            chosen.append(index)
            remaining -= size
        elif not chosen:
            return shorten(parts[index], max(1, len(parts[index]) * max_tokens // size))
    chosen.sort()
    return "".join(
        ("" if position == 0 else between if chosen[position - 1] == index - 1 else OMISSION) + parts[index]
        for position, index in enumerate(chosen)
    )


def _best_first(parts: list[str], focus: str) -> list[int]:
    wanted = set(terms(focus))
    matches = [wanted.intersection(terms(part)) for part in parts]
    frequency = Counter(term for match in matches for term in match)
    own = [math.fsum(math.log(1 + len(parts) / frequency[term]) for term in match) for match in matches]
    # A sentence often leans on its neighbour for its subject, so each lends the other a little.
    padded = [0.0, *own, 0.0]
    return sorted(range(len(parts)), key=lambda index: -(own[index] + 0.25 * max(padded[index], padded[index + 2])))
