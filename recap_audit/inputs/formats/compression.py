"""Reading a file that may be compressed with gzip, as if it were not."""

import gzip
import zlib
from pathlib import Path
from typing import BinaryIO, cast

from recap_audit.inputs.formats.file_error import FileError
from recap_audit.inputs.limits import MAX_GZIP_RATIO, MAX_JSON_BYTES

_BLOCK = 1 << 20


def is_gzip(path: Path) -> bool:
    """Whether the file at `path` starts as gzip does, whatever its name."""
    with path.open("rb") as raw:
        return raw.read(2) == b"\x1f\x8b"


def open_bytes(path: Path) -> BinaryIO:
    """The content of the file at `path`, unpacked as it is read. Call `content_size` first, which checks it."""
    return cast(BinaryIO, gzip.open(path)) if is_gzip(path) else path.open("rb")


def content_suffix(path: Path) -> str:
    """The suffix of `path` in lower case, before any `.gz`."""
    return (Path(path.stem) if path.suffix.lower() in (".gz", ".gzip") else path).suffix.lower()


def content_size(path: Path) -> int:
    """How many bytes the file at `path` holds once unpacked. Raises FileError if it can't be unpacked."""
    packed, size = path.stat().st_size, 0
    if not is_gzip(path):
        return packed
    try:
        with gzip.open(path) as raw:
            while block := raw.read(_BLOCK):
                if not size and block[257:262] == b"ustar":
                    raise FileError(path, "is a tar archive. Unpack it, and give the file or folder inside.")
                size += len(block)
                if size > max(MAX_JSON_BYTES, packed * MAX_GZIP_RATIO):
                    raise FileError(
                        path, f"unpacks to over {MAX_GZIP_RATIO} times its size, the limit. Unpack it first."
                    )
    except (OSError, EOFError, zlib.error):
        raise FileError(path, "is a damaged or incomplete gzip file. Download or compress it again.") from None
    return size
