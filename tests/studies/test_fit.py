from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import eqdsl
from eqdsl import EqdslError, EqdslWarning
from eqdsl.base.bundled import models_folder
from eqdsl.studies.fit.least_squares import LeastSquares

pytestmark = pytest.mark.filterwarnings("error::eqdsl.EqdslWarning")
CASES = Path(__file__).parents[1] / "cases"
TIME = np.linspace(0.2, 3, 15)
NOISE = np.random.default_rng(1).normal(0, 0.05, (2, len(TIME)))


@pytest.fixture(scope="module")
def line():
    return eqdsl.loads("""
    model Line
      parameter Real a = 0, b(max = b_max) = 0, b_max = 1e3, unused = 1, c = 1, w = 0;
      parameter Integer n = 1;
      Real y = a + b*c*time + w, z = a;
    end Line;""")


@pytest.fixture(scope="module")
def lag():
    return eqdsl.loads("""
    model Lag
      parameter Real tau(unit = "s", min = 0) = 30, T0(unit = "K") = 300;
      input Real T_in(unit = "K") = 350;
      Real T(unit = "K", displayUnit = "degC", start = T0, fixed = true);
    equation
      tau*der(T) = T_in - T;
    end Lag;""")


def regression(columns, target):
    matrix = np.column_stack(columns)
    best, (squares,), *_ = np.linalg.lstsq(matrix, target)
    return best, squares, squares / (len(target) - len(best)) * np.linalg.inv(matrix.T @ matrix)


def test_a_linear_problem_matches_the_closed_form(line):
    y = 2 + 3 * TIME + NOISE[0]
    best, squares, covariance = regression([np.ones_like(TIME), TIME], y)
    found, errors = line.fit({"time": TIME, "y": y}, ["a", "b"]), np.sqrt(np.diag(covariance))
    assert list(found.free.values()) == pytest.approx(best, rel=1e-8)
    assert found.objective == pytest.approx(squares, rel=1e-8)
    assert list(found.std_errors.values()) == pytest.approx(errors, rel=1e-8)
    assert found.correlation == pytest.approx(covariance / np.outer(errors, errors), rel=1e-8)
    written = found.to_json()
    assert written["measurements"] == 15
    assert [list(row.values()) for row in written["covariance"].values()] == pytest.approx(covariance, rel=1e-8)


def test_weights_gaps_and_times_in_any_order(line):
    time = np.array([*TIME[::-1][:-2], 0, TIME[3]])
    y, z = 2 + 3 * time + NOISE[0], 2.1 + NOISE[1]
    z[::2] = np.nan
    found = line.fit({"time": time, "y": y, "z": z}, ["a", "b"], weights={"z": 4})
    columns = [np.r_[np.ones(15), np.full(7, 4)], np.r_[time, np.zeros(7)]]
    best, squares, covariance = regression(columns, np.r_[y, 4 * z[1::2]])
    assert [*found.free.values(), found.objective] == pytest.approx([*best, squares], rel=1e-8)
    assert list(found.std_errors.values()) == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-8)


def test_a_derivative_of_rounding_error_asks_for_no_vast_step():
    """y = a t + a b t^2, so b has no derivative while a is zero."""
    tried = []

    def model(p, _):
        tried.append(p[1])
        return p[0] * TIME + p[0] * p[1] * TIME**2

    def jacobian(p):
        return np.column_stack([TIME + p[1] * TIME**2, p[0] * TIME**2 + 1e-17 * NOISE[0]])

    unbounded = np.full(2, np.inf)
    best = LeastSquares(model, jacobian, 2 * TIME + 6 * TIME**2, np.zeros(2), (-unbounded, unbounded)).minimise()
    assert best.parameters == pytest.approx([2, 3])
    assert np.abs(tried).max() < 100


def test_an_array_of_rates_from_zero_where_most_have_no_slope():
    model = eqdsl.load(CASES / "fit" / "pinene.eqm")
    a, b, c, d, e = rates = np.array([6, 3, 2, 27, 4]) * 1e-5
    matrix = np.zeros((5, 5))
    matrix[:3, 0], matrix[2:, 2], matrix[2::2, 4] = (-a - b, a, b), (-c - d, c, d), (e, -e)
    series = np.array([100 * expm(matrix * time)[:, 0] for time in 1e4 * TIME]).T
    found = model.fit({"time": 1e4 * TIME, **{f"y[{i}]": y for i, y in enumerate(series, 1)}}, "k")
    assert found.best == pytest.approx(rates, rel=1e-5)


@pytest.mark.parametrize("start", [{"a": 0, "k": 0}, {"a": 1, "k": 1e3}, {"a": 1e-9, "k": 1e-6}])
def test_hopeless_looking_starts(start):
    model = eqdsl.loads("model M parameter Real a = 1, k = 1; Real y = a*(1 - exp(-k*time)); end M;")
    found = model.fit({"time": TIME, "y": 4e4 * (1 - np.exp(-0.7 * TIME))}, ["a", "k"], parameters=start)
    assert found.free == pytest.approx({"a": 4e4, "k": 0.7}, rel=1e-6)


def test_units_in_the_header_and_the_files(lag, tmp_path):
    rows = [f"{t},{350 - 50 * np.exp(-t * 60 / 80) - 273.15}" for t in TIME]
    (tmp_path / "data.csv").write_text("\n".join(["time [min],T [degC]", *rows]))
    found = lag.fit(tmp_path / "data.csv", "tau")
    assert found.free["tau"] == pytest.approx(80, rel=1e-6)
    labels = [ax.get_ylabel() for ax in found.plot(tmp_path / "fit.png").axes]
    assert labels == ["T [degC]", "model - data [degC]"]
    assert list(found.to_pandas().columns) == ["name", "start", "value", "std_error"]
    assert "tau 30 80" in " ".join(str(found).split())


def test_the_entries_of_a_table():
    model = eqdsl.loads("""
    model Pump
      parameter Real curve[3, 2] = [0, 1; 1.5, 1; 3, 1];
      Real head = Tables.curve(curve, time);
    end Pump;""")
    found = model.fit({"time": TIME, "head": np.interp(TIME, [0, 1.5, 3], [1, 4, 2])}, "curve[*,2]")
    assert found.best == pytest.approx([1, 4, 2])


def test_a_column_drives_an_input_with_a_step_and_gaps(lag):
    time = np.array([0, 10, 10, 15, 20, 30, 40])
    inlet = [300, 300, 320, np.nan, 320, np.nan, 320]
    measured = 320 - 20 * np.exp(-np.maximum(time - 10, 0) / 12)
    assert lag.fit({"time": time, "T_in": inlet, "T": measured}, "tau").free["tau"] == pytest.approx(12, rel=1e-6)


def test_a_parameter_column_separates_runs(lag):
    time, start = np.tile(10 * TIME, 2), np.repeat([280, 400], len(TIME))
    found = lag.fit({"time": time, "T0": start, "T": 350 + (start - 350) * np.exp(-time / 7)}, "tau")
    assert found.free["tau"] == pytest.approx(7, rel=1e-6)
    assert "from 2 runs" in str(found)


def test_steady_operating_points(tmp_path):
    model = eqdsl.loads("""
    model Orifice
      parameter Real K = 1, n = 1, dp = 1;
      input Real leak;
      Real q(start = 1);
    equation
      der(q) = dp - (q/K)^(1/n) - leak;
    end Orifice;""")
    dp, leak = np.array([2, 5, 20, 80]), np.array([0, 1, 0, 3])
    found = model.fit({"dp": dp, "leak": leak, "q": 3 * (dp - leak) ** 0.55}, ["K", "n"], steady=True)
    assert found.free == pytest.approx({"K": 3, "n": 0.55}, rel=1e-7)
    assert found.plot(tmp_path / "fit.png").axes[0].get_ylabel() == "q"


def test_the_plate_exchanger_calibrates_on_two_runs():
    folder = models_folder() / "plate_heat_exchanger"
    model = eqdsl.load(folder / "PlateHeatExchanger.eqm", parameters={"K": 5000, "n": 0.6})
    with pytest.warns(EqdslWarning, match="leave no standard errors"):
        found = model.fit(folder / "calibration.csv", ["K", "n"], steady=True)
    assert found.residuals["U"] == pytest.approx([0, 0], abs=1e-3)
    assert found.to_json()["std_errors"] == {"K": None, "n": None}


def test_through_events():
    time, g, e = np.linspace(0.1, 1, 10), 9.81, 0.8
    landing = np.sqrt(2 / g)
    since = time - landing
    height = np.where(since < 0, 1 - g * time**2 / 2, e * g * landing * since - g * since**2 / 2)
    found = eqdsl.load(CASES / "language" / "Ball.eqm").fit({"time": time, "h": height}, "e", parameters={"e": 0.7})
    assert found.free["e"] == pytest.approx(e, rel=1e-6)


def test_standard_errors_of_a_state_at_rest():
    """x = force (1 - cos t). The data is made so that the best force is zero."""
    model = eqdsl.loads("""
    model AtRest
      parameter Real force = 0;
      Real x(start = 0, fixed = true), v(start = 0, fixed = true);
    equation
      der(x) = v; der(v) = force - x;
    end AtRest;""")
    time = np.array([50.0, 100])
    shape = 1 - np.cos(time)
    found = model.fit({"time": time, "x": [shape[1], -shape[0]]}, "force")
    assert found.free["force"] == pytest.approx(0, abs=1e-5)
    assert found.std_errors["force"] == pytest.approx(1, rel=1e-4)


def test_standard_errors_across_a_kink():
    """A tank drains at most at the rate 1: h = 3 - t until k h = 1, and then decays with the rate k."""
    model = eqdsl.loads(
        "model M parameter Real k = 1; Real h(start = 3, fixed = true); equation der(h) = -min(1, k*h); end M;"
    )
    time = TIME + 2.6

    def level(k):
        return np.exp(-k * (time - 3 + 1 / k)) / k

    found = model.fit({"time": time, "h": level(2) + 0.1 * NOISE[0]}, "k")
    k = found.free["k"]
    derivative = -level(k) * (time - 3 + 1 / k)
    assert found.std_errors["k"] == pytest.approx(np.sqrt(found.objective / 14) / np.linalg.norm(derivative), rel=1e-5)


def test_each_steady_row_keeps_to_the_root_within_min():
    model = eqdsl.loads("""
    model Acid
      parameter Real b = 0, gain = -1;
      Real H(start = 1e-7, min = 0), OH(start = 1e-7, min = 0), pH = -log10(H);
    equation
      H*OH = 1e-14;
      H + (gain + 2)*b = OH;
    end Acid;""")
    b = np.array([1e-3, -1e-3, 2e-5, -4e-4])
    pH = np.where(b > 0, 14 + np.log10(5 * abs(b)), -np.log10(5 * abs(b)))
    assert model.fit({"b": b, "pH": pH}, "gain", steady=True).free["gain"] == pytest.approx(3, rel=1e-5)


def test_a_simulations_own_rows_at_an_event_are_before_and_after_it():
    model = eqdsl.loads("model M parameter Real a = 1; Real y = if time < 0.5 then a else 3*a; end M;")
    found = model.fit({"time": [0, 0.5, 0.5, 1], "y": [2, 2, 6, 6]}, "a")
    assert [found.free["a"], found.objective] == pytest.approx([2, 0], abs=1e-9)


def test_a_parameter_on_its_bound(line):
    y = 2 + 3 * TIME
    with pytest.warns(EqdslWarning, match="'b' ends on its max"):
        found = line.fit({"time": TIME, "y": y}, ["a", "b"], parameters={"b_max": 2.5})
    assert found.free == pytest.approx({"a": np.mean(y - 2.5 * TIME), "b": 2.5}, rel=1e-7)


@pytest.mark.parametrize(
    ("free", "message", "unknown"),
    [
        (["a", "b", "c"], "'b', 'c' cannot be told apart", "c"),
        (["a", "b", "unused"], "nothing about 'unused'", "unused"),
    ],
)
def test_parameters_that_the_data_does_not_fix(line, free, message, unknown):
    y = 2 + 3 * TIME + NOISE[0]
    with pytest.warns(EqdslWarning, match=message):
        found = line.fit({"time": TIME, "y": y}, free)
    assert found.std_errors[unknown] == np.inf
    assert found.std_errors["a"] == pytest.approx(regression([np.ones(15), TIME], y)[2][0, 0] ** 0.5, rel=1e-6)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"time": [1, 2], "y": [1, 9.9e37]}, {}, "mark for an overload"),
        ({"y": [1]}, {}, "(?s)no time column.*--steady"),
        ({"time": [1], "w": [1]}, {}, "no measurement"),
        ({"time": [1], "a": [1], "y": [1]}, {}, "both free and set"),
        ({"time": [1, np.nan], "y": [1, 2]}, {}, "row 2 has no value for 'time'"),
        ({"time": [1, 2], "w": [np.nan, 1], "y": [1, 2]}, {}, "row 1 has no value for 'w'"),
        ({"time": [-1, 1], "y": [1, 2]}, {}, "before the model starts"),
        ({"time": [1], "n": [2], "y": [1]}, {}, "'n' is structural"),
        ({"time": [1], "y": [1]}, {"weights": {"z": 2}}, "not measured"),
        ({"time": [1], "y": [1]}, {"weights": {"y": -2}}, "cannot be used"),
    ],
)
def test_refusals(line, data, options, message):
    with pytest.raises(EqdslError, match=message):
        line.fit(data, "a", **options)


def test_a_value_that_decides_the_fit_alone_is_named(line):
    y = 2 + 3 * TIME + NOISE[0]
    y[7] = -999
    with pytest.warns(EqdslWarning, match="the value y = -999 alone makes"):
        line.fit({"time": TIME, "y": y}, ["a", "b"])


def test_seconds_of_a_clock_are_doubted(line):
    with pytest.warns(EqdslWarning, match="if these are seconds of a clock"):
        line.fit({"time": 1.7e9 + TIME, "z": 2 + NOISE[0]}, "a")


def test_a_start_value_needs_a_parameter(lag):
    with pytest.raises(EqdslError, match=r"write T\(start = x0\)"):
        lag.fit({"time": [1], "T": [300]}, "T.start")
    with pytest.warns(EqdslWarning), pytest.raises(EqdslError, match="is a start value"):
        lag.fit({"time": [1], "T": [300], "T.start": [290]}, "tau")


def test_a_column_in_the_wrong_unit_is_noticed():
    model = eqdsl.loads('model M parameter Real k(min = 0.1, max = 9) = 1; Real T(unit = "K") = 300 + k*time; end M;')
    with pytest.warns(eqdsl.EqdslWarning) as caught:
        model.fit({"time": [0, 1, 2], "T": [27, 29, 31]}, ["k"])
    assert any("misses 'T' by more than its measured values" in str(warning.message) for warning in caught)


def test_a_fit_that_misses_the_course_of_the_data_is_doubted_and_a_level_signal_is_not(line):
    with pytest.warns(EqdslWarning, match="does not follow 'y'"):
        line.fit({"time": TIME, "y": 5 + (TIME - 1.6) ** 2}, ["a", "b"])
    assert line.fit({"time": TIME, "z": 2 + NOISE[0]}, "a").free["a"] == pytest.approx(2 + NOISE[0].mean())


def test_a_failure_at_the_start_names_the_start():
    model = eqdsl.loads('model M parameter Real k = 1; Real h = 1 - k*time; equation assert(h > 0, "empty"); end M;')
    with pytest.raises(EqdslError, match="the fit begins at k = 1"):
        model.fit({"time": TIME, "h": 1 - TIME / 10}, "k")
