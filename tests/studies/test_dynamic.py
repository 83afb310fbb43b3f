import math
from pathlib import Path

import numpy as np
import pytest

import eqdsl
from eqdsl import EqdslError, EqdslWarning

pytestmark = pytest.mark.filterwarnings("error::eqdsl.EqdslWarning")
CASES = Path(__file__).parents[1] / "cases"
CART = """
  input Real u({});
  Real x(start = 0, fixed = true);
  Real v(start = {}, fixed = true);
equation
  der(x) = v;
  der(v) = u;
"""


def solve(header, body, **options):
    return eqdsl.loads(f"optimization P({header})\n{body}\nend P;").optimize(**options)


def test_catalyst_mixing_reaches_the_published_optimum(tmp_path):
    best = eqdsl.load(CASES / "fit" / "catmix.eqm").optimize(intervals=100)
    assert best.objective == pytest.approx(-4.80556e-2, rel=1e-5)
    assert best.controls["u"][[0, 45, -1]] == pytest.approx([1, 0.2271, 0], abs=2e-3)
    assert best.to_json()["controls"]["time"] == pytest.approx(np.linspace(0, 1, 101))
    assert list(best.to_pandas()["time"])[-1] == 1
    assert best.plot(tmp_path / "best.png").axes[0].get_ylabel() == "u"


def test_linear_quadratic_regulator():
    body = "input Real u; Real x(start = 1, fixed = true); equation der(x) = u;"
    best = solve("objectiveIntegrand = x^2 + u^2, finalTime = 2", body)
    assert best.objective == pytest.approx(math.tanh(2), rel=1e-4)
    assert best.result["x"] == pytest.approx(np.cosh(2 - best.result.time) / math.cosh(2), abs=1e-4)


def test_minimum_time_is_bang_bang():
    body = CART.format("min = -1, max = 1", 0) + "constraint x(finalTime) = 4; v(finalTime) = 0;"
    best = solve("objective = finalTime, finalTime(free = true)", body, intervals=20)
    assert best.free["finalTime"] == pytest.approx(4, rel=1e-6)
    assert best.controls["u"] == pytest.approx([1] * 10 + [-1] * 10, abs=1e-5)
    assert best.constraints[0].slope == pytest.approx(1 / math.sqrt(4), rel=1e-5)


def test_a_horizon_that_starts_far_too_short():
    body = CART.format("min = -2, max = 1, initialGuess = -0.5", 0)
    body += "constraint x(finalTime) = 300; v(finalTime) = 0;"
    best = solve("objective = finalTime, finalTime(free = true)", body, intervals=12)
    assert best.objective == pytest.approx(30, rel=1e-6)


def test_brachistochrone():
    body = """
      input Real angle(min = 0, max = 3);
      Real x(start = 0, fixed = true), y(start = 0, fixed = true), v(start = 0, fixed = true);
    equation
      der(x) = v*sin(angle); der(y) = v*cos(angle); der(v) = 9.81*cos(angle);
    constraint
      x(finalTime) = 4*atan(1); y(finalTime) = 2;
    """
    best = solve("objective = finalTime, finalTime(free = true)", body)
    assert best.objective == pytest.approx(math.pi / math.sqrt(9.81), rel=1e-4)


def test_a_path_constraint_and_its_slope(tmp_path):
    """Bryson and Denham's problem, whose least cost is 4/(9 limit)."""
    body = CART.format("", 1) + "constraint x <= 1/9; x(finalTime) = 0; v(finalTime) = -1;"
    best = solve("objectiveIntegrand = u^2/2", body)
    assert best.objective == pytest.approx(4, rel=1e-3)
    assert best.result["x"].max() == pytest.approx(1 / 9, rel=1e-5)
    assert best.constraints[0].slope == pytest.approx(-36, rel=1e-2)
    assert "x <= 1/9" in [ax.get_title() for ax in best.plot(tmp_path / "best.png").axes]


def test_an_algebraic_loop_a_point_inside_and_both_objectives():
    """z = u, so u is constant before the point and after it."""
    body = """
      input Real u; Real z, x(start = 0, fixed = true);
    equation
      z + z^3 = u + u^3; der(x) = z;
    constraint
      x(0.25) = 1;
    """
    best = solve("objective = -2*x(finalTime), objectiveIntegrand = u^2", body, intervals=8)
    assert best.controls["u"] == pytest.approx([4] * 2 + [1] * 6, rel=1e-6)
    assert best.objective == pytest.approx(4 + 0.75 - 3.5, rel=1e-6)


def test_a_fast_state_gets_a_finer_grid():
    body = "input Real u; Real x(start = 1, fixed = true); equation der(x) = 40*(u - x);"
    best = solve("objectiveIntegrand = x^2 + u^2", body, intervals=1)
    assert "elements each" in best.method
    slow, fast = 1 / 40, 1 / 80  # the integrals of exp(-40 t) and of its square
    assert best.objective == pytest.approx(fast - (slow - fast) ** 2 / (2 - 2 * slow + fast), rel=1e-5)


def test_a_limit_holds_between_the_points_of_the_grid():
    body = """
    parameter Real a(free = true, max = 5) = 0.5; Real y = a*sin(200*4*atan(1)*time + 0.1);
    constraint y <= 1;"""
    assert solve("maximize = a", body).free["a"] == pytest.approx(1, rel=1e-4)


PULSE = """
  parameter Real P(free = true, min = 0, max = 5000) = 100;
  parameter Real t_on(free = {}, min = 1001, max = 1500) = 1001;
  Real T(start = 300, fixed = true{});
equation
  50*der(T) = (if time > t_on and time < t_on + 5 then P else 0) - 25*(T - 300);
"""
LARGEST_PULSE = 58.15 * 25 / (1 - math.exp(-2.5))


@pytest.mark.parametrize(("attribute", "constraint"), [("", "constraint T <= 358.15;"), (", max = 358.15", "")])
def test_a_limit_holds_at_the_peak_of_a_short_pulse(attribute, constraint):
    best = solve("maximize = P, finalTime = 3600", PULSE.format("false", attribute) + constraint)
    assert best.free["P"] == pytest.approx(LARGEST_PULSE, rel=1e-4)
    assert best.constraints[0].value == pytest.approx(358.15, abs=0.01)
    assert best.constraints[0].slope == pytest.approx(LARGEST_PULSE / 58.15, rel=1e-3)


def test_a_limit_holds_at_an_event_that_the_search_moves():
    body = PULSE.format("true", "") + "constraint T <= 358.15;"
    best = solve("maximize = P - (t_on - 1234.5)^2/100, finalTime = 3600", body)
    assert best.free == pytest.approx({"P": LARGEST_PULSE, "t_on": 1234.5}, rel=1e-4)


def test_what_a_simulation_does_not_confirm_is_no_optimum():
    """Collocation can hold this state at zero, but a simulation magnifies its rounding errors by exp(30)."""
    body = "input Real u; Real x(start = 1, fixed = true); equation der(x) = 30*x + u;"
    with pytest.raises(EqdslError, match="does not confirm what the search found") as caught:
        solve("objectiveIntegrand = x^2 + u^2", body, intervals=100)
    assert caught.value.result is None


def test_a_large_model_reaches_its_optimum_with_few_integrations():
    """Its search takes differences at first. x[i] = a i/12 (1 - exp(-k t)), and the two targets fix a and k."""
    body = """
      parameter Real a(free = true, min = 0.1, max = 10) = 1, k(free = true, min = 0.1, max = 10) = 1;
      Real x[12](each start = 0, each fixed = true);
    equation
      der(x) = k*(a*(1:12)/12 - x);
    """
    early, late = (3 * (1 - math.exp(-2 * time)) for time in (0.25, 1))
    best = solve(f"objective = (x[12](0.25) - {early})^2 + (x[12](1) - {late})^2", body)
    assert best.free == pytest.approx({"a": 3, "k": 2}, rel=1e-4)
    best = solve("maximize = k", body + f"constraint x[12](0.25) <= {early}; x[12](1) >= {late};")
    assert best.free == pytest.approx({"a": 3, "k": 2}, rel=1e-6)


def test_two_peaks_at_events_bind_together():
    body = """
      parameter Real P[2](each free = true, each min = 0, each max = 9000) = {0, 0};
      Real T(start = 300, fixed = true);
      Real heat = if time > 1001 and time < 1006 then P[1] elseif time > 2001 and time < 2002 then P[2] else 0;
    equation
      50*der(T) = heat - 25*(T - 300);
    constraint
      T <= 358.15;"""
    best = solve("maximize = sum(P), finalTime = 3600", body)
    assert list(best.free.values()) == pytest.approx([LARGEST_PULSE, 58.15 * 25 / (1 - math.exp(-0.5))], rel=1e-4)


def test_the_report_is_of_the_start_that_the_search_followed():
    """At the optimum, the start value of y is nearer to the other root, p - 1."""
    body = """
      parameter Real p(free = true, max = 9) = 0;
      Real y(start = 1.1), x(start = 0, fixed = true);
    equation
      (y - p)^2 = 1; der(x) = y;"""
    with pytest.warns(EqdslWarning, match="start values do not lead to the solution that the search followed"):
        best = solve("objective = (x(finalTime) - 6)^2, objectiveIntegrand = (y - 6)^2", body)
    assert [best.free["p"], best.values["x"]] == pytest.approx([5, 6], rel=1e-5)


def test_a_limit_holds_at_a_smooth_peak_that_the_search_moves():
    """The overshoot of a step response is exp(-pi zeta/sqrt(1 - zeta^2))."""
    body = """
      parameter Real zeta(free = true, min = 0.05, max = 2) = 0.9;
      Real x(start = 0, fixed = true), v(start = 0, fixed = true);
    equation
      der(x) = v; der(v) = 1 - x - 2*zeta*v;
    constraint
      x <= 1.2;
    """
    best = solve("objective = zeta, finalTime = 300", body)
    assert best.objective == pytest.approx(-math.log(0.2) / math.hypot(math.pi, math.log(0.2)), rel=1e-3)


JOULE = """
  input Real i(min = -10, max = 10), w(min = -10, max = 10);
  Real T(start = 0, fixed = true);
equation
  der(T) = {} - T;
"""


@pytest.mark.parametrize("heat", ["i^2", "i*w", "-i*w", "if time < 2 then i^2 else 0"])
class TestControlsThatStartWhereTheyHaveNoSlope:
    def test_the_objective_is_not_left_at_its_maximum(self, heat):
        best = solve("objective = (T - 20)^2", JOULE.format(f"({heat})"), intervals=4)
        assert best["T"][-1] == pytest.approx(20, rel=1e-3)

    def test_a_target_is_not_called_infeasible(self, heat):
        """Heat in the last interval is lost least, and that interval alone can give enough."""
        body = JOULE.format(f"({heat})") + "constraint T(finalTime) = 20;"
        best = solve(f"objectiveIntegrand = {'i^2 + w^2' if 'w' in heat else '2*i^2'}", body, intervals=4)
        assert best.objective == pytest.approx(2 * 0.25 * 20 / (1 - math.exp(-0.25)), rel=1e-4)


def test_a_constant_control_is_not_left_at_a_maximum():
    body = "input Real u(min = 0, max = 1); Real x(start = 0, fixed = true); equation der(x) = u;"
    best = solve("objectiveIntegrand = u*(1 - u)", body + "constraint x(finalTime) = 0.5;", intervals=10)
    assert best.objective == pytest.approx(0, abs=1e-6)


def test_derivatives_of_a_state_at_rest():
    """x(T) = force (1 - cos T), and the slope of the bound shows that factor."""
    body = """
      parameter Real force(free = true, min = 0, max = 1) = 0;
      Real x(start = 0, fixed = true), v(start = 0, fixed = true);
    equation
      der(x) = v; der(v) = force - x;
    """
    best = solve("objective = x(finalTime), finalTime = 100", body)
    assert best.bounds[0].slope == pytest.approx(1 - math.cos(100), rel=1e-4)


def test_free_start_values():
    body = """
      parameter Real x0(free = true) = 0; Real x(start = x0, fixed = true); {}
    equation
      der(x) = -x + {};
    constraint
      x(finalTime) = 1;
    """
    assert solve("objective = x0^2", body.format("", 0)).free["x0"] == pytest.approx(math.e, rel=1e-6)
    best = solve("objective = x0", body.format("input Real u(min = 0, max = 1);", "u"), intervals=5)
    assert best.free["x0"] == pytest.approx(1, rel=1e-6)


def test_the_best_damping_of_a_step_response():
    """The integral of the squared error is zeta + 1/(4 zeta)."""
    body = """
      parameter Real zeta(free = true, min = 0.1, max = 2) = 1.5;
      Real x(start = 1, fixed = true), v(start = 0, fixed = true);
    equation
      der(x) = v; der(v) = -x - 2*zeta*v;
    """
    best = solve("objectiveIntegrand = x^2, finalTime = 40", body)
    assert (best.free["zeta"], best.objective) == pytest.approx((0.5, 1), rel=1e-5)


def test_a_path_constraint_may_refer_to_a_point():
    body = """
      parameter Real p(free = true, max = 9) = 0.1; Real x(start = 0, fixed = true);
    equation
      der(x) = p*(1 - 2*time);
    constraint
      x <= x(finalTime) + 1;
    """
    assert solve("objective = -p", body).free["p"] == pytest.approx(4, rel=1e-5)


BALL = """
  parameter Real e(free = {}, min = 0.4, max = 0.95) = 0.5;
  Real h(start = 1, fixed = true), v(start = 0, fixed = true);
equation
  der(h) = v; der(v) = -2;
  when h <= 0 then reinit(v, -e*pre(v)); end when;
"""


def test_through_a_bounce(capfd):
    """It lands at 1 s with speed 2, so h(1.5) = e - 0.25."""
    best = solve("objective = (h(finalTime) - 0.5)^2, finalTime = 1.5", BALL.format("true"))
    assert best.free["e"] == pytest.approx(0.75, rel=1e-5)
    assert capfd.readouterr() == ("", "")


def test_a_free_final_time_through_a_bounce():
    best = solve("objective = -h(finalTime), finalTime(free = true, min = 1.1, max = 1.9) = 1.2", BALL.format("false"))
    assert (best.free["finalTime"], best.objective) == pytest.approx((1.5, -0.25), rel=1e-5)


def test_controls_of_a_model_with_events():
    """The cheap half, at a quarter of the price, takes four times the flow."""
    body = """
      input Real u(min = 0, max = 5); Real x(start = 0, fixed = true);
      Real price = if time < 0.5 then 4 else 1;
    equation
      der(x) = u;
    constraint
      x(finalTime) >= 1;
    """
    best = solve("objectiveIntegrand = price*u^2", body, intervals=4)
    assert best.controls["u"] == pytest.approx([0.4, 0.4, 1.6, 1.6], rel=1e-4)


def test_an_assert_that_stops_the_search_is_named():
    body = """
    parameter Real p(free = true, max = 9) = 0.5; Real x(start = 0, fixed = true);
    equation der(x) = p; assert(x < 2, "overflow");"""
    with pytest.raises(EqdslError, match="(?s)did not converge.*further on.*overflow"):
        solve("objective = -x(finalTime)", body)


@pytest.mark.parametrize(("header", "end"), [("", 5), (", finalTime = 1", 1)])
def test_the_horizon_is_the_experiments_unless_given(header, end):
    best = eqdsl.loads(f"""
    model M
      parameter Real p = 0; Real x(start = 0, fixed = true);
    equation
      der(x) = p;
      annotation(experiment(StopTime = 5));
    end M;
    optimization P(objective = (x(finalTime) - 1)^2{header}) extends M(p(free = true)); end P;""").optimize()
    assert best.free["p"] == pytest.approx(1 / end, rel=1e-5)
    assert f"from 0 s to {end} s" in str(best)


def test_a_target_out_of_reach_is_infeasible():
    body = CART.format("min = -1, max = 1", 0) + "constraint x(finalTime) >= 4; v <= 9;"
    with pytest.raises(EqdslError, match=r"infeasible: 'x\(finalTime\) >= 4' and the max of u conflict"):
        solve("objectiveIntegrand = u^2", body, intervals=10)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("objective = x(2)", "outside the horizon"),
        ("objective = x(0.5), finalTime(free = true)", "moves along the horizon"),
        ("objective = x(finalTime), finalTime = 0", "horizon runs from 0 s to 0 s"),
        ("finalTime = 2", "has no objective"),
    ],
)
def test_refusals(header, message):
    with pytest.raises(EqdslError, match=message):
        solve(header, CART.format("min = -1, max = 1", 0))


def test_a_tariff_that_jumps_between_two_intervals():
    body = "input Real p(min = -1, max = 2); Real E(start = 0, fixed = true); equation der(E) = p;"
    cost = "objectiveIntegrand = (if time < 12 then 1 else 3)*(1 + p), finalTime = 24"
    assert solve(cost, body + "constraint E >= 0; E <= 5;", intervals=4).objective == pytest.approx(48 - 2 * 5)


def test_an_overshoot_within_the_first_interval():
    body = """
      parameter Real d(free = true, min = 0, max = 3) = 1.5;
      Real x(start = 0, fixed = true), v(start = 0, fixed = true);
    equation
      der(x) = v;
      der(v) = 1 - x - 2*d*v;
    constraint
      x <= 1.1;"""
    best = solve("objective = d, finalTime = 60", body, intervals=10)
    assert best.objective == pytest.approx(math.log(10) / math.hypot(math.pi, math.log(10)), rel=2e-4)
