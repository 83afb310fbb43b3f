"""Loops on varying values give the right value and derivatives, however the iteration is written."""

import math
import pickle

import casadi as ca
import numpy as np
import pytest

from eqdsl.flatten.flattener import Program, flatten
from eqdsl.ir.calculus import derivative
from eqdsl.ir.expressions import ONE
from eqdsl.ir.to_casadi import lower
from eqdsl.syntax.loader import Loader
from eqdsl.syntax.parse import Source, parse

# Each solves sinh(x) = a, but for the last ones.
ASINH = {
    "Newton": "x := 0; while abs(sinh(x) - a) > 1e-12 loop x := x - (sinh(x) - a)/cosh(x); end while;",
    "Newton with a counter": """x := 0; step := 1;
        while abs(step) > 1e-12 and k < 50 loop step := (sinh(x) - a)/cosh(x); x := x - step; k := k + 1; end while;""",
    "Newton with break": """x := 0;
        while true loop fx := sinh(x) - a; if abs(fx) < 1e-12 then break; end if; x := x - fx/cosh(x); end while;""",
    "Newton in a for loop with break": """x := 0;
        for i in 1:50 loop fx := sinh(x) - a; if abs(fx) < 1e-12 then break; end if; x := x - fx/cosh(x); end for;""",
    "Newton with return": """lo := 0;
        while true loop
          fx := sinh(lo) - a;
          if abs(fx) < 1e-12 then x := lo; return; end if;
          lo := lo - fx/cosh(lo);
        end while;""",
    "Newton with a limited step": """x := 0;
        while not found loop
          step := max(-0.5, min(0.5, (sinh(x) - a)/cosh(x))); x := x - step;
          if abs(step) < 1e-12 then found := true; end if;
        end while;""",
    "Newton to a tolerance that varies": """x := 0; step := 1e-12*a^2 + 1e-12; hi := exp(log(step));
        while abs(sinh(x) - a) > hi loop x := x - (sinh(x) - a)/cosh(x); end while;""",
    "Newton with the step limited by its sign": """x := 0; step := 1;
        while abs(step) > 1e-12 loop
          step := (sinh(x) - a)/cosh(x); x := x - sign(step)*min(abs(step), 0.5);
        end while;""",
    "Newton in a short for loop": """x := 0.8*a;
        for i in 1:6 loop fx := sinh(x) - a; if abs(fx) < 1e-12 then break; end if; x := x - fx/cosh(x); end for;""",
    "Newton under an if": """x := 0;
        for i in 1:30 loop if abs(sinh(x) - a) > 1e-12 then x := x - (sinh(x) - a)/cosh(x); end if; end for;""",
    "Newton with a large tolerance": """x := 0;
        while abs(1e12*(sinh(x) - a)) > 1 loop x := x - (sinh(x) - a)/cosh(x); end while;""",
    "bisection that assigns its result last": """lo := -3; hi := 4;
        while not found loop
          fx := (lo + hi)/2;
          if hi - lo < 1e-12 then found := true; x := fx; elseif sinh(fx) > a then hi := fx; else lo := fx; end if;
        end while;""",
    "fixed point": """x := 0; lo := 1;
        while abs(x - lo) > 1e-14 loop lo := x; x := 0.2*(a - sinh(x)) + x; end while;""",
    "two unknowns": """x := 0; lo := 1;
        while abs(exp(x) - lo) + abs(lo - 1/lo - 2*a) > 1e-12 loop
          step := (lo - 1/lo - 2*a)/(1 + 1/lo^2); x := x - (exp(x) - lo + step)/exp(x); lo := lo - step;
        end while;""",
    "secant": """lo := 1; x := 0; flo := sinh(lo) - a; fx := sinh(x) - a;
        while abs(fx) > 1e-12 loop
          step := fx*(x - lo)/(fx - flo); lo := x; flo := fx; x := x - step; fx := sinh(x) - a;
        end while;""",
    "bisection": """lo := -3; hi := 4;
        while hi - lo > 1e-12 loop x := (lo + hi)/2; if sinh(x) > a then hi := x; else lo := x; end if; end while;""",
    "bisection with a counter": """lo := -3; hi := 4;
        while k < 50 loop
          x := (lo + hi)/2; if sinh(x) > a then hi := x; else lo := x; end if; k := k + 1;
        end while;""",
    "bisection by products": """lo := -3; hi := 4; flo := sinh(lo) - a;
        for i in 1:50 loop
          x := (lo + hi)/2; fx := sinh(x) - a;
          if fx*flo > 0 then lo := x; flo := fx; else hi := x; end if;
        end for;
        x := (lo + hi)/2;""",
    "bisection by halved steps": """x := 0.1; step := 2;
        for i in 1:50 loop x := x - sign(sinh(x) - a)*step; step := step/2; end for;""",
    "bisection that keeps one far end": """lo := -3; x := 4;
        for i in 1:50 loop
          fx := (lo + x)/2; if (sinh(fx) > a) <> (sinh(x) > a) then lo := x; end if; x := fx;
        end for;""",
    "false position": """lo := -1; hi := 2; flo := sinh(lo) - a; fhi := sinh(hi) - a; fx := 1;
        while abs(fx) > 1e-13 loop
          x := (lo*fhi - hi*flo)/(fhi - flo); fx := sinh(x) - a;
          if fx > 0 then hi := x; fhi := fx; else lo := x; flo := fx; end if;
        end while;""",
    "Newton in a bracket": """lo := -3; hi := 4; x := 3; step := 1;
        while abs(step) > 1e-13 loop
          fx := sinh(x) - a;
          if fx > 0 then hi := x; else lo := x; end if;
          step := fx/cosh(x);
          if x - step < lo or x - step > hi then step := x - (lo + hi)/2; end if;
          x := x - step;
        end while;""",
    "a by-product of the last pass": """lo := 1; step := 1;
        while abs(step) > 1e-14 loop
          x := log(lo); step := (lo - 1/lo - 2*a)/(1 + 1/lo^2); lo := lo - step;
        end while;""",
    "series": """step := a/sqrt(1 + a^2); x := 0;
        while abs(step) > 1e-16 loop x := x + step/(2*k + 1); step := step*a^2/(1 + a^2); k := k + 1; end while;""",
}


def function_of(statements):
    """The template of f(a), for a function with these statements."""
    text = f"""model M
      function f input Real a; output Real x;
      protected Real step, lo, hi, fx, flo, fhi; Integer k = 0; Boolean found = false;
      algorithm {statements} end f;
      input Real u; Real y = f(u);
    end M;"""
    flat = flatten(Program(Loader(None, []), parse(Source("M.eqm", text)), "M"), {})
    [family] = flat.equations
    expr = family.expr.args[1]
    return expr, expr.slots[0]


def value_and_slopes(statements, point):
    """The value; the slope by CasADi's two modes and by the callee; and the curvature."""
    expr, index = function_of(statements)
    a = ca.SX.sym("a")
    x = lower([expr], {index: a})[0]
    reverse = ca.gradient(x, a)
    found = ca.Function("f", [a], [x, ca.jtimes(x, a, 1), reverse, ca.jtimes(reverse, a, 1)])(point)
    value, forward, backward, curvature = map(float, found)
    return value, [forward, backward, float(derivative(expr, {index: ONE}).evaluate({index: point}))], curvature


@pytest.mark.parametrize("a", [0.0, 1.5])
@pytest.mark.parametrize("method", ASINH)
def test_an_iteration_has_the_derivatives_of_its_limit(method, a):
    value, slopes, curvature = value_and_slopes(ASINH[method], a)
    assert value == pytest.approx(math.asinh(a), abs=1e-10)
    assert slopes == pytest.approx([(1 + a**2) ** -0.5] * 3, abs=1e-9)
    assert curvature == pytest.approx(-a * (1 + a**2) ** -1.5, abs=1e-8)


def test_a_golden_section_search_has_the_derivative_of_the_minimum():
    search = """lo := -3; hi := 4;
        while hi - lo > 1e-9 loop
          flo := hi - 0.618*(hi - lo); fhi := lo + 0.618*(hi - lo);
          if cosh(flo) - a*flo < cosh(fhi) - a*fhi then hi := fhi; else lo := flo; end if;
        end while;
        x := (lo + hi)/2;"""
    assert value_and_slopes(search, 1.5)[1] == pytest.approx([3.25**-0.5] * 3, rel=1e-6)


def test_a_loop_that_counts_has_the_derivatives_of_its_passes():
    assert value_and_slopes("x := a^2; while x > 1 loop x := x/2; end while;", 3.0) == (9 / 16, [6 / 16] * 3, 2 / 16)


def test_time_steps_that_run_out_before_their_tolerance_have_the_derivatives_of_their_passes():
    steps = """x := 302;
        for i in 1:20 loop x := x + 0.1*(a - x); if abs(a - x) < 1e-6 then break; end if; end for;"""
    assert value_and_slopes(steps, 300.0)[1] == pytest.approx([1 - 0.9**20] * 3)


def test_a_sum_up_to_a_threshold_has_the_derivatives_of_its_passes():
    steps = "x := 0; lo := 4; while abs(lo) > 1 loop lo := a*lo; x := x + lo; end while;"
    assert value_and_slopes(steps, 0.6)[1] == pytest.approx([4 * (1 + 2 * 0.6 + 3 * 0.6**2)] * 3)


def test_time_steps_up_to_an_end_have_the_derivative_of_the_last_step():
    steps = """x := 1; lo := 0;
        while a - lo > 1e-9 loop step := min(a - lo, 0.1); x := x - step*x; lo := lo + step; end while;"""
    assert value_and_slopes(steps, 0.55)[1] == pytest.approx([-(0.9**5)] * 3)


@pytest.mark.parametrize(
    "loop", ["for i in 1:20 loop {} end for;", "fx := 0; while 1 - fx > 1e-9 loop fx := fx + 0.05; {} end while;"]
)
def test_cells_that_change_their_law_are_no_bisection(loop):
    """Gas heats water through 20 cells. The water boils after the first."""
    cell = "step := a*(hi - lo); hi := hi - step; if lo < 100 then lo := lo + step; else x := x + step; end if;"

    def evaporated(a):
        return 401 * (1 - 2 * a) * (1 - (1 - a) ** 19)

    slope = evaporated(0.05 + 1e-20j).imag / 1e-20
    value, slopes, _ = value_and_slopes("x := 0; lo := 99; hi := 500;" + loop.format(cell), 0.05)
    assert [value, *slopes] == pytest.approx([evaporated(0.05), *[slope] * 3])


def test_two_streams_that_approach_each_other_are_no_bracket():
    cells = """x := a; lo := 20;
        for i in 1:40 loop if x > lo then step := 0.05*(x - lo); x := x - step; lo := lo + step; end if; end for;"""
    assert value_and_slopes(cells, 90.0)[1] == pytest.approx([(1 + 0.9**40) / 2] * 3)


def test_a_discounted_sum_with_two_prices_is_no_bisection():
    total = """x := 0; step := 1; lo := 0;
        for i in 1:10 loop step := step/2; lo := lo + 1; x := x + (if lo > 1.5 then a*step else step); end for;"""
    assert value_and_slopes(total, 2.0)[1] == pytest.approx([0.5 - 0.5**10] * 3)


def test_a_recurrence_of_two_steps_is_no_secant_method():
    """It gives the Chebyshev polynomial cos(11 acos(a))."""
    recurrence = """lo := 1; x := a;
        for i in 1:10 loop step := 2*a*x - lo; lo := x; x := step; if abs(x) < 1e-9 then break; end if; end for;"""
    slope = 11 * math.sin(11 * math.acos(0.9)) / math.sqrt(1 - 0.9**2)
    assert value_and_slopes(recurrence, 0.9)[1] == pytest.approx([slope] * 3)


def test_two_bodies_that_exchange_heat_until_they_are_equally_warm():
    """The limit is (50 a + 10)/(a + 1). Any two equal temperatures would be a fixed point too."""
    mixing = """x := 50; lo := 10;
        while abs(x - lo) > 1e-10 loop step := 0.1*(x - lo); x := x - step/a; lo := lo + step; end while;"""
    assert value_and_slopes(mixing, 2.0)[1] == pytest.approx([40 / 9] * 3)


def test_a_limit_that_depends_on_the_first_values():
    """The arithmetic and the harmonic mean converge to the geometric mean."""
    means = """x := a; lo := 1;
        while abs(x - lo) > 1e-14 loop step := (x + lo)/2; lo := x*lo/step; x := step; end while;"""
    assert value_and_slopes(means, 4.0)[1] == pytest.approx([0.25] * 3)


def test_a_bisection_that_ends_at_its_bound_has_the_derivative_of_the_bound():
    assert value_and_slopes(ASINH["bisection"], 100.0)[:2] == (pytest.approx(4), [0, 0, 0])


def test_a_bisection_that_ends_at_a_jump_follows_the_jump():
    search = ASINH["bisection"].replace("sinh(x) > a", "x + (if x > a then 5 else -5) > 0")
    assert value_and_slopes(search, 1.5)[:2] == (pytest.approx(1.5), [1, 1, 1])


def test_a_bisection_whose_equation_is_not_found_has_no_derivative():
    search = ASINH["bisection"].replace("sinh(x) > a", "(lo/2 + hi/2)^3 > a")
    value, slopes, _ = value_and_slopes(search, 1.5**3)
    assert value == pytest.approx(1.5)
    assert np.isnan(slopes).all()


def test_a_loop_that_does_not_end_is_undefined():
    expr, index = function_of("x := a; while x > 1 loop x := x + 1; end while;")
    assert expr.evaluate({index: np.array([0.5, 2.0])}) == pytest.approx([0.5, np.nan], nan_ok=True)


def test_an_iteration_pickles():
    expr, _ = function_of(ASINH["bisection"])
    assert pickle.loads(pickle.dumps(expr)) is expr
