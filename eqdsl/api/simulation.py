"""Simulations and their derivatives, as methods of `Model`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from eqdsl.api.arguments import Names, Parameters, RunOptions, argument_symbols, listed, run_settings, selection
from eqdsl.api.base import ModelBase, reportable
from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.progress import Progress

if TYPE_CHECKING:
    import casadi

    from eqdsl.report.sensitivity import Sensitivity
    from eqdsl.report.simulation import Result


class SimulationMethods(ModelBase):
    @reportable
    def simulate(
        self,
        stop_time: float | None = None,
        *,
        start_time: float | None = None,
        intervals: int | None = None,
        times: Sequence[float] | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        solver: str | None = None,
        inputs: Any = None,
        columns: Mapping[str, str] | None = None,
        initial: Any = None,
        parameters: Parameters = None,
        select: Names | None = None,
        **unknown: Any,
    ) -> Result:
        """Integrates over time. If that fails, the error's `result` holds the part that was reached.

        What is left out comes from the model's experiment annotation, or has the default named below.

        Args:
            stop_time: The end of the run, in seconds. By default the end of the table of inputs, or else 1 s.
            start_time: Its start, in seconds. By default 0.
            intervals: The number of equal intervals between the output times. By default 500.
            times: The output times, in place of `intervals` and `stop_time`.
            rtol: The relative tolerance. By default 1e-6.
            atol: The absolute tolerance, in units of each state's nominal value. By default a hundredth of `rtol`.
            solver: "rosenbrock", "cvodes", "idas", or "native" for compiled C. By default one of the first three,
                by the size of the model.
            inputs: The inputs over time: a file, a data frame, or a dict of sequences, with a column "time".
            columns: For a header in that table, the name that its column holds.
            initial: What to start from, in place of the model's own conditions: "steady" for its steady state, or
                an earlier result or its JSON file. The run then goes on from that result's time.
            parameters: Other values of parameters, for this call.
            select: The names or patterns to list and write, such as "wall.*" or "max(T)". Any name can still be
                read from the result.
            **unknown: Any other keyword is an error that suggests the right one.
        """
        from eqdsl.export.native import simulator_for
        from eqdsl.report.simulation import Result

        case = self._case(parameters)
        grid = {"start_time": start_time, "stop_time": stop_time, "intervals": intervals, "times": times}
        method = {"rtol": rtol, "atol": atol, "solver": solver}
        settings = run_settings(case, inputs=inputs, columns=columns, initial=initial, **grid, **method, **unknown)
        simulate = simulator_for(settings)
        with Progress("simulating") as progress:
            try:
                return Result(simulate(case, settings, selection(case, select), progress if progress.is_seen else None))
            except EqdslError as error:
                if error.result is not None:
                    error.result = Result(error.result)
                raise

    def trajectory_function(
        self, wrt: Names, of: Names, *, parameters: Parameters = None, **run: Unpack[RunOptions]
    ) -> casadi.Function:
        """A CasADi function from a vector of parameters to a matrix of results, which can be differentiated.

        The matrix has a row for each result and a column for each output time. It is NaN where the model fails.

        Args:
            wrt: The parameters that make up its argument, in order.
            of: The results, in order. "integral(x)" and "mean(x)" run from the start to each output time.
            parameters: Other values of parameters. The function is built to suit a run with these.
            **run: The options of `simulate`.
        """
        from eqdsl.solve.symbolic.trajectory import named_trajectory_function

        case = self._case(parameters)
        return named_trajectory_function(case, argument_symbols(case, wrt), listed(of), run_settings(case, **run))

    @reportable
    def sensitivity(
        self,
        of: Names,
        wrt: Names | None = None,
        *,
        steady: bool = False,
        parameters: Parameters = None,
        **run: Unpack[RunOptions],
    ) -> Sensitivity:
        """Exact derivatives of results with respect to parameters.

        Args:
            of: The results: names or patterns, which are taken at the last time, or "max(x)", "min(x)", "mean(x)"
                and "integral(x)", which are taken over the whole run.
            wrt: The parameters, as names or patterns. By default all that can vary.
            steady: Take the results at the steady state, and not from a simulation.
            parameters: Other values of parameters, at which to differentiate.
            **run: The options of `simulate`. Here `rtol` is 1e-8 by default.
        """
        from eqdsl.report.sensitivity import Sensitivity
        from eqdsl.studies.sensitivity import sensitivity

        case = self._case(parameters)
        with Progress("differentiating"):
            chosen = None if wrt is None else listed(wrt)
            derivatives = sensitivity(case, listed(of), chosen, steady=steady, settings=run_settings(case, **run))
        return Sensitivity(**vars(derivatives))
