"""Rows as a notebook shows them."""

from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas


def data_frame(rows: Sequence[Sequence[object]], columns: Sequence[str]) -> "pandas.DataFrame":
    """These rows under these column names. Without pandas, the ImportError says what to install."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("A DataFrame needs pandas: pip install pandas") from error
    return pandas.DataFrame(rows, columns=list(columns))


def html_table(title: str, notes: Sequence[str], columns: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """A heading, a paragraph for each note and, if there are rows, a table. All text is escaped."""

    def line(tag: str, values: Sequence[object]) -> str:
        cells = (
            "" if value is None else f"{value:.2f}" if isinstance(value, float) else str(value) for value in values
        )
        return "<tr>" + "".join(f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in cells) + "</tr>"

    paragraphs = "".join(f"<p>{escape(note)}</p>" for note in notes)
    table = f"<table>{line('th', columns)}{''.join(line('td', row) for row in rows)}</table>" if rows else ""
    # The classes keep Jupyter from reading dollar signs in users' text as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore"><h4>{escape(title)}</h4>{paragraphs}{table}</div>'
