"""Each record of the registry agrees with itself: numpy, CasADi, the derivative and the switching function."""

import pickle
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pytest

from eqdsl.ir.arena import Arena, Variability
from eqdsl.ir.calculus import dependence, derivative, gradient, margins, switches
from eqdsl.ir.expressions import ONE, Callee, apply, block, call, const, slot
from eqdsl.ir.families import Family
from eqdsl.ir.operations import OPERATIONS, Break
from eqdsl.ir.to_casadi import lower

POINT = [0.3, 0.7, 1.9]
LOGICAL = ("and", "or", "not", "if")


def node_of(name):
    return apply(name, *map(slot, range(OPERATIONS[name].arity)))


def point_for(name):
    return [1.0, 0.0, 1.9] if name in LOGICAL else POINT


@pytest.mark.parametrize("name", OPERATIONS)
def test_casadi_agrees_with_numpy(name):
    symbols = ca.SX.sym("x", 3)
    function = ca.Function("f", [symbols], lower([node_of(name)], ca.vertsplit(symbols)))
    assert float(function(point_for(name))) == pytest.approx(node_of(name).evaluate(point_for(name)))


@pytest.mark.parametrize("name", sorted(set(OPERATIONS) - set(LOGICAL)))
def test_derivatives_agree_with_differences(name):
    node = node_of(name)
    for index in node.slots:
        step = 1e-6 * np.eye(3)[index]
        difference = (node.evaluate(POINT + step) - node.evaluate(POINT - step)) / 2e-6
        assert derivative(node, {index: ONE}).evaluate(POINT) == pytest.approx(difference, abs=1e-8)
        assert gradient(node, node.slots)[index].evaluate(POINT) == pytest.approx(difference, abs=1e-8)


@pytest.mark.parametrize(
    ("exponent", "value", "slope", "curvature"), [(0.5, 0, 0, 0), (1, 0, 1, 0), (2, 0, 0, 2), (2.5, 0, 0, 0)]
)
def test_a_power_of_zero_has_finite_derivatives(exponent, value, slope, curvature):
    symbols = ca.SX.sym("x", 2)
    power = lower([node_of("pow")], ca.vertsplit(symbols))[0]
    hessian, reverse = ca.hessian(power, symbols)
    forward = ca.jtimes(power, symbols, ca.SX([0, 1]))
    found = ca.Function("f", [symbols], [power, reverse[0], hessian[0, 0], reverse[1], forward])([0, exponent])
    assert [float(number) for number in found] == [value, slope, curvature, 0, 0]
    assert derivative(node_of("pow"), {1: ONE}).evaluate([0.0, exponent]) == 0


def test_a_branch_that_is_not_taken_leaves_the_reverse_mode_finite():
    x = slot(0)
    symbol = ca.SX.sym("x")
    result = lower([apply("if", apply("lt", x, const(0)), x**3, x * apply("log", x))], [symbol])[0]
    hessian, slope = ca.hessian(result, symbol)
    assert [float(number) for number in ca.Function("f", [symbol], [result, slope, hessian])(-2)] == [-8, 12, -12]


def test_switching_functions_change_sign_where_the_template_bends():
    expr = apply("max", slot(0), const(2)) + apply("floor", slot(1))
    kink, jump = switches(expr)
    assert (kink.kind, jump.kind) == (Break.KINK, Break.JUMP)
    assert kink.function.evaluate([1.9, 0]) * kink.function.evaluate([2.1, 0]) < 0
    assert jump.function.evaluate([0, 6.9]) * jump.function.evaluate([0, 7.1]) < 0


def test_a_deep_graph_pickles_to_the_same_object():
    expr = slot(0)
    for _ in range(20_000):
        expr = expr * expr + 1
    assert pickle.loads(pickle.dumps(expr)) is expr


@dataclass(frozen=True)
class WeightedSum(Callee):
    """The sum of a block's entries, times the sum of the other operands."""

    name = "weighted_sum"

    def evaluate(self, operands):
        return [operands[0].sum(axis=0) * sum(operands[1:])]

    def lower(self, operands):
        return [ca.sum1(operands[0]).T * sum(operands[1:])]

    def partial(self, output, position, operands):
        return call(self, [operands[0], ONE])


def test_a_call_has_any_number_of_operands_and_reads_a_block():
    arena = Arena()
    table = arena.symbols(0, 3, Variability.PARAMETER)
    variables = arena.symbols(3, 8, Variability.CONTINUOUS) + np.arange(8).reshape(4, 2)
    roots = arena.call(WeightedSum(), [arena.block(np.array([table]), 3), *variables])
    [(_, expr, leaves)] = arena.templates(roots)
    family = Family(expr, arena.symbol_of(leaves), np.zeros(2, int))

    assert expr is call(WeightedSum(), [block(slot(0), 3), *map(slot, range(1, 5))])
    assert pickle.loads(pickle.dumps(expr)) is expr
    assert family.block_symbols.tolist() == [0, 1, 2]
    assert family.evaluate(np.arange(11.0)).tolist() == [3 * 24, 3 * 28]
    assert family.evaluate(np.arange(11.0), derivative(expr, {2: ONE})).tolist() == [3, 3]
    assert dependence(expr).smooth == {1, 2, 3, 4}


def test_a_margin_is_negative_only_where_its_branch_is_taken():
    expr = apply("if", apply("lt", const(0), slot(0)), apply("log", slot(1)), slot(1) ** 3)
    [margin] = margins(expr)
    assert [margin.evaluate(point) for point in ([1, -2], [-1, -2], [1, 3])] == [-2, 1, 3]
