"""Callees that hand on values unchanged, and give them other derivatives.

Each Jacobian is a function of the callee's own results. CasADi therefore gets every higher derivative by the chain
rule, and computes none of them along with the values.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.ir.callees.compiled import Compiled, with_jacobian
from eqdsl.ir.callees.routine import substitute_in_switches, switches_of
from eqdsl.ir.expressions import ONE, ZERO, Expr, Exprs, Switch, call
from eqdsl.ir.to_casadi import lower


class Identity(Compiled):
    """Its results are its first operands."""

    @abstractmethod
    def jacobian(self, operands: Any) -> Any:
        """The derivatives of the results in all operands, from an SX vector that starts with the results."""

    def evaluate(self, operands: Sequence[Any]) -> Sequence[Values]:
        return np.broadcast_arrays(*operands)[: self.result_count]

    def at_results(self, switches: Sequence[Switch], operands: Sequence[Expr]) -> list[Switch]:
        """Switches over this callee's slots, for one call of it."""
        results = [call(self, operands, index) for index in range(self.result_count)]
        return substitute_in_switches(switches, [*results, *operands[self.result_count :]])

    def build(self) -> Any:
        import casadi

        def jacobian(operands: Any, results: Any) -> Any:
            return self.jacobian(casadi.vertcat(results, operands[self.result_count :, 0]))

        # CasADi reads the Jacobian's sparsity from the body, so there each result must seem to need every operand.
        operands = casadi.SX.sym("x", self.arity)
        values = operands[: self.result_count]
        body = casadi.if_else(values < -np.inf, casadi.sum1(operands), values)
        return with_jacobian(self.identifier, operands, body, jacobian)


class Annotated(Identity):
    """Values whose derivatives the model gives, in a `derivative` annotation."""

    name: str
    slopes: Exprs  # the Jacobian in the operands after the values, row by row, over the slots of all operands
    value_count: int

    @property
    def arity(self) -> int:
        return self.value_count + len(self.slopes) // self.value_count

    @property
    def result_count(self) -> int:
        return self.value_count

    def jacobian(self, operands: Any) -> Any:
        import casadi

        count = self.value_count
        slopes = casadi.vertcat(*lower(self.slopes, casadi.vertsplit(operands)))
        return casadi.horzcat(casadi.SX(count, count), casadi.reshape(slopes, -1, count).T)

    def is_smooth_in(self, output: int, position: int) -> bool:
        inputs = self.arity - self.value_count
        return position >= self.value_count and self.slopes[output * inputs + position - self.value_count] is not ZERO

    @cached_property
    def _switches(self) -> list[Switch]:
        return switches_of(self.name, self.slopes)

    def switches(self, output: int, operands: Sequence[Expr]) -> Sequence[Switch]:
        """Where the given derivatives jump, the values have a kink."""
        return self.at_results(self._switches, operands)


class Surrogate(Identity):
    """The value of the first operand, with the derivatives of the second."""

    name = "surrogate"

    @property
    def arity(self) -> int:
        return 2

    @property
    def result_count(self) -> int:
        return 1

    def jacobian(self, operands: Any) -> Any:
        import casadi

        return casadi.horzcat(casadi.SX(1, 1), 1)

    def is_smooth_in(self, output: int, position: int) -> bool:
        return position == 1

    def partial(self, output: int, position: int, operands: Sequence[Expr]) -> Expr:
        return ONE


def with_slopes_of(value: Expr, model: Expr) -> Expr:
    return value if value is model else call(Surrogate(), [value, model])


class Undifferentiable(Identity):
    """The value of the first operand, whose derivatives in the other operands are not known. They are NaN."""

    name: str
    other_count: int

    @property
    def is_costly(self) -> bool:
        return True  # so that it is skipped in a branch that is not taken, where its NaN must not count

    @property
    def arity(self) -> int:
        return 1 + self.other_count

    @property
    def result_count(self) -> int:
        return 1

    def jacobian(self, operands: Any) -> Any:
        import casadi

        return casadi.horzcat(casadi.SX(1, 1), casadi.SX.nan(1, self.other_count))
