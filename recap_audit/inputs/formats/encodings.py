"""Bytes to text, however the file was saved."""

import codecs
import io
import logging
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO, TextIO

from recap_audit.errors import SetupError
from recap_audit.inputs.formats.compression import content_size, content_suffix, open_bytes
from recap_audit.inputs.formats.file_error import FileError
from recap_audit.inputs.limits import MAX_ROW_CHARS
from recap_audit.text.cleaning import safe_text

_LATIN = ["cp1252", "cp1250", "cp1254", "cp1257"]
_OTHERS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp950", "cp949"]
_OLD_WESTERN = ["mac_roman", "cp850"]  # Excel's "CSV (Macintosh)" and "CSV (MS-DOS)"
_LETTER = "A-Za-zÀ-ÖØ-öø-ÿ"
_NOT_WESTERN = re.compile(
    "[\ufffdƒˆ˜¤¦¨¬¯¸‡]"  # hardly ever typed
    r"|[^\x00-\xa0]{4,}"  # a whole word of accents and signs
    "|[a-z][À-ÖØ-ÞŠŒŽŸ]"  # a capital inside a word
    f"|[{_LETTER}][‚„†‰‹¡¢£¥§©±¶¹³¼½¾¿÷][{_LETTER}]"  # a sign inside a word
    f"|[{_LETTER}]‚"
)


def guess_code_page(sample: bytes) -> str:
    """The likeliest Windows code page for `sample`, which is not Unicode."""
    western = sample.decode("cp1252", "replace")
    unusual = len(western) - len(western.encode("ascii", "ignore"))
    if sum(map(len, _NOT_WESTERN.findall(western))) <= unusual / 5:
        scores = _scores(sample, _LATIN)
        scores["cp1252"] = 1.2 * scores.get("cp1252", 0.0) + 0.01  # by far the commonest, so it wins a near tie
    else:
        scores = _scores(sample, _LATIN + _OTHERS + _OLD_WESTERN)
    best = max(scores, key=scores.__getitem__, default="cp1252")
    return "cp950" if best == "big5hkscs" else best


def _scores(sample: bytes, pages: list[str]) -> dict[str, float]:
    import chardet

    guesses = chardet.detect_all(sample, include_encodings=pages, ignore_threshold=True, compat_names=False)
    return {guess["encoding"]: guess["confidence"] for guess in reversed(guesses) if guess["encoding"]}


_BLOCK = 1 << 20
_EVIDENCE_BYTES = 100_000
_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"PAR1\x15": "a Parquet file, which is read only as an uncompressed table. Unpack it, or save it as text",
    b"\x1f\x8b": "compressed twice with gzip. Unpack it once",
    b"BZh91AY": "compressed with bzip2. Unpack it, or compress it with gzip",
    b"\xfd7zXZ": "compressed with xz. Unpack it, or compress it with gzip",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it, or compress it with gzip",
    b"PK\x03\x04": "a zip archive or an Office file. Unpack it, or save it as text",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Office file. Save it as xlsx or CSV, without a password",
    b"%PDF-": "a PDF file. Save its rows as CSV or plain text",
    b"{\\rtf": "a rich-text file. Save it as plain text",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def _stray_bytes(error: UnicodeError) -> tuple[str, int]:
    """Bytes that aren't UTF-8 in a file that otherwise is: most likely a line added with a Windows editor."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("recap-stray-bytes", _stray_bytes)


def existing_file(path: str | Path) -> Path:
    """`path`, if it is a file that can be read."""
    path = Path(path).expanduser()
    try:
        if path.is_dir():
            raise FileError(path, "is a folder. Give the path of a file.")
        if path.exists() and not path.is_file():
            raise FileError(path, "is a pipe or a device. Save its content to a file, and give that.")
        path.open("rb").close()
    except FileNotFoundError:
        raise FileError(path, "does not exist. Check the path.") from None
    except OSError as error:
        raise FileError(path, f"can't be read ({error.strerror}). Check the path and its permissions.") from None
    return path


class TextFile:
    """A text file, compressed with gzip or not, whose encoding is worked out once.

    Args:
        path: The file.
        declared: The encoding that the file names for itself. It counts only if the file isn't Unicode.

    Attributes:
        suffix: Its suffix in lower case, before any `.gz`.
        size: Its bytes, once unpacked.
    """

    def __init__(self, path: Path, declared: str | None = None) -> None:
        self.path, self.suffix, self.size = path, content_suffix(path), content_size(path)
        with open_bytes(path) as raw:
            self.encoding = _unicode_encoding(raw, path) or _legacy_encoding(raw, declared)
        self._is_guess = not self.encoding.startswith("utf") and self.encoding != _known(declared)
        self._errors = "recap-stray-bytes" if self.encoding == "utf-8" else "replace"

    def warn_if_guessed(self) -> None:
        """Log the code page if it had to be guessed, since a wrong guess garbles the text."""
        if self._is_guess:
            logging.getLogger(__name__).warning(
                "%s is not Unicode, and is read as %s. If its text looks wrong, save it as UTF-8.",
                safe_text(str(self.path)),
                self.encoding,
            )

    def read(self, size: int = -1) -> str:
        """Its first `size` characters, or all of them."""
        with self._open() as text:
            return text.read(size).lstrip("\ufeff").rstrip("\x1a")

    def _open(self) -> TextIO:
        return io.TextIOWrapper(open_bytes(self.path), encoding=self.encoding, errors=self._errors)

    def lines(self) -> Iterator[str]:
        """Its lines, one at a time."""
        with self._open() as text:
            for number, line in enumerate(iter(partial(text.readline, MAX_ROW_CHARS + 1), ""), 1):
                if len(line) > MAX_ROW_CHARS:
                    raise SetupError(
                        f"{self.path}, row {number}: the limit is {MAX_ROW_CHARS:,} characters a row. Split the row."
                    )
                # Files joined with `cat` have a byte-order mark at each seam; DOS tools end a file with Ctrl-Z.
                yield line.lstrip("\ufeff").rstrip("\x1a")


def _unicode_encoding(raw: BinaryIO, path: Path) -> str | None:
    head = raw.read(4096)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for magic, advice in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise FileError(path, f"is {advice}.")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 16 + 1 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(_CONTROL.findall(head)) > len(head) / 20 + 4:
        raise FileError(path, "is not a text file. Save it as UTF-8 text.")
    raw.seek(0)
    try:
        for _ in codecs.iterdecode(iter(partial(raw.read, _BLOCK), b""), "utf-8"):
            pass
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _legacy_encoding(raw: BinaryIO, declared: str | None) -> str:
    raw.seek(0)
    evidence = bytearray()
    for line in iter(partial(raw.readline, 2000), b""):
        if not line.isascii():
            evidence += line
            if len(evidence) > _EVIDENCE_BYTES:
                break
    as_utf8 = evidence.decode("utf-8", "replace")
    broken = as_utf8.count("\ufffd")
    sound = len(as_utf8) - len(as_utf8.encode("ascii", "ignore")) - broken
    lines = [line.decode("utf-8", "replace") for line in evidence.splitlines()]
    if sound > 2 * broken or sum("\ufffd" not in line for line in lines) >= len(lines) / 3:
        return "utf-8"
    return _known(declared) or guess_code_page(bytes(evidence))


def _known(declared: str | None) -> str | None:
    try:
        name = codecs.lookup(declared or "").name
        b"a".decode(name)  # refuses codecs that aren't text encodings
    except (LookupError, ValueError):
        return None
    # As in browsers, these labels mean the Windows superset.
    wider = {"iso8859-1": "cp1252", "ascii": "cp1252", "gb2312": "gb18030", "shift_jis": "cp932", "euc_kr": "cp949"}
    return None if name.startswith(("utf", "idna", "punycode")) else wider.get(name, name)
