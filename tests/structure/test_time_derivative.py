"""sympy's derivative of a template has the values of the chain rule, and never rewrites the model's numbers."""

import numpy as np
import pytest

from eqdsl.ir.calculus import dependence, derivative
from eqdsl.ir.expressions import apply, const, slot
from eqdsl.ir.operations import OPERATIONS
from eqdsl.structure.index.time_derivative import time_derivative

X = slot(0)
Y = slot(1)
PARAMETER = slot(2)
RATES = {0: slot(3), 1: slot(4)}


def random_template(random):
    names = sorted(OPERATIONS) + 5 * ["add", "sub", "mul", "div"]
    nodes = [X, Y, PARAMETER, const(2), const(0.7)]
    for _ in range(8):
        operation = OPERATIONS[random.choice(names)]
        operands = [nodes[-1], *(nodes[index] for index in random.integers(len(nodes), size=operation.arity - 1))]
        random.shuffle(operands)
        nodes.append(apply(operation.name, *operands))
    return nodes[-1]


def test_random_templates_agree_with_the_chain_rule():
    random = np.random.default_rng(0)
    compared = 0
    for _ in range(150):
        template = random_template(random)
        point = random.uniform(0.2, 0.9, 5)
        expected = derivative(template, RATES).evaluate(point)
        if np.isfinite([expected, template.evaluate(point)]).all():
            assert time_derivative(template, RATES).evaluate(point) == pytest.approx(expected, rel=1e-7, abs=1e-9)
            compared += 1
    assert compared > 75


def test_numbers_are_not_multiplied_out():
    rate = time_derivative(apply("exp", 40.0 * (X - 300.0)), RATES)
    assert rate.evaluate([300, 0, 0, 1, 0]) == pytest.approx(40)


def test_a_variable_is_not_cancelled():
    assert {3, 4} <= dependence(time_derivative(X * Y / X, RATES)).smooth


def test_a_branch_that_is_not_taken_stays_out():
    rate = time_derivative(apply("if", apply("lt", const(0), X), apply("sqrt", X), X * Y), RATES)
    assert rate.evaluate([-1, 2, 0, 1, 0]) == 2


def test_a_deep_graph_with_shared_nodes_stays_small():
    template = X
    for _ in range(300):
        template = apply("sin", template) * template + Y
    assert len(time_derivative(template, RATES).nodes()) < 5 * len(template.nodes())
