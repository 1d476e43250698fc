"""Rows from a Parquet file, with the values that its JSON export would hold."""

import datetime
import decimal
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from recap_audit.inputs.formats.file_error import FileError
from recap_audit.inputs.formats.grid import Row

_BATCH = 512
_VECTOR_NAMES = ("embedding", "vector")


def is_parquet(path: Path) -> bool:
    """Whether the file at `path` starts as Parquet does."""
    with path.open("rb") as raw:
        head = raw.read(5)
    return head.startswith(b"PAR1") and not head[4:].decode("latin-1").isprintable()


def parquet_rows(path: Path) -> Iterator[Row]:
    """Each row of the file at `path` that isn't empty. It is read in batches."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise FileError(
            path, "needs the extra recap-audit[parquet]. In the checkout, run: pip install '.[parquet]'"
        ) from None
    try:
        with path.open("rb") as raw:
            file = pyarrow.parquet.ParquetFile(raw)
            types = {field.name: field.type for field in file.schema_arrow if _is_wanted(field)}
            batches = file.iter_batches(_BATCH, columns=list(types), use_threads=False)
            for number, values in enumerate((row for batch in batches for row in batch.to_pylist()), 1):
                cells = {name: _plain(values[name], kind) for name, kind in types.items()}
                if any(cell is not None and cell != "" for cell in cells.values()):
                    yield Row(number, cells)
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise FileError(path, f"is a damaged Parquet file ({type(error).__name__}). Export it again.") from None


def _is_wanted(field: Any) -> bool:
    """Not pandas' unnamed index, and not embeddings, which would take most of the time."""
    is_vector = any(name in field.name.lower() for name in _VECTOR_NAMES) and hasattr(field.type, "value_field")
    return not (is_vector or field.name.startswith("__index_level_"))


def _plain(value: Any, kind: Any) -> Any:
    if isinstance(value, list) and hasattr(kind, "item_type"):  # a map comes as a list of pairs
        return {str(key): _plain(item, kind.item_type) for key, item in value}
    if isinstance(value, list):
        return [_plain(item, getattr(kind, "value_type", None)) for item in value]
    if isinstance(value, dict):
        return {
            key: _plain(item, kind.field(key).type if hasattr(kind, "field") else None) for key, item in value.items()
        }
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, decimal.Decimal):
        return int(value) if value == int(value) else float(value)
    return str(value) if isinstance(value, uuid.UUID | datetime.timedelta) else value
