"""Finding a table's header below its title, and telling names from units in it."""

import re
from typing import NamedTuple

from eqdsl.base.units import parse_unit
from eqdsl.io.tables.cells import is_missing, is_number
from eqdsl.io.tables.table import Row

BRACKETED = re.compile(r"\[[^][]*\]|\(.*\)")
NAME = re.compile(r"[^\W\d][\w.]*(?:\[[\d, ]+\][\w.]*)*")
SUBSCRIPTS = re.compile(r"\[\s*\d+\s*(?:,\s*\d+\s*)*\]")
WITH_UNIT = (
    re.compile(r"(.+?)\s*\[([^][]*)\]"),
    re.compile(r"(der\(.*?\)|(?!der\()[^/]+?)\s*\((.*)\)"),
    re.compile(r"(\S+?)(?:\s*/\s*|, +| in )([^][]+)"),
)


class Layout(NamedTuple):
    names: Row
    units: Row | None
    data: list[Row]


def find_layout(rows: list[Row]) -> Layout | None:
    """The header is the last line of text above the numbers, or the last two if one holds units."""
    first = _first_numbers(rows)
    above = [at for at in range(first) if _is_text(rows[at])]
    # numpy writes its header as a comment.
    above = [at for at in above if not _is_comment(rows[at])] or above
    if not above:
        return None
    names, units = rows[above[-1]], None
    if len(above) > 1 and _holds_units(names, rows[above[-2]]):
        names, units = rows[above[-2]], names
    below = rows[above[-1] + 1 :]
    if below and set(below[0].cells) <= {"-", ""}:  # a row of units that states none
        below = below[1:]
    data = [row for row in below if not _is_comment(row) and row.cells != names.cells]
    if _is_comment(names):
        cells = [str(names.cells[0]).lstrip("# "), *names.cells[1:]]
        names = Row(cells if cells[0] else cells[1:], names.span)
    return Layout(names, units, data)


def split_header(header: str) -> tuple[str, str]:
    """The name and the unit in "cap[5].T [degC]". Subscripts belong to the name."""
    # The apostrophe that keeps text from running as a formula.
    if re.match(r"'\s*[=+\-@]", header) and header.count("'") % 2:
        header = header[1:]
    header = SUBSCRIPTS.sub(lambda match: "".join(match[0].split()), " ".join(header.split()))
    # With a space before it, [1] is the unit of a pure number.
    is_name = re.search(r"\[[\d,]+\]$|'$", header) and not header.endswith(" [1]")
    for pattern in () if is_name else WITH_UNIT:
        if match := pattern.fullmatch(header):
            return match[1].replace(" [", "["), match[2].strip()
    return header.replace(" [", "["), ""


def unbracketed(unit: str) -> str:
    return unit[1:-1].strip() if BRACKETED.fullmatch(unit) else unit


def width(row: Row) -> int:
    """The number of cells, not counting empty ones at the end."""
    count = len(row.cells)
    while count and row.cells[count - 1] == "":
        count -= 1
    return count


def _first_numbers(rows: list[Row]) -> int:
    """A title may hold numbers too ("Run,3"), so a row that starts with one is the better sign."""
    with_numbers: list[int] = []
    for at, row in enumerate(rows):
        filled = [cell for cell in row.cells if not is_missing(cell)]
        if filled and not _is_comment(row) and any(map(is_number, filled)):
            if is_number(filled[0]) and not _is_title(rows, at):
                return with_numbers[0] if with_numbers and _is_one_block(rows, with_numbers[0], at) else at
            with_numbers.append(at)
    return next((at for at in with_numbers if at), min(1, len(rows)))


def _is_title(rows: list[Row], at: int) -> bool:
    """Whether a number alone on its line, such as a year, stands above a wider header."""
    below = rows[at + 1 : at + 2]
    return width(rows[at]) == 1 and any(_is_text(row) and width(row) > 1 for row in below)


def _is_one_block(rows: list[Row], start: int, end: int) -> bool:
    return start > 0 and not any(map(_is_text, rows[start:end]))


def _is_text(row: Row) -> bool:
    filled = [cell for cell in row.cells if not is_missing(cell)]
    return bool(filled) and not any(is_number(cell) and cell != "1" for cell in filled) and filled[0] != "1"


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    is_marked = isinstance(first, str) and row.span.source.text.startswith(("#", "//"), row.span.start)
    return is_marked and not re.match(r"#[A-Z/0]+[!?]|#N/A|#NV", str(first))


def _holds_units(row: Row, above: Row) -> bool:
    units = [str(cell) for cell in row.cells if cell != ""]
    if all(BRACKETED.fullmatch(unit) or unit == "-" for unit in units):
        return True
    names = [split_header(str(cell))[0] for cell in above.cells if cell != ""]
    return len(names) >= max(2, len(units)) and all(map(NAME.fullmatch, names)) and all(map(_is_unit, units))


def _is_unit(text: str) -> bool:
    try:
        parse_unit(text)
    except ValueError:
        return False
    return True
