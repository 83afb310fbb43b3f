"""One description of a table, shown as plain text, on a terminal or in a notebook."""

from __future__ import annotations

import html
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from eqdsl.base.quantities import number

NUMERIC = re.compile(r"[+-]?(\d|inf\b)\S*( \S+)?|-|\.\.\.|true|false|")


@dataclass(frozen=True)
class Table:
    """Cells are text or numbers. A table without rows is just its title and note."""

    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] = ()
    note: str = ""

    def columns(self) -> list[tuple[str, list[str], bool]]:
        """Each column that has any text: its heading, its cells, and whether they are numbers."""
        texts = [[_text(cell) for cell in column] for column in zip(*self.rows, strict=True)]
        named = zip(self.header or [""] * len(texts), texts, strict=False)
        return [(name, cells, all(map(NUMERIC.fullmatch, cells))) for name, cells in named if any(cells)]

    def __str__(self) -> str:
        padded = []
        for name, cells, numeric in self.columns():
            width = max(map(len, [name, *cells]))
            texts = [name, "-" * width, *cells] if self.header else cells
            padded.append([text.rjust(width) if numeric else text.ljust(width) for text in texts])
        lines = [("  " + "  ".join(row)).rstrip() for row in zip(*padded, strict=True)]
        return "\n".join(filter(None, [self.title, *lines, self.note]))

    def __rich__(self) -> Any:
        from rich import box, console, table, text

        grid = table.Table(box=box.SIMPLE_HEAD, collapse_padding=True, show_header=bool(self.header), show_edge=False)
        columns = self.columns()
        for name, cells, numeric in columns:
            # A narrow terminal may break a sentence, but never a name or a number.
            least = max(map(len, " ".join([name, *cells]).split()), default=1)
            grid.add_column(text.Text(name), justify="right" if numeric else "left", min_width=least)
        for row in zip(*(cells for _, cells, _ in columns), strict=True):
            grid.add_row(*map(text.Text, row))
        parts = [text.Text(self.title, "bold"), grid if columns else None, text.Text(self.note)]
        return console.Group(*filter(None, parts))

    def html_grid(self) -> str:
        """The rows alone, as an HTML table."""
        columns = []
        for name, cells, is_numeric in self.columns():
            style = f'style="text-align:{"right" if is_numeric else "left"}"'
            column = [f"<td {style}>{html.escape(cell)}</td>" for cell in cells]
            if self.header:
                column.insert(0, f"<th {style}>{html.escape(name)}</th>")
            columns.append(column)
        rows = "".join(f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
        return f"<table>{rows}</table>"

    def _repr_html_(self) -> str:
        note = html.escape(self.note).replace("\n", "<br>")
        return f"<p><b>{html.escape(self.title)}</b></p>{self.html_grid()}<p>{note}</p>"


def json_ready(data: Any) -> Any:
    """Plain lists, dicts and numbers. JSON has no NaN or infinity, so those become None."""
    if isinstance(data, float):
        return float(data) if math.isfinite(data) else None
    if data is None or isinstance(data, str | int):
        return data
    if isinstance(data, Mapping):
        return {key: json_ready(value) for key, value in data.items()}
    if hasattr(data, "tolist"):
        return json_ready(data.tolist())
    if isinstance(data, Iterable):
        return [json_ready(item) for item in data]
    return str(data)


def _text(cell: Any) -> str:
    if cell is None:
        return ""
    text = number(cell) if isinstance(cell, float) else str(cell)
    # A description comes from a model file, and must not be able to steer a terminal.
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else " " for character in text)
