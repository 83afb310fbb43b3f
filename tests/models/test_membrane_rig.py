"""The membrane rig against measurements. Two cells keep the tests quick; the validation page uses five."""

import numpy as np
import pytest
from pytest import approx
from validation.membrane import points, predicted, relative_errors, rms
from validation.systems import load


@pytest.fixture
def rig():
    return load("MembraneRig", N=2)


def series(figure):
    """The points of one figure at 15 l/min."""
    return [point for point in points() if point.figure == figure and point.flow == 15]


def test_the_error_over_every_third_point_is_under_12_percent(rig):
    assert rms(relative_errors(rig, points()[::3])) < 0.12


@pytest.mark.parametrize(("figure", "condition"), [(4, "humidity"), (5, "temperature"), (6, "pressure")])
def test_the_permeance_follows_the_measured_trend(rig, figure, condition):
    ordered = sorted(series(figure), key=lambda point: getattr(point, condition))
    measured = np.diff([point.permeance for point in ordered])
    ours = np.diff([predicted(rig, point) for point in ordered])
    assert list(np.sign(ours)) == list(np.sign(measured))


def test_a_thick_membrane_adds_resistance_in_proportion_to_its_thickness(rig):
    point = series(4)[2]
    resistances = [1 / predicted(rig, point, t_membrane=thickness) for thickness in (25e-6, 125e-6, 225e-6)]
    first_step, second_step = np.diff(resistances)
    assert first_step > 0
    assert second_step == approx(first_step, rel=0.1)


def test_equivalent_weight_and_thickness_resist_alike(rig):
    """Not quite alike: the heat of sorption must also cross the thicker membrane."""
    point = series(4)[2]
    assert predicted(rig, point, EW=2, t_membrane=50e-6) == approx(predicted(rig, point, t_membrane=100e-6), rel=0.02)
