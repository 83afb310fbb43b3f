"""The files of the Standard Library's tables, which hold matrices by name: its text format, and MATLAB's."""

from __future__ import annotations

import io
import re
from itertools import islice
from typing import Any

import numpy as np

from eqdsl.base import limits
from eqdsl.base.diagnostics import EqdslError, Span, listing, suggest
from eqdsl.io.tables.matrices import MatrixFile
from eqdsl.io.text import read_bytes, read_source

HEADER = re.compile(r"^[ \t]*(?:double|float)[ \t]+([^\s(]+)[ \t]*\([ \t]*(\d+)[ \t]*,[ \t]*(\d+)[ \t]*\)", re.M)
COMMENT = re.compile(r"#.*")
WORD = re.compile(r"[^\s,;]+")
TEXT_FORMAT = "start the file with the line #1, and each table with a line such as: double pump(6,2)"


def read_named_matrix(path: str, name: str) -> MatrixFile:
    read = _from_matlab if path.lower().endswith(".mat") else _from_text
    matrix = read(path, name)
    holes = np.argwhere(~np.isfinite(matrix.numbers))
    if len(holes):
        row, column = holes[0].tolist()
        message = f"'{name}' in '{path}' has no finite number at [{row + 1},{column + 1}]"
        raise EqdslError(message, matrix.span(row, column), "fill the hole, or delete the row")
    return matrix


def _missing(path: str, name: str, names: list[str]) -> EqdslError:
    return EqdslError(f"'{path}' has no table '{name}'", None, suggest(name, names) or f"it has {listing(names)}")


def _from_text(path: str, name: str) -> MatrixFile:
    """The numbers follow the header row by row, however they are spread over the lines."""
    source = read_source(path)
    headers = list(HEADER.finditer(source.text))
    if not source.text.startswith("#1") or not headers:
        raise EqdslError("this is not a table file of the Standard Library", Span(source, 0, 1), TEXT_FORMAT)
    names = [header[1] for header in headers]
    if name not in names:
        raise _missing(source.path, name, names)
    index = names.index(name)
    header = headers[index]
    end = headers[index + 1].start() if index + 1 < len(headers) else len(source.text)
    body = COMMENT.sub(lambda comment: " " * len(comment[0]), source.text[header.end() : end])
    rows = int(header[2])
    columns = int(header[3])

    def span(row: int, column: int) -> Span:
        word = next(islice(WORD.finditer(body), row * columns + column, None))
        return Span(source, header.end() + word.start(), header.end() + word.end())

    words = WORD.findall(body)
    if len(words) != rows * columns:
        message = f"'{name}' is declared with {rows} rows of {columns} numbers, but has {len(words)} numbers"
        raise EqdslError(message, Span(source, *header.span()), "correct the size, or complete the rows")
    numbers = np.empty(len(words))
    for position, word in enumerate(words):
        try:
            numbers[position] = float(word)
        except ValueError:
            remedy = "write a number with a decimal point; start a note with #"
            raise EqdslError(f"'{word[:40]}' is not a number", span(*divmod(position, columns)), remedy) from None
    return MatrixFile(numbers.reshape(rows, columns), span)


def _from_matlab(path: str, name: str) -> MatrixFile:
    """A dotted name goes into structures."""
    from scipy.io import loadmat, whosmat

    data = read_bytes(path)
    variable, *fields = name.split(".")
    try:
        shapes = {each: shape for each, shape, _ in whosmat(io.BytesIO(data))}
        if variable not in shapes:
            raise _missing(path, variable, list(shapes))
        limits.check("array_size", np.prod(shapes[variable], dtype=float), f"the size of '{variable}' in '{path}'")
        found: Any = loadmat(io.BytesIO(data), variable_names=[variable])[variable]
    except EqdslError:
        raise
    except Exception as error:  # scipy lets through whatever a damaged part raises
        remedy = "in MATLAB, save it with the option -v7; version 7.3 cannot be read"
        raise EqdslError(f"'{path}' is damaged, or not a MAT file of version 4, 6 or 7", None, remedy) from error
    for field in fields:
        known = list(getattr(found.dtype, "names", None) or ())
        if field not in known or found.size != 1:
            raise _missing(path, name, known)
        found = found[field].item()
    if not isinstance(found, np.ndarray) or found.ndim != 2 or found.dtype.kind not in "fiu":
        raise EqdslError(f"'{name}' in '{path}' is not a full matrix of real numbers", None, "save it as one")
    return MatrixFile(found.astype(float), lambda row, column: None)
