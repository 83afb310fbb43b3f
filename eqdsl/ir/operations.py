"""The registry of scalar operations. Every stage reads what it needs to know about an operation from its record.

To add an elementary function, add one record to `_ELEMENTARY_FUNCTIONS`. Models can then call it by its name.
Truth values are the numbers 0 and 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

import numpy as np

# The rules below build expressions with Python's operators and with `_apply`. They cannot name the class `Expr`,
# since it reads this registry.
Term = Any


class UnitRule(Enum):
    """How the unit of a result follows from the units of the operands."""

    SAME = auto()  # the operands agree, and the result has their unit
    COMPARED = auto()  # the operands agree, and the result is a plain number
    BRANCHES = auto()  # as SAME, for the operands after the condition
    KEPT = auto()  # the unit of the only operand
    PRODUCT = auto()
    QUOTIENT = auto()
    POWER = auto()  # the first operand's unit, raised to `Operation.exponent` or else to the second operand
    DIMENSIONLESS = auto()  # the operand must be a plain number, and so is the result
    PLAIN = auto()  # any operands, and the result is a plain number


class Break(Enum):
    """What happens to a result where a switching function changes its sign."""

    KINK = auto()  # the value is continuous, and its slope jumps
    JUMP = auto()


@dataclass(frozen=True)
class Switching:
    """Where an operation is not smooth."""

    kind: Break
    function: Callable[..., Term]  # from the operands, an expression that changes its sign there


class Feature(Enum):
    """How a smooth operation can make something narrow, which an integrator could step over.

    Each is described by a function of the operands.
    """

    CYCLE = auto()  # the result repeats itself, and the function is its angle
    TURN = auto()  # the result turns while the function goes from -1 to 1
    GROWTH = auto()  # the result changes by a factor of e for each unit of the function
    POLE = auto()  # the result or its slope is infinite where the function is zero


@dataclass(frozen=True)
class Domain:
    """How finite operands can give a result that is not finite."""

    operands: tuple[int, ...]  # those that can be at fault
    cause: Callable[..., str]  # the fault in words, from the values of all operands
    remedy: str = "keep the argument in range, with other parameters or start values, or a guard such as max(x, 0)"
    # From the operands, an expression that is negative outside the domain. None if no region is excluded.
    margin: Callable[..., Term] | None = None


@dataclass(frozen=True)
class Operation:
    """All that eqdsl knows about one operation."""

    name: str
    arity: int
    numpy: Callable[..., Any]  # element by element, with broadcasting
    casadi: Callable[..., Any]  # the same on columns of SX
    unit: UnitRule
    # For each operand, the partial derivative as a function of the result and all operands.
    # An operation with neither `partials` nor `chooses` is constant between its jumps.
    partials: tuple[Callable[..., Term], ...] = ()
    # For an operation that returns one of its last two operands: from all operands, the condition for the first.
    chooses: Callable[..., Term] | None = None
    linear_in: tuple[int, ...] = ()  # the operands in which it is linear while the others are held
    domain: Domain | None = None  # None if it is defined everywhere
    switching: Switching | None = None  # None if it is smooth
    features: Mapping[Feature, Callable[..., Term]] = field(default_factory=dict)
    exponent: float | None = None  # for UnitRule.POWER
    infix: str = ""  # its sign, if it is written between its operands
    is_elementary: bool = False  # a smooth Real function that models call by this name

    @property
    def is_stepwise(self) -> bool:
        """Whether its derivative is zero wherever it has one."""
        return not self.partials and self.chooses is None


def _apply(name: str, first: Term, *others: Term) -> Term:
    return first.apply(name, *others)


# CasADi is imported on first use, since checking and editing a model do not need it.


def _casadi_function(name: str) -> Callable[..., Any]:
    def lower(*operands: Any) -> Any:
        import casadi

        return getattr(casadi, name)(*operands)

    return lower


def _casadi_instruction(code: str) -> Callable[..., Any]:
    """Several times faster than CasADi's overloaded functions, which try every matrix type in turn."""

    def lower(*operands: Any) -> Any:
        import casadi

        build = casadi.SX.unary if len(operands) == 1 else casadi.SX.binary
        return build(getattr(casadi, code), *operands)

    return lower


def _casadi_sqrt(radicand: Any) -> Any:
    """At zero, a root's infinite slope would stop the solver of an empty tank, so there it is given none."""
    import casadi

    at_zero = casadi.SX.binary(casadi.OP_EQ, radicand, casadi.SX(0))
    return casadi.sqrt(radicand + at_zero) * (1 - at_zero)


def _casadi_arc(name: str) -> Callable[[Any], Any]:
    """For `asin` and `acos`. As a root at zero, they are given no slope at -1 and 1, which `asin(sin(t))` reaches."""

    def lower(x: Any) -> Any:
        import casadi

        arc = getattr(casadi, name)
        at_end = casadi.fabs(x) == 1
        return casadi.if_else(at_end, arc(casadi.sign(x)), arc(x * (1 - at_end)))

    return lower


def _casadi_power(base: Any, exponent: Any) -> Any:
    """A power whose derivatives are finite at a base of zero, in the base (as for `sqrt`) and in the exponent."""
    import casadi

    if exponent.is_constant():
        numbers = casadi.DM(exponent).full()
        is_root = (numbers > 0) & (numbers % 1 != 0)
        if not is_root.any():
            return base**exponent
        at_zero = (base == 0) * casadi.DM(is_root.astype(float))
        return (base + at_zero) ** exponent * (1 - at_zero)
    # The general rule for the exponent takes the logarithm of the base. So a base of zero is moved to 1, and the
    # powers whose value, slope or curvature is not zero there are written as products.
    at_zero = (base == 0) * (exponent >= 0)
    low_powers = (exponent == 0) + base * ((exponent == 1) + base * (exponent == 2))
    return casadi.if_else(at_zero, low_powers, (base + at_zero) ** exponent)


def _power_slope_in_base(_: Term, base: Term, exponent: Term) -> Term:
    is_constant = _apply("eq", exponent, 0)  # then the slope is zero, also at a base of zero
    return exponent * base ** (exponent - 1 + is_constant)


def _power_slope_in_exponent(power: Term, base: Term, _: Term) -> Term:
    """The limit at a base of zero is zero, since the power falls faster than the logarithm grows."""
    return power * _apply("log", base + _apply("eq", base, 0))


def _power_pole(base: Term, exponent: Term) -> Term:
    is_polynomial = exponent.op == "const" and exponent.value > 0 and exponent.value % 1 == 0
    return 1 if is_polynomial else base


def _power_growth(base: Term, exponent: Term) -> Term:
    return 0 if exponent.op == "const" else exponent * _apply("log", base)


def _power_fault(base: float, exponent: float) -> str:
    if base == 0:
        return "division by zero"
    if base < 0 and exponent % 1:
        return f"a negative number ({base:.6g}) to a fractional power"
    return "overflow"


def _power_margin(base: Term, exponent: Term) -> Term:
    is_whole = _apply("eq", _apply("floor", exponent), exponent)
    return _apply("if", is_whole, 1, base)


def _not_negative(name: str) -> Domain:
    def cause(argument: float) -> str:
        if argument == 0:
            return f"{name} of zero"
        return f"{name} of a negative number ({argument:.6g})"

    return Domain((0,), cause, margin=lambda x: x)


def _within_one(name: str) -> Domain:
    return Domain((0,), lambda x: f"{name} of {x:.12g}, which is outside -1 to 1,", margin=lambda x: 1 - x**2)


_OVERFLOWS = Domain((0,), lambda _: "overflow")
_DIVISOR = Domain(
    (1,),
    lambda _, divisor: "overflow" if divisor else "division by zero",
    "keep the divisor from zero, or multiply both sides by it",
)


def _elementary(
    name: str,
    numpy: Callable[..., Any],
    slope: Callable[[Term, Term], Term],
    feature: Feature | None = None,
    domain: Domain | None = None,
) -> Operation:
    """A smooth function `y = name(x)` of a plain number, which CasADi has under the same name."""
    return Operation(
        name,
        arity=1,
        numpy=numpy,
        casadi=_casadi_function(name),
        unit=UnitRule.DIMENSIONLESS,
        partials=(slope,),
        domain=domain,
        features={feature: lambda x: x} if feature else {},
        is_elementary=True,
    )


def _arc(name: str, numpy: Callable[..., Any], sign: int) -> Operation:
    """`asin` or `acos`."""
    plain = _elementary(name, numpy, lambda y, x: sign / _apply("sqrt", 1 - x**2), domain=_within_one(name))
    return replace(plain, casadi=_casadi_arc(name), features={Feature.POLE: lambda x: 1 - x**2})


_ELEMENTARY_FUNCTIONS = (
    _elementary("sin", np.sin, lambda y, x: _apply("cos", x), Feature.CYCLE),
    _elementary("cos", np.cos, lambda y, x: -_apply("sin", x), Feature.CYCLE),
    _elementary("tan", np.tan, lambda y, x: 1 + y**2, Feature.CYCLE),
    _arc("asin", np.arcsin, 1),
    _arc("acos", np.arccos, -1),
    _elementary("atan", np.arctan, lambda y, x: 1 / (1 + x**2), Feature.TURN),
    _elementary("sinh", np.sinh, lambda y, x: _apply("cosh", x), Feature.GROWTH, _OVERFLOWS),
    _elementary("cosh", np.cosh, lambda y, x: _apply("sinh", x), Feature.GROWTH, _OVERFLOWS),
    _elementary("tanh", np.tanh, lambda y, x: 1 - y**2, Feature.TURN),
    _elementary("exp", np.exp, lambda y, x: y, Feature.GROWTH, _OVERFLOWS),
    _elementary("log", np.log, lambda y, x: 1 / x, Feature.POLE, _not_negative("log")),
    _elementary("log10", np.log10, lambda y, x: 1 / (math.log(10) * x), Feature.POLE, _not_negative("log10")),
    Operation(
        "sqrt",
        arity=1,
        numpy=np.sqrt,
        casadi=_casadi_sqrt,
        unit=UnitRule.POWER,
        exponent=0.5,
        partials=(lambda y, x: 0.5 / y,),
        domain=_not_negative("sqrt"),
        features={Feature.POLE: lambda x: x},
        is_elementary=True,
    ),
    Operation(
        "atan2",
        arity=2,
        numpy=np.arctan2,
        casadi=_casadi_instruction("OP_ATAN2"),
        unit=UnitRule.COMPARED,
        partials=(lambda _, y, x: x / (x**2 + y**2), lambda _, y, x: -y / (x**2 + y**2)),
        switching=Switching(Break.JUMP, lambda y, x: y),
    ),
)

_ARITHMETIC = (
    Operation(
        "add",
        arity=2,
        numpy=np.add,
        casadi=_casadi_instruction("OP_ADD"),
        unit=UnitRule.SAME,
        partials=(lambda y, a, b: 1, lambda y, a, b: 1),
        linear_in=(0, 1),
        infix="+",
    ),
    Operation(
        "sub",
        arity=2,
        numpy=np.subtract,
        casadi=_casadi_instruction("OP_SUB"),
        unit=UnitRule.SAME,
        partials=(lambda y, a, b: 1, lambda y, a, b: -1),
        linear_in=(0, 1),
        infix="-",
    ),
    Operation(
        "neg",
        arity=1,
        numpy=np.negative,
        casadi=_casadi_instruction("OP_NEG"),
        unit=UnitRule.KEPT,
        partials=(lambda y, x: -1,),
        linear_in=(0,),
    ),
    Operation(
        "mul",
        arity=2,
        numpy=np.multiply,
        casadi=_casadi_instruction("OP_MUL"),
        unit=UnitRule.PRODUCT,
        partials=(lambda y, a, b: b, lambda y, a, b: a),
        linear_in=(0, 1),
        infix="*",
    ),
    Operation(
        "div",
        arity=2,
        numpy=np.divide,
        casadi=_casadi_instruction("OP_DIV"),
        unit=UnitRule.QUOTIENT,
        partials=(lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
        linear_in=(0,),
        domain=_DIVISOR,
        features={Feature.POLE: lambda a, b: b},
        infix="/",
    ),
    Operation(
        "pow",
        arity=2,
        numpy=np.power,
        casadi=_casadi_power,
        unit=UnitRule.POWER,
        partials=(_power_slope_in_base, _power_slope_in_exponent),
        domain=Domain((0, 1), _power_fault, margin=_power_margin),
        features={Feature.POLE: _power_pole, Feature.GROWTH: _power_growth},
        infix="^",
    ),
)

_PIECEWISE = (
    Operation(
        "abs",
        arity=1,
        numpy=np.abs,
        casadi=_casadi_instruction("OP_FABS"),
        unit=UnitRule.KEPT,
        partials=(lambda y, x: _apply("sign", x),),
        switching=Switching(Break.KINK, lambda x: x),
    ),
    Operation(
        "min",
        arity=2,
        numpy=np.minimum,
        casadi=_casadi_instruction("OP_FMIN"),
        unit=UnitRule.SAME,
        chooses=lambda a, b: _apply("lt", a, b),
        switching=Switching(Break.KINK, lambda a, b: a - b),
    ),
    Operation(
        "max",
        arity=2,
        numpy=np.maximum,
        casadi=_casadi_instruction("OP_FMAX"),
        unit=UnitRule.SAME,
        chooses=lambda a, b: _apply("le", b, a),
        switching=Switching(Break.KINK, lambda a, b: a - b),
    ),
    # The jump of an `if` belongs to the comparison in its condition.
    Operation(
        "if",
        arity=3,
        numpy=np.where,
        casadi=_casadi_function("if_else"),
        unit=UnitRule.BRANCHES,
        chooses=lambda condition, yes, no: condition,
        linear_in=(1, 2),
    ),
    Operation(
        "sign",
        arity=1,
        numpy=np.sign,
        casadi=_casadi_instruction("OP_SIGN"),
        unit=UnitRule.PLAIN,
        switching=Switching(Break.JUMP, lambda x: x),
    ),
    Operation(
        "floor",
        arity=1,
        numpy=np.floor,
        casadi=_casadi_instruction("OP_FLOOR"),
        unit=UnitRule.KEPT,
        switching=Switching(Break.JUMP, lambda x: _apply("sin", math.pi * x)),
    ),
)


def _comparison(name: str, infix: str, numpy: Callable[..., Any], switching: Switching | None) -> Operation:
    casadi = _casadi_instruction(f"OP_{name.upper()}")
    return Operation(
        name, 2, lambda a, b: 1.0 * numpy(a, b), casadi, UnitRule.COMPARED, switching=switching, infix=infix
    )


_LOGIC = (
    _comparison("lt", "<", np.less, Switching(Break.JUMP, lambda a, b: a - b)),
    _comparison("le", "<=", np.less_equal, Switching(Break.JUMP, lambda a, b: a - b)),
    _comparison("eq", "==", np.equal, None),  # Real values are equal only for an instant
    Operation("and", 2, np.minimum, _casadi_instruction("OP_AND"), UnitRule.PLAIN),
    Operation("or", 2, np.maximum, _casadi_instruction("OP_OR"), UnitRule.PLAIN),
    Operation("not", 1, lambda truth: 1.0 - truth, _casadi_instruction("OP_NOT"), UnitRule.PLAIN),
)

OPERATIONS: dict[str, Operation] = {
    operation.name: operation for operation in (*_ELEMENTARY_FUNCTIONS, *_ARITHMETIC, *_PIECEWISE, *_LOGIC)
}
