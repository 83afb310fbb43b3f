"""Finds and reads the files of tables, and tells which tables are too large to be parameters."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import EqdslError, Span
from eqdsl.base.units import parse_quantity
from eqdsl.flatten.classes import lookup
from eqdsl.flatten.state.scope import Context, Scope
from eqdsl.flatten.text import RunText, WrittenText
from eqdsl.io.tables.matrices import MatrixFile, read_matrix
from eqdsl.io.tables.named_matrices import read_named_matrix
from eqdsl.syntax import tree

PACKAGE_SCHEME = "modelica://"
FILE_SCHEME = "file://"


def path_of(name: str | RunText, scope: Scope, span: Span) -> str:
    """A name that stands in a model is found beside that file. One given from outside is a path as usual."""
    if isinstance(name, RunText):
        raise EqdslError("a file's name must be known before the run starts", span, "use only text and Integers in it")
    if name.lower().startswith(PACKAGE_SCHEME):
        class_name, _, inside = name[len(PACKAGE_SCHEME) :].partition("/")
        reference = tree.Reference(span, tuple(tree.Part(span, part) for part in class_name.split(".")))
        definition = lookup.find_class(reference, scope.frame).resolved.definition
        return str(Path(definition.span.source.path).parent / unquote(inside))
    if name.lower().startswith(FILE_SCHEME):
        return unquote(name[len(FILE_SCHEME) :])
    if isinstance(name, WrittenText):
        return str(Path(name.file).parent / name)
    return name


def read(context: Context, path: str, span: Span | None, name: str | None = None) -> MatrixFile:
    """The file's one table; or, in the Standard Library's formats, the table with this name."""
    key = (path, name)
    if key not in context.table_files:
        try:
            context.table_files[key] = read_matrix(path) if name is None else read_named_matrix(path, name)
        except EqdslError as error:
            first = error.diagnostics[0]
            if first.span is None:
                raise type(error)(first.message, span, first.remedy) from None
            if span:
                error.add_context("the table is read here", span)
            raise
    return context.table_files[key]


def origin(context: Context, numbers: Values) -> MatrixFile | None:
    """The file that these numbers were read from."""
    return next((file for file in context.table_files.values() if np.array_equal(file.numbers, numbers)), None)


def named_file(given: Any) -> str | None:
    """The path, if a value given from outside is a file's name, as in `--set pump=other.csv`."""
    if isinstance(given, os.PathLike):
        return os.fspath(given)
    if not isinstance(given, str):
        return None
    text = given.strip().strip('"')
    if text.startswith(("{", "[")) or _is_quantity(text):
        return None
    if Path(text).suffix[1:2].isalpha() or "/" in text:
        return text
    return None


def _is_quantity(text: str) -> bool:
    """Such as "2.5 W/(m2.K)", which gives every entry of a matrix one value."""
    try:
        parse_quantity(text)
    except ValueError:
        return False
    return True
