"""What every HTML page shares: an escaping Jinja environment, templates/base.html and its stylesheet, base.css.

A page is a file in templates/ that extends base.html and fills the blocks `title` and `body`. It may name more files
from that folder with `{% set styles = ["x.css"] %}` and `{% set scripts = ["x.js"] %}`. They are inlined, and the
content security policy allows them by hash and nothing else: no network, no `style` attribute, no inline handler.
The functions of formats.py are filters.
"""

import base64
import hashlib
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from recap_audit.report import formats
from recap_audit.runs.storage.jsonl import replace_file

if TYPE_CHECKING:
    from jinja2 import Environment

_TEMPLATES = Path(__file__).with_name("templates")
# Controls, and the overrides that would reverse the words after a user's text.
_INVISIBLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def render_page(template: str, **values: Any) -> Iterator[str]:
    """`template` filled with `values`, in pieces, so that the page need never be whole in memory."""
    stream = environment().get_template(template).stream(values)
    stream.enable_buffering(10)
    return (_INVISIBLE.sub("", piece) for piece in stream)


def write_page(path: Path, template: str, **values: Any) -> Path:
    """Write `template`, filled with `values`, to `path`. If that fails, the page that was there stays."""
    replace_file(path, (piece.encode(errors="replace") for piece in render_page(template, **values)))
    return path


@cache
def environment() -> "Environment":
    """The Jinja environment of all pages."""
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    shared = Environment(
        loader=FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    helpers = (formats.number, formats.percent, formats.dollars, formats.span, formats.counted)
    shared.filters.update({helper.__name__: helper for helper in helpers})
    shared.globals.update({helper.__name__: helper for helper in (*helpers, asset, allowed)})
    return shared


def asset(name: str) -> str:
    """The text of the file `name` in templates/."""
    return (_TEMPLATES / name).read_text(encoding="utf-8")


def allowed(names: list[str]) -> str:
    """The policy's sources for these inlined files."""
    digests = (base64.b64encode(hashlib.sha256(asset(name).encode()).digest()).decode() for name in names)
    return " ".join(f"'sha256-{digest}'" for digest in digests) or "'none'"
