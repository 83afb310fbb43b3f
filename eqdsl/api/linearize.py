"""Linear models, as a method of `Model`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Unpack

from eqdsl.api.arguments import Names, Parameters, RunOptions, argument_symbols, named_symbols, run_settings
from eqdsl.api.base import ModelBase, reportable
from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.progress import Progress

if TYPE_CHECKING:
    from eqdsl.report.linearization import Linearization


class LinearizeMethods(ModelBase):
    @reportable
    def linearize(
        self,
        wrt: Names | None = None,
        of: Names | None = None,
        *,
        parameters: Parameters = None,
        **run: Unpack[RunOptions],
    ) -> Linearization:
        """The matrices A, B, C and D at the steady state, or at the end of a run.

        Args:
            wrt: The inputs of the linear model: inputs or parameters. By default the model's own Real inputs.
            of: Its outputs: any Real variables. By default the model's own Real outputs.
            parameters: Values for this call, of parameters and of inputs.
            **run: The options of `simulate`. With `stop_time`, `times` or `inputs`, the operating point is the
                end of that run; `stop_time=0` is the start.
        """
        from eqdsl.report.linearization import Linearization
        from eqdsl.studies.linearize import linearize

        case = self._case(parameters)
        settings = run_settings(case, **run)
        given = [name for name, value in run.items() if value is not None]
        is_steady = not {"stop_time", "times", "inputs"} & set(given)
        if is_steady and given:
            message = f"'{given[0]}' is an option of a run, but the model is linearised at its steady state"
            raise EqdslError(message, None, "give a stop time too, or leave it out")
        inputs = None if wrt is None else argument_symbols(case, wrt)
        outputs = None if of is None else named_symbols(case, of)
        with Progress("linearising"):
            try:
                return Linearization(linearize(case, inputs, outputs, None if is_steady else settings))
            except EqdslError as error:
                error.result = None  # the part of a run that was reached is no linear model
                raise
