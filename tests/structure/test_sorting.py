"""The BLT form: which loops are linear, and which intermediates keep the Jacobian sparse."""

import numpy as np
import pytest

import eqdsl
from eqdsl.structure.sorting.blt import compute

MEAN = """model Mean
  parameter Integer N = 3;
  Real x[N], mean = sum(x)/N;
equation
  der(x) = mean .- x;
end Mean;"""
PIPE = """model Pipe "A fluid without capacity, along a wall"
  parameter Integer N = 3;
  Real wall[N], fluid[N + 1];
equation
  fluid[1] = 350;
  fluid[2:N + 1] = fluid[1:N] + 0.1*(wall - fluid[1:N]);
  der(wall) = fluid[1:N] - fluid[2:N + 1];
end Pipe;"""


def blt_of(text, **parameters):
    return eqdsl.loads(text, parameters=parameters).compiler.case().compiled.system.running.blt


def nonzeros(blt):
    """Of the lifted Jacobian, by following each unknown through the assignments."""
    assignments, residuals, unknowns = blt.lifted
    columns = {symbol: {symbol} for symbol in [*blt.states, *unknowns]}

    def reached(symbols):
        return set().union(*(columns.get(symbol, ()) for symbol in symbols))

    for family in assignments:
        for target, inputs in zip(family.targets, family.inputs, strict=True):
            columns[target] = reached(inputs)
    rows = [[rate] for rate in blt.rates] + [row for family in residuals for row in family.symbols]
    return sum(len(reached(row)) for row in rows)


@pytest.mark.parametrize("text", [MEAN, PIPE], ids=["mean", "pipe"])
def test_the_jacobian_grows_linearly_and_needs_no_guesses(text):
    for size in (100, 800):
        blt = blt_of(text, N=size)
        assert nonzeros(blt) < 12 * size
        assert not len(blt.tears)


@pytest.mark.parametrize("text", [MEAN, PIPE], ids=["mean", "pipe"])
def test_a_small_model_keeps_no_intermediate(text):
    assert not len(blt_of(text, N=8).intermediates)


def test_a_long_sum_leaves_no_long_row():
    assignments, residuals, _ = blt_of(MEAN, N=1000).lifted
    assert max(family.symbols.shape[1] for family in assignments + residuals) < 20


def test_partial_sums_keep_their_signs():
    model = eqdsl.loads("""model M
      Real x[300] = {i*time for i in 1:300};
      Real y = 2*(sum(x[1:120]) - sum(x[121:300].^2) + 1);
    end M;""")
    x = np.arange(1, 301)
    assert model.simulate(1)["y"][-1] == pytest.approx(2 * (x[:120].sum() - (x[120:] ** 2).sum() + 1))


def test_the_assignments_solve_the_lifted_equations():
    case = eqdsl.loads(PIPE, parameters={"N": 50}).compiler.case()
    system = case.compiled.system
    blt = system.running.blt
    values = system.symbols.value.copy()
    values[blt.states] = np.linspace(300, 320, 50)
    compute(blt.assignments, values)
    residuals = np.concatenate([family.evaluate(values) for family in blt.lifted.residuals])
    assert len(residuals) == len(blt.intermediates) > 0
    assert not residuals.any()


@pytest.mark.parametrize(("equation", "is_linear"), [("x*y = 1", False), ("(2 + time)*x + y = 1", True)])
def test_a_product_of_two_unknowns_makes_a_loop_nonlinear(equation, is_linear):
    (loop,) = eqdsl.loads(f"model M Real x, y; equation {equation}; x - y = time; end M;").explain().loops
    assert loop.linear == is_linear
