"""One call of CasADi's Rosenbrock method over all output times, for a smooth model with nothing to watch."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from eqdsl.backend.integrators import sentinels
from eqdsl.backend.kernel import Buffered, quiet
from eqdsl.backend.lowering import stack
from eqdsl.backend.scaled_dae import ScaledDae
from eqdsl.base.arrays import Values
from eqdsl.ir.model import TIME

MAX_STEPS = 20_000  # between two output times; a run that needs more is observed step by step


class DirectIntegrator:
    """Its time runs from 0 to 1, and its p is the start, the length of the run, and `Lowered.p`."""

    def __init__(self, dae: ScaledDae, grid: Values, rtol: float, atol: float) -> None:
        t = ca.SX.sym("t")
        start = ca.SX.sym("start")
        length = ca.SX.sym("length")
        phases = dae.switching.phases
        lowered = dae.lower(np.array([TIME]), start + t * length, [dae.switching.symbols])
        self.constants = lowered.constants
        problem = {
            "t": t,
            "x": lowered.x,
            "z": lowered.z,
            "p": stack([start, length, lowered.p]),
            "ode": lowered.rates * length,
            "alg": lowered.residuals,
        }
        tested = lowered.x.numel() + lowered.z.numel() + bool(phases)
        share = dae.tolerance_share("rosenbrock", rtol, tested)
        if phases:
            angles = lowered.env.values(phases)
            weight = atol * share * math.sqrt(tested)
            integrand = sentinels.periodic(angles, ca.densify(ca.jacobian(angles, t)), rtol)
            if dae.switching.dips:
                dips = lowered.env.values(dae.switching.dips)
                integrand += sentinels.approach(dips, ca.densify(ca.jacobian(dips, t)), 0)
            problem["quad"] = weight * integrand
        options = {
            "reltol": rtol * share,
            "abstol": atol * share,
            "max_num_steps": MAX_STEPS,
            "min_step_size": 1e-30,
            "init_tol": 0.1,
            "show_eval_warnings": False,
        }
        if dae.is_forced.any():
            problem["u"] = ca.SX.sym("u")  # a control that changes at each output time ends a step there
        with quiet():
            function = ca.integrator("direct", "rosenbrock", problem, 0, grid.tolist(), options)
        self.call = Buffered(function)
        controls = self.call.inputs[function.index_in("u")]
        controls[:] = np.arange(len(controls))
        self.x0, self.z0, self.p = (self.call.inputs[function.index_in(name)] for name in ("x0", "z0", "p"))
        self.x, self.z = (self.call.outputs[function.index_out(name)].reshape(len(grid), -1) for name in ("xf", "zf"))


def unit_grid(times: Values) -> Values:
    """The later times as shares of the run. Equal intervals give the same grid, and so the same integrator."""
    grid = (times[1:] - times[0]) / (times[-1] - times[0] or 1)
    uniform = np.arange(1, len(times)) / max(1, len(grid))
    if (np.abs(grid - uniform) <= 1e-13).all():
        return uniform
    return np.asarray(grid)
