"""Sweeps, as methods of `Model`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

from eqdsl.api.arguments import Names, Parameters, RunOptions, listed, run_settings
from eqdsl.api.base import ModelBase, reportable
from eqdsl.base.diagnostics import EqdslError

if TYPE_CHECKING:
    from eqdsl.report.sweep import Sweep


class SweepMethods(ModelBase):
    @reportable
    def sweep(
        self,
        vary: Mapping[str, Any] | None = None,
        *,
        points: Any = None,
        samples: int | None = None,
        seed: int = 0,
        steady: bool = False,
        initial: Any = None,
        select: Names | None = None,
        jobs: int = 1,
        scheduler: str | None = None,
        parameters: Parameters = None,
        **run: Unpack[RunOptions],
    ) -> Sweep:
        """Simulates, solves for the steady state or optimises, at every combination of parameter values.

        A point that fails keeps its error. After Ctrl-C, the `result` of the error has the finished points.

        Args:
            vary: For each parameter, a list of values or a text: "A,B,C", "FROM:TO:COUNT", "FROM:TO:COUNT:log",
                "normal(MEAN, STD)", "uniform(A, B)" or "lognormal(MEDIAN, FACTOR)".
            points: A scenario for each row of a table: a path, a dict of columns, a DataFrame or a list of dicts.
            samples: How many scenarios to draw from the distributions in `vary`.
            seed: Of those draws.
            steady: Solve for steady states, and follow their branch. Otherwise each point is the end of a run.
            initial: What each run starts from, as in `simulate`.
            select: Names or patterns to keep, also such as "max(T)" for a run.
            jobs: The number of processes to use.
            scheduler: The address of a Dask cluster to use.
            parameters: Values for the parameters that are not varied.
            **run: The options of `simulate`. Its `columns` also serves the table of points.
        """
        from eqdsl.report.sweep import Sweep
        from eqdsl.studies.sweep.axes import read_axes
        from eqdsl.studies.sweep.points import Plan
        from eqdsl.studies.sweep.sweep import sweep

        case = self._case(parameters)
        columns = run.pop("columns", None) or {}
        own_columns: Mapping[str, str] = {}
        if points is not None and not isinstance(points, list | tuple):
            points, own_columns, columns = _share_columns(points, columns, run.get("inputs") is not None)
        run["columns"] = columns
        axes = read_axes(case, vary or {}, points, samples, seed, own_columns)
        settings = run_settings(case, initial=initial, **run)
        plan = Plan(axes, steady, None if select is None else listed(select), settings)
        try:
            return Sweep(sweep(case, plan, jobs, scheduler))
        except EqdslError as error:
            if error.result is not None:
                error.result = Sweep(error.result)
            raise


def _share_columns(
    points: Any, columns: Mapping[str, str], has_inputs: bool
) -> tuple[Any, Mapping[str, str], Mapping[str, str]]:
    """The table of points, the headers that it has, and those left for the table of inputs."""
    from eqdsl.io.tables import as_table, check_renames

    table = as_table(points)
    own = {}
    for header, name in columns.items():
        try:
            check_renames([table], {header: name})
            own[header] = name
        except EqdslError:
            if not has_inputs:
                raise
    return table, own, {header: name for header, name in columns.items() if header not in own}
