"""Functions that are compiled once, long loops, partial derivatives and annotations, through the public API."""

import math

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq

import eqdsl
from eqdsl.ir.callees.routine import Routine
from eqdsl.ir.expressions import ZERO, Exprs, apply, call, slot
from eqdsl.ir.to_casadi import lower

KEPLER = """
  function anomaly "Solves Kepler's equation by bisection"
    input Real mean, e;
    output Real x;
  protected
    Real lo = -10, hi = 10;
  algorithm
    while hi - lo > 1e-13 loop
      x := (lo + hi)/2;
      if x - e*sin(x) > mean then hi := x; else lo := x; end if;
    end while;
  end anomaly;
"""
# sin(x), as a function of 500 operations
LARGE = """
  function large
    input Real x;
    output Real y = 0;
  algorithm
    assert(x < 3, "x is " + String(x));
    y := sum(sin(x + k)*cos(k) - cos(x + k)*sin(k) for k in 1:80)/80;
  end large;
"""


@pytest.fixture
def load(tmp_path):
    def load_body(body):
        path = tmp_path / "M.eqm"
        path.write_text(f"model M\n{body}\nend M;\n")
        return eqdsl.load(path)

    return load_body


def anomaly(mean, e):
    return brentq(lambda x: x - e * math.sin(x) - mean, -10, 10, xtol=1e-14)


def test_a_gradient_goes_through_a_bisection_in_a_rate(load):
    model = load(
        KEPLER + "parameter Real e = 0.3; Real y(start = 0, fixed = true); equation der(y) = anomaly(time, e);"
    )
    end = anomaly(1, 0.3)
    found = model.sensitivity(of=["y"], wrt=["e"], rtol=1e-9)
    assert found.gradient["y"]["e"] == pytest.approx(1 - math.cos(end), rel=1e-6)


def test_index_reduction_differentiates_an_iteration_twice(load):
    model = load(KEPLER + "Real x = anomaly(time, 0.3), v = der(x), a = der(v);")
    end = anomaly(1, 0.3)
    assert model.simulate()["a"][-1] == pytest.approx(-0.3 * math.sin(end) / (1 - 0.3 * math.cos(end)) ** 3)


def test_an_equation_is_solved_through_a_large_function(load):
    model = load(LARGE + "Real x[3]; equation large(x) = {0.1, 0.2, 0.3};")
    assert model.steady()["x"] == pytest.approx(np.arcsin([0.1, 0.2, 0.3]))


def test_partial_derivatives_of_a_large_function_have_any_order(load):
    model = load(
        LARGE + "function d2 = der(large, x, x); function d5 = der(d2, x, x, x); Real y = d2(time), z = d5(time);"
    )
    result = model.simulate()
    assert [result["y"][-1], result["z"][-1]] == pytest.approx([-math.sin(1), math.cos(1)])


def test_a_branch_that_is_not_taken_leaves_the_reverse_mode_finite():
    x = slot(0)
    routine = Routine("f", Exprs([apply("if", apply("lt", x, ZERO), x**3, x * apply("log", x))]))
    symbol = ca.SX.sym("x")
    result = lower([call(routine, [x])], [symbol])[0]
    slopes = [ca.gradient(result, symbol), ca.gradient(ca.jtimes(result, symbol, 1), symbol)]
    slopes.append(ca.gradient(slopes[0], symbol))
    assert [float(slope) for slope in ca.Function("g", [symbol], slopes)(-2)] == [12, -12, -12]


def test_an_assert_in_a_large_function_shows_its_line_and_value(load):
    with pytest.raises(eqdsl.EqdslError, match=r"(?s)x is 3\b.*assert\(x < 3"):
        load(LARGE + "Real y = large(4*time);").simulate()


def test_an_assert_in_a_loop_shows_the_first_failure(load):
    body = """function f input Real a; output Real x = a;
      algorithm while x < 100 loop x := 2*x; assert(x < 10, "x reached " + String(x)); end while; end f;
      parameter Real a = 3; Real y = f(a + time);"""
    with pytest.raises(eqdsl.EqdslError, match="x reached 12"):
        load(body).simulate()


ENDLESS = "function f input Real a; output Real x = a;\nalgorithm\nwhile x > 1 loop x := x + 1; end while; end f;\n"


@pytest.mark.parametrize(
    "use", ["Real y = f(2*time);", "Real y; equation der(y) = f(2*time);", "Real y = f(2 + time);"]
)
def test_a_loop_that_does_not_end_stops_the_run_with_its_line(load, use, monkeypatch):
    monkeypatch.setenv("EQDSL_MAX_LOOP_PASSES", "100")
    with pytest.raises(eqdsl.EqdslError, match=r"(?s)(?=.*does not end).*M.eqm:4"):
        load(ENDLESS + use).simulate()


def test_a_loop_in_a_branch_that_is_not_taken_is_not_run(load):
    assert load(ENDLESS + "Real y = if time < 0.25 then f(2*time) else 7;").simulate()["y"][-1] == 7


@pytest.mark.parametrize("shape", ["max(0, 1 - abs(x - 1.7)/1e-3)", "exp(-((x - 1.7)/1e-3)^2)/sqrt(3.14159265)"])
def test_a_pulse_inside_a_large_function_is_not_stepped_over(load, shape):
    pulse = LARGE.replace("y := sum(", f"y := {shape} + 1e-9*sum(")
    model = load(pulse + "Real y(start = 0, fixed = true); equation der(y) = 1e3*large(time/1000);")
    assert model.simulate(stop_time=2900, intervals=1)["y"][-1] == pytest.approx(1000, rel=1e-4)


def test_a_pulse_in_a_table_that_a_loop_searches_is_not_stepped_over(load):
    model = load("""function lookup input Real u, x[:], y[:]; output Real v; protected Integer i = 1;
      algorithm
        while i < size(x, 1) - 1 and u > x[i + 1] loop i := i + 1; end while;
        v := y[i] + (y[i + 1] - y[i])*(u - x[i])/(x[i + 1] - x[i]);
      end lookup;
      parameter Real x[40] = cat(1, {0}, 7000:7037, {10000}), y[40] = {if i == 20 then 1 else 0 for i in 1:40};
      Real total(start = 0, fixed = true);
      equation der(total) = lookup(time, x, y);""")
    assert model.simulate(stop_time=10000, intervals=1)["total"][-1] == pytest.approx(1, rel=1e-4)


def test_a_bisection_inverts_a_table_of_parameters(load):
    model = load("""function delivery input Real table[:, :], head; output Real q; protected Real lo = 0, hi = 3;
      algorithm
        for i in 1:50 loop
          q := (lo + hi)/2;
          if Tables.curve(table, q) > head then lo := q; else hi := q; end if;
        end for;
      end delivery;
      parameter Real pump[:, :] = [0, 10; 1, 8; 3, 0], head = 6;
      Real q = delivery(pump, head);""")
    gradient = model.sensitivity(of=["q"], wrt=["head", "pump[2,2]"]).gradient["q"]
    assert [gradient["head"], gradient["pump[2,2]"]] == pytest.approx([-1 / 4, 3 / 16])


def test_a_recursive_bisection_warns_of_its_derivative(load):
    with pytest.warns(eqdsl.EqdslWarning, match="only compares 'b'"):
        load("""function g input Real b, lo, hi; input Integer n; output Real x = (lo + hi)/2;
          algorithm if n > 0 then x := g(b, if x^2 > b then lo else x, if x^2 > b then x else hi, n - 1); end if; end g;
          Real y = g(time, 0, 10, 20);""")


def test_a_scan_in_fixed_steps_warns_of_its_derivative(load):
    with pytest.warns(eqdsl.EqdslWarning, match="this loop only compares"):
        load("""function root input Real a; output Real x = 0; algorithm while x^2 < a loop x := x + 1e-3; end while;
          end root; Real y = root(time);""")


@pytest.mark.parametrize("test", ["abs(log(x) - a) > 1e-9", "k < 50 and abs(log(x) - a) > 1e-9"])
def test_an_iteration_that_leaves_its_domain_does_not_count_as_converged(load, test):
    model = load(f"""function f input Real a; output Real x = 5; protected Integer k = 0;
      algorithm while {test} loop x := x - (log(x) - a)*x; k := k + 1; end while; end f;
      parameter Real a = 1; Real y = f(a);""")
    assert model.steady()["y"] == pytest.approx(math.e)
    with pytest.raises(eqdsl.EqdslError, match="compares an undefined value"):
        model.steady(parameters={"a": -1})


def test_break_leaves_only_the_inner_of_two_iterators(load):
    model = load("""function f output Integer c = 0;
      algorithm for i in 1:3, j in 1:3 loop if j > i then break; end if; c := c + 1; end for; end f;
      Real c = f();""")
    assert model.steady()["c"] == 6


def test_a_function_is_passed_on_with_its_bound_inputs(load):
    model = load("""partial function Scalar input Real x; output Real y; end Scalar;
      function line extends Scalar; input Real a, b = 1; algorithm y := a*x + b; end line;
      function twice input Scalar f; input Real x; output Real y = f(f(x)); end twice;
      function fourTimes input Scalar g; input Real x; output Real y = twice(g, twice(g, x)); end fourTimes;
      Real y[2] = {fourTimes(function line(a = k*time), 0) for k in 1:2};""")
    assert model.simulate()["y"][-1] == pytest.approx([4, 15])


ROOT = """function square input Real x; output Real y = x^2; end square;
  function rate input Real a, a_rate; output Real x_rate = a_rate/(2*root(a)); end rate;
  function root "Counts upwards, so its passes have no derivative" input Real a; output Real x;
  protected Integer n = 0;
  algorithm while (n/1000)^2 < a loop n := n + 1; end while; x := n/1000; annotation(%s);
  end root;
  function slope = der(root, a);
  function curvature = der(root, a, a);
  parameter Real a = 4;
  Real s = slope(a), c = curvature(a);"""


@pytest.mark.parametrize("annotation", ["derivative = rate", "inverse(a = square(x))"])
def test_an_annotation_gives_derivatives_of_any_order(load, annotation):
    state = load(ROOT % annotation).steady()
    assert [state["s"], state["c"]] == pytest.approx([1 / 4, -1 / 32])


def test_a_loop_has_a_range_that_varies(load):
    model = load("""function f input Integer n; output Real s = 0;
      algorithm for i in 1:2:n loop s := s + i; end for; end f;
      Real y = f(integer(10.5*time));""")
    assert model.simulate()["y"][[0, -1]].tolist() == [0, 25]


def test_a_long_recurrence_is_kept_as_a_loop(load):
    model = load("""function f input Real r; output Real x = 1;
      algorithm for i in 1:50000 loop x := x*(1 + r/50000); end for; end f;
      parameter Real r = 1; Real y = f(r);""")
    assert model.steady()["y"] == pytest.approx((1 + 1 / 50000) ** 50000)


def test_a_large_table_is_filled_summed_and_read(load):
    model = load("""function fill2 input Integer n; input Real k; output Real A[n, n]; protected Real t;
      algorithm
        for i in 1:n, j in 1:n loop t := i*j; A[i, j] := if i == j then 0 else k*t; end for;
        for i in 1:n loop for j in 2:n loop A[i, j] := A[i, j] + A[i, j - 1]; end for; end for;
      end fill2;
      function largest input Real A[:, :]; output Real m = 0;
      algorithm for i in 1:size(A, 1), j in 1:size(A, 2) loop m := max(m, A[i, j]); end for; end largest;
      parameter Real A[50, 50] = fill2(50, 2);
      Real m = largest(A), y = A[1 + integer(9.5*time), 3 + integer(1.5*time)];""")
    result = model.simulate()
    assert [result["m"][-1], result["y"][0], result["y"][-1]] == [2 * 50 * 1225, 10, 200]
