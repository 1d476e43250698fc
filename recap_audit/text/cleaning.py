"""Users' text, made safe to store and to show."""

import re

_SURROGATE = re.compile("[\ud800-\udfff]")
_ESCAPE_CODE = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]")
_JOINERS = "\u200c\u200d"  # invisible, but Persian, Indic scripts and emoji are spelled with them


def without_surrogates(text: str) -> str:
    """Half a character can't be saved as UTF-8, so it becomes U+FFFD."""
    return text if text.isascii() else _SURROGATE.sub("\ufffd", text)


def printable(text: str) -> str:
    """For a terminal: no escape code, control or direction-changing character. Line breaks stay."""
    return "".join(
        char if char.isprintable() or char in _JOINERS or char == "\n" else " " for char in _ESCAPE_CODE.sub("", text)
    )


def safe_text(text: str, width: int | None = None) -> str:
    """One printable line, cut with an ellipsis to `width` terminal columns, of which a Chinese character takes two.

    Give the result to `print`. With rich, wrap it in `rich.text.Text`, which reads no markup.
    """
    from rich.cells import cell_len, set_cell_size

    line = " ".join(printable(text).split())
    if width is None or cell_len(line) <= width:
        return line
    return set_cell_size(line, max(0, width - 1)).rstrip() + "…"
