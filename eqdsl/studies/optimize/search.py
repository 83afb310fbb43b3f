"""Solves a Program with IPOPT, and does not take its first answer on trust."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal

import casadi
import numpy as np

from eqdsl.base.arrays import Array
from eqdsl.studies.derivatives import evaluate, silenced
from eqdsl.studies.optimize.program import MODEL, PROBE, RESCALE, Program, Scales, Surroundings

MAX_ROUNDS = 6
MAX_RECORDED = 50  # variables of each iterate
STILL = 1e-5  # a step, as a share of each variable's scale
PATIENCE = 10  # iterations without a step, after which a search has stalled
NOISY = 0.05  # the largest scaled slope that may be put down to noise
NEGLIGIBLE = 1e-5  # of a value's scale

Status = Literal["solved", "infeasible", "unbounded", "stalled", "undefined", "overdetermined"]
STATUS: dict[str, Status] = {
    "Solve_Succeeded": "solved",
    "Solved_To_Acceptable_Level": "solved",
    "Infeasible_Problem_Detected": "infeasible",
    "Not_Enough_Degrees_Of_Freedom": "overdetermined",
    "Diverging_Iterates": "unbounded",
}
OPTIONS = {
    "sb": "yes",
    "print_level": 0,
    "option_file_name": "",
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0,  # a model may be undefined just outside a bound
    "bound_push": 1e-3,
    "bound_frac": 1e-3,
    "mumps_pivot_order": 5,  # METIS; by default, collocation with a free horizon is 5 to 10 times slower
    "mu_init": 1e-2,
    "tol": 1e-9,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-7,
    "max_iter": 600,
}
# An integrator's results are only as smooth as its tolerance, and its second derivatives are dear.
QUASI_NEWTON = {
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 50,
    "tol": 1e-6,
    "acceptable_tol": 1e-4,
    "acceptable_constr_viol_tol": 1e-6,
    "acceptable_iter": 5,
    "acceptable_obj_change_tol": 1e-9,
    "max_iter": 200,
}


@dataclass(frozen=True, eq=False)
class Solution:
    status: Status
    x: Array
    values: Array
    scales: Scales
    row_prices: Array  # the fall in the objective for each unit that a row may rise; zero unless it binds
    bound_prices: Array  # likewise for a bound: positive at an upper one, and negative at a lower one
    path: list[Array]  # the iterates
    idle: Array = field(default_factory=lambda: np.zeros(0, int))  # variables that have no effect here


class Search:
    """IPOPT for one program. The scales are its parameters, so that it is built only once."""

    @silenced()
    def __init__(self, program: Program) -> None:
        self.program = program
        x, unit = (casadi.MX.sym(name, len(program.lower)) for name in ("x", "unit"))
        size = casadi.MX.sym("size", 1 + len(program.equal))
        values = casadi.densify(program.function(x * unit) / size)
        self.monitor = _Monitor(program)
        problem = {"x": x, "p": casadi.vertcat(unit, size), "f": values[0], "g": values[1:, 0]}
        # Where each iterate is a solve of the model, crawling along an infeasible edge is dear.
        doubt = {"expect_infeasible_problem": "no" if MODEL in program.owners else "yes"}
        options = {
            "ipopt": OPTIONS | ({} if program.exact else QUASI_NEWTON) | doubt,
            "iteration_callback": self.monitor,
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
        }
        self.solver = casadi.nlpsol("search", "ipopt", problem, options)

    def run(self, x: Array) -> Solution:
        """Solves, and again while the solution shows that the scales were wrong or that it is a saddle."""
        program, start = self.program, x
        unit = program.units(x, program.nominal)
        floor = unit * np.where(x == 0, 1e-12, 1e-6 if program.exact else 1e-2)  # zero tells nothing of a size
        floor = np.where(program.alone, floor, 1e-4 * unit)
        around, floor = _survey(program, x, unit, floor)
        first = scales = Scales(around.unit, around.sizes())
        good, path = None, list[Array]()
        for round in range(MAX_ROUNDS):
            found = self.once(x, scales, around.idle_rows())
            path = path + found.path
            found = replace(found, path=path)
            if found.status == "stalled" and round == 0:
                x = 0.9 * found.x + 0.1 * x  # it may have stepped on a point that has a value but no slope
                continue
            if found.status != "solved":
                break
            unit = np.maximum(program.units(found.x, scales.variables), floor)
            unit = np.where(found.bound_prices != 0, np.maximum(unit, scales.variables), unit)
            around, floor = _survey(program, found.x, unit, floor)
            used, scales = scales, Scales(around.unit, around.sizes(scales.values))
            lower = around.downhill(NEGLIGIBLE * scales.values[0])
            growing = (scales.variables > RESCALE * used.variables).any()
            violated = (program.violations(found.values) > NEGLIGIBLE * used.values[1:]).any()
            good = None if growing or violated or lower is not None else replace(found, idle=around.idle_variables())
            is_tight = (np.concatenate(used) < RESCALE * np.concatenate(scales)).all()
            if (
                good
                and is_tight
                and (program.exact or self.monitor.has_settled or used.values[0] < 10 * scales.values[0])
            ):
                break
            x, found = found.x if lower is None else lower, replace(found, status="stalled")
        if found.status == "stalled" and escaping(program, start, found.x, first.variables).any():
            found = replace(found, status="unbounded")
        return good or found

    def once(self, x: Array, scales: Scales, idle: Array) -> Solution:
        program, (unit, size) = self.program, scales
        self.monitor.begin(scales)
        with silenced():
            found = self.solver(
                x0=x / unit,
                p=np.concatenate(scales),
                lbx=program.lower / unit,
                ubx=program.upper / unit,
                lbg=np.where(program.equal & ~idle, 0, -np.inf),
                ubg=np.where(idle, np.inf, 0),
            )
        reason = "Solve_Succeeded" if self.monitor.has_settled else self.solver.stats()["return_status"]
        # An interrupt inside the monitor also looks like its request to stop.
        if reason == "NonIpopt_Exception_Thrown" or (reason == "User_Requested_Stop" and not self.monitor.still):
            raise KeyboardInterrupt
        path = self.monitor.path[1:]
        status = STATUS.get(reason, "stalled" if self.monitor.path else "undefined")
        x = np.clip(found["x"].full().ravel() * unit, program.lower, program.upper)
        values, rows, bounds = program(x), found["lam_g"].full().ravel(), found["lam_x"].full().ravel()
        # IPOPT leaves each price times its slack tiny. The larger of the two is the real one.
        rows[~program.equal & (rows < -values[1:] / size[1:])] = 0
        bounds[abs(bounds) < np.where(bounds > 0, program.upper - x, x - program.lower) / unit] = 0
        return Solution(status, x, values, scales, rows * size[0] / size[1:], bounds * size[0] / unit, path)


def _survey(program: Program, x: Array, unit: Array, floor: Array) -> tuple[Surroundings, Array]:
    """The surroundings at suitable scales, and the least scales to use from now on."""
    around = Surroundings(program, x, unit)
    wider = around.widened()
    if (wider == unit).all():
        return around, floor
    return Surroundings(program, x, wider), np.where(wider > unit, wider, floor)


def escaping(program: Program, start: Array, x: Array, unit: Array) -> Array:
    """The variables that have gone far in a direction in which they have no bound."""
    return np.isinf(np.where(x > start, program.upper, program.lower)) & (abs(x - start) > RESCALE * unit)


def least_violation(program: Program, failed: Solution) -> Solution:
    """Minimises the worst scaled violation. If some is left, the rows that bind are those that conflict."""
    x, worst = casadi.MX.sym("x", len(failed.x)), casadi.MX.sym("worst")
    soft, size = program.owners != MODEL, failed.scales.values[1:]
    rows = np.concatenate([np.arange(len(soft)), np.flatnonzero(soft & program.equal)])
    sign = np.where(np.arange(len(rows)) < len(soft), 1, -1)
    scaled = program.function(x)[(1 + rows).tolist()] * (sign / size[rows]) - worst * (1.0 * soft[rows])
    relaxed = Program(
        casadi.Function("relaxed", [casadi.vertcat(x, worst)], [casadi.vertcat(worst, scaled)]),
        np.append(program.lower, -PROBE),
        np.append(program.upper, np.inf),
        np.append(program.groups, program.groups.max() + 1),
        np.append(failed.scales.variables, 1),
        ~soft[rows],
        program.owners[rows],
        program.exact,
    )
    start = np.append(failed.x, np.max(program.violations(failed.values) / size, initial=0) + PROBE)
    scales = Scales(relaxed.nominal, np.ones(1 + len(rows)))
    found = Search(relaxed).once(start, scales, np.zeros(len(rows), bool))
    status: Status = "solved" if found.x[-1] < 1e-7 else "infeasible" if found.status == "solved" else "stalled"
    x, prices = found.x[:-1], np.bincount(rows, abs(found.row_prices), len(soft))
    return Solution(status, x, program(x), failed.scales, prices, found.bound_prices[:-1], failed.path)


class _Monitor(casadi.Callback):
    """Keeps IPOPT's iterates, and ends a search that noise in the slopes keeps from meeting its tolerance."""

    def __init__(self, program: Program) -> None:
        super().__init__()
        self.program = program
        self.construct("monitor", {})

    def begin(self, scales: Scales) -> None:
        self.scales, self.still, self.has_settled = scales, 0, False
        self.path: list[Array] = []
        self.recent: list[Array] = []

    def get_n_in(self) -> int:
        return casadi.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> casadi.Sparsity:
        variables, rows = len(self.program.lower), len(self.program.equal)
        sizes = {"x": variables, "f": 1, "g": rows, "lam_x": variables, "lam_g": rows}
        return casadi.Sparsity.dense(sizes.get(casadi.nlpsol_out(index), 0))

    def eval(self, arguments: list[casadi.DM]) -> list[int]:
        now = {name: value.full().ravel() for name, value in zip(casadi.nlpsol_out(), arguments, strict=True)}
        self.path.append(now["x"][:MAX_RECORDED] * self.scales.variables[:MAX_RECORDED])
        self.recent = [*self.recent[-2:], np.append(now["x"], 100 * now["f"])]
        if not self.program.exact and len(self.recent) == 3:
            steps = abs(np.diff(self.recent, axis=0)).max(axis=1)
            self.still = self.still + 1 if steps[-1] < 1e-10 else 0
            self.has_settled = (steps.max() < STILL or steps[-1] < STILL / 100) and self._is_nearly_optimal(now)
        return [int(self.has_settled or self.still >= PATIENCE)]

    def _is_nearly_optimal(self, now: dict[str, Array]) -> bool:
        (unit, size), rows = self.scales, now["g"]
        slopes = evaluate(self.program.jacobian, now["x"] * unit, 0) * unit / size[:, None]
        gradient = np.append(1, now["lam_g"]) @ slopes + now["lam_x"]
        room = np.where(now["lam_x"] > 0, self.program.upper / unit - now["x"], now["x"] - self.program.lower / unit)
        gap = abs(now["lam_g"] * rows).sum() + abs(now["lam_x"]) @ np.minimum(room, 1)
        is_feasible = (self.program.violations(np.append(0, rows)) < 1e-6).all()
        return bool(is_feasible and abs(gradient).max() < NOISY and gap < 10 * NEGLIGIBLE)
