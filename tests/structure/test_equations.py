"""A model's equations as sympy expressions, and as text."""

import math

import pytest
import sympy

import eqdsl

PENDULUM = """model Pendulum
  Real x(start = 1, fixed = true), y, u, v, F, tension = F;
equation
  der(x) = u; der(y) = v; der(u) = -F*x; der(v) = -F*y - 9.81; x^2 + y^2 = 1;
end Pendulum;"""
TIME = sympy.Symbol("time")


def variable(name):
    return sympy.Function(name)(TIME)


def test_the_reduced_equations_hold_the_derivatives_of_the_constraint():
    model = eqdsl.loads(PENDULUM)
    assert len(model.equations()) == 6
    residuals = [sympy.expand((equation.lhs - equation.rhs).doit()) for equation in model.equations(reduced=True)]
    constraint = variable("x") ** 2 + variable("y") ** 2 - 1
    assert len(residuals) == 9
    for order in range(3):
        assert sympy.expand(constraint.diff(TIME, order)) in residuals


def test_numbers_stay_as_they_were_written():
    (equation,) = eqdsl.loads("model M Real y = -2.5*exp(40.0*(time - 300)); end M;").equations()
    assert {float(number) for number in equation.rhs.atoms(sympy.Number)} == {-2.5, 40, -300}


def test_the_equations_of_a_singular_model_can_be_read():
    assert len(eqdsl.loads("model M Real x, y; equation x = 1; x = 2; end M;").equations()) == 2


def test_a_deep_expression_is_split_into_equations():
    model = eqdsl.loads("""
    function repeated input Real x; output Real y = x; algorithm for i in 1:40 loop y := cos(y); end for; end repeated;
    model M Real y = repeated(time); end M;""")
    known = {TIME: 0.3}
    for equation in model.equations():
        known[equation.lhs] = equation.rhs.xreplace(known)
    expected = 0.3
    for _ in range(40):
        expected = math.cos(expected)
    assert float(known[variable("y")]) == pytest.approx(expected)


def test_explain_prints_the_equations(command, tmp_path):
    (tmp_path / "M.eqm").write_text("model M Real x; equation der(x) = if x > 1 then 0 else abs(x - 330)^2; end M;")
    expected = "der(x) = (if (x > 1) then 0 else abs(x - 330)^2)"
    assert expected in command("explain", "M.eqm", "--equations").out
    assert command("explain", "M.eqm", "--equations", "--json").json["reduced_equations"] == [expected]
    assert "reduced_equations" not in command("explain", "M.eqm", "--json").json
