"""Rows of cells from an .xlsx workbook."""

import io
import warnings
import zipfile
from datetime import date, datetime, time, timedelta
from typing import Any

from eqdsl.base import limits
from eqdsl.base.diagnostics import EqdslError, Source, Span, listing, warn
from eqdsl.io.tables.cells import is_value
from eqdsl.io.tables.table import Cell, Row

ZIP_MARK = b"PK\x03\x04"
OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"
SAVE_AGAIN = "save it as .xlsx or .csv"
PERCENT_FORMATS = ("0%", "0 %", "0\\ %")
Grid = list[list[Cell]]


def is_workbook(data: bytes) -> bool:
    return data.startswith((ZIP_MARK, OLD_EXCEL_MARK))


def workbook_rows(path: str, data: bytes) -> list[Row]:
    """The rows that hold anything, from the visible sheet with the numbers."""
    if data.startswith(OLD_EXCEL_MARK):
        raise EqdslError(f"'{path}' is an old .xls workbook, or has a password", None, SAVE_AGAIN)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that openpyxl skips
            sheets = _sheets(path, data)
    except EqdslError:
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part raises
        raise EqdslError(f"'{path}' is damaged, or not an .xlsx workbook", None, SAVE_AGAIN) from error
    return _rows(path, _choose(path, sheets))


def _sheets(path: str, data: bytes) -> dict[str, Grid]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        unpacked = sum(part.file_size for part in archive.infolist())
    limits.check("file_size", unpacked, f"the unpacked size of '{path}' in bytes")
    values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
    visible = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
    return {sheet.title: _grid(path, sheet, formulas[sheet.title]) for sheet in visible}


def _grid(path: str, sheet: Any, formulas: Any) -> Grid:
    # Some programs state a wrong size for the sheet.
    sheet.reset_dimensions()
    formulas.reset_dimensions()
    grid = []
    count = 0
    for cells, written in zip(sheet.iter_rows(), formulas.iter_rows(values_only=True), strict=True):
        count += len(cells) or 1
        limits.check("array_size", count, f"the number of cells in '{path}'")
        for cell, formula in zip(cells, written, strict=True):
            if cell.value is None and formula is not None and cell.data_type == "n":
                message = f"the formula in cell {cell.coordinate} of '{path}' has never been calculated"
                raise EqdslError(message, None, "open the workbook in a spreadsheet program and save it")
        grid.append([_cell(cell) for cell in cells])
    return grid


def _cell(cell: Any) -> Cell:
    value = cell.value
    if isinstance(value, timedelta):
        return f"{value.total_seconds():.6f} s"
    if isinstance(value, datetime) and value.time() == time() and "h" not in cell.number_format.lower():
        return value.date().isoformat()  # the clock time may stand in the next column
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, int | float):
        # The sheet shows 50% and stores 0.5, which under the header "RH [%]" would be misread.
        if cell.number_format.split(";")[0].endswith(PERCENT_FORMATS):
            return f"{value * 100:.14e}%"
        return float(value)
    if value is None:
        return ""
    return " ".join(str(value).split())


def _choose(path: str, sheets: dict[str, Grid]) -> Grid:
    filled = [name for name, grid in sheets.items() if any(is_value(cell) for row in grid for cell in row)]
    if len(filled) > 1:
        message = f"'{path}' has numbers in the sheets {listing(filled)}; only '{filled[0]}' was read"
        warn(message, None, "to read another, move it to the front")
    return sheets[filled[0]] if filled else next(iter(sheets.values()), [])


def _rows(path: str, grid: Grid) -> list[Row]:
    """Errors point into the sheet written out as text, where a line's number is its row's."""
    lines = [" | ".join(map(str, cells)) for cells in grid]
    source = Source(path, "\n".join(lines))
    rows = []
    start = 0
    for cells, line in zip(grid, lines, strict=True):
        if any(cell != "" for cell in cells):
            rows.append(Row(cells, Span(source, start, start + len(line))))
        start += len(line) + 1
    return rows
