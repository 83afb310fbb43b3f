"""Callees that are one CasADi function, from a vector of operands to a vector of results.

That function gives the numbers, is called from the model's SX graph, and is written once in generated C. Its
derivatives are callees of the same kind, which CasADi derives when they are first asked for.
"""

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, TypeVar, dataclass_transform
from weakref import WeakKeyDictionary

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.ir.calculus import is_smooth_in
from eqdsl.ir.expressions import Callee, Expr, Switch, call, nodes_of, replace_all, slot
from eqdsl.ir.operations import Break
from eqdsl.ir.to_casadi import always_copy_operands

# Without this option CasADi copies a function's body into each SX graph that calls it.
STAYS_A_CALL = {"never_inline": True}

RECENT_CALLS = 32
MAX_FORWARD_OPERANDS = 64  # the forward mode makes one sweep for each

T = TypeVar("T")

_functions: WeakKeyDictionary[Compiled, Any] = WeakKeyDictionary()  # so that equal callees share one function


class _Recent:
    """The latest results of one callee. Several equations, asserts and switches often make the same call."""

    def __init__(self) -> None:
        self._results: dict[Hashable, Any] = {}

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        result = self._results.pop(key, None)
        if result is None:
            result = compute()
        self._results[key] = result
        if len(self._results) > RECENT_CALLS:
            self._results.pop(next(iter(self._results)), None)
        return result


@dataclass_transform(frozen_default=True)
class Compiled(Callee):
    """Each subclass is a frozen dataclass, which compares and pickles by its fields."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False, repr=False)(cls)

    @property
    @abstractmethod
    def arity(self) -> int:
        """The number of operands."""

    @property
    @abstractmethod
    def result_count(self) -> int: ...

    @abstractmethod
    def build(self) -> Any:
        """Makes the CasADi function."""

    def expand(self, operands: Any) -> Any:
        """The results from an SX vector of operands, for use inside the function of another callee."""
        return self.function(operands)

    @property
    def is_costly(self) -> bool:
        """Whether it holds a loop, or is large for another reason."""
        return False

    @cached_property
    def function(self) -> Any:
        if self not in _functions:
            always_copy_operands()
            _functions[self] = self.build()
        return _functions[self]

    @property
    def identifier(self) -> str:
        """The name in a form that CasADi and C accept."""
        return "_".join(["call", *re.findall("[A-Za-z0-9]+", self.name)])

    def evaluate(self, operands: Sequence[Any]) -> Sequence[Values]:
        shape = np.broadcast_shapes(*{np.shape(operand) for operand in operands})
        points = np.empty((*shape, len(operands)))
        for position, operand in enumerate(operands):
            points[..., position] = operand
        points = points.reshape(-1, len(operands))
        results = self._recent.get(points.tobytes(), lambda: self._evaluate_rows(points))
        return list(results.T.reshape(self.result_count, *shape))

    @cached_property
    def _recent(self) -> _Recent:
        return _Recent()

    def _evaluate_rows(self, points: Values) -> Values:
        results = np.empty((len(points), self.result_count))
        buffer, run = self.function.buffer()
        for point, result in zip(points, results, strict=True):
            buffer.set_arg(0, point.data)
            buffer.set_res(0, result.data)
            run()
        results.flags.writeable = False
        return results

    def lower(self, operands: Sequence[Any]) -> Sequence[Any]:
        import casadi

        lengths = [operand.numel() for operand in operands]
        rows = max(lengths) if min(lengths) else 0
        if not rows:
            return [casadi.SX(0, 1)] * self.result_count
        if min(lengths) < rows:
            operands = [operand if operand.numel() == rows else casadi.repmat(operand, rows) for operand in operands]
        arguments = casadi.densify(casadi.horzcat(*operands)).T

        def make_calls() -> tuple[Any, list[Any]]:
            return arguments, list(casadi.horzsplit(casadi.densify(self.function(arguments)).T))

        # The key is made of addresses, which stay valid because the arguments are kept with the results.
        key = tuple(element.element_hash() for element in arguments.nonzeros())
        return self._recent.get(key, make_calls)[1]

    def partial(self, output: int, position: int, operands: Sequence[Expr]) -> Expr:
        return call(Partial(self, (position,)), operands, output)

    def skippable(self) -> Callee | None:
        return self._skippable if self.is_costly else None

    @cached_property
    def _skippable(self) -> Skippable:
        return Skippable(self)

    @cached_property
    def _fields(self) -> tuple[Any, ...]:
        return tuple(getattr(self, field.name) for field in fields(self))  # type: ignore[arg-type]

    @cached_property
    def _hash(self) -> int:
        return hash(self._fields)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, type(self)) and self._fields == other._fields)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._fields

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name})"


def _forward_only(arity: int, orders: int = 3) -> dict[str, Any]:
    """Options that make CasADi differentiate a function, and its derivatives, in forward mode alone.

    The reverse mode multiplies the NaN of a branch that is not taken by zero, and so spreads it. A large function
    nearly always has such a branch.
    """
    if arity > MAX_FORWARD_OPERANDS:
        return {}
    options: dict[str, Any] = {"enable_reverse": False}
    if orders:
        options["der_options"] = _forward_only(arity, orders - 1)
    return options


def sx_function(name: str, inputs: list[Any], result: Any) -> Any:
    """A function of SX symbols with one dense result, in which what is repeated is computed once."""
    import casadi

    options = {**STAYS_A_CALL, **_forward_only(inputs[0].numel()), "cse": True}
    return casadi.Function(name, inputs, [casadi.densify(result)], options)


def with_jacobian(name: str, operands: Any, results: Any, jacobian: Callable[[Any, Any], Any]) -> Any:
    """A function of SX or MX whose derivatives all come from `jacobian(SX operands, SX results)`."""
    import casadi

    inputs = [casadi.SX.sym("x", operands.numel()), casadi.SX.sym("y", results.numel())]
    options = {**_forward_only(operands.numel()), "cse": True}
    given = casadi.Function(f"jac_{name}", inputs, [jacobian(*inputs)], ["i0", "out_o0"], ["jac_o0_i0"], options)
    only_by_jacobian = {"enable_forward": False, "enable_reverse": False, "jac_penalty": 0, "custom_jacobian": given}
    return casadi.Function(name, [operands], [casadi.densify(results)], {**STAYS_A_CALL, **only_by_jacobian})


def no_slopes(operands: Any, results: Any) -> Any:
    """A Jacobian of zeros.

    It is dense, since CasADi 3.8.2 gives wrong forward derivatives for a call from SX whose derivative is empty. The
    option `is_diff_in` has the same fault.
    """
    return type(operands).zeros(results.numel(), operands.numel())


class Partial(Compiled):
    """A partial derivative of all results of another callee, of any order."""

    of: Compiled
    positions: tuple[int, ...]  # the operands to differentiate in, sorted, since their order does not matter

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"the derivative of {self.of.name}"

    @property
    def arity(self) -> int:
        return self.of.arity

    @property
    def result_count(self) -> int:
        return self.of.result_count

    @property
    def is_costly(self) -> bool:
        return self.of.is_costly

    def build(self) -> Any:
        import casadi

        operands = casadi.SX.sym("x", self.arity)
        results = self.of.expand(operands)
        for position in self.positions:
            results = casadi.jtimes(casadi.cse(results), operands[position], casadi.SX(1))
        return sx_function(self.identifier, [operands], results)

    def partial(self, output: int, position: int, operands: Sequence[Expr]) -> Expr:
        return call(Partial(self.of, tuple(sorted((*self.positions, position)))), operands, output)

    def is_smooth_in(self, output: int, position: int) -> bool:
        return self.of.is_smooth_in(output, position)

    def switches(self, output: int, operands: Sequence[Expr]) -> Sequence[Switch]:
        return [Switch(Break.JUMP, switch.function) for switch in self.of.switches(output, operands)]

    def margins(self, output: int, operands: Sequence[Expr]) -> Sequence[Expr]:
        return self.of.margins(output, operands)

    def fault(self, output: int, operands: Sequence[Any]) -> str:
        if np.isfinite(self.of.evaluate(operands)[output]):
            return f"an undefined derivative of {self.of.name}"
        return self.of.fault(output, operands)


class Skippable(Compiled):
    """Another callee, which is run only if an extra first operand is true. Otherwise its results are zero.

    An `if` of SX computes both sides. A loop on the side that is not taken would cost time, and might not end.
    """

    of: Compiled

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.of.name

    @property
    def arity(self) -> int:
        return self.of.arity + 1

    @property
    def result_count(self) -> int:
        return self.of.result_count

    def build(self) -> Any:
        import casadi

        zeros = casadi.Function("zeros", [casadi.SX.sym("x", self.of.arity)], [casadi.SX.zeros(self.result_count)])
        either = casadi.Function.if_else(f"{self.identifier}_or_zeros", self.of.function, zeros)
        operands = casadi.MX.sym("x", self.arity)
        results = either(operands[0], operands[1:])
        return casadi.Function(f"{self.identifier}_if_needed", [operands], [results], STAYS_A_CALL)


def substitute(exprs: Sequence[Expr], operands: Sequence[Expr]) -> list[Expr]:
    """The expressions with the operands in place of the slots 0, 1, 2 and so on."""
    return replace_all(exprs, {slot(index): operand for index, operand in enumerate(operands)})


def compact(exprs: Sequence[Expr], leading: Iterable[int] = ()) -> tuple[list[Expr], list[Expr]]:
    """The expressions over slots that count from 0, and the old slot for each. Those in `leading` come first."""
    first = list(leading)
    used = {node.value for node in nodes_of(exprs) if node.op == "slot"}
    old_slots = [slot(index) for index in (*first, *sorted(used.difference(first)))]
    return replace_all(exprs, {old: slot(new) for new, old in enumerate(old_slots)}), old_slots


def slots_below(exprs: Sequence[Expr], only_smooth: bool = False) -> dict[Expr, frozenset[int]]:
    """For each node, the slots that it depends on, or only those in which it has a derivative."""
    below: dict[Expr, frozenset[int]] = {}
    for node in nodes_of(exprs):
        found = frozenset([node.value] if node.op == "slot" else [])
        for position, operand in enumerate(node.args):
            if below[operand] <= found or (only_smooth and not is_smooth_in(node, position)):
                continue
            found = found | below[operand] if found else below[operand]
        below[node] = found
    return below
