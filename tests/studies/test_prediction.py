"""Bands of predicted results, against those of linear regression."""

import numpy as np
import pytest
from scipy import stats

import eqdsl
from eqdsl import EqdslError, EqdslWarning

pytestmark = pytest.mark.filterwarnings("error::eqdsl.EqdslWarning")
X = np.linspace(0.2, 3, 15)
Y = 2 + 3 * X + np.random.default_rng(1).normal(0, 0.3, len(X))
LINE = stats.linregress(X, Y)
QUANTILE = stats.t.ppf(0.975, len(X) - 2)


def half_width(x):
    """Of the confidence band of a straight line."""
    deviation = np.sqrt(np.sum((LINE.intercept + LINE.slope * X - Y) ** 2) / (len(X) - 2))
    return QUANTILE * deviation * np.sqrt(1 / len(X) + (x - X.mean()) ** 2 / np.sum((X - X.mean()) ** 2))


def assert_band(band, x, factor=1):
    value = factor * (LINE.intercept + LINE.slope * x)
    assert band["value"] == pytest.approx(value, rel=1e-6)
    assert band["upper"] - value == pytest.approx(factor * half_width(x), rel=1e-5)
    assert value - band["lower"] == pytest.approx(factor * half_width(x), rel=1e-5)


@pytest.fixture(scope="module")
def ramp():
    return eqdsl.loads("""
    model Ramp
      parameter Real a = 0, b = 1, c = 1, rate = b*c;
      Real y(start = a, fixed = true), twice = 2*y, part = b*time;
      Boolean high = y > 1000;
    equation
      der(y) = rate;
    end Ramp;""")


def test_a_variable_that_was_not_measured_and_beyond_the_data(ramp):
    found = ramp.fit({"time": X, "y": Y}, ["a", "b"], predict="twice", stop_time=10)
    band = found.predictions["twice"]
    assert band["time"][-1] == 10
    assert np.isin(X, band["time"]).all()
    assert_band(band, band["time"], factor=2)
    assert found.to_json()["predictions"]["twice"]["upper"] == band["upper"].tolist()
    assert f"10 s, the end {band['value'][-1]:.6g} {band['lower'][-1]:.6g}" in " ".join(str(found).split())
    assert "twice, with its 95 % band" in [ax.get_title() for ax in found.plot().axes]


def test_results_of_the_whole_run_and_a_parameter(ramp):
    found = ramp.fit({"time": X, "y": Y}, ["a", "b"], predict=["max(y)", "mean(y)", "rate"])
    assert_band(found.predictions["max(y)"], np.array([3]))
    assert_band(found.predictions["mean(y)"], np.array([1.5]))
    assert found.predictions["rate"]["upper"] == pytest.approx(LINE.slope + QUANTILE * LINE.stderr, rel=1e-6)
    found.plot()


def test_each_experiment_has_its_band(ramp):
    tables = [{"time": X[:7], "y": Y[:7]}, {"time": X[7:], "y": Y[7:]}]
    band = ramp.fit(tables, ["a", "b"], predict="y").predictions["y"]
    assert set(band["run"]) == {"table 1", "table 2"}
    assert_band(band, band["time"])


def test_steady_rows():
    model = eqdsl.loads("model M parameter Real a = 0, b = 1, x = 0; Real y; equation der(y) = a + b*x - y; end M;")
    found = model.fit({"x": X, "y": Y}, ["a", "b"], steady=True, predict="y")
    assert_band(found.predictions["y"], X)
    found.plot()


def test_a_result_can_be_known_although_its_parameters_are_not(ramp):
    with pytest.warns(EqdslWarning) as caught:
        found = ramp.fit({"time": X, "y": Y}, ["a", "b", "c"], predict=["y", "part"])
    assert_band(found.predictions["y"], found.predictions["y"]["time"])
    assert found.predictions["part"]["upper"][-1] == np.inf
    assert "the data does not determine 'part'" in str(caught[-1].message)
    found.plot()


@pytest.mark.parametrize(("name", "message"), [("twise", "did you mean 'twice'"), ("high", "not a Real")])
def test_refusals(ramp, name, message):
    with pytest.raises(EqdslError, match=message):
        ramp.fit({"time": X, "y": Y}, ["a", "b"], predict=name)
