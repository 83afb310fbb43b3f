"""One run of IPOPT on a scaled program.

A. Wächter and L. T. Biegler, "On the implementation of an interior-point filter line-search algorithm for
large-scale nonlinear programming", Mathematical Programming 106 (2006).
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import casadi
import numpy as np

from eqdsl.base.arrays import Mask, Values
from eqdsl.base.log import logger
from eqdsl.studies.derivatives import silenced
from eqdsl.studies.optimize.nlp.functions import exceptions_kept, has_pending_exception
from eqdsl.studies.optimize.nlp.program import NEGLIGIBLE, Program, Scales, Solution, Status, is_last_step

# Is told each iterate, its objective, and the worst scaled violation of a constraint.
Observer = Callable[[Values, float, float], None]

MAX_RECORDED = 50  # variables of each iterate
SMALL_STEP = 1e-5  # as a share of each variable's scale
NO_STEP = 1e-10
MAX_IDLE_ITERATIONS = 10  # in a row without a step, after which a search has stalled
MAX_FAILURES = 60  # of the model in one run; so many show that the search is pressing against the edge of its validity
NOISY_GRADIENT = 0.05  # the largest scaled derivative that may be put down to noise
FEASIBLE = 1e-6  # the largest scaled violation

STATUS = {
    "Solve_Succeeded": Status.SOLVED,
    "Solved_To_Acceptable_Level": Status.SOLVED,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Not_Enough_Degrees_Of_Freedom": Status.OVERDETERMINED,
    "Diverging_Iterates": Status.UNBOUNDED,
}
OPTIONS = {
    "sb": "yes",  # no banner
    "print_level": 0,
    "option_file_name": "",
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0,  # a model may be undefined just outside a bound
    "bound_push": 1e-3,
    "bound_frac": 1e-3,
    "mumps_pivot_order": 5,  # METIS; by default, collocation with a free horizon is 5 to 10 times slower
    "mu_init": 1e-2,
    "tol": 1e-9,
    # The two `tol` shrink the gradient by the size of the multipliers, which a degenerate constraint makes huge.
    "dual_inf_tol": NOISY_GRADIENT,
    "acceptable_dual_inf_tol": NOISY_GRADIENT,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-7,
    "max_iter": 600,
}
# An integrator's results are only as smooth as its tolerance, and its second derivatives are dear.
QUASI_NEWTON_OPTIONS = {
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 50,
    "tol": 1e-6,
    "acceptable_tol": 1e-4,
    "acceptable_constr_viol_tol": FEASIBLE,
    "acceptable_iter": 5,
    "acceptable_obj_change_tol": 1e-9,
    "max_iter": 200,
}


class Ipopt:
    """IPOPT for one function. The scales and bounds are its arguments, so that it is built only once."""

    @silenced()
    def __init__(self, program: Program, observer: Observer | None = None) -> None:
        x = casadi.MX.sym("x", len(program.lower))
        variable_scales = casadi.MX.sym("variable_scales", len(program.lower))
        value_scales = casadi.MX.sym("value_scales", 1 + len(program.is_equality))
        values = casadi.densify(program.function.symbolic(x * variable_scales) / value_scales)
        problem = {"x": x, "p": casadi.vertcat(variable_scales, value_scales), "f": values[0], "g": values[1:, 0]}

        options = dict(OPTIONS)
        if not program.is_exact:
            options |= QUASI_NEWTON_OPTIONS
        if not program.is_model_row.any():
            # Each iterate is then a solve of the model, and crawling along an infeasible edge is dear.
            options["expect_infeasible_problem"] = "yes"
        self._monitor = _Monitor(program, observer)
        interface_options = {
            "ipopt": options,
            "iteration_callback": self._monitor,
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
        }
        self._solver = casadi.nlpsol("search", "ipopt", problem, interface_options)

    def solve(self, program: Program, start: Values, scales: Scales, ignored_rows: Mask) -> Solution:
        """`program` may have other bounds than the one that this was built for."""
        # Scaling by a power of two is exact, so a point that was evaluated before is recognised.
        unit = np.exp2(np.round(np.log2(scales.variables)))
        self._monitor.begin(program, Scales(unit, scales.values))
        with exceptions_kept(), silenced():
            found = self._solver(
                x0=start / unit,
                p=np.append(unit, scales.values),
                lbx=program.lower / unit,
                ubx=program.upper / unit,
                lbg=np.where(program.is_equality & ~ignored_rows, 0, -np.inf),
                ubg=np.where(ignored_rows, np.inf, 0),
            )
        status = self._status()
        x = program.clipped(found["x"].full().ravel() * unit)
        values = program.function(x)

        # An interior-point method leaves each multiplier times its slack tiny. The larger of the two is real.
        row_multipliers = found["lam_g"].full().ravel()
        row_slacks = -values[1:] / scales.rows
        row_multipliers[~program.is_equality & (row_multipliers < row_slacks)] = 0
        bound_multipliers = found["lam_x"].full().ravel()
        bound_slacks = np.where(bound_multipliers > 0, program.upper - x, x - program.lower) / unit
        bound_multipliers[abs(bound_multipliers) < bound_slacks] = 0

        return Solution(
            status=status,
            x=x,
            values=values,
            scales=scales,
            row_multipliers=row_multipliers * scales.objective / scales.rows,
            bound_multipliers=bound_multipliers * scales.objective / unit,
            iterates=self._monitor.iterates[1:],
            has_settled=self._monitor.has_settled,
        )

    def _status(self) -> Status:
        monitor = self._monitor
        reason = self._solver.stats()["return_status"]
        logger.info("IPOPT: %s after %d iterations", reason, max(len(monitor.iterates) - 1, 0))
        if monitor.has_settled:
            return Status.SOLVED
        # Ctrl-C ends IPOPT as an exception of C++, or, inside the monitor, like a request to stop.
        if reason == "NonIpopt_Exception_Thrown" or (reason == "User_Requested_Stop" and not monitor.has_stalled):
            raise KeyboardInterrupt
        if reason in STATUS:
            return STATUS[reason]
        return Status.STALLED if monitor.iterates else Status.UNDEFINED


class _Monitor(casadi.Callback):
    """Keeps IPOPT's iterates, and ends a search that noise in the derivatives keeps from meeting its tolerance."""

    def __init__(self, program: Program, observer: Observer | None) -> None:
        super().__init__()
        self.program = program
        self.observer = observer
        self.construct("monitor", {})

    def begin(self, program: Program, scales: Scales) -> None:
        self.program = program
        self.scales = scales
        self.iterates: list[Values] = []
        self.has_settled = False
        self._idle_iterations = 0
        self._earlier_failures = program.function.dear_failures
        self._recent: deque[Values] = deque(maxlen=3)

    @property
    def has_stalled(self) -> bool:
        failures = self.program.function.dear_failures - self._earlier_failures
        return self._idle_iterations >= MAX_IDLE_ITERATIONS or failures > MAX_FAILURES

    def get_n_in(self) -> int:
        return casadi.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> casadi.Sparsity:
        variables = len(self.program.lower)
        rows = len(self.program.is_equality)
        sizes = {"x": variables, "f": 1, "g": rows, "lam_x": variables, "lam_g": rows}
        return casadi.Sparsity.dense(sizes.get(casadi.nlpsol_out(index), 0))

    def eval(self, arguments: list[casadi.DM]) -> list[int]:
        """Returns 1 to stop the search. The arguments are scaled."""
        if has_pending_exception():
            return [1]
        iterate = {name: value.full().ravel() for name, value in zip(casadi.nlpsol_out(), arguments, strict=True)}
        x = iterate["x"] * self.scales.variables
        violations = self.program.violations(np.append(iterate["f"], iterate["g"]))
        self.iterates.append(x[:MAX_RECORDED].copy())
        if self.observer:
            worst = violations[~self.program.is_model_row].max(initial=0)
            self.observer(x, iterate["f"][0] * self.scales.objective, worst)
        if not self.program.is_exact and self._has_slowed_down(iterate):
            self.has_settled = bool((violations < FEASIBLE).all()) and self._is_nearly_optimal(iterate)
        return [int(self.has_settled or self.has_stalled)]

    def _has_slowed_down(self, iterate: dict[str, Values]) -> bool:
        """Whether the steps are tiny; if they are dear, whether they shrink so fast that the next would be."""
        # The objective must be a hundred times stiller than the variables.
        self._recent.append(np.append(iterate["x"], 100 * iterate["f"]))
        if len(self._recent) < 3:
            return False
        steps = abs(np.diff(self._recent, axis=0)).max(axis=1)
        if steps[-1] < NO_STEP:
            self._idle_iterations += 1
        else:
            self._idle_iterations = 0
        before, last = steps
        if self.program.is_dear and is_last_step(last, before):
            return True
        return bool(steps.max() < SMALL_STEP or last < SMALL_STEP / 100)

    def _is_nearly_optimal(self, iterate: dict[str, Values]) -> bool:
        """The Karush-Kuhn-Tucker conditions, with room for noise in the gradient."""
        program = self.program
        unit = self.scales.variables
        x = iterate["x"]
        jacobian = program.function.jacobian(x * unit).toarray() * unit / self.scales.values[:, None]
        gradient = np.append(1, iterate["lam_g"]) @ jacobian + iterate["lam_x"]
        gradient[program.lower == program.upper] = 0
        bound_slacks = np.where(iterate["lam_x"] > 0, program.upper / unit - x, x - program.lower / unit)
        gap = abs(iterate["lam_g"] * iterate["g"]).sum() + abs(iterate["lam_x"]) @ np.minimum(bound_slacks, 1)
        return bool(abs(gradient).max() < NOISY_GRADIENT and gap < 10 * NEGLIGIBLE)
