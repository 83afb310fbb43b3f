"""Fits to measurements, as methods of `Model`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

from eqdsl.api.arguments import Names, Parameters, RunOptions, listed, run_settings
from eqdsl.api.base import ModelBase, reportable
from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.progress import Progress

if TYPE_CHECKING:
    from eqdsl.io.tables import Table
    from eqdsl.report.fit import Fit


class FitMethods(ModelBase):
    @reportable
    def fit(
        self,
        data: Any,
        free: Names,
        *,
        steady: bool = False,
        weights: Mapping[str, Any] | None = None,
        predict: Names = (),
        parameters: Parameters = None,
        **run: Unpack[RunOptions],
    ) -> Fit:
        """Fits parameters to measurements by least squares.

        Args:
            data: A table: a path, a dict of columns or a DataFrame. Or a list of those, each an experiment.
            free: The parameters to fit: names, whole arrays or globs.
            steady: Whether each row is a steady state, not a time of a simulation.
            weights: For some measured names, a factor on their differences: a number, or one for each row.
            predict: The results for which to give a 95 % band.
            parameters: Other values for this call. For a free parameter, it is where the search starts.
            **run: The options of `simulate`. `columns` also applies to `data`. Each experiment runs to its last
                row; `stop_time` says how far to predict.
        """
        from eqdsl.io.tables import as_table, check_renames
        from eqdsl.report.fit import Fit
        from eqdsl.studies.fit.fit import fit
        from eqdsl.studies.fit.reading import Request
        from eqdsl.studies.parameters import chosen

        case = self._case(parameters)
        with Progress("fitting"):
            symbols = chosen(case, listed(free))
            tables = _tables(data)
            renames = run.pop("columns", None) or {}
            input_clock = None
            if run.get("inputs") is None:
                check_renames(tables, renames)
            else:
                inputs = run["inputs"] = as_table(run["inputs"])
                check_renames([*tables, inputs], renames)
                run["columns"] = {header: name for header, name in renames.items() if _has_header(inputs, header)}
                clocks = [column.clock_start for column in inputs.columns if column.clock_start is not None]
                input_clock = clocks[0] if clocks else None
            request = Request(symbols, steady, weights or {}, renames, run_settings(case, **run), input_clock)
            return Fit(fit(case, tables, request, listed(predict)))


def _has_header(table: Table, header: str) -> bool:
    from eqdsl.io.tables import check_renames

    try:
        check_renames([table], {header: ""})
    except EqdslError:
        return False
    return True


def _tables(data: Any) -> list[Table]:
    from eqdsl.io.tables import as_table

    if not isinstance(data, list | tuple):
        return [as_table(data)]
    if not data:
        raise EqdslError("the list of data is empty", None, "give a table for each experiment")
    return [as_table(table) for table in data]
