"""A sweep of steady states follows its branch, with any number of jobs."""

import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import eqdsl
from eqdsl import EqdslWarning

pytestmark = pytest.mark.filterwarnings("error::eqdsl.EqdslWarning")
CASES = Path(__file__).parents[1] / "solve" / "steady"
FOLD = 2 / 27**0.5  # of x^3 - x = a


def load(declarations, equations):
    return eqdsl.loads(f"model M\n{declarations}\nequation\n{equations}\nend M;")


def lowest_root(a):
    roots = np.roots([1, 0, -1, -a])
    return roots[abs(roots.imag) < 1e-9].real.min()


def places(caught, verb):
    return [
        float(found) for warning in caught for found in re.findall(rf"{verb} at \w+ = ([-\d.e]+)", str(warning.message))
    ]


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.parametrize("left", ["der(x)", "0"])
def test_a_sweep_keeps_to_its_branch_until_that_turns(left, jobs):
    model = load("parameter Real a = 0; Real x(start = 2);", f"{left} = a + x - x^3;")
    values = np.linspace(-1, 1, 41)
    with pytest.warns(EqdslWarning) as caught:
        sweep = model.sweep({"a": values}, steady=True, jobs=jobs)
    assert sweep["x"] == approx([lowest_root(a) for a in values])
    assert places(caught, "turns back") == approx([FOLD], rel=1e-5) and len(caught) == 1


@pytest.mark.parametrize("jobs", [1, 2])
def test_values_that_come_back_trace_the_hysteresis(jobs):
    model = load("parameter Real a = 0; Real x(start = 2);", "der(x) = a + x - x^3;")
    with pytest.warns(EqdslWarning, match="turns back"):
        sweep = model.sweep({"a": [-1, -0.5, 0, 0.5, 1, 0.5, 0, -0.5, -1, -0.5, 0]}, steady=True, jobs=jobs)
    assert sweep["x"][[2, 6, 10]] == approx([-1, 1, -1])


@pytest.mark.parametrize("jobs", [1, 2])
def test_all_rows_of_a_grid_are_swept_the_same_way(jobs):
    model = load("parameter Real a = 0, k = 1; Real x(start = 2);", "der(x) = k*(a + x - x^3);")
    values = np.linspace(-1, 1, 11)
    with pytest.warns(EqdslWarning, match="turns back"):
        sweep = model.sweep({"k": [1, 2, 3], "a": values}, steady=True, jobs=jobs)
    assert sweep["x"] == approx(np.tile([lowest_root(a) for a in values], (3, 1)))


@pytest.mark.parametrize("jobs", [1, 2])
def test_vapour_pressures_never_fall_on_the_trivial_root(jobs):
    sweep = eqdsl.load(CASES / "Saturation.eqm").sweep({"T": "250:350:21"}, steady=True, jobs=jobs)
    assert sweep["p"][::10] == approx([217713, 997556, 2968394], rel=1e-5)
    assert (sweep["v[2]"] > 2 * sweep["v[1]"]).all()


def test_a_branch_that_ends_says_where():
    model = load("parameter Real a = 0; Real x(start = 1);", "x + x^3 = sqrt(0.75 - a) + 1;")
    with pytest.warns(EqdslWarning) as caught:
        sweep = model.sweep({"a": "0:1:6"}, steady=True)
    assert np.isnan(sweep["x"]).tolist() == [False] * 4 + [True] * 2
    assert places(caught, "ends") == approx([0.75])


def test_a_stable_branch_takes_over_where_two_meet():
    model = load("parameter Real r = 0; Real x(start = 0.5);", "der(x) = x*(r - x);")
    with pytest.warns(EqdslWarning, match="meets another at r = 0,"):
        assert model.sweep({"r": [-1.5, -0.5, 0.5, 1.5]}, steady=True)["x"] == approx([0, 0, 0.5, 1.5], abs=1e-9)


def test_a_sharp_bend_a_kink_and_a_switch_are_no_turns():
    model = load(
        "parameter Real b = 0; Real H(start = 1e-2), OH(start = 1e-12), x, y;",
        "H*OH = 1e-14; H + b = OH; max(x, 50*x) = 100*b; y^3 + y = if x > 0 then 2 else 10;",
    )
    sweep = model.sweep({"b": [-0.01, -0.003, 0.004, 0.01]}, steady=True)
    assert sweep["H"] == approx([0.01, 0.003, 2.5e-12, 1e-12], rel=1e-6, abs=0)
    assert (sweep["x"], sweep["y"]) == (approx([-1, -0.3, 0.008, 0.02]), approx([2, 2, 1, 1]))


def test_a_branch_that_leaves_its_range_gives_way_to_one_within():
    model = load("parameter Real a = 1; Real x(start = 1, min = 0);", "(x - a)*(x - 5) = 0;")
    with pytest.warns(EqdslWarning, match="min or max"):
        assert model.sweep({"a": [1, 0.5, -0.5, -1]}, steady=True)["x"] == approx([1, 0.5, 5, 5])


def test_a_sweep_of_a_start_value_shows_where_each_start_leads():
    sweep = eqdsl.load(CASES / "Ignition.eqm").sweep({"T0": [300, 370, 301]}, steady=True)
    assert sweep["T"] == approx([305.438, 383.798, 305.438], rel=1e-5)


def test_a_closed_system_keeps_what_each_point_starts_with():
    model = load("parameter Real C = 1; Real a(start = 400), b(start = 300);", "der(a) = b - a; C*der(b) = a - b;")
    with pytest.warns(EqdslWarning, match="not unique"):
        assert model.sweep({"C": [1, 3]}, steady=True)["a"] == approx([350, 325])


def test_the_unstable_part_of_a_branch_is_named():
    model = load("parameter Real a = 0; Real x, v;", "der(x) = v; der(v) = 1 - x - x^3 + a*v;")
    with pytest.warns(EqdslWarning, match=r"unstable.*at a = 0.5, and at 1 other point"):
        model.sweep({"a": [-1, -0.5, 0.5, 1]}, steady=True)


@pytest.mark.parametrize(
    ("equation", "values", "roots"),
    [
        ("x^3 = a", [1, -1, 8], [1, -1, 2]),
        ("x*abs(x) = a", [1, -4], [1, -2]),
        ("x^2 = a", [1e12, 1e-6], [1e6, 1e-3]),
        ("exp(x) = a", [1e-12, 1e12], np.log([1e-12, 1e12])),
    ],
)
def test_a_vertical_tangent_and_a_long_step_are_no_turns(equation, values, roots):
    sweep = load("parameter Real a = 1; Real x(start = 1);", f"{equation};").sweep({"a": values}, steady=True)
    assert sweep["x"] == approx(roots)


def test_a_turn_between_distant_points_is_found():
    model = load("parameter Real a = 1; Real x(start = -5);", "x - 3*tanh(x) = a;")
    with pytest.warns(EqdslWarning, match="turns back at a = 1.30327"):
        assert np.sign(model.sweep({"a": [-10, 0, 10, 0]}, steady=True)["x"]).tolist() == [-1, -1, 1, 1]


def test_a_point_at_which_the_model_is_singular_fails_alone():
    with pytest.warns(EqdslWarning, match="1 of 3 points failed"):
        sweep = load("parameter Real a = 1; Real x;", "a*x = 1;").sweep({"a": [1, 0, 2]}, steady=True)
    assert sweep["x"] == approx([1, np.nan, 0.5], nan_ok=True)


def test_a_long_step_does_not_pass_a_turn_unnoticed():
    """The branches are a few kelvin apart. The hot one turns where x(1 - x)B = 1."""
    model = eqdsl.loads("""
    model Reactor
      parameter Real Da = 0.1, B = 5.3;
      Real T(start = 300, fixed = true), x = (T - 300)/10;
    equation
      der(T) = 10*(Da*(1 - x)*exp(B*x) - x);
    end Reactor;""")
    x = (1 + np.sqrt(1 - 4 / 5.3)) / 2
    turn = x / (1 - x) * np.exp(-5.3 * x)
    with pytest.warns(eqdsl.EqdslWarning, match=f"turns back at Da = {str(turn)[:6]}"):
        model.sweep({"Da": [0.0926, 0.0086]}, steady=True)
