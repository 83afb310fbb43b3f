import json
import math
import signal
import warnings
from pathlib import Path

import numpy as np
import pytest

import eqdsl
from eqdsl import EqdslError, EqdslWarning
from eqdsl.base.bundled import models_folder
from eqdsl.studies.optimize.candidates import BestSoFar

pytestmark = pytest.mark.filterwarnings("error::eqdsl.EqdslWarning", "ignore:.*correlation is used")
CASES = Path(__file__).parents[1] / "cases"
HUMIDIFIER = models_folder() / "humidifier"
TANK = """
optimization Tank(objective = A, static = true)
  parameter Real r(unit = "m", displayUnit = "mm", free = true, min = 0.01, max = r_max) = 0.2;
  parameter Real h(unit = "m", free = true, min = 0.01, max = 10) = 3;
  parameter Real r_max(unit = "m") = 5;
  parameter Real V_least(unit = "m3") = 2;
  constant Real pi = 4*atan(1);
  Real A(unit = "m2") = 2*pi*r*(r + h);
  Real V(unit = "m3") = pi*r^2*h;
constraint
  V >= V_least;
  h <= 8;
end Tank;
"""


def static(objective, body, **options):
    return eqdsl.loads(f"optimization P(objective = {objective}, static = true)\n{body}\nend P;").optimize(**options)


@pytest.fixture(scope="module")
def tank():
    return eqdsl.loads(TANK)


@pytest.fixture(scope="module")
def shell():
    return eqdsl.load(HUMIDIFIER / "SmallestShell.eqm")


def test_the_best_can_is_as_tall_as_it_is_wide(tank):
    best, radius = tank.optimize(), (1 / math.pi) ** (1 / 3)
    assert best.free == pytest.approx({"r": radius, "h": 2 * radius}, rel=1e-7)
    assert best.objective == best["A"] == best.values["A"] == pytest.approx(6 * math.pi * radius**2)
    volume, height = best.constraints
    assert (volume.binds, height.binds, best.bounds) == (True, False, [])
    assert volume.slope == pytest.approx(2 / radius, rel=1e-6)


def test_a_bound_has_its_slope(tank):
    best = tank.optimize(parameters={"r_max": 0.5})
    (bound,) = best.bounds
    assert bound.name == "r <= its max"
    assert bound.slope == pytest.approx(4 * math.pi * 0.5 - 2 * 2 / 0.5**2, rel=1e-6)


def test_the_report_shows_start_optimum_and_gains(tank):
    text = " ".join(str(tank.optimize()).split())
    assert "r 200 682.784 10 5000 mm" in text
    assert "binds -0.01 m3 0.0293 m2" in text


def test_an_equality_and_a_limit_on_the_left():
    body = "parameter Real x(free = true) = 0, y(free = true) = 0; constraint x + y = 2; 0.5 >= x;"
    best = static("x^2 + y^2", body)
    assert best.free == pytest.approx({"x": 0.5, "y": 1.5}, rel=1e-6)
    assert [standing.slope for standing in best.constraints] == pytest.approx([3, -2], rel=1e-6)


def test_an_input_is_a_constant_control_unless_it_is_given():
    best = static("(x - 3)^2", "input Real u; input Real w = 1; Real x; equation der(x) = u + w - 2*x;")
    assert best.free == pytest.approx({"u": 5})


def test_the_range_of_a_variable_is_a_constraint():
    best = static("-p", "parameter Real p(free = true, max = 9) = 0; Real y(max = 4) = 2*p;")
    assert best.free["p"] == pytest.approx(2)
    assert best.constraints[0].name == "y <= its max"


@pytest.mark.parametrize(("given", "optimum"), [({}, 1), ({"x": -3}, -1), ({"x": -0.5}, -1)])
def test_a_value_set_from_outside_overrides_the_initial_guess(given, optimum):
    best = static("(x^2 - 1)^2", "parameter Real x(free = true, initialGuess = 2) = -0.5;", parameters=given)
    assert best.free["x"] == pytest.approx(optimum)


@pytest.mark.parametrize("jobs", [1, 2])
def test_more_starts_find_the_deeper_valley(jobs):
    objective, body = "(x^2 - 1)^2 + 0.3*x", "parameter Real x(free = true, min = -2, max = 2) = 1;"
    deepest = min(np.roots([4, 0, -4, 0.3]))
    assert static(objective, body).free["x"] > 0
    best = static(objective, body, starts=5, jobs=jobs)
    assert best.free["x"] == pytest.approx(deepest)
    assert "Of 5 starts" in str(best)


def test_trial_points_where_the_model_fails_are_passed_over():
    body = "parameter Real p(free = true) = 30; Real y(start = 5); equation y^2 = p;"
    assert static("p - 2*y", body).free["p"] == pytest.approx(1)


def test_a_start_where_the_model_fails_is_replaced():
    with pytest.warns(EqdslWarning, match="fails at the start"):
        best = static("p - 2*y", "parameter Real p(free = true, min = -2, max = 9) = -1; Real y = sqrt(p);")
    assert best.free["p"] == pytest.approx(1)


def test_asserts_speak_only_of_the_optimum():
    body = """
    parameter Real p(free = true) = 5; Real y = p;
    equation assert({}, "out of range", AssertionLevel.{});"""
    assert static("(y - 1)^2", body.format("y < 2", "warning")).free["p"] == pytest.approx(1)
    with pytest.warns(EqdslWarning, match="out of range"):
        static("(y - 1)^2", body.format("y > 2", "warning"))
    with pytest.raises(EqdslError, match="(?s)out of range.*where the search ended, p = 1"):
        static("(y - 1)^2", body.format("y > 2", "error"))


def test_maximize_reports_the_objective_as_written():
    """The largest rectangle with a perimeter of 2 s has the area s^2/4."""
    model = eqdsl.loads("""
    optimization Field(maximize = a*b, static = true)
      parameter Real a(free = true, min = 0) = 1, b(free = true, min = 0, max = b_max) = 2, b_max = 100;
    constraint
      a + b <= 10;
    end Field;""")
    best = model.optimize(starts=3)
    assert [best.objective, best.constraints[0].slope] == pytest.approx([25, 5], rel=1e-6)
    assert best.objectives == pytest.approx([25] * 3)
    assert "binds +0.1 0.5" in " ".join(str(best).split())
    assert model.optimize(parameters={"b_max": 3}).bounds[0].slope == pytest.approx(10 - 2 * 3, rel=1e-6)


def test_a_maximum_that_does_not_exist():
    with pytest.raises(EqdslError, match="no maximum: it keeps rising as 'p'"):
        eqdsl.loads("optimization P(maximize = p, static = true) parameter Real p(free = true) = 1; end P;").optimize()


def test_min_chooses_the_root_during_the_search():
    body = """
      parameter Real b(free = true, min = -0.01, max = 0.01) = 0.005;
      Real H(start = 1e-7, min = 0), OH(start = 1e-7, min = 0);
    equation
      H*OH = 1e-14;
      H + b = OH;"""
    assert static("1e6*(H - 1e-3)^2", body).free["b"] == pytest.approx(1e-11 - 1e-3, rel=1e-5)


def test_the_report_is_of_the_root_that_the_search_followed():
    """At the optimum, the start value is nearer to the other root, p - 1."""
    body = "parameter Real p(free = true, max = 9) = 0; Real y(start = 1.1); equation (y - p)^2 = 1;"
    best = static("(y - 6)^2", body)
    assert [best.free["p"], best["y"]] == pytest.approx([5, 6], rel=1e-6)


def test_beyond_the_end_of_a_branch_the_search_goes_on_with_the_next():
    """The lower branch of y^3 - 3 y = p ends at p = 2."""
    body = "parameter Real p(free = true, max = 30) = -5; Real y(start = -2); equation der(y) = p + 3*y - y^3;"
    assert static("(y - 3)^2", body).free["p"] == pytest.approx(18, rel=1e-6)


def test_a_heat_pump_does_not_fall_on_the_root_where_liquid_is_vapour():
    best = eqdsl.load(CASES / "design" / "HeatPump.eqm").optimize()
    assert [best.objective, best.free["T_co"]] == pytest.approx([4.045, 327.836], rel=2e-4)
    assert best["v_g"] > 5 * best["v_l"]


class TestInterruption:
    @pytest.fixture
    def interrupted(self, monkeypatch):
        """Sends this process a real Ctrl-C in the fourth iteration."""
        offer = BestSoFar.offer

        def offer_and_interrupt(self, *arguments):
            offer(self, *arguments)
            if self.iterations == 4:
                signal.raise_signal(signal.SIGINT)

        monkeypatch.setattr(BestSoFar, "offer", offer_and_interrupt)
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it as ignored
        yield
        signal.signal(signal.SIGINT, handler)

    def test_the_error_holds_the_best_point(self, interrupted, tank):
        with pytest.raises(EqdslError, match="interrupted before an optimum was found") as caught:
            tank.optimize(parameters={"r": 3})
        best = caught.value.result
        assert best.interrupted
        assert best["V"] >= 2
        assert 6 * math.pi ** (1 / 3) < best.objective < 2 * math.pi * 3 * 6

    def test_the_command_writes_it_and_fails(self, interrupted, command):
        Path("Tank.eqm").write_text(TANK)
        outcome = command("optimize", "Tank.eqm", "--set", "r=3", "-o", "best.json", "--plot", "best.png")
        written = json.loads(Path("best.json").read_text())
        assert (outcome.status, written["interrupted"], list(written["free"])) == (1, True, ["r", "h"])
        assert "optimum" not in outcome.out


def test_an_optimum_on_a_kink():
    best = static("abs(x - 1) + (y - 2)^2", "parameter Real x(free = true) = 3; parameter Real y(free = true) = 0;")
    assert best.free == pytest.approx({"x": 1, "y": 2}, rel=1e-4)


def test_an_optimum_on_a_row_of_a_table():
    body = "parameter Real u(free = true, min = 0, max = 4) = 0.3, t[:, :] = [0, 0; 1, 0.6; 2, 0.8; 3, 0.7; 4, 0.2];"
    assert static("-Tables.curve(t, u)", body).free["u"] == pytest.approx(2, rel=1e-4)


def test_a_parameter_without_effect_is_named():
    with pytest.warns(EqdslWarning, match="'y' has no effect"):
        static("(x - 1)^2", "parameter Real x(free = true) = 3; parameter Real y(free = true) = 2;")


def test_an_infeasible_problem_names_what_conflicts(tank):
    with pytest.raises(EqdslError) as caught:
        tank.optimize(parameters={"r_max": 0.27})
    (error,) = caught.value.diagnostics
    assert "'V >= V_least', 'h <= 8' and the max of r conflict" in error.message
    assert [note.span.line for note in error.notes if note.span] == [11, 12, 3]


@pytest.mark.parametrize(
    ("objective", "body", "message"),
    [
        ("-p", "parameter Real p(free = true) = 1;", "no minimum.*'p'"),
        ("log(p)", "parameter Real p(free = true, min = -1) = 1;", "did not converge"),
        ("p", "parameter Real p = 1;", "nothing in P is free"),
        ("p", "parameter Real p(free = true, min = 2, max = 1) = 1;", "above its max"),
        (
            "p",
            "parameter Real p(free = true, min = q) = 1; parameter Real q(free = true) = 0;",
            "depends on a free",
        ),
        ("p", "parameter Real p(free = true) = 1; constraint p = 1; p^2 = 4;", "more equality constraints"),
        (
            "p^2",
            "parameter Real p(free = true) = 1; parameter Real q = 1; constraint q >= 2;",
            "cannot be met",
        ),
        ("y(finalTime)", "parameter Real p(free = true) = 1; Real y = p;", "static problem has no time"),
        (
            "p",
            "parameter Real p(free = true) = 2; Real y[integer(p)] = ones(integer(p));",
            "'p' is structural",
        ),
    ],
)
def test_refusals(objective, body, message):
    with pytest.raises(EqdslError, match=message):
        static(objective, body)


def test_a_plain_model_cannot_be_optimised():
    with pytest.raises(EqdslError, match="not an optimization class"):
        eqdsl.loads("model M Real x = 1; end M;").optimize()


class TestHumidifier:
    @pytest.mark.parametrize(
        "start",
        [
            {},
            {"D_tube": 0.025, "D_shell": 0.1, "porosity": 0.86},
            {"D_tube": 0.078, "D_shell": 0.14, "porosity": 0.968},
        ],
    )
    def test_smallest_shell(self, shell, start):
        best = shell.optimize(parameters=start)
        assert best.free == pytest.approx({"D_tube": 0.05931, "D_shell": 0.10194, "porosity": 0.9561}, rel=5e-3)
        assert [standing.binds for standing in best.constraints] == [True, False, True]
        assert list(best.start) == pytest.approx([{**shell.parameters, **start}[name] for name in best.free])

    def test_three_loads_need_no_less_than_the_middle_one(self):
        best = eqdsl.load(HUMIDIFIER / "ThreeLoads.eqm").optimize()
        assert best.objective >= 0.10194
        for load, required in enumerate(best["m_required"], 1):
            assert best[f"load[{load}].m_transfer"] >= required * (1 - 1e-7)
            assert best[f"load[{load}].dp_tube"] <= 3000.001
            assert best[f"load[{load}].dp_shell"] <= 1000.001

    def test_the_slope_of_the_front_is_the_constraints_slope(self):
        front = eqdsl.load(HUMIDIFIER / "TransferFront.eqm")
        low, middle, high = (front.optimize(parameters={"dp_allowed": dp}) for dp in (1990, 2000, 2010))
        assert middle.constraints[0].slope == pytest.approx((high.objective - low.objective) / 20, rel=1e-3)


@pytest.mark.parametrize("text", [TANK, TANK.replace("free = true, min = 0.01, max = 10", "min = 0")])
def test_files(text, tmp_path):
    best = eqdsl.loads(text).optimize()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figure = best.plot(tmp_path / "best.png")
    assert "r [mm]" in [ax.get_xlabel() for ax in figure.axes]
    assert best.to_pandas()["V"][0] == pytest.approx(2)
    assert set(best.to_json()) == {"objective", "free", "values", "constraints"}


@pytest.mark.parametrize(("x", "y"), [(3, 1e-9), (0, 0)])
def test_a_variable_that_is_all_but_zero_neither_hides_a_saddle_nor_seems_idle(x, y):
    body = f"parameter Real x(free = true) = {x}, y(free = true) = {y}; constraint x^2 + y^2 >= 1;"
    assert static("2*x^2 + y^2" if x else "x^2 + 2*y^2", body).objective == pytest.approx(1)


def test_a_cost_that_is_infinitely_steep_at_its_bound():
    best = static("5000*A^0.6 + 1e4/(1 + 0.1*A)", "parameter Real A(free = true, min = 0, max = 100) = 10;")
    assert (best.objective, best.free["A"]) == (1e4, 0)


def test_a_point_of_a_front_does_not_fail_for_the_optimum_before_it():
    model = eqdsl.loads("""
    optimization P(objective = x^2 + y^2, static = true)
      parameter Real area = 1, x(free = true, min = -1, max = 1) = 0, y(free = true, min = -1, max = 1) = 0;
    constraint
      x*y >= area;
    end P;""")
    assert model.sweep({"area": [-1, 0.25]})["objective"] == pytest.approx([0, 0.5], abs=1e-8)
