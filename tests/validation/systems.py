"""Loads and solves the bundled models, each case once, for the tests and the validation page."""

import warnings
from functools import cache
from pathlib import Path

import eqdsl

ROOT = Path(__file__).resolve().parents[2]
CELSIUS = 273.15


def path(name):
    return next((ROOT / "models").glob(f"*/{name}.eqm"))


@cache
def load(name, **structure):
    return eqdsl.load(path(name), parameters=structure)


def case(declarations, equations=""):
    """A small model on the library's components."""
    return eqdsl.loads(f"model Case\n{declarations}\nequation\n{equations}\nend Case;")


def solve(action, **options):
    """Silences the warnings that the published cases are known to raise, and no others."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r"(?s).*correlation is used")
        warnings.filterwarnings(
            "ignore", message=r"(?s).*(leave no standard errors|steady state is that for|porosity. has no effect)"
        )
        return action(**options)


@cache
def steady(model, **parameters):
    return solve(model.steady, parameters=parameters)


@cache
def simulate(model, stop_time, intervals=300, rtol=1e-6, **parameters):
    return solve(model.simulate, stop_time=stop_time, intervals=intervals, rtol=rtol, parameters=parameters)


@cache
def optimize(model, **parameters):
    return solve(model.optimize, parameters=parameters)


@cache
def drive_cycle_run():
    cycle = path("FuelCellSystem").with_name("drive_cycle.csv")
    return solve(load("FuelCellSystem").simulate, inputs=cycle, intervals=1200)
