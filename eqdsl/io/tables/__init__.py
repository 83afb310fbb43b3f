"""Data tables as people save them."""

from eqdsl.io.tables.matching import Matches, check_renames, match_tables
from eqdsl.io.tables.python_data import as_table
from eqdsl.io.tables.reading import read_table
from eqdsl.io.tables.table import Column, Table

__all__ = ["Column", "Matches", "Table", "as_table", "check_renames", "match_tables", "read_table"]
