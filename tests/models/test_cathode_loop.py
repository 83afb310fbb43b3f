"""The cathode loop: its balances and its load step."""

import numpy as np
import pytest
from pytest import approx
from validation.published import at
from validation.systems import load, simulate, steady

FARADAY = 96485.33212


@pytest.fixture
def loop():
    return load("CathodeLoop", N=4)


@pytest.fixture
def step(loop):
    return simulate(loop, 300, intervals=1200)


@pytest.mark.parametrize("current", [60, 120, 200])
def test_the_whole_loop_obeys_faradays_law(loop, current):
    result = steady(loop, I_before=current, I_after=current)

    def leaving(quantity):
        vented = result["humidifier.shell[4].m"] * result[f"humidifier.shell[4].{quantity}"]
        return vented - result["m_air"] * result[f"blower.port.{quantity}"]

    assert leaving("Y") == approx(-70 * current * 31.9988e-3 / (4 * FARADAY), rel=1e-6)
    assert leaving("W") + result["m_condensate"] == approx(70 * current * 18.01528e-3 / (2 * FARADAY), rel=1e-6)


def test_the_step_leads_from_one_steady_state_to_the_other(loop, step):
    before = steady(loop)
    after = steady(loop, I_before=200, I_after=200)
    for name in ("RH_cathode_in", "m_transfer"):
        assert step[name][step.time < 50] == approx(before[name], rel=1e-5)
        assert step[name][-1] == approx(after[name], rel=1e-3)


def test_oxygen_runs_short_until_the_blower_catches_up(step):
    times = np.array([50.25, 51, 53])
    assert at(step, "oxygen_excess", times) == approx(2 - 2 * (1 - 120 / 200) * np.exp(50 - times), rel=1e-4)
