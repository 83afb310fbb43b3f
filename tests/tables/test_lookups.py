"""Curves and maps against independent interpolation, and their promises: monotone, smooth, linear past the ends."""

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator, RegularGridInterpolator

import eqdsl
from eqdsl.base.diagnostics import held_warnings

X = np.array([0, 1, 1.5, 4, 5, 9.0])
Y = np.array([2, 2.5, 7, 7, 3, 2.0])
KINDS = ["parameter", "constant"]  # a block of parameters, and entries that are stored with the call


def literal(matrix):
    return "[" + "; ".join(", ".join(map(repr, row)) for row in np.asarray(matrix, float).tolist()) + "]"


def as_map(first, second, values):
    return np.block([[np.zeros((1, 1)), np.array([second])], [np.array([first]).T, np.array(values)]])


def run(text, **options):
    with held_warnings() as warnings:
        return eqdsl.loads(f"model M {text} end M;").simulate(**options), warnings


def map_along_second(table, firsts, start, stop, kind="constant", intervals=200):
    """The smooth map and its two slopes: a row for each of `firsts`, while the second argument is the time."""
    text = f"""{kind} Real t[:, :] = {literal(table)}; parameter Real u[:] = {{{", ".join(map(str, firsts))}}};
        Real z[size(u, 1)] = Tables.map(t, u, time, smooth = true); Real slope[size(u, 1)] = der(z);"""
    result, _ = run(text, start_time=start, stop_time=stop, intervals=intervals)
    return [np.array([result[f"{name}[{i + 1}]"] for i in range(len(firsts))]) for name in ("z", "slope")]


@pytest.mark.parametrize("kind", KINDS)
def test_linear_curve_and_its_integral(kind):
    text = f"{kind} Real t[:, :] = {literal(np.c_[X, Y])}; Real y = Tables.curve(t, time); Real area(start = 0);"
    result, warnings = run(text + "equation der(area) = y;", stop_time=9, rtol=1e-8)
    assert result["y"] == pytest.approx(np.interp(result.time, X, Y))
    assert result["area"][-1] == pytest.approx(np.diff(X) @ (Y[1:] + Y[:-1]) / 2, rel=1e-6)
    assert not [warning for warning in warnings if "table" in warning.message]


@pytest.mark.parametrize("kind", KINDS)
def test_smooth_curve_is_pchip_away_from_its_ends(kind):
    text = f"{kind} Real t[:, :] = {literal(np.c_[X, Y])}; Real y = Tables.curve(t, time, smooth = true);"
    result, _ = run(text + "Real slope = der(y);", start_time=1, stop_time=5)
    expected = PchipInterpolator(X, Y)
    assert result["y"] == pytest.approx(expected(result.time))
    assert result["slope"] == pytest.approx(expected(result.time, 1), abs=1e-9)


@pytest.mark.parametrize("smooth", ["false", "true"])
def test_past_its_ends_a_curve_goes_on_linearly_and_warns_once(smooth):
    text = f"parameter Real t[:, :] = {literal(np.c_[X, Y])};\nReal y[2] = Tables.curve(t, {{time, 2*time}}, {smooth});"
    result, warnings = run(text, start_time=-2, stop_time=13)
    assert result["y[1]"][[0, -1]] == pytest.approx([1, 1])
    (warning,) = warnings
    assert "outside its range 0 to 9" in warning.message
    assert warning.span.line == 2


def test_a_branch_that_is_not_taken_does_not_warn():
    text = "parameter Real t[:, :] = [0, 0; 1, 2]; Real y = if time < 1 then Tables.curve(t, time) else 2;"
    assert not run(text, stop_time=3)[1]


@pytest.mark.parametrize("kind", KINDS)
def test_bilinear_map_inside_and_outside(kind):
    values = np.random.default_rng(1).random((len(X), 3))
    text = f"""{kind} Real t[:, :] = {literal(as_map(X, [1, 2, 4], values))};
        Real z = Tables.map(t, time, 2.5 + 2*sin(time));"""
    result, _ = run(text, start_time=-1, stop_time=10)
    expected = RegularGridInterpolator((X, [1, 2, 4]), values, bounds_error=False, fill_value=None)
    assert result["z"] == pytest.approx(expected(np.c_[result.time, 2.5 + 2 * np.sin(result.time)]))


@pytest.mark.parametrize("kind", KINDS)
def test_smooth_map_reproduces_a_bilinear_function(kind):
    firsts = np.array([-1, 0.3, 2.2, 7, 11])
    table = as_map(X, [0, 1, 3], np.outer(X, [0, 1, 3]) + 5 * X[:, np.newaxis])
    z, _ = map_along_second(table, firsts, -1, 4, kind, intervals=10)
    assert z == pytest.approx(np.outer(firsts, np.linspace(-1, 4, 11) + 5))


@pytest.mark.parametrize("seed", range(4))
def test_smooth_map_is_monotone_between_its_lines_too(seed):
    random = np.random.default_rng(seed)
    values = np.zeros((len(X) + 1, len(X) + 1))
    for i, j in np.ndindex(len(X), len(X)):
        values[i + 1, j + 1] = max(values[i, j + 1], values[i + 1, j]) + random.choice([0, 0.01, 1, 30])
    z, slope = map_along_second(as_map(X, X, values[1:, 1:]), np.linspace(0, 9, 73), 0, 9, intervals=72)
    assert slope.min() > -1e-9
    assert np.diff(z, axis=0).min() > -1e-9
    nodes = (8 * X).astype(int)
    assert z[np.ix_(nodes, nodes)] == pytest.approx(values[1:, 1:])


def test_smooth_map_has_a_continuous_slope():
    table = as_map(X, X, np.random.default_rng(2).random((len(X), len(X))))
    _, slope = map_along_second(table, [0.4, 3, 4.7], 1.5 - 1e-8, 1.5 + 1e-8, intervals=1)
    assert slope[:, 0] == pytest.approx(slope[:, 1], abs=1e-5)


def test_each_component_has_its_own_table_and_column():
    model = eqdsl.loads("""
        model Part parameter Real k; parameter Integer c; parameter Real t[2, 3] = [0, 0, 1; 1, k, 1 + 2*k];
          Real y = Tables.curve(t, time, column = c); end Part;
        model M Part p[3](k = {1, 2, 3}, c = {2, 3, 2}); end M;""")
    result = model.simulate(stop_time=0.5)
    assert [result[f"p[{i}].y"][-1] for i in (1, 2, 3)] == pytest.approx([0.5, 3, 1.5])


def test_lookups_in_functions_and_sizes():
    model = eqdsl.loads("""
        function twice input Real t[:, :]; input Real u; output Real y; algorithm y := 2*Tables.curve(t, u); end twice;
        model M parameter Real t[:, :] = [0, 1; 1, 3; 2, 4];
          Real y[integer(Tables.curve(t, 1, smooth = true))] = fill(twice(t, time), 3); end M;""")
    assert model.simulate(stop_time=1.5)["y[3]"][-1] == pytest.approx(7)


def test_a_table_in_a_constraint_is_differentiated():
    """The enthalpy is a table of the temperature, and both are differentiated."""
    text = """parameter Real t[:, :] = [0, 0; 1, 1; 1.01, 11; 3, 12.99]; Real T(start = 0, fixed = true); Real h;
        Real rate = der(T); equation h = Tables.curve(t, T); der(h) = 1;"""
    result, _ = run(text, stop_time=12)
    assert result["T"][-1] == pytest.approx(2.01, rel=1e-5)
    assert result["rate"][-1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("table", "call", "message"),
    [
        ("[0, 1; 2, 1; 1, 1]", "curve(t, time)", r"1 follows 2 at \[3,1\]"),
        ("[0, 1; 0, 2]", "curve(t, time)", "0 is repeated"),
        ("[0, 1]", "curve(t, time)", "at least 2 rows"),
        ("[0, 1; 1, 2]", "curve(t, time, column = 3)", "no column 3"),
        ("[0, 2, 1; 0, 1, 1; 1, 1, 1]", "map(t, time, 1)", "first row of 't' must increase"),
        ("[0, 1; 1, 2]", "curve(t*time, time)", "not known before the run"),
    ],
)
def test_bad_tables_are_refused(table, call, message):
    with pytest.raises(eqdsl.EqdslError, match=message):
        run(f"parameter Real t[:, :] = {table}; Real y = Tables.{call};")


def test_abscissae_that_are_set_later_are_checked():
    model = eqdsl.loads("model M parameter Real t[:, :] = [0, 1; 1, 2; 2, 3]; Real y = Tables.curve(t, time); end M;")
    model.simulate()
    with pytest.raises(eqdsl.EqdslError, match="must increase"):
        model.simulate(parameters={"t[2,1]": 5})
