"""The hydrogen dryer. Reference values are those of a separate program on the default grid, not in this repository."""

import numpy as np
from pytest import approx
from validation.published import cooling_time, dryer_run, during, hold_mean, rise_of_top
from validation.systems import CELSIUS, load, optimize, simulate


def test_half_the_power_takes_more_than_twice_as_long():
    slow = dryer_run(1000)["t_heated"][-1]
    assert slow == approx(1486, rel=0.01)
    assert slow > 2 * dryer_run()["t_heated"][-1]


def test_the_phases_follow_in_order():
    phase = dryer_run()["phase"]
    assert list(phase[np.flatnonzero(np.diff(phase, prepend=0))]) == [1, 2, 3, 4]


def test_the_thermostat_keeps_the_wall_in_its_band():
    wall = during(dryer_run(), "T_wall", 0, 1500)[1] - CELSIUS
    assert 360 - 1e-3 < wall.min() < 360.5
    assert 371.5 < wall.max() < 372 + 1e-3


def test_the_timed_hold_heats_for_five_of_ten_intervals_and_sags():
    result = dryer_run(hold="Hold.timed")
    assert result["E_heater"][-1] == approx(2000 * result["t_heated"][-1] + 190 * 5 * 150, rel=1e-6)
    assert hold_mean(result) == approx(340.6, abs=2)
    assert result["T_top_held"][-1] - CELSIUS == approx(176.0, abs=2)


def test_the_top_warms_briefly_when_the_gas_starts():
    rise, delay = rise_of_top(dryer_run())
    assert 3 < rise < 20
    assert 0 < delay < 120


def test_a_denser_bed_heats_more_slowly():
    result = simulate(load("HydrogenDryer", n_alumina=14, n_sieve=2), 2400, rho_bed=3850)
    assert result["T_top_held"][-1] - CELSIUS == approx(63.6, abs=2)


def test_the_heater_energy_is_held_or_carried_off():
    result = dryer_run()
    assert result["E_heater"][1:] == approx((result["E_held"] + result["E_gas"])[1:], rel=1e-3)


def test_the_grid_converges():
    coarsest = cooling_time(dryer_run(n_alumina=7, n_sieve=1))
    coarse = cooling_time(dryer_run(n_alumina=14, n_sieve=2))
    default = cooling_time(dryer_run())
    assert abs(default - coarse) < abs(coarse - coarsest)
    assert coarse == approx(default, rel=0.01)


def test_the_least_energy_in_the_time_allowed():
    best = optimize(load("LeastEnergy", n_alumina=3, n_sieve=1))
    check = simulate(load("HydrogenDryer", n_alumina=14, n_sieve=2), 10000, **best.free)
    assert (best.objective, check["t_done"][-1]) == approx((1.65e6, 7414), rel=0.04)
    assert check["T_top_held"][-1] - CELSIUS == approx(180, abs=0.5)
