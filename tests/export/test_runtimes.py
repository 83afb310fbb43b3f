"""One table of models, run by everything that integrates: Python, the CasADi graph, native, and the C in an FMU."""

import math
from functools import cache
from pathlib import Path
from typing import NamedTuple

import fmpy
import pytest
from fmpy.fmi1 import FMICallException

import eqdsl
from eqdsl.base.diagnostics import EqdslError

DAYS = 30
RTOL = 1e-7


class Row(NamedTuple):
    model: str
    stop_time: float
    expected: dict
    tolerance: float = 1e-4
    beyond: str = ""  # a runtime that is not expected to solve it


def neutralised(time):
    excess = 0.02 * (1 - math.exp(-0.1 * time)) - 0.01
    return 2e-14 / (excess + math.sqrt(excess**2 + 4e-14))


def bounced(time, e=0.8, g=9.81):
    """The height of a ball that was dropped from 1 m."""
    speed = math.sqrt(2 * g)
    time -= speed / g
    while time > 2 * e * speed / g:
        speed *= e
        time -= 2 * speed / g
    return e * speed * time - g * time**2 / 2


DAILY = {
    "hot_days": DAYS,
    "load": DAYS * 86400 / math.pi * (math.sqrt(0.19) - 0.9 * math.acos(0.9)),
    "shower": DAYS * 1800,
    "flash": 60 * math.sqrt(math.pi),
}
REVERSED = math.pi / 8 + 0.75 * math.sqrt(2) - math.log(3 + 2 * math.sqrt(2)) / 8
# In Model Exchange the importer integrates, and only its own step size decides whether it sees a brief pulse.
# The graph raises an error where a loop is singular or has a steep corner. It has no other integrator to turn to.
TABLE = [
    Row("Days", DAYS * 86400, DAILY, beyond="model_exchange"),
    Row("Rectifier", 1, {"conductions": 50}, beyond="model_exchange"),
    Row("Neutralise", 20, {"H[1]": neutralised(20), "H[2]": neutralised(20)}),
    Row("Discrete", 2, {"relayed": 1.5, "reached": math.log(1000) / 4, "ticks": 20}),
    Row("Melt", 50000, {"T": 368.15}),
    Row("Store", 6000, {"T": 323.25 + (6e5 - 520000 - 500 * 30.1) / (500 + 2e5 / 49.9)}, beyond="graph"),
    Row("Pendulum", 3, {"energy": 9.81}),
    Row("Reversal", 2, {"moved": REVERSED, "m": -math.sqrt(2)}, beyond="graph"),
    Row("Ball", 3, {"h": bounced(3)}),
]


@cache
def load(name):
    return eqdsl.load(Path(__file__).with_name("Runtimes.eqm"), model=f"Runtimes.{name}")


class Runtimes:
    """Each method gives the last values of a run with a single output interval."""

    def __init__(self, folder):
        self.folder = folder

    def python(self, row, parameters, solver=None):
        result = load(row.model).simulate(row.stop_time, intervals=1, rtol=RTOL, solver=solver, parameters=parameters)
        return result.values

    def native(self, row, parameters):
        return self.python(row, parameters, "native")

    def graph(self, row, parameters):
        run = {"stop_time": row.stop_time, "intervals": 1, "rtol": RTOL}
        function = load(row.model).trajectory_function(list(parameters), list(row.expected), **run)
        return dict(zip(row.expected, function(list(parameters.values())).full()[:, -1], strict=True))

    def co_simulation(self, row, parameters, mode="CoSimulation"):
        path = self.folder / f"{row.model}.fmu"
        if not path.exists():
            load(row.model).export("fmu", path, stop_time=row.stop_time)
        run = {"stop_time": row.stop_time, "output_interval": row.stop_time, "relative_tolerance": RTOL / 10}
        result = fmpy.simulate_fmu(path, fmi_type=mode, output=list(row.expected), start_values=parameters, **run)
        return {name: result[name][-1] for name in row.expected}

    def model_exchange(self, row, parameters):
        return self.co_simulation(row, parameters, "ModelExchange")


RUNTIMES = ["python", "graph", "native", "co_simulation", "model_exchange"]
PAIRS = [
    pytest.param(row, runtime, id=f"{row.model}-{runtime}")
    for row in TABLE
    for runtime in RUNTIMES
    if runtime != row.beyond
]


@pytest.fixture(scope="module")
def runtimes(tmp_path_factory):
    return Runtimes(tmp_path_factory.mktemp("runtimes"))


@pytest.mark.parametrize(("row", "runtime"), PAIRS)
def test_every_runtime_finds_the_closed_form(runtimes, row, runtime):
    values = getattr(runtimes, runtime)(row, {})
    assert {name: values[name] for name in row.expected} == pytest.approx(row.expected, rel=row.tolerance, abs=0)


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_accumulating_events_are_an_error_in_every_runtime(runtimes, runtime):
    """With this e, the bounces end at 1.35 s."""
    with pytest.raises((EqdslError, RuntimeError, FMICallException)):
        getattr(runtimes, runtime)(TABLE[-1], {"e": 0.5})
