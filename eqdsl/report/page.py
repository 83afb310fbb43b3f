"""One HTML page that holds a whole result, to send to a colleague.

It needs no network and runs no script. Pictures are embedded as PNG, and every text is escaped.
"""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any, Protocol

from eqdsl.base.diagnostics import Diagnostic, EqdslError
from eqdsl.base.quantities import display_unit, value_text
from eqdsl.base.version import VERSION
from eqdsl.io.files import atomic_file
from eqdsl.ir.model import Flag, Variable
from eqdsl.report.plots import diagram, figures
from eqdsl.report.provenance import Provenance
from eqdsl.report.table import Table
from eqdsl.results.selection import thinned

SUFFIXES = (".html", ".htm")
MAX_ELEMENTS = 5  # of one array
MAX_PARAMETER_ROWS = 2000
MAX_OPEN_ROWS = 40  # a longer list of the components' parameters starts folded
STYLE = Path(__file__).with_name("page.css")
CONTENT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Shown(Protocol):
    """A result. If it has a method `plot`, its figure is shown too."""

    def tables(self) -> list[Table]: ...


def check_name(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in SUFFIXES:
        raise EqdslError(f"a report is a web page, and cannot be named '{path}'", None, "end the name in .html")


def write_page(path: str | os.PathLike[str], result: Shown, provenance: Provenance) -> None:
    check_name(path)
    page = "\n".join(_page(result, provenance))
    with atomic_file(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _page(result: Shown, provenance: Provenance) -> Iterator[str]:
    flat = provenance.flat
    yield '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f'<meta http-equiv="Content-Security-Policy" content="{CONTENT_POLICY}">'
    yield f"<title>{escape(flat.name)}</title>"
    yield f"<style>\n{STYLE.read_text()}</style>\n</head>\n<body>"
    yield f"<h1>{escape(flat.name)}</h1>"
    if flat.description:
        yield f'<p class="lead">{escape(flat.description)}</p>'
    yield from _question(provenance)
    yield from _diagnostics(provenance.diagnostics)
    yield "<h2>Answer</h2>"
    yield from map(_table, result.tables())
    yield from _plot(result)
    if flat.parts:
        yield "<h2>Diagram</h2>"
        yield _picture(diagram.diagram(flat), "The components of the model and their connections")
    yield from _parameters(provenance)
    yield f"<footer>Made by eqdsl {VERSION}.</footer>\n</body>\n</html>\n"


def _question(provenance: Provenance) -> Iterator[str]:
    yield "<h2>Question</h2>"
    yield f'<pre class="command">{escape(provenance.command)}</pre>'
    design = provenance.flat.design
    if design is None:
        return
    rows = []
    if design.objective_span:
        rows.append(["maximize" if design.maximize else "objective", design.objective_span.text])
    rows += [["constraint", text] for text in dict.fromkeys(each.span.text for each in design.constraints)]
    yield _table(Table("", rows=rows))


def _diagnostics(diagnostics: Sequence[Diagnostic]) -> Iterator[str]:
    """They stand above the answer, so that nobody reads the numbers without them."""
    has_errors = any(diagnostic.severity == "error" for diagnostic in diagnostics)
    yield "<h2>Errors and warnings</h2>" if has_errors else "<h2>Warnings</h2>"
    if has_errors:
        yield "<p>The work did not finish. The answer below is only the part that was reached.</p>"
    if not diagnostics:
        yield "<p>There were none.</p>"
    for diagnostic in {str(each): each for each in diagnostics}.values():
        yield f'<div class="{diagnostic.severity}">'
        for part in (diagnostic, *diagnostic.notes):
            yield f"<p>{escape(part.message)}</p>"
            if part.span:
                place = f"{Path(part.span.source.path).name}, line {part.span.line}"
                yield f'<p class="place">{escape(place)}: <code>{escape(part.span.text)}</code></p>'
        if diagnostic.remedy:
            yield f"<p>Help: {escape(diagnostic.remedy)}</p>"
        yield "</div>"


def _plot(result: Any) -> Iterator[str]:
    if not hasattr(result, "plot"):
        return
    yield "<h2>Plots</h2>"
    try:
        yield _picture(result.plot(), "Plots of the answer")
    except EqdslError as error:
        yield f"<p>There is no plot: {escape(error.diagnostics[0].message)}.</p>"


def _parameters(provenance: Provenance) -> Iterator[str]:
    declared = [variable for variable in provenance.flat.visible if Flag.PARAMETER in variable.flags]
    own = _parameter_rows(provenance, [variable for variable in declared if len(variable.path) == 1])
    inner = _parameter_rows(provenance, [variable for variable in declared if len(variable.path) > 1])
    if not own and not inner:
        return
    header = ["name", "value", "unit", "description"]
    yield "<h2>Parameters</h2>"
    yield "<p>These are the values with which the work began. The answer gives those that it changed.</p>"
    yield _table(Table("", header, own))
    if inner:
        yield "<details open>" if len(inner) <= MAX_OPEN_ROWS else "<details>"
        yield "<summary>Parameters of the components</summary>"
        yield _table(Table("", header, inner))
        yield "</details>"


def _parameter_rows(provenance: Provenance, variables: Sequence[Variable]) -> list[list[str]]:
    rows: list[list[str]] = []
    for count, variable in enumerate(variables):
        if len(rows) >= MAX_PARAMETER_ROWS:
            rows.append(["...", "", "", f"{len(variables) - count:,} more parameters are not listed"])
            break
        symbols = thinned(variable.symbols, MAX_ELEMENTS)
        for symbol in symbols.tolist():
            value = value_text(provenance.values[symbol], variable)
            rows.append([provenance.flat.name_of(symbol), value, display_unit(variable), variable.description])
        if len(symbols) < variable.size:
            rows.append(["...", "", "", f"{len(symbols)} of the {variable.size:,} elements of {variable.key}"])
    return rows


def _table(table: Table) -> str:
    parts = []
    if table.title:
        parts.append(f"<h3>{escape(table.title)}</h3>")
    if table.rows:
        parts.append(f'<div class="scrolls">{table.html_grid()}</div>')
    if table.note:
        parts.append(f'<p class="note">{escape(table.note)}</p>')
    return "\n".join(parts)


def _picture(figure: Any, description: str) -> str:
    """At a finer resolution than it is shown with, so that it is sharp on a fine screen."""
    picture = io.BytesIO()
    figures.render(figure, picture, "png", dpi=150)
    data = base64.b64encode(picture.getvalue()).decode()
    width = round(figure.get_figwidth() * 96)
    return f'<img alt="{description}" width="{width}" src="data:image/png;base64,{data}">'
