"""Which tool wrote a file. To support another, add a module with these three names and list it in `READERS`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol

from recap_audit.inputs.columns import names
from recap_audit.inputs.formats.grid import Row
from recap_audit.inputs.logs import (
    langfuse,
    langsmith,
    llamaindex,
    mlflow,
    openai_chats,
    openinference,
    phoenix,
    recorder,
)
from recap_audit.inputs.logs.traces import Span


class ExportReader(Protocol):
    """Reads the export of one tool."""

    NAME: str

    def matches(self, cells: Mapping[str, Any]) -> bool:
        """Whether this tool wrote a row with these `cells`."""

    def spans(self, row: Row) -> Iterator[Span]:
        """The spans or requests in a `row` that matches."""


READERS: tuple[ExportReader, ...] = (
    recorder,
    langsmith,
    mlflow,
    openinference,
    phoenix,
    langfuse,
    llamaindex,
    openai_chats,
)
# Columns by which the header of such an export is found, when it has none of the usual names.
HEADER_NAMES = frozenset(names("context.span_id attributes.input.value input.value"))


def reader_for(rows: Iterable[Row], readers: Sequence[ExportReader]) -> ExportReader | None:
    """The first of `readers` that matches one of a file's first `rows`. None for a plain table."""
    cells = [row.cells for row in rows]
    return next((reader for reader in readers if any(map(reader.matches, cells))), None)


def spans(rows: Iterable[Row], reader: ExportReader | None) -> Iterator[Span]:
    """The spans in `rows`. A row that `reader` doesn't match is a request with plain columns."""
    for row in rows:
        yield from reader.spans(row) if reader and reader.matches(row.cells) else [Span(row, row.cells)]
