"""What every public result can do."""

from __future__ import annotations

import os
from typing import Any

from eqdsl.base.diagnostics import EqdslError
from eqdsl.io import files
from eqdsl.report.provenance import Provenance
from eqdsl.report.table import Table


class Report:
    """A result. Subclasses give `tables` for people, and `to_json` and `records` for programs."""

    _provenance: Provenance | None = None

    def _set_provenance(self, provenance: Provenance) -> None:
        object.__setattr__(self, "_provenance", provenance)  # a subclass may be frozen

    def tables(self) -> list[Table]:
        """What printing the result shows."""
        raise NotImplementedError

    def to_json(self) -> Any:
        """What `--json` prints."""
        raise NotImplementedError

    def records(self) -> tuple[list[str], Any]:
        """A header and rows (a matrix or a list of lists) in SI units, for CSV and pandas."""
        raise NotImplementedError

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """Writes the result as a CSV file, in SI units, as `-o` does.

        Args:
            path: The file. It is replaced only once the new one is complete.
        """
        files.write_csv(path, *self.records())

    def write_report(self, path: str | os.PathLike[str]) -> None:
        """Writes one HTML page with the question, the answer, plots, warnings and parameters, as `--report` does.

        Args:
            path: The file, whose name ends in .html.
        """
        from eqdsl.report.page import write_page

        if self._provenance is None:
            raise EqdslError("this result is part of another", None, "write the report of the whole result")
        write_page(path, self, self._provenance)

    def to_pandas(self) -> Any:
        """The rows of `write_csv` as a pandas DataFrame."""
        try:
            import pandas
        except ImportError:
            raise EqdslError("pandas is not installed", None, "pip install pandas") from None
        header, rows = self.records()
        return pandas.DataFrame(rows, columns=header)

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.tables()))

    def __repr__(self) -> str:
        return str(self)

    def __rich__(self) -> Any:
        from rich.console import Group

        parts: list[Any] = []
        for table in self.tables():
            if parts:
                parts.append("")
            parts.append(table.__rich__())
        return Group(*parts)

    def _repr_html_(self) -> str:
        return "".join(table._repr_html_() for table in self.tables())
