"""Values that solve equations, and their derivatives by the implicit function theorem.

If r(z, p) = 0, then dz/dp = -(dr/dz)^-1 dr/dp, however z was found. See Griewank and Walther, "Evaluating
Derivatives", 2nd edition, SIAM 2008, chapter 15.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

from eqdsl.ir.callees.compiled import Compiled, compact, no_slopes, slots_below, substitute, with_jacobian
from eqdsl.ir.callees.given_slopes import Identity
from eqdsl.ir.callees.routine import switches_of
from eqdsl.ir.expressions import Expr, Exprs, Switch, call, nodes_of
from eqdsl.ir.to_casadi import lower

# For the equations G(z) - z = 0 of a fixed point, the determinant is the product of the distances of G's eigenvalues
# from 1, whatever the units. Below this the fixed point is not isolated, and the limit depends on the first values.
MIN_DETERMINANT = 1e-8


class Equations(NamedTuple):
    """As many residuals as unknowns. The unknowns are the first slots, and the other slots follow without a gap."""

    residuals: Exprs
    is_fixed_point: bool

    @property
    def arity(self) -> int:
        slots = [node.value for node in nodes_of(self.residuals) if node.op == "slot"]
        return max(len(self.residuals), 1 + max(slots, default=0))

    def linearise(self, operands: Any) -> tuple[Any, Any]:
        """The residuals and their Jacobian in all operands, from an SX vector."""
        import casadi

        residuals = casadi.vertcat(*lower(self.residuals, casadi.vertsplit(operands)))
        # In reverse mode, a branch that is not taken would bring in its NaN.
        return residuals, casadi.densify(casadi.jacobian(residuals, operands, {"allow_reverse": False}))

    def solve(self, jacobian: Any, right_sides: Any) -> Any:
        """Solves with the unknowns' columns of the Jacobian. NaN for a fixed point that is not isolated."""
        import casadi

        matrix = jacobian[:, : len(self.residuals)]
        solved, determinant = eliminate(matrix, right_sides)
        if not self.is_fixed_point:
            return solved
        return casadi.if_else(casadi.fabs(determinant) > MIN_DETERMINANT, solved, casadi.SX.nan(*solved.shape))


def vanishing(residuals: Sequence[Expr]) -> set[Expr]:
    """The residuals, and their parts that may be zero along with them, such as the step inside a limiter.

    At the solution these are rounding noise, whose changes of sign are no kinks.
    """
    found = set(residuals)
    for node in reversed(nodes_of(residuals)):
        if node not in found:
            continue
        if node.op in ("neg", "abs", "sign", "mul", "min", "max"):
            found.update(node.args)
        elif node.op == "div":
            found.add(node.args[0])
        elif node.op == "if":
            found.update(node.args[1:])
        elif node.op == "sub" and node.args[1].op == "slot":
            updates = (each for each in node.args[0].nodes() if each.op in ("add", "sub"))
            found.update(update.args[1] for update in updates if update.args[0] is node.args[1])
    return {node for node in found if node.op != "slot" or node in residuals}


def eliminate(matrix: Any, right_sides: Any) -> tuple[Any, Any]:
    """Gauss-Jordan elimination on SX with partial pivoting: the solution, and the determinant but for its sign."""
    import casadi

    size = matrix.size1()
    rows = casadi.vertsplit(casadi.horzcat(matrix, right_sides))
    determinant = 1
    for column in range(size):
        for other in range(column + 1, size):
            is_larger = casadi.fabs(rows[other][column]) > casadi.fabs(rows[column][column])
            larger = casadi.if_else(is_larger, rows[other], rows[column])
            rows[other] = casadi.if_else(is_larger, rows[column], rows[other])
            rows[column] = larger
        determinant = determinant * rows[column][column]
        rows[column] = rows[column] / rows[column][column]
        for other in range(size):
            if other != column:
                rows[other] = rows[other] - rows[other][column] * rows[column]
    return casadi.vertcat(*rows)[:, size:], determinant


class _OnEquations(Compiled):
    """A callee with one result for each unknown, whose operands are the slots of the equations."""

    name: str
    equations: Equations

    @cached_property
    def arity(self) -> int:
        return self.equations.arity

    @property
    def result_count(self) -> int:
        return len(self.equations.residuals)


class Solution(_OnEquations, Identity):
    """Hands on the values of the unknowns, with the derivatives that the equations give them."""

    @property
    def is_costly(self) -> bool:
        return True

    def jacobian(self, operands: Any) -> Any:
        import casadi

        count = self.result_count
        _, jacobian = self.equations.linearise(operands)
        return casadi.horzcat(casadi.SX(count, count), -self.equations.solve(jacobian, jacobian[:, count:]))

    @cached_property
    def _smooth_slots(self) -> frozenset[int]:
        residuals = self.equations.residuals
        below = slots_below(residuals, only_smooth=True)
        return frozenset().union(*(below[residual] for residual in residuals))

    def is_smooth_in(self, output: int, position: int) -> bool:
        return position >= self.result_count and position in self._smooth_slots

    @cached_property
    def _switches(self) -> list[Switch]:
        residuals = self.equations.residuals
        return switches_of(self.name, residuals, ignored=vanishing(residuals))

    def switches(self, output: int, operands: Sequence[Expr]) -> Sequence[Switch]:
        """The solution bends where the equations do."""
        return self.at_results(self._switches, operands)


class NewtonStep(_OnEquations):
    """An estimate of how far each value is from the solution. It only decides, and so has no derivatives."""

    def build(self) -> Any:
        import casadi

        operands = casadi.SX.sym("x", self.arity)
        residuals, jacobian = self.equations.linearise(operands)
        distances = casadi.fabs(self.equations.solve(jacobian, residuals))
        return with_jacobian(self.identifier, operands, casadi.cse(distances), no_slopes)

    def is_smooth_in(self, output: int, position: int) -> bool:
        return False


class Solved(NamedTuple):
    values: list[Expr]  # with their derivatives
    distances: list[Expr]  # from the exact solution; NaN if the equations do not determine it


def as_solution(
    name: str, residuals: Sequence[Expr], unknowns: Sequence[int], slots: Sequence[Expr], is_fixed_point: bool = False
) -> Solved:
    """Takes values to solve the residuals. `slots` has what each slot stands for, the unknowns' values among them."""
    renumbered, old_slots = compact(residuals, leading=unknowns)
    operands = substitute(old_slots, slots)
    equations = Equations(Exprs(renumbered), is_fixed_point)
    solution = Solution(name, equations)
    step = NewtonStep(name, equations)
    outputs = range(len(unknowns))
    return Solved([call(solution, operands, i) for i in outputs], [call(step, operands, i) for i in outputs])
