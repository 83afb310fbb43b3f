"""Tables on every route: derivatives, fits, steady states, exports and native code."""

import shutil
import subprocess

import casadi as ca
import numpy as np
import pytest

import eqdsl

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

# The peak is a millionth of the run wide, and holds all of the area.
PEAK = """model Peak
  parameter Real k = 2;
  {kind} Real load[:, :] = [0, 0; 500, 0; 500.001, 1000; 500.002, 0; 1000, 0];
  Real x(start = 0, fixed = true);
equation
  der(x) = k*Tables.curve(load, time, {smooth});
  annotation(experiment(StopTime = 1000));
end Peak;"""

# The table stands in a nonlinear loop, in a relation and in an initial equation.
TANK = """model Tank
  parameter Real pump[:, :] = [0, 10; 1, 9; 2, 6; 3, 0];
  constant Real loss[:, :] = [0, 0, 5; 0, 0, 0; 4, 8, 8];
  parameter Real smooth_map[:, :] = [0, 0, 5, 10; 0, 0, 5, 10; 1, 1, 6, 11; 4, 4, 9, 14];
  Real q(start = 1);
  Real h;
  output Real total = Tables.map(smooth_map, q, h, smooth = true);
  output Real is_low = if Tables.curve(pump, q) > 7 then 1 else 0;
initial equation
  Tables.curve(pump, h + 1) = 6;
equation
  Tables.curve(pump, q) = h + Tables.map(loss, q, h);
  der(h) = q - h/3;
  annotation(experiment(StopTime = 60));
end Tank;"""
TANK_AT_REST = {"q": 1.5, "h": 4.5, "total": 6, "is_low": 1}  # 12 - 3*q = h + 2*q, and h = 3*q

KINDS = ["parameter", "constant"]


@pytest.fixture(scope="module")
def tank():
    return eqdsl.loads(TANK)


def last_row(text):
    lines = text.splitlines()
    return dict(zip(lines[0].split(","), map(float, lines[-1].split(",")), strict=True))


@pytest.mark.parametrize(("kind", "smooth"), [("parameter", "false"), ("constant", "true")])
def test_a_narrow_peak_is_not_stepped_over(kind, smooth):
    model = eqdsl.loads(PEAK.format(kind=kind, smooth=smooth))
    for solver in ("rosenbrock", "cvodes"):
        assert model.simulate(intervals=1, solver=solver)["x"][-1] == pytest.approx(2, rel=1e-4)
    assert model.sensitivity("x", "k", intervals=1)["x"]["k"] == pytest.approx(1, rel=1e-4)


def test_steady_state_and_its_derivatives_in_the_entries(tank):
    steady = tank.steady()
    assert {name: steady[name] for name in TANK_AT_REST} == pytest.approx(TANK_AT_REST)
    for options in ({"steady": True}, {}):
        found = tank.sensitivity("q", ["pump[:,2]", "pump[3,1]"], **options)
        slopes = [found["q"][f"pump[{index}]"] for index in ("1,2", "2,2", "3,2", "4,2", "3,1")]
        assert slopes == pytest.approx([0, 1 / 16, 1 / 16, 0, 3 / 16], abs=1e-5)


def test_linearization(tank):
    """At rest q = (12 - h)/5."""
    assert tank.linearize(wrt=[], of=["q"]).A.item() == pytest.approx(-1 / 5 - 1 / 3)


@pytest.mark.parametrize("smooth", ["false", "true"])
def test_a_column_is_fitted(smooth):
    model = eqdsl.loads(f"""model M parameter Real t[:, :] = [0, 1; 1, 2; 2, 3; 3, 4]; Real x(start = 0, fixed = true);
        equation der(x) = Tables.curve(t, time, {smooth}); end M;""")
    truth = [0.5, 1, 4, 4.5]
    run = model.simulate(stop_time=3, intervals=30, rtol=1e-9, parameters={"t": np.c_[0:4, truth]})
    fit = model.fit({"time": run.time, "x": run["x"]}, "t[:,2]")
    assert [fit.free[f"t[{row},2]"] for row in range(1, 5)] == pytest.approx(truth, rel=1e-3)


def test_an_entry_of_a_large_table_is_fitted_once_it_is_free(tmp_path, monkeypatch):
    monkeypatch.setenv("EQDSL_MAX_TABLE_ENTRIES", "4")
    (tmp_path / "t.csv").write_text("u,y\n0,0\n1,1\n2,2\n")
    (tmp_path / "M.eqm").write_text("""model Part parameter Real t[:, :]; Real y = Tables.curve(t, time); end Part;
        model M parameter Real t[:, :] = Tables.read("t.csv"); Part p(t = t); end M;""")
    model = eqdsl.load(tmp_path / "M.eqm")
    data = {"time": [0, 0.5, 1.5], "p.y": [0, 2, 3]}
    with pytest.raises(eqdsl.EqdslError, match=r"t\.free=true"):
        model.fit(data, "t[2,2]")
    assert model.fit(data, "t[2,2]", parameters={"t.free": True}).free["t[2,2]"] == pytest.approx(4)


@needs_compiler
def test_native_code(tank):
    result = tank.simulate(solver="native")
    assert {name: result[name][-1] for name in TANK_AT_REST} == pytest.approx(TANK_AT_REST, rel=1e-5)
    peak = eqdsl.loads(PEAK.format(kind="constant", smooth="false"))
    assert peak.simulate(solver="native", intervals=1)["x"][-1] == pytest.approx(2, rel=1e-4)


@needs_compiler
def test_exported_c_keeps_the_entries_as_parameters(tank, tmp_path):
    tank.export("c", tmp_path, select=list(TANK_AT_REST))
    subprocess.run(["cc", *tmp_path.glob("*.c"), "-lm", "-o", tmp_path / "run"], check=True)

    def run(*words):
        return last_row(subprocess.run([tmp_path / "run", *words], capture_output=True, text=True, check=True).stdout)

    assert run() == pytest.approx({"time": 60, **TANK_AT_REST}, rel=1e-5)
    assert run("pump[2,2]=8")["q"] == pytest.approx(10 / 7, rel=1e-5)


@needs_compiler
def test_fmu(tank, tmp_path):
    fmpy = pytest.importorskip("fmpy")
    tank.export("fmu", tmp_path / "Tank.fmu")
    result = fmpy.simulate_fmu(str(tmp_path / "Tank.fmu"), stop_time=60, output_interval=10, output=["total"])
    assert result["total"][-1] == pytest.approx(TANK_AT_REST["total"], rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_casadi_export(kind, tmp_path):
    eqdsl.loads(PEAK.format(kind=kind, smooth="false")).export("casadi", tmp_path, select=["x"], intervals=2)
    simulate = ca.Function.load(str(tmp_path / "simulate.casadi"))
    values = [2, 0, 0, 500, 0, 500.001, 1000, 500.002, 0, 1000, 0][: simulate.size1_in(0)]
    assert float(simulate(values)[0, -1]) == pytest.approx(2, rel=1e-4)
