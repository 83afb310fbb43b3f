"""The last steps of a search take their values from a Jacobian, which is safe only if the search ends there."""

import casadi
import numpy as np
import pytest

from eqdsl.studies.optimize.transcription.integrations import Integrations


def after_steps_through(*points):
    x = casadi.MX.sym("x")
    parabola = casadi.Function("parabola", [x], [(x - 1) ** 2])
    integrations = Integrations(parabola, (np.array([0.0]), np.array([2.0])), rtol=1e-8, is_dear=True)
    for point in points:
        integrations.values(np.array([point]))
        integrations.jacobian(np.array([point]))
    return integrations


def test_a_step_that_is_far_shorter_than_the_one_before_takes_no_integration():
    predicted = after_steps_through(1.004, 1.0001).values(np.array([1.0]))
    assert predicted.item() == pytest.approx(1e-8 - 2e-4 * 1e-4)


def test_a_short_step_after_which_the_search_goes_on_gets_its_real_value():
    assert after_steps_through(1.002, 1.0004).values(np.array([1.0])).item() == 0
