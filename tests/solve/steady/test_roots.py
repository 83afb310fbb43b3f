"""Which root is taken, at the start of a run and at steady state."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import eqdsl
from eqdsl import EqdslWarning

pytestmark = pytest.mark.filterwarnings("error::eqdsl.EqdslWarning")
HERE = Path(__file__).parent


def load(declarations, equations):
    return eqdsl.loads(f"model M\n{declarations}\nequation\n{equations}\nend M;")


def start_of(model, name, **parameters):
    return model.simulate(intervals=1, parameters=parameters)[name][0]


def polynomial(degree):
    coefficients = f"parameter Real c[{degree + 1}] = ones({degree + 1}), low = 0, high = 1, guess = 0;"
    return coefficients, " + ".join(f"c[{degree + 1 - power}]*x^{power}" for power in range(degree + 1))


def separated_roots(random, count):
    return np.cumsum(random.uniform(0.2, 2, count)) - random.uniform(0, 6)


@pytest.mark.parametrize("degree", [2, 3, 5])
@pytest.mark.parametrize(
    "variables",
    [
        "Real x(start = guess, min = low, max = high);",
        "Real x(start = guess); Real y(min = -high, max = -low) = -x;",
        "Real x(start = guess); Real y(min = 2*low + 1, max = 2*high + 1) = 2*x + 1;",
    ],
)
def test_the_range_chooses_among_the_roots_of_a_polynomial(degree, variables):
    coefficients, terms = polynomial(degree)
    model = load(coefficients + variables, f"{terms} = 0;")
    random = np.random.default_rng(degree)
    for _ in range(8):
        size = 10 ** random.uniform(-2, 3)
        roots = size * separated_roots(random, degree)
        root = random.choice(roots)
        low, high = root + size * random.uniform([-0.19, 0.01], [-0.01, 0.19])
        parameters = {"c": np.poly(roots), "low": low, "high": high, "guess": size * random.uniform(-8, 8)}
        assert model.steady(parameters=parameters)["x"] == approx(root, rel=1e-7)
    assert start_of(model, "x", **parameters) == approx(root, rel=1e-7)


def test_a_start_leads_to_the_root_that_the_slope_points_at():
    coefficients, terms = polynomial(5)
    model = load(coefficients + "Real x(start = guess, fixed = true);", f"der(x) = -({terms});")
    random = np.random.default_rng(0)
    for _ in range(12):
        roots = separated_roots(random, 5)
        guess = random.uniform(roots[0] - 1, roots[-1] + 1)
        stable, unstable = roots[::2], roots[1::2]
        state = model.steady(parameters={"c": np.poly(roots), "guess": guess})
        assert state["x"] == approx(stable[np.searchsorted(unstable, guess)], rel=1e-7)


@pytest.mark.parametrize(("c0", "T0"), [(1, 370), (1, 300), (1, 312), (1, 316), (0.1, 370), (0, 340), (0, 420)])
def test_a_reactor_ignites_or_not_as_in_an_integration(c0, T0):
    def rates(_, state):
        c, T = state
        reaction = 0.04 * np.exp(8000 * (1 / 300 - 1 / T)) * c
        return [1 - c - reaction, 2 * (300 - T) + 180 * reaction]

    end = solve_ivp(rates, (0, 60), [c0, T0], "LSODA", rtol=1e-9, atol=1e-12).y[1, -1]
    assert eqdsl.load(HERE / "Ignition.eqm").steady(parameters={"c0": c0, "T0": T0})["T"] == approx(end, rel=1e-6)


@pytest.mark.parametrize("speed", [0.5, 1.2, 2.1, 3.1])
def test_a_swinging_mass_ends_in_the_well_that_an_integration_finds(speed):
    model = load(
        f"Real x(start = 1, fixed = true), v(start = {speed}, fixed = true);", "der(x) = v; der(v) = x - x^3 - v/4;"
    )
    run = solve_ivp(lambda _, s: [s[1], s[0] - s[0] ** 3 - s[1] / 4], (0, 80), [1, speed], "DOP853", rtol=1e-9)
    assert model.steady()["x"] == approx(np.sign(run.y[0, -1]))


def test_conditions_switch_on_the_way():
    assert load("Real x;", "der(x) = if x < 1 then 5 - x elseif x < 3 then 2 - x else 6 - x;").steady()["x"] == approx(
        2
    )
    assert load("Real x;", "der(x) = if x < 1 then 1 else 2 - x;").steady()["x"] == approx(2)


def test_a_tiny_seed_grows():
    assert load("Real x(start = 1e-12);", "der(x) = x*(1 - x);").steady()["x"] == approx(1)
    assert load("Real x(start = 1.000001);", "der(x) = -x*(x - 1)*(x - 2);").steady()["x"] == approx(2)


def test_loops_stay_on_their_branch_on_the_way():
    model = load(
        "Real base[2](each fixed = true); Real H[2](each start = 0.01), OH[2](each start = 1e-12);",
        "der(base) = fill(0.02, 2) - base; H.*OH = fill(1e-14, 2); H + base = OH + fill(0.01, 2);",
    )
    assert model.steady()["H"] == approx([1e-12, 1e-12], rel=1e-6, abs=0)


def test_each_element_of_an_array_gets_its_own_root():
    model = load(
        "Real x[30](each start = 0, min = {2*mod(i, 2) - 2 for i in 1:30}, each max = 9);",
        """
        for i in 1:30 loop (x[i] - 3)*(x[i] + 1) = 0; end for;""",
    )
    assert model.steady()["x"] == approx([3, -1] * 15)


def test_a_range_on_a_later_loop_chooses_the_root_of_an_earlier_one():
    assert load("Real x(start = -1); Real y(min = 0);", "x^2 = 4; y^3 + y = x;").steady()["y"] == approx(1)


def test_a_tiny_negative_concentration_is_out_of_range():
    model = load("Real H(start = 1e-12, min = 0), OH(start = -1e-3);", "H*OH = 1e-14; H + 1e-3 = -OH*(-1) + 2e-3;")
    assert model.steady()["H"] == approx(1e-3, rel=1e-6)


def test_a_root_outside_the_range_stays_with_a_warning_if_there_is_no_other():
    with pytest.warns(EqdslWarning, match="below its min"):
        assert load("Real x(min = 0);", "x^3 + x = -2;").steady()["x"] == approx(-1)


def test_the_range_goes_before_the_start_and_a_stable_root_before_an_unstable_one():
    with pytest.warns(EqdslWarning, match="outside min or max"):
        assert load("Real x(start = 0.5, min = 0);", "der(x) = -(x + 1)*(x - 1)*(x - 3);").steady()["x"] == approx(3)


def test_a_root_that_the_start_runs_away_from_is_given_with_a_warning():
    with pytest.warns(EqdslWarning, match="unstable|not seem to reach"):
        assert abs(load("Real x(start = 2, fixed = true);", "der(x) = x^2 - 1;").steady()["x"]) == approx(1)


@pytest.mark.parametrize(
    ("declarations", "equations"),
    [
        ("Real x(start = 3);", "(x - 1)^2 = 0;"),
        ("Real x(start = 3);", "x^2 - 2*x + 1 = 0;"),
        ("Real x(start = 3);", "(x - 1)^3 = 0;"),
        ("Real x(start = 3);", "x^2 = 0;"),
        ("Real x(start = 3);", "der(x) = -(x - 1)^3;"),
        ("Real x(start = 3), y;", "x^2 + y^2 = 2; x + y = 2;"),
        ("Real x(start = 3), y(start = 1);", "sin(x - y) = 0; exp(x) = exp(y);"),
    ],
)
def test_a_singular_root_is_never_silent(declarations, equations):
    with pytest.warns(EqdslWarning, match="singular"):
        load(declarations, equations).steady()


@pytest.mark.parametrize("equation", ["x^2 = 1e-24", "max(x, 2*x) = 0", "1e-12*(exp(x/0.025) - 1) = 1", "x^2 = 1.1*x"])
def test_small_steep_or_kinked_roots_are_not_singular(equation):
    load("Real x(start = 1);", f"{equation};").steady()


@pytest.mark.parametrize(("T", "p"), [(250, 217713), (300, 997556), (350, 2968394)])
def test_a_trivial_phase_equilibrium_gives_way_to_the_true_one(T, p):
    assert eqdsl.load(HERE / "Saturation.eqm").steady(parameters={"T": T})["p"] == approx(p, rel=1e-5)


@pytest.mark.parametrize("guesses", ["each start = 5e5", "start = {1e5*i for i in 1:6}", "each start = 0"])
def test_guesses_for_a_chain_of_valves_are_put_in_order(guesses):
    model = load(
        f"Real p[6]({guesses}); Real m;",
        """m = 1e-3*sqrt(2e5 - p[1]); m = 1e-3*sqrt(p[6] - 1.3e5);
        for i in 1:5 loop m = 1e-3*sqrt(p[i] - p[i + 1]); end for;""",
    )
    assert start_of(model, "m") == approx(0.1)


def test_a_state_outside_the_domain_is_moved_for_a_steady_state():
    model = load("Real p(start = 3e5);", "1e-4*der(p) = sqrt(2e5 - p) - 2*sqrt(p - 1.5e5);")
    assert model.steady()["p"] == approx(1.6e5)


def test_a_failed_homotopy_is_no_second_solution():
    assert start_of(load("Real x(start = 1);", "homotopy(x^3 + x, -exp(x)) = 10;"), "x") == approx(2)


def test_the_cells_of_a_pipe_share_one_compiled_loop():
    from eqdsl.backend.loops import _compiled_shapes

    model = load(
        "Real x[200](each start = 1); parameter Real a = 10;",
        "x[1]^3 + x[1] = a; for i in 2:200 loop x[i]^3 + x[i] = 5*x[i - 1]; end for;",
    )
    assert start_of(model, "x") == approx(np.full(200, 2))
    assert len(_compiled_shapes[model.compiler.case().flat]) <= 3


def test_a_continuum_of_steady_states_is_reached_accurately():
    """The final size s of an epidemic solves log(s/s0) = 2*(s - 1)."""
    epidemic = load("Real s(start = 0.99), i(start = 0.01);", "der(s) = -2*s*i; der(i) = 2*s*i - i;")
    with pytest.warns(EqdslWarning, match="not unique"):
        s = epidemic.steady()["s"]
        level = load("Real h(start = 1);", "der(h) = -sqrt(max(h, 0));").steady()["h"]
    assert (np.log(s / 0.99), level) == approx((2 * (s - 1), 0), abs=1e-5)


def test_the_range_chooses_a_parameter_that_the_start_sets():
    model = load("parameter Real k(fixed = false, min = 0);", "initial equation (k - 3)*(k + 1) = 0;")
    assert start_of(model, "k") == approx(3)


def test_two_like_phases_at_the_spinodal_are_not_taken_for_an_equilibrium():
    """Maxwell's rule for a van der Waals fluid. Near that trivial root, the residuals are lost in rounding."""
    model = eqdsl.loads("""
    model Maxwell
      parameter Real T = 0.8;
      Real a(start = 0.5, min = 0.34), b(start = 4, min = 0.34);
    equation
      8*T/(3*a - 1) - 3/a^2 = 8*T/(3*b - 1) - 3/b^2;
      8*T/3*log((3*b - 1)/(3*a - 1)) + 3/b - 3/a = (8*T/(3*a - 1) - 3/a^2)*(b - a);
    end Maxwell;""")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        state = model.steady()
    # Which other guess succeeds first depends on rounding, so the trivial root may stay, but never in silence.
    is_told = any("singular" in str(warning.message) for warning in caught)
    assert is_told or sorted([state["a"], state["b"]]) == pytest.approx([0.517409, 4.172457], rel=1e-5)


def test_the_edge_of_a_logarithm_is_no_root():
    """From this guess, Newton's steps shrink to nothing where the cold stream leaves at 360 K."""
    model = eqdsl.loads("""
    model Counterflow
      Real hot(start = 280), cold(start = 299), Q;
    equation
      Q = 360 - hot;
      Q = 2.3*(cold - 290);
      Q = 5*((360 - cold) - (hot - 290))/log((360 - cold)/(hot - 290));
    end Counterflow;""")
    decay = np.exp(-5 * (1 - 1 / 2.3))
    assert model.steady()["Q"] == pytest.approx(70 * (1 - decay) / (1 - decay / 2.3))


@pytest.mark.parametrize("guess", [300.02, 301, 350])
def test_the_edge_of_a_square_root_is_no_root(guess):
    with pytest.raises(eqdsl.EqdslError, match="no steady state"):
        load(f"Real a(start = {guess});", "sqrt(a - 300) = -0.003;").steady()
