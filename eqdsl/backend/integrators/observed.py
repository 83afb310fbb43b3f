"""CasADi's integrators, built so that Python sees each of their steps and can stop them.

They know nothing of events or of output times. One call covers a *segment*: one or more intervals, in each of which
the inputs are linear. The integrator's own time goes from k to k + 1 in interval k, so one integrator serves every
run of a model.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from eqdsl.backend import zero_crossings
from eqdsl.backend.integrators.workarounds import (
    DAE_INPUTS,
    Tap,
    fill_reducing_order,
    shared_functions,
    sparse_jacobian,
    without_tiny_entries,
)
from eqdsl.backend.kernel import Buffered, quiet
from eqdsl.backend.lowering import pick, stack
from eqdsl.backend.scaled_dae import ScaledDae
from eqdsl.base.arrays import Indices, Values, join
from eqdsl.base.log import stage
from eqdsl.ir.model import TIME

# A tap shows the integrator's time, the lowest guard, and then the scaled states and tears.
CLOCK, GUARD, POINT = range(3)

# The first step is an option that is fixed when an integrator is built. So there is one for each power of this.
FIRST_STEP_RATIO = 32
SHORTEST_FIRST_STEP = {"rosenbrock": 5, "idas": 14}  # the highest such power
MAX_KEPT_CALLS = 16
MIN_BDF_SIZE = 300  # unknowns
MAX_QR_WORK = 150  # multiplications for each entry of the Jacobian


class Expressions:
    """The equations and their Jacobian, in the integrator's time t.

    The controls u of an interval are its number, its start and its length, and the inputs' levels and slopes.
    """

    def __init__(self, dae: ScaledDae) -> None:
        self.dae = dae
        count = len(dae.inputs)
        self.t = ca.SX.sym("t")
        self.u = ca.SX.sym("u", 3 + 2 * count)
        number, begin, length, levels, slopes = ca.vertsplit(self.u, [0, 1, 2, 3, 3 + count, 3 + 2 * count])
        elapsed = (self.t - number) * length
        bound = join([[TIME], dae.inputs, dae.slopes])
        values = stack([begin + elapsed, levels + slopes * elapsed, slopes])
        with stage("differentiating the equations"):
            self.lowered = dae.lower(bound, values, (family.symbols for family in dae.problem.relations))
            # CasADi needs at least one state.
            self.x = self.lowered.x if len(dae.states) else ca.SX.sym("x")
            self.ode = self.lowered.rates * length if len(dae.states) else ca.SX.zeros(1)
            self.rows = stack([self.ode, self.lowered.residuals])
            self.jacobian = sparse_jacobian(self.rows, stack([self.x, self.lowered.z]))

    @cached_property
    def is_qr_costly(self) -> bool:
        """Rosenbrock's method factors with QR at every step. That fills in far more than LU, on a mesh above all."""
        size = self.jacobian.size1()
        if size < MIN_BDF_SIZE:
            return False
        pattern = self.jacobian.sparsity() + ca.Sparsity.diag(size)
        row_counts = np.diff(pattern.T.colind()).astype(float)
        allowed = MAX_QR_WORK * pattern.nnz()
        if row_counts.max() ** 3 / 3 > allowed:
            return True
        ones = ca.DM(pattern, 1)
        factor, _ = ca.mtimes(ones.T, ones).sparsity().ldl(True)
        return bool((np.diff(factor.T.colind()).astype(float) ** 2).sum() > allowed)


class ObservedDae:
    """The equations with their taps, for one solver.

    Rosenbrock's method evaluates the Jacobian once at the start of each attempted step, and the equations at each of
    its stages; `step_tap` stands in the first, and `stage_tap` in the second. SUNDIALS evaluates a quadrature once
    after each accepted step, so `step_tap` stands in that.
    """

    def __init__(self, expressions: Expressions, solver: str) -> None:
        self.dae = expressions.dae
        self.solver = solver
        self.constants = expressions.lowered.constants
        self.width = POINT + len(self.dae.states) + len(self.dae.tears)
        self.step_tap = Tap(self.width)
        self.stage_tap = Tap(self.width)
        self.x_order: Indices = np.arange(expressions.x.numel())
        self.z_order: Indices = np.arange(len(self.dae.unknowns))
        self._calls: dict[tuple[Any, ...], Buffered] = {}
        self._functions: dict[str, ca.Function] = {}
        self._oracle = self._build(expressions)

    def _build(self, expressions: Expressions) -> ca.Function:
        lowered = expressions.lowered
        t = expressions.t
        guards = zero_crossings.crossings(self.dae.problem, lowered.env).guards
        point = stack([lowered.x, pick(lowered.z, np.arange(len(self.dae.tears)))])
        at_step = self.step_tap(stack([t, ca.mmin(stack([guards, 1])), point]))
        size = len(self.x_order)
        jacobian = expressions.jacobian
        if self.solver == "rosenbrock":
            jacobian = without_tiny_entries(jacobian)
        else:
            order = fill_reducing_order(jacobian.sparsity())
            self.x_order = order[order < size]
            self.z_order = order[order >= size] - size
            both = np.append(self.x_order, self.z_order + size).tolist()
            jacobian = jacobian[both, both]
        inputs = [t, pick(expressions.x, self.x_order), pick(lowered.z, self.z_order), lowered.p, expressions.u]
        cuts = [0, size, jacobian.size1()]
        (ode_x, ode_z), (alg_x, alg_z) = ca.blocksplit(jacobian, cuts, cuts)
        blocks = [ode_x, alg_x, ode_z, alg_z]
        quadrature = at_step
        if self.solver == "rosenbrock":
            quadrature = self.stage_tap(stack([t, 0, point]))
            ode_t, alg_t = ca.vertsplit(ca.jacobian(expressions.rows, t), cuts)
            blocks = [ode_x, alg_x, ca.SX(1, size), ode_z, alg_z, ca.SX(1, len(self.z_order)), ode_t, alg_t, at_step]
        self._functions["jacF"] = ca.Function("jacF", inputs, blocks)
        outputs = [pick(expressions.ode, self.x_order), pick(lowered.residuals, self.z_order), quadrature, ca.SX(0, 1)]
        return ca.Function("dae", inputs, outputs, DAE_INPUTS, ["ode", "alg", "quad", "zero"])

    @cached_property
    def _tested(self) -> int:
        return len(self.x_order) + len(self.z_order)

    @cached_property
    def _equations(self) -> Buffered:
        return Buffered(self._oracle)

    def first_bdf_step(self, arguments: list[Values], rtol: float, atol: float) -> float:
        """From x, z, p and u. IDAS takes the rates at the start to be zero, so its first step may hardly move."""
        equations = self._equations
        for array, argument in zip(equations.inputs[1:], arguments, strict=True):
            array[:] = argument
        equations.run()
        share = self.dae.tolerance_share(self.solver, rtol, self._tested)
        speeds = equations.outputs[0] / (share * (atol + rtol * np.abs(arguments[0])))
        return float(min(1e-3, 30 / (1 + np.sqrt(speeds @ speeds / self._tested))))

    def call(self, rtol: float, atol: float, intervals: int, first_step: float | None) -> Buffered:
        """An integrator over so many intervals. `first_step` is a share of the first; without it, CasADi guesses."""
        power = None
        if first_step is not None and self.solver in SHORTEST_FIRST_STEP:
            power = math.ceil(-math.log(min(max(first_step, 1e-300), 1), FIRST_STEP_RATIO))
            power = min(power, SHORTEST_FIRST_STEP[self.solver])
        key = (rtol, atol, intervals, power)
        if key not in self._calls:
            if len(self._calls) == MAX_KEPT_CALLS:
                del self._calls[next(iter(self._calls))]
            with stage(f"building the integrator {self.solver}"), quiet():
                self._calls[key] = Buffered(self._integrator(*key))
        return self._calls[key]

    def _integrator(self, rtol: float, atol: float, intervals: int, power: int | None) -> ca.Function:
        share = self.dae.tolerance_share(self.solver, rtol, self._tested)
        options: dict[str, Any] = {
            "reltol": rtol * share,
            "abstol": atol * share,
            "quad_err_con": False,
            "max_num_steps": 2**31 - 1,  # the caller counts them
            "show_eval_warnings": False,
            "cache": self._functions,
        }
        if self.solver == "rosenbrock":
            # Each interval starts from a consistent point, so one Newton step on the loops is enough.
            options |= {"min_step_size": 1e-30, "init_tol": 100}
        else:
            options |= {"linear_solver": "csparse", "disable_internal_warnings": True}
            if self.solver == "idas":
                options["calc_ic"] = False
        if power is not None:
            options["step0"] = float(FIRST_STEP_RATIO) ** -power
        ends = np.arange(1.0, intervals + 1).tolist()
        integrator = ca.integrator("observed", self.solver, self._oracle, 0, ends, options)
        self._functions = shared_functions(integrator)
        return integrator
