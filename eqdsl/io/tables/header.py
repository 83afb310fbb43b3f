"""Finding a table's header below its title, and telling names from units in it."""

import re
from itertools import groupby
from typing import NamedTuple

from eqdsl.base.units import parse_unit
from eqdsl.io.tables.cells import is_missing, is_value
from eqdsl.io.tables.table import Cell, Row

BRACKETED = re.compile(r"\[[^][]*\]|\(.*\)")
NAME = re.compile(r"[^\W\d][\w.]*(?:\[[\d, ]+\][\w.]*)*")
SUBSCRIPTS = re.compile(r"\[\s*\d+\s*(?:,\s*\d+\s*)*\]")
ENDS_LIKE_A_NAME = re.compile(r"\[[\d,]+\]$|'$")
GUARDED_FORMULA = re.compile(r"'\s*[=+\-@]")  # the apostrophe keeps text from running in a spreadsheet
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|#NV")
TIME_FORMAT = re.compile(r"(?i)(?:yy|mm|dd|hh|ss|jj|tt)[-ymdhsjtf./: ]{3,}")  # as a unit: hh:mm:ss
TOA5_LINES = 4  # above the data of a Campbell Scientific logger: the station, names, units, and the kind of sample
WITH_UNIT = (
    re.compile(r"(.+?)\s*\[([^][]*)\]"),  # T [degC]
    re.compile(r"(der\(.*?\)|(?!der\()[^/]+?)\s*\((.*)\)"),  # T (degC)
    re.compile(r"(\S+?)(?:\s*/\s*|, +| in )([^][]+)"),  # T / degC; T, degC; T in degC
)


class Layout(NamedTuple):
    names: Row
    units: Row | None
    data: list[Row]


def find_layout(rows: list[Row]) -> Layout | None:
    """The header is the last line of text above the values, or the last two if one holds units."""
    if len(rows) > TOA5_LINES and rows[0].cells[0] == "TOA5":
        return Layout(rows[1], rows[2], rows[TOA5_LINES:])
    text_rows = [index for index in range(_first_data_row(rows)) if is_text(rows[index])]
    # A comment serves only if there is nothing else: numpy writes its header as one.
    text_rows = [index for index in text_rows if not is_comment(rows[index])] or text_rows
    if not text_rows:
        return None
    names = rows[text_rows[-1]]
    units = None
    if len(text_rows) > 1 and _holds_units(names, rows[text_rows[-2]]):
        units = names
        names = rows[text_rows[-2]]
    below = rows[text_rows[-1] + 1 :]
    if below and set(below[0].cells) <= {"-", ""}:  # a row of units that states none
        below = below[1:]
    header_cells = [names.cells, units.cells if units else None]
    data = [row for row in below if row.cells not in header_cells and not is_comment(row)]
    return Layout(_uncommented(names), units, data)


def split_header(header: str) -> tuple[str, str]:
    """The name and the unit in "cap[5].T [degC]". Subscripts belong to the name."""
    if GUARDED_FORMULA.match(header) and header.count("'") % 2:
        header = header[1:]
    header = " ".join(header.split())
    header = SUBSCRIPTS.sub(lambda match: match[0].replace(" ", ""), header)
    # With a space before it, [1] is the unit of a pure number.
    if not ENDS_LIKE_A_NAME.search(header) or header.endswith(" [1]"):
        for pattern in WITH_UNIT:
            match = pattern.fullmatch(header)
            if match:
                return match[1].replace(" [", "["), match[2].strip()
    return header.replace(" [", "["), ""


def unbracketed(unit: str) -> str:
    if BRACKETED.fullmatch(unit):
        return unit[1:-1].strip()
    return unit


def is_comment(row: Row) -> bool:
    first = row.cells[0]
    if not isinstance(first, str) or SPREADSHEET_ERROR.match(first):
        return False
    return row.span.source.text.startswith(("#", "//"), row.span.start)


def _uncommented(row: Row) -> Row:
    if not is_comment(row):
        return row
    first = str(row.cells[0]).lstrip("# ")
    if not first:
        return Row(row.cells[1:], row.span)
    return Row([first, *row.cells[1:]], row.span)


def _first_data_row(rows: list[Row]) -> int:
    """A title may hold values too ("Run,3"), so a row that starts with one is the better sign."""
    with_values: list[int] = []
    for index, row in enumerate(rows):
        filled = _filled(row)
        if is_comment(row) or not any(map(is_value, filled)):
            continue
        if is_value(filled[0]) and not _is_title(rows, index):
            # Rows just above may be data whose first cell is a word.
            if with_values and with_values[0] > 0 and not any(map(is_text, rows[with_values[0] : index])):
                return with_values[0]
            return index
        with_values.append(index)
    return _start_of_longest_block(with_values) or min(1, len(rows))


def _start_of_longest_block(indices: list[int]) -> int:
    """Of consecutive rows, leaving out the file's first row, since that is a title or the header."""
    later = [index for index in indices if index > 0]
    runs = groupby(enumerate(later), key=lambda pair: pair[1] - pair[0])
    blocks = [[index for _, index in run] for _, run in runs]
    return max(reversed(blocks), key=len, default=[0])[0]


def _is_title(rows: list[Row], index: int) -> bool:
    """Whether a row with a value, such as a year or a date, stands above a wider header."""
    if index + 1 == len(rows):
        return False
    below = rows[index + 1]
    has_header_above = index > 0 and is_text(rows[index - 1]) and rows[index - 1].width >= below.width
    return is_text(below) and below.width > rows[index].width and not has_header_above


def _filled(row: Row) -> list[Cell]:
    return [cell for cell in row.cells if not is_missing(cell)]


def is_text(row: Row) -> bool:
    """Whether the row holds words alone. After the first cell, "1" is the unit of a pure number."""
    filled = _filled(row)
    if not filled or filled[0] == "1":
        return False
    return not any(is_value(cell) and cell != "1" for cell in filled)


def _holds_units(row: Row, above: Row) -> bool:
    units = [str(cell) for cell in row.cells if cell != ""]
    if all(BRACKETED.fullmatch(unit) or unit == "-" for unit in units):
        return True
    names = [split_header(str(cell))[0] for cell in above.cells if cell != ""]
    if len(names) < max(2, len(units)):
        return False
    # A logger's names may hold spaces, but then they must stand above every column that has a unit.
    are_names = all(map(NAME.fullmatch, names)) or (len(names) > 2 and len(names) >= row.width)
    return are_names and all(map(_is_unit, units))


def _is_unit(text: str) -> bool:
    if TIME_FORMAT.fullmatch(text):
        return True
    try:
        parse_unit(text)
    except ValueError:
        return False
    return True
