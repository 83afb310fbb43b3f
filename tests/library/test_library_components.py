"""Components against closed-form solutions."""

import numpy as np
import pytest
from pytest import approx
from validation.systems import case


def test_a_heated_body_approaches_its_surroundings_exponentially():
    model = case(
        """Thermal.Capacitor body(C = 20, T_start = 350); Thermal.Conductor film(G = 4);
        Thermal.TemperatureSource room(T = 300); Thermal.HeatSource heater(Q = 40);""",
        "connect(heater.port, body.port); connect(body.port, film.a); connect(film.b, room.port);",
    )
    result = model.simulate(stop_time=10, rtol=1e-9)
    assert result["body.T"] == approx(310 + 40 * np.exp(-result.time / 5), rel=1e-7)


def test_the_grid_is_exact_for_layers_along_the_axis():
    model = case(
        """Thermal.Grid grid(nz = 2, r = {0, 1}, z = {0, 1, 4}, k = [2, 5]);
        Thermal.TemperatureSource hot(T = 400), cold(T = 300);""",
        "connect(hot.port, grid.front[1]); connect(cold.port, grid.back[1]);",
    )
    assert model.steady()["cold.port.Q"] == approx(100 * np.pi / (1 / 2 + 3 / 5), rel=1e-9)


def tube_wall_error(n):
    model = case(
        f"""Thermal.Grid grid(nr = {n}, r = linspace(1, 3, {n + 1}), z = {{0, 2}}, k = fill(5, {n}, 1));
        Thermal.TemperatureSource hot(T = 400), cold(T = 300);""",
        "connect(hot.port, grid.bore[1]); connect(cold.port, grid.side[1]);",
    )
    return model.steady()["cold.port.Q"] / (2 * np.pi * 5 * 2 * 100 / np.log(3)) - 1


def cooling_cylinder_error(n):
    """The slowest mode of a solid cylinder of unit radius and length, with every face held cold."""
    model = case(
        f"""constant Integer n = {n};
        Thermal.Grid grid(nr = n, nz = n, r = linspace(0, 1, n + 1), z = grid.r,
          k = ones(n, n));
        Thermal.Capacitor cell[n, n](C = cv*grid.V, each T_start = 1e4);
        parameter Real cv(unit = "J/(m3.K)") = 1; Thermal.TemperatureSource cold(T = 300);""",
        """connect(cell.port, grid.cell);
        for i in 1:n loop
          connect(cold.port, grid.side[i]); connect(cold.port, grid.front[i]);
          connect(cold.port, grid.back[i]);
        end for;""",
    )
    excess = model.simulate(stop_time=0.5, intervals=5, rtol=1e-9)["cell[1,1].T"] - 300
    return np.log(excess[-2] / excess[-1]) / 0.1 / (2.404825558**2 + np.pi**2) - 1


@pytest.mark.parametrize("error", [tube_wall_error, cooling_cylinder_error])
def test_the_grid_converges_at_second_order(error):
    coarse = error(4)
    fine = error(8)
    assert abs(fine) < 0.02
    assert coarse / fine == approx(4, rel=0.1)


def test_a_duct_along_a_uniform_wall_is_exact_at_any_flow():
    model = case(
        """parameter Units.ThermalConductance C = 1; Thermal.TemperatureSource wall(T = 400);
        Exchanger.Duct duct(n = 2, T_in = 300, G = {1, 2}, C = {C, C});""",
        "connect(wall.port, duct.wall[1]); connect(wall.port, duct.wall[2]);",
    )
    outlets = [model.steady(parameters={"C": c})["duct.T_out"] for c in (0, 0.1, 3, 1e3)]
    assert outlets == approx(400 - 100 * np.exp([-np.inf, -30, -1, -3e-3]), rel=1e-9)


def test_a_mixed_volume_is_flushed_as_an_ideal_gas_at_constant_pressure():
    model = case(
        """MoistAir.Source source(m = 0.01, T = 350, RH = 0); MoistAir.Sink sink(p = 1e5);
        MoistAir.MixedVolume volume(V = 0.02, T_start = 280);""",
        "connect(source.port, volume.inlet); connect(volume.outlet, sink.port);",
    )
    result = model.simulate(stop_time=5, rtol=1e-9)
    gas_constant = 8.314462618 / (0.21 * 31.9988e-3 + 0.79 * 28.0134e-3)
    decay = np.exp(-result.time * 0.01 * gas_constant * 350 / (1e5 * 0.02))
    assert 1 / result["volume.T"] == approx(1 / 350 + (1 / 280 - 1 / 350) * decay, rel=1e-7)
    assert result["volume.m"] == approx(0.01 * 350 / result["volume.T"], rel=1e-7)


def humidity_ratio(vapour_pressure):
    return 0.62444 * vapour_pressure / (1e5 - vapour_pressure)


def test_a_passage_on_a_cold_wall_leaves_saturated_air_and_gives_up_the_latent_heat():
    model = case(
        """MoistAir.Source source(m = 0.01, T = 340, RH = 0.9); MoistAir.Sink sink(p = 1e5);
        MoistAir.Passage passage(G = 1e4, G_vapour = 10, dp = 0); Wall wall;
        model Wall MoistAir.Surface surface; equation surface.T = 300; surface.m = 0; end Wall;""",
        """connect(source.port, passage.inlet); connect(passage.outlet, sink.port);
        connect(passage.surface, wall.surface);""",
    )
    result = model.steady()
    entering = humidity_ratio(0.9 * 27188)
    leaving = 1.004 * humidity_ratio(3536.8)
    assert result["passage.m_condensate"] == approx(0.01 * (entering - leaving), rel=1e-3)
    heat = 0.01 * (40 * (1005 + 1860 * entering) + (entering - leaving) * 2437.3e3)
    assert result["wall.surface.H"] == approx(heat, rel=2e-3)


@pytest.mark.parametrize("law", ["measured", "springer", "thesis"])
def test_a_storing_membrane_at_rest_passes_as_much_water_as_a_thin_one(law):
    model = case(
        f"""model Face input Real activity; MoistAir.Surface surface;
        equation surface.T = 340; surface.activity = activity; end Face;
        Face wet[2](each activity = 0.95), dry[2](each activity = 0.8);
        Membrane.Thin thin(law = Membrane.Law.{law}, A = 1, thickness = 5e-5, T_membrane = 340);
        Membrane.Storing storing(law = Membrane.Law.{law}, A = 1, thickness = 5e-5);""",
        """connect(wet[1].surface, thin.a); connect(dry[1].surface, thin.b);
        connect(wet[2].surface, storing.a); connect(dry[2].surface, storing.b);""",
    )
    result = model.steady()
    assert result["thin.m"] > 0
    assert result["storing.a.m"] == approx(result["thin.m"], rel=1e-6)
