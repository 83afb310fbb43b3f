"""Data tables as people save them."""

from eqdsl.io.tables.matching import match_columns
from eqdsl.io.tables.reading import as_table, read_table
from eqdsl.io.tables.table import Column, Table

__all__ = ["Column", "Table", "as_table", "match_columns", "read_table"]
