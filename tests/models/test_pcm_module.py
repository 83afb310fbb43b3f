"""The PCM module. Reference values are those of a separate program on the default grid, not in this repository."""

from itertools import product

import numpy as np
from pytest import approx
from scipy.integrate import cumulative_trapezoid, trapezoid
from validation.published import at, pcm_run
from validation.systems import load, optimize


def melted(**case):
    return pcm_run(**case)["t_melted"][-1]


def test_melting_is_faster_in_faster_gas():
    times = [melted(v_gas=velocity) for velocity in (1, 2, 5, 10)]
    assert times == approx([237.0, 223.2, 211.9, 204.2], rel=0.02)
    assert (np.diff(times) < 0).all()


def test_onset_and_very_hot_gas():
    assert pcm_run()["t_onset"][-1] == approx(35.4, rel=0.02)
    assert (pcm_run(T_gas=3000)["t_onset"][-1], melted(T_gas=3000)) == approx((2.7, 15.8), rel=0.05)


def test_the_gas_leaves_at_a_steady_temperature_during_melting():
    assert at(pcm_run(v_gas=1), "T_gas_out", 120) == approx(1756.8, abs=0.5)


def test_the_conserving_variant_takes_all_its_heat_from_the_gas():
    result = pcm_run(v_gas=1, conserving=True, nr=3, nz=4, nc=1)
    given_up = trapezoid(result["C_gas"] * (1773 - result["T_gas_out"]), result.time)
    assert given_up == approx(result["E_entered"][-1], rel=5e-3)
    assert result["t_melted"][-1] == approx(245.5, rel=0.02)


def enthalpy_gains(temperatures):
    """Per volume of core and of capsule, by quadrature of the source's heat capacities."""
    t = np.linspace(1473, 1773, 3001)
    molten = np.clip((t - 1673) / 20, 0, 1)
    silicon = ((1 - molten) * (5.79 + 5.6e-4 * t - 1.09e5 / t**2) + molten * 6.12) / 28.086
    carbide = (8.93 + 3e-3 * t - 3.07e5 / t**2) / 40.1
    graphite = (2.673 + 2.617e-3 * t - 116900 / t**2) / 12.011

    def sensible(heat_capacity):
        return 4181.6 * cumulative_trapezoid(heat_capacity, t, initial=0)

    core = 2330 * (sensible(0.973 * silicon + 0.027 * 7 / 26.98) + 1.392e6 * molten)
    capsule = (0.58 * 3170 + 0.42 * 1875) * sensible(0.58 * carbide + 0.42 * graphite)
    return np.interp(temperatures, t, core), np.interp(temperatures, t, capsule)


def test_the_heat_that_enters_is_held():
    result = pcm_run()
    held = 0
    for i, j in product(range(1, 9), range(1, 13)):
        core, capsule = enthalpy_gains(result[f"cell[{i},{j}].T"])
        is_core = i <= 6 and 2 < j <= 10
        held += result[f"cell[{i},{j}].V"] * (core if is_core else capsule)
    single_phase = (result.time > 0) & ((result["t_onset"] == 0) | (result["molten"] > 1 - 1e-9))
    assert result["E_entered"][single_phase] == approx(held[single_phase], rel=1e-3)
    assert result["E_entered"] == approx(held, abs=0.01 * held[-1]), "0.2 K on the melting curve"
    assert at(result, "E_entered", result["t_melted"][-1]) == approx(0.150e6, rel=0.01)
    assert result["molten"][[0, -1]] == approx([0, 1], abs=1e-9)


def test_the_grid_converges():
    coarsest = melted(nr=1, nz=2, nc=1)
    coarse = melted(nr=3, nz=4, nc=1)
    default = melted()
    assert abs(default - coarse) < 0.6 * abs(coarse - coarsest)
    assert coarse == approx(default, rel=0.01)


def test_the_best_radius():
    best = optimize(load("BestRadius", nz=4, nc=1))
    assert 9.5e-3 < best.free["R"] < 12e-3
    assert -best.objective == approx(8.57e6, rel=0.03)
