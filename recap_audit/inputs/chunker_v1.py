"""Parsing and chunking as release 0.1.0 did them, so that its runs resume and its indexes open. Never change it."""

import re
from html.parser import HTMLParser
from pathlib import Path

from recap_audit.inputs.formats.encodings import TextFile
from recap_audit.inputs.formats.file_error import FileError
from recap_audit.inputs.formats.values import clean

_MARKDOWN = (".md", ".markdown", ".mdx")
_HTML = (".html", ".htm", ".xhtml")
SUFFIXES = (".txt", ".text", ".rst", *_MARKDOWN, *_HTML, ".pdf")

_FRONT_MATTER = re.compile(r"---\n(\w[\w-]*:.*?\n)---\n", re.DOTALL)
_DECLARED = re.compile(rb"""(?:charset|encoding)\s*=\s*["']?([\w-]+)""", re.IGNORECASE)


# Paragraphs, sentences, lines, words. The last keeps a text with no break at all from being merged letter by letter.
_BOUNDARIES = [r"\n\n", r"[.!?]\s|[。！？]", r"\n", r"[ ，、]", r"[\s\S]{1,25}"]

Pages = list[tuple[int | None, str]]  # numbered from 1; a file without pages has one, with no number


def split(text: str, size: int) -> list[str]:
    """`text` in pieces of at most `size` characters."""
    if len(text) <= size:
        return [text] if text else []
    from langchain_text_splitters import RecursiveCharacterTextSplitter

    # No overlap: text shared by two chunks would make one gap look like two pieces of evidence.
    splitter = RecursiveCharacterTextSplitter(
        _BOUNDARIES, keep_separator="end", is_separator_regex=True, chunk_size=size, chunk_overlap=0
    )
    pieces: list[str] = []
    for piece in splitter.split_text(text):
        if pieces and len(pieces[-1]) < size / 5:  # a heading, say, belongs with the long paragraph below it
            pieces[-1:] = splitter.split_text(f"{pieces[-1]}\n{piece}")
        else:
            pieces.append(piece)
    return pieces


def read_document(path: Path) -> tuple[str, Pages]:
    """The title and the pages of the file at `path`."""
    suffix = path.suffix.lower()
    if suffix == ".pdf":
        return _pdf(path)
    if suffix in _HTML:
        return _html(path)
    text = clean("\n".join(line.rstrip() for line in TextFile(path).read().split("\n")))
    return _markdown(text) if suffix in _MARKDOWN else ("", [(None, text)])


def _markdown(text: str) -> tuple[str, Pages]:
    title = None
    if front := _FRONT_MATTER.match(text):
        title = re.search(r"^title:(.+)", front[1], re.MULTILINE)
        text = text[front.end() :].strip()
    title = title or re.match(r"# (.+)", text)
    return (title[1].strip().strip("\"'") if title else "", [(None, text)])


def _pdf(path: Path) -> tuple[str, Pages]:
    import pypdf

    try:
        with pypdf.PdfReader(path) as reader:
            return ("", [(number, clean(page.extract_text())) for number, page in enumerate(reader.pages, 1)])
    except (pypdf.errors.FileNotDecryptedError, pypdf.errors.DependencyError):
        raise FileError(path, "is encrypted. Save a copy without a password.") from None
    except Exception as error:  # pypdf raises almost anything on a damaged file
        raise FileError(path, f"is a damaged PDF ({type(error).__name__}). Export it again.") from None


def _html(path: Path) -> tuple[str, Pages]:
    with path.open("rb") as raw:
        declared = _DECLARED.search(raw.read(2048))
    page = _VisibleText()
    try:
        # A last tag flushes the text. close() would too, but takes quadratic time over tags that never end.
        page.feed(TextFile(path, declared[1].decode() if declared else None).read() + "<br>")
    except AssertionError:  # how html.parser rejects a malformed declaration
        raise FileError(path, "is malformed HTML. Save it again from a browser.") from None
    text = "\n".join(line.strip() for line in "".join(page.parts).split("\n"))
    return (clean(" ".join(page.title.split())), [(None, clean(re.sub(r"\n{3,}", "\n\n", text)))])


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
