"""Nothing hides between two output times or two steps. Each model is drawn at random, and has a closed form."""

import math
import shutil

import numpy as np
import pytest

import eqdsl
from eqdsl import EqdslWarning

pytestmark = pytest.mark.filterwarnings("error::eqdsl.EqdslWarning")
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
SEEDS = range(6)
SOLVERS = ["rosenbrock", "cvodes", pytest.param("native", marks=needs_compiler)]
TOTAL = "Real total(start = 0, fixed = true);"
CLOCK = "Real c(start = 0, fixed = true);"
WINDOW = (
    "function window input Real t, a, b; output Real y; algorithm y := if t > a and t < b then 1 else 0; end window;"
)


def load(declarations, equations):
    return eqdsl.loads(f"model M\n{declarations}\nequation\n{equations}\nend M;")


def draw(seed):
    """A generator, and a number of intervals."""
    random = np.random.default_rng(seed)
    return random, int(random.choice([1, 2, 7, 100, 365]))


def log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_periodic_load(seed):
    random, intervals = draw(seed)
    period = log_uniform(random, 1e-2, 1e5)
    cycles = int(random.integers(5, 40))
    level = 1 - log_uniform(random, 1e-3, 0.3)
    rate = 2 * math.pi / period
    wave = "-x" if seed % 2 else f"-cos({rate}*time)"
    model = load(
        f"{TOTAL} Real x(start = 1, fixed = true), v(start = 0, fixed = true); Integer n(start = 0, fixed = true);",
        f"""der(x) = {rate}*v*{seed % 2}; der(v) = -{rate}*x*{seed % 2};
        der(total) = {rate}*max(0, {wave} - {level});
        when {wave} > {(1 + level) / 2} then n = pre(n) + 1; end when;""",
    )
    result = model.simulate(cycles * period, intervals=intervals, rtol=1e-7)
    assert result["n"][-1] == cycles
    assert result["total"][-1] == pytest.approx(
        2 * cycles * (math.sqrt(1 - level**2) - level * math.acos(level)), rel=1e-2
    )


# Each shape has its area in units of its width w, about the centre m.
PULSES = {
    "exp(-((t - m)/w)^2)": math.sqrt(math.pi),
    "max(0, 1 - abs(t - m)/w)": 1,
    "window(t, m, m + w)": 1,
    "tanh(20*(t - m)/w) - tanh(20*(t - m - w)/w)": 2,
    "1/(1 + ((t - m)/w)^2)^2": math.pi / 2,
    "if t > m and t < m + w then 1 else 0": 1,
    "2^(-((t - m)/w)^2)": math.sqrt(math.pi / math.log(2)),
    "(1 + ((t - m)/w)^2)^(-3)": 3 * math.pi / 8,
    "1/cosh((t - m)/w)^2": 2,
    "1/(1 + exp(40*(m - t)/w)) - 1/(1 + exp(40*(m + w - t)/w))": 1,
    "(t - m)/sqrt((t - m)^2 + 1e-6*w^2)/2 - (t - m - w)/sqrt((t - m - w)^2 + 1e-6*w^2)/2": 1,
}


@pytest.mark.parametrize("clock", ["time", "c"])
@pytest.mark.parametrize(("seed", "shape"), list(enumerate(PULSES)))
def test_a_narrow_pulse(seed, shape, clock):
    random, intervals = draw(seed + 10 * len(clock))
    length = log_uniform(random, 1, 1e7)
    width = length * log_uniform(random, 1e-5, 1e-3)
    model = load(
        f"{WINDOW} {TOTAL} {CLOCK} parameter Real m = {length * random.uniform(0.1, 0.9)}, w = {width}, gain = 1;"
        f"Real t = {clock}, y = {shape};",
        "der(c) = 1; der(total) = gain*y/w;",
    )
    result = model.simulate(length, intervals=intervals)
    assert result["total"][-1] == pytest.approx(PULSES[shape], rel=1e-3)
    assert result["integral(y)"] == pytest.approx(PULSES[shape] * width, rel=1e-3)
    assert result["max(y)"] == pytest.approx(2 if "tanh" in shape else 1, rel=1e-4)
    function = model.trajectory_function("gain", "total", stop_time=length, intervals=intervals)
    assert float(function(2)[-1]) == pytest.approx(2 * PULSES[shape], rel=1e-3)


@pytest.mark.parametrize("shape", [shape for shape in PULSES if "window" not in shape])
def test_a_narrow_pulse_inside_a_compiled_function(shape):
    padding = "".join(f"y := y + 1e-30*sin(t/1e9 + {term});" for term in range(100))
    model = load(
        f"function f input Real t, m, w; output Real y; algorithm y := {shape}; {padding} end f; {TOTAL} {CLOCK}",
        "der(c) = 1; der(total) = f(c, 7000, 3)/3;",
    )
    assert model.simulate(86400)["total"][-1] == pytest.approx(PULSES[shape], rel=1e-3)


CORNERS = {
    "max(0, 1 - abs(c - m)/w)": 1,
    "max(0, min(c - m, m + w - c)/w)": 1 / 4,
    "if abs(c - m) < w then 1 else 0": 2,
    "max(0, 1 - ((c - m)/w)^2)": 4 / 3,
    "noEvent(if c > m then exp(-((c - m)/w - 10)^2) else 0)": math.sqrt(math.pi),
    "noEvent(if c > m then (c - m)/w*exp((m - c)/w) else 0)": 1,
    "noEvent(if c > m then Tables.curve([0, 0; 1, 0; 2, 1; 3, 0; 1e9, 0], (c - m)/w) else 0)": 1,
}


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_pulse_with_a_corner_just_before_or_after_an_event(solver):
    """Seen from afar, such a function is a straight line that stays away from zero."""
    model = load(
        f"{CLOCK} parameter Real m = 1, w = 1; Real totals[7](each start = 0, each fixed = true); Boolean late;",
        f"der(c) = 1; der(totals) = {{{', '.join(CORNERS)}}}/w; late = time > 1e4;",
    )
    random = np.random.default_rng(13)
    for side in (-1, 1) * 5:
        pulse = {"m": 1e4 + side * log_uniform(random, 50, 3000), "w": log_uniform(random, 0.01, 1)}
        result = model.simulate(2e4, intervals=1, solver=solver, parameters=pulse)
        assert result["totals"][-1] == pytest.approx(list(CORNERS.values()), rel=3e-3), pulse


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("rate", "stop_time", "expected"),
    [
        ("noEvent(if mod(c, 1) > 0.99 then 1 else 0)", 12, 0.12),  # the run ends at a jump
        ("max(0, asin(sin(time)) - 1.56)", 20 * math.pi, 10 * (math.pi / 2 - 1.56) ** 2),
        ("1e-8/(490000.01 - 1400*c + c^2)^4", 86400, 0.5 * math.pi / 16),  # a square that is multiplied out
        ("if sqrt((5*c - 500)^2 + (3*c - 300)^2) < 0.1 then 1 else 0", 1e4, 0.2 / math.sqrt(34)),
    ],
)
def test_saws_triangles_and_distances(rate, stop_time, expected, solver):
    model = load(f"{TOTAL} {CLOCK}", f"der(c) = 1; der(total) = {rate};")
    assert model.simulate(stop_time, intervals=1, solver=solver)["total"][-1] == pytest.approx(expected, rel=1e-3)


# Each has the area 1.
MELTING_PEAKS = [
    "exp(-((T - melts)/w)^2)/(w*sqrt(Constants.pi))",
    "max(0, 1 - abs(T - melts)/w)/w",
    "noEvent(if abs(T - melts) < w then 0.5/w else 0)",
    "(1 - tanh((T - melts)/w)^2)/(2*w)",
]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("seed", "peak"), list(enumerate(MELTING_PEAKS)))
def test_a_narrow_peak_in_a_heat_capacity_keeps_its_latent_heat(seed, peak, solver):
    model = load(
        f"parameter Real melts = 330, w = 1; Real T(start = 280, fixed = true), c = 2000 + 2e5*({peak});",
        "c*der(T) = 10;",
    )
    random = np.random.default_rng(seed)
    for width in (0.003, 0.03, 0.3):
        result = model.simulate(4e4, solver=solver, parameters={"melts": random.uniform(310, 350), "w": width})
        assert result["T"][-1] == pytest.approx(380, abs=0.1), width


@pytest.mark.parametrize("distance", [18.9, 19.1, 400, 800])
def test_far_from_a_bell_or_a_step_the_slopes_do_no_harm(distance):
    """The slope of the bell underflows there, and that of the step overflows."""
    model = load(
        f"{TOTAL} parameter Real k = 2; Real x(start = {distance}, fixed = true);",
        "der(x) = -1e-3; der(total) = k + exp(-x^2) + 1/(1 + exp(x)) + 1/cosh(x)^2;",
    )
    assert model.simulate(1)["total"][-1] == pytest.approx(2)
    assert model.sensitivity("total", "k", stop_time=1)["total"]["k"] == pytest.approx(1)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_steep_enthalpy_curve(seed):
    random, intervals = draw(seed)
    band = log_uniform(random, 1e-2, 3)
    melts = random.uniform(310, 340)
    molten = [f"min(1, max(0, (T - {melts})/{band}))", f"(1 + tanh((T - {melts})/{band}))/2"][seed % 2]
    balance = "der(h) = q;"
    if seed >= 4:
        balance = f"(2000 + 2e5*exp(-((T - {melts})/{band})^2)/({band * math.sqrt(math.pi)}))*der(T) = q;"
    model = load(
        "parameter Real q = 7; Real T(start = 280, fixed = true), h, rate = der(T);",
        f"{balance} h = 2000*T + 2e5*{molten};",
    )
    assert model.simulate(6e4, intervals=intervals, rtol=1e-7)["T"][-1] == pytest.approx(390, rel=1e-4)
    assert model.sensitivity("T", stop_time=6e4)["T"]["q"] == pytest.approx(30, rel=1e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_equilibrium_with_two_roots(seed):
    random, intervals = draw(seed)
    product = log_uniform(random, 1e-16, 1e-8)
    swing = log_uniform(random, 1e-3, 1e-1)
    model = load(
        f"Real excess(start = {swing}, fixed = true), H(start = {swing}), OH(start = {product / swing});",
        f"der(excess) = -{swing}*sin(time); H*OH = {product}; H = OH + excess;",
    )
    result = model.simulate(random.uniform(7, 20), intervals=intervals)
    excess = result["excess"]
    larger = (np.abs(excess) + np.sqrt(excess**2 + 4 * product)) / 2
    assert result["H"] == pytest.approx(np.where(excess > 0, larger, product / larger), rel=1e-3, abs=0)
    assert result["min(H)"] > 0


def test_results_do_not_depend_on_the_output_times():
    model = load("Real x(start = 0, fixed = true);", "der(x) = max(0, sin(time) - x) - 0.1*x;")
    few, many = (model.simulate(50, intervals=intervals) for intervals in (1, 1000))
    assert few["x"][-1] == many["x"][-1]
    assert few["max(x)"] == pytest.approx(many["max(x)"], rel=1e-8)


def test_a_stiff_variable_is_right_between_the_steps():
    result = load("Real x(start = 0, fixed = true);", "1e-9*der(x) = sqrt(1 + time) - 1 - x;").simulate(100)
    assert result["x"] == pytest.approx(np.sqrt(1 + result.time) - 1, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_logarithm_and_the_ratio_of_states_that_have_decayed(solver):
    model = load(
        "Real a(start = 1, fixed = true), b(start = 1, fixed = true), decades = -log10(a), ratio = b/a;",
        "der(a) = -a; der(b) = -1.1*b;",
    )
    end = model.simulate(25, solver=solver).values
    assert [end["decades"], end["ratio"]] == pytest.approx([25 / math.log(10), math.exp(-2.5)], rel=1e-3)


@pytest.mark.parametrize(
    ("start", "rate", "stop_time", "expected"),
    [(0, "1e-12 + x*(1 - x)", 28, 1 / (1 + 1e12 * math.exp(-28))), (1, "(time - 7)*x", 14, 1)],
)
def test_a_state_that_grows_by_itself_from_below_its_tolerance(start, rate, stop_time, expected):
    model = load(f"Real x(start = {start}, fixed = true);", f"der(x) = {rate};")
    assert model.simulate(stop_time)["x"][-1] == pytest.approx(expected, rel=1e-3)


def test_a_ratio_that_no_tolerance_resolves_is_reported():
    model = load(
        "Real a(start = 1, fixed = true), b(start = 1, fixed = true), ratio = b/(a + b);",
        "der(a) = -a; der(b) = -1.01*b;",
    )
    with pytest.warns(EqdslWarning, match="'ratio' is uncertain from about t = .* since a.* fell below"):
        model.simulate(100)


def test_a_spike_between_two_output_times_warns():
    model = load("input Real u; Real y(max = 2) = u;", 'assert(u < 2.5, "too high", AssertionLevel.warning);')
    table = {"time": [0, 500.1, 500.2, 500.3, 1000], "u": [0, 0, 3, 0, 0]}
    with pytest.warns(EqdslWarning) as caught:
        result = model.simulate(inputs=table, intervals=2, select=["max(y)", "mean(u)"])
    assert ["'y' is 3, above its max" in str(caught[0].message), "too high" in str(caught[1].message)] == [True, True]
    assert result.to_json()["values"] == pytest.approx({"max(y)": 3, "mean(u)": 3e-4})


def test_the_band_of_a_relation_follows_the_size_of_its_variables():
    model = load(
        "Real c(start = 1e-10, fixed = true, nominal = 1e-10), left = c - 1e-13, reached(start = 0, fixed = true);",
        "der(c) = -c; when left < 0 then reached = time; end when;",
    )
    assert model.simulate(10)["reached"][-1] == pytest.approx(math.log(1000), rel=1e-5)


def test_rounding_noise_in_a_kink_is_not_followed():
    model = load("Real a = time + 0.1, r = max(abs({i*(a + i)/(a + 1)*((a + 1)/(a + i)) - i for i in 1:9}));", "")
    assert model.simulate(1)["max(r)"] < 1e-13


def test_the_cycles_of_a_sine_that_has_decayed_are_not_followed():
    model = load(TOTAL + "Real u = exp(-1e8*time)*sin(1e9*time);", "der(total) = if u > 2 then 0 else 1;")
    assert model.simulate(1)["total"][-1] == pytest.approx(1)


def test_a_branch_that_ends_is_reported():
    with pytest.warns(EqdslWarning, match=r"the solution for 'y' ends at t = 1\.3849"):
        result = load("Real y(start = -1.5);", "y^3 - y = time - 1;").simulate(2)
    assert result["y"][-1] == pytest.approx(1.324718)


def test_two_branches_that_cross_are_reported():
    with pytest.warns(EqdslWarning, match="near t = 1 s the equations for y pass a point"):
        load("Real y(start = -1);", "y^2 = (time - 1)^2;").simulate(2)


def test_the_step_limit_is_named(monkeypatch):
    monkeypatch.setenv("EQDSL_MAX_STEPS", "500")
    model = load("Real x(start = 1, fixed = true), v(start = 0, fixed = true);", "der(x) = v; der(v) = -4e6*sin(x);")
    with pytest.raises(eqdsl.EqdslError, match="(?s)step limit.*EQDSL_MAX_STEPS"):
        model.simulate(50)


def test_a_broken_balance_is_reported():
    """A jump in the enthalpy has no slope that a step could find."""
    model = load(
        "Real T(start = 300, fixed = true, stateSelect = StateSelect.always), h;",
        "der(h) = 1; h = T + 50*noEvent(if T > 305 then 1 else 0);",
    )
    with pytest.warns(EqdslWarning, match="the balance of 'h' is broken by 50"):
        model.simulate(10)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("opening", [0, 0.03])
def test_the_pressure_of_a_liquid_is_accurate_although_its_mass_is_integrated(solver, opening):
    model = load(
        "Real m, p(start = 1e5, fixed = true);",
        f"der(m) = (if time >= {opening} then 1 else 0) - (p - 1e5)/1e4; m = 100*(1 + (p - 1e5)/2e9);",
    )
    result = model.simulate(0.05, solver=solver)
    rise = 1e4 * (1 - np.exp(-np.maximum(result.time - opening, 0) / 5e-4))
    assert result["p"] == pytest.approx(1e5 + rise, abs=10)


def test_a_plot_shows_a_pulse_between_two_output_times():
    result = load("Real y = 5*exp(-((time - 700.3)/0.1)^2), z = time;", "").simulate(1000, intervals=4)
    lines = {line.get_label(): line for ax in result.plot().axes for line in ax.lines}
    minutes, heights = lines["y"].get_data()
    assert heights.max() == pytest.approx(5, rel=0.05)
    assert np.abs(60 * minutes[heights > 0.01] - 700.3).max() < 0.3
