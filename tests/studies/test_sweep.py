import subprocess
import sys

import numpy as np
import pytest
from pytest import approx

import eqdsl
from eqdsl import EqdslError, EqdslWarning
from eqdsl.base.diagnostics import Interrupted
from eqdsl.base.progress import Progress
from eqdsl.studies import executors

ROOT = """
model Root
  parameter Real a(unit = "1", displayUnit = "%") = 1;
  parameter Real b = 1;
  parameter Real twice = 2*b;
  parameter Integer n = 1;
  parameter Boolean negate = false;
  parameter Real w[2] = {1, 1};
  output Real y = sum(x)*(if negate then -1 else 1);
  Real x[n](each start = 1, each fixed = true);
equation
  for i in 1:n loop
    der(x[i]) = a*twice*w[1]/w[2]/2 - x[i]^2;
  end for;
  assert(b < 100, "b is too large");
  assert(b < 50, "b is rather large", AssertionLevel.warning);
end Root;
"""


@pytest.fixture(scope="module")
def root():
    return eqdsl.loads(ROOT)


def test_a_grid_with_units_and_a_dependent_parameter(root):
    sweep = root.sweep({"a": "100 %:400 %:4", "b": [1, 4, 9]}, steady=True)
    assert sweep["y"] == approx(np.sqrt(np.outer([1, 2, 3, 4], [1, 4, 9])))
    assert [(p.values["a"], p.values["b"]) for p in sweep][:4] == [(1, 1), (1, 4), (1, 9), (2, 1)]
    assert sweep["x"].shape == (4, 3, 1) and "a [%]" in str(sweep)
    panel = sweep.plot().axes[0]
    assert (panel.get_xlabel(), panel.get_ylabel(), panel.get_title()) == ("a [%]", "b", "y")


def test_logarithmic_ranges_and_arrays(root):
    sweep = root.sweep({"a": "1:10000:3:log"}, steady=True)
    assert sweep["y"] == approx([1, 10, 100]) and sweep.plot().axes[0].get_xscale() == "log"
    assert root.sweep({"w": "{4, 1},{1, 4}"}, steady=True)["y"] == approx([2, 0.5])


def test_structural_parameters(root):
    sweep = root.sweep({"a": "4,9", "n": "1:2:2", "negate": "false,true"}, steady=True)
    assert sweep["y"] == approx(np.einsum("i,j,k", [2, 3], [1, 2], [1, -1]))
    assert np.isnan(sweep["x[2]"][:, 0]).all() and sweep.to_pandas()["x[2]"].count() == 4
    assert len(sweep.plot().axes[0].lines) == 4


def test_over_time(root):
    rate = np.array([2.0, 3.0])
    sweep = root.sweep({"a": rate**2}, stop_time=0.3, rtol=1e-9)
    assert sweep["y"] == approx(rate * np.tanh(0.3 * rate + np.arctanh(1 / rate)), rel=1e-7)


def test_inputs_and_enumerations_across_structures():
    model = eqdsl.loads("""
        model Fed
          type Way = enumeration(up, down);
          parameter Way way = Way.up;
          parameter Integer n = 1;
          Real x[n](each start = 0, each fixed = true);
          input Real u;
          Real total = sum(x);
        equation
          der(x) = fill(if way == Way.up then u else -u, n);
        end Fed;""")
    sweep = model.sweep({"n": [1, 3], "way": "up,down"}, stop_time=1, inputs={"time": [0, 1], "u": [0, 2]})
    assert sweep["total"] == approx(np.array([[1, -1], [3, -3]]), rel=1e-5) and "down" in str(sweep)


def test_workers_that_cannot_fork_are_sent_the_model(root, monkeypatch):
    monkeypatch.setattr(executors, "FORKS", False)
    assert root.sweep({"a": [1, 4]}, steady=True, parameters={"b": 9}, jobs=2)["y"] == approx([3, 6])


def test_runs_that_terminate_tell_when():
    model = eqdsl.loads("""
        model Fall
          parameter Real rate = 1;
          Real h(start = 1, fixed = true);
        equation
          der(h) = -rate;
          when h < 0 then terminate("down"); end when;
        end Fall;""")
    assert model.sweep({"rate": [0.1, 2, 4]}, stop_time=1)["time"] == approx([1, 0.5, 0.25])


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_failed_point_is_recorded_and_warnings_come_once(root, jobs):
    with pytest.warns(EqdslWarning) as caught:
        sweep = root.sweep({"b": [1, 200, 64, 81]}, steady=True, jobs=jobs)
    assert sweep["y"] == approx([1, np.nan, 8, 9], nan_ok=True)
    failed = sweep.to_json()["points"][1]
    assert failed["values"] == {"b": 200} and "b is too large" in failed["error"]
    assert len(caught) == 2 and "1 of 4 points failed" in str(caught[1].message)


@pytest.mark.parametrize(
    ("vary", "cause"),
    [
        ({"negat": [True]}, "did you mean 'negate'"),
        ({"y": [1]}, "not a parameter"),
        ({"n": "1:2:3"}, "Integer"),
        ({"a": []}, "no values"),
        ({"a": "0:1:3:log"}, "zero"),
        ({"a": "1 m:2 m:2"}, "cannot convert"),
        ({"w": [1], "w[1]": [2]}, "varied twice"),
        ({"a": "1:2:10000000000"}, "limit"),
        ({"b": [200, 300]}, "no point of the sweep succeeded"),
    ],
)
def test_refusals(root, vary, cause):
    with pytest.raises(EqdslError, match=cause):
        root.sweep(vary, steady=True)


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_interrupted_sweep_keeps_its_points(root, jobs, monkeypatch):
    def press_ctrl_c(_, fraction):
        if fraction >= 0.5:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "__call__", press_ctrl_c)
    with pytest.raises(Interrupted, match="after 5 of 10") as stop:
        root.sweep({"a": "1:10:10"}, steady=True, jobs=jobs)
    assert len(stop.value.result) == 5
    assert all(point.values["y"] == approx(point.values["a"] ** 0.5) for point in stop.value.result)


def test_sweeping_a_limit_traces_the_front():
    model = eqdsl.loads("""
        optimization Box(objective = -area, static = true)
          parameter Real fence = 4;
          parameter Real x(free = true, min = 0.1) = 0.5, y(free = true, min = 0.1) = 0.7;
          Real area = x*y;
        constraint
          2*x + y <= fence;
        end Box;""")
    front = model.sweep({"fence": [4, 8, 12]}, select="area")
    assert front["objective"] == approx([-2, -8, -18], rel=1e-6) and front["x"] == approx([1, 2, 3], rel=1e-5)
    with pytest.raises(EqdslError, match="is free"):
        model.sweep({"x": [1, 2]})


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two worker processes, all on loopback."""
    from distributed import Client, LocalCluster

    quiet = {
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=0, host="127.0.0.1", **quiet) as local, Client(local) as client:
        line = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address, "--no-nanny"]
        line += [
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--nthreads",
            "2",
        ]
        line += ["--local-directory", str(tmp_path)]
        workers = [subprocess.Popen([*line, "--name", str(name)], stderr=subprocess.DEVNULL) for name in (0, 1)]
        try:
            client.wait_for_workers(2, timeout=120)
            yield local, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_a_cluster_needs_no_files_and_survives_a_dead_worker(cluster, tmp_path, monkeypatch):
    local, workers = cluster
    files = {"Root.eqm": ROOT, "Top.eqm": "model Top extends Root; end Top;"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    model = eqdsl.load(tmp_path / "Top.eqm", parameters={"b": 4})
    for name in files:
        (tmp_path / name).unlink()
    lost = []

    def kill_a_busy_worker(*_):
        busy = [w for w in list(local.scheduler.workers.values()) if w.processing]
        if busy and not lost:
            lost.append(workers[int(busy[0].name)])
            lost[0].kill()

    monkeypatch.setattr(Progress, "__call__", kill_a_busy_worker)
    sweep = model.sweep({"a": "1:640:640"}, steady=True, parameters={"n": 2}, scheduler=local.scheduler_address)
    assert lost[0].wait(10) != 0
    assert sweep["y"] == approx(4 * np.sqrt(np.arange(1, 641)))
