"""The text of a plain, Markdown, HTML or PDF file."""

import re
from html.parser import HTMLParser
from pathlib import Path
from typing import NamedTuple

from recap_audit.errors import SetupError
from recap_audit.inputs.formats.encodings import TextFile, existing_file
from recap_audit.inputs.formats.values import clean
from recap_audit.inputs.limits import MAX_DOCUMENT_BYTES

_MARKDOWN = (".md", ".markdown", ".mdx")
_HTML = (".html", ".htm", ".xhtml")
SUFFIXES = (".txt", ".text", ".rst", *_MARKDOWN, *_HTML, ".pdf")

_FRONT_MATTER = re.compile(r"---\n(\w[\w-]*:.*?\n)---\n", re.DOTALL)
_DECLARED = re.compile(rb"""(?:charset|encoding)\s*=\s*["']?([\w-]+)""", re.IGNORECASE)


class Document(NamedTuple):
    title: str
    pages: list[tuple[int | None, str]]  # numbered from 1; a file without pages has one, with no number


def read_document(path: Path) -> Document:
    if existing_file(path).stat().st_size > MAX_DOCUMENT_BYTES:
        raise SetupError(f"{path} is over the limit of {MAX_DOCUMENT_BYTES:,} bytes for a document. Split it.")
    suffix = path.suffix.lower()
    if suffix == ".pdf":
        return _pdf(path)
    if suffix in _HTML:
        return _html(path)
    text = clean("\n".join(line.rstrip() for line in TextFile(path).read().split("\n")))
    return _markdown(text) if suffix in _MARKDOWN else Document("", [(None, text)])


def _markdown(text: str) -> Document:
    title = None
    if front := _FRONT_MATTER.match(text):
        title = re.search(r"^title:(.+)", front[1], re.MULTILINE)
        text = text[front.end() :].strip()
    title = title or re.match(r"# (.+)", text)
    return Document(title[1].strip().strip("\"'") if title else "", [(None, text)])


def _pdf(path: Path) -> Document:
    import pypdf

    try:
        with pypdf.PdfReader(path) as reader:
            return Document("", [(number, clean(page.extract_text())) for number, page in enumerate(reader.pages, 1)])
    except (pypdf.errors.FileNotDecryptedError, pypdf.errors.DependencyError):
        raise SetupError(f"{path} is encrypted. Save a copy without a password.") from None
    except Exception as error:  # pypdf raises almost anything on a damaged file
        raise SetupError(f"{path} is a damaged PDF ({type(error).__name__}). Export it again.") from None


def _html(path: Path) -> Document:
    with path.open("rb") as raw:
        declared = _DECLARED.search(raw.read(2048))
    page = _VisibleText()
    try:
        # A last tag flushes the text. close() would too, but takes quadratic time over tags that never end.
        page.feed(TextFile(path, declared[1].decode() if declared else None).read() + "<br>")
    except AssertionError:  # how html.parser rejects a malformed declaration
        raise SetupError(f"{path} is malformed HTML. Save it again from a browser.") from None
    text = "\n".join(line.strip() for line in "".join(page.parts).split("\n"))
    return Document(clean(" ".join(page.title.split())), [(None, clean(re.sub(r"\n{3,}", "\n\n", text)))])


class _VisibleText(HTMLParser):
    _HIDDEN = ("script", "style", "template", "noscript", "svg", "nav", "title")
    _PARAGRAPHS = "p div section article main header footer aside blockquote pre table ul ol dl hr h1 h2 h3 h4 h5 h6"
    _BREAKS = dict.fromkeys(_PARAGRAPHS.split(), "\n\n")
    _OPENING_BREAKS = (
        _BREAKS | dict.fromkeys(("br", "li", "tr", "dt", "dd", "figcaption"), "\n") | {"td": " ", "th": " "}
    )

    def __init__(self) -> None:
        super().__init__()
        self.parts: list[str] = []
        self.title = ""
        self._hidden: list[str] = []
        self._preformatted = False

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag in self._HIDDEN:
            self._hidden.append(tag)
        self._preformatted |= tag == "pre"
        self.parts.append(self._OPENING_BREAKS.get(tag, ""))

    def handle_endtag(self, tag: str) -> None:
        if self._hidden[-1:] == [tag]:
            self._hidden.pop()
        self._preformatted &= tag != "pre"
        self.parts.append(self._BREAKS.get(tag, ""))

    def handle_data(self, data: str) -> None:
        if self._hidden == ["title"]:
            self.title += data
        elif not self._hidden:
            self.parts.append(data if self._preformatted else re.sub(r"\s+", " ", data))
