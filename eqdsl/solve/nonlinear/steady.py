"""The names by which other modules still reach eqdsl.solve.steady."""

from __future__ import annotations

import importlib
from typing import Any

from eqdsl.solve.steady import solver
from eqdsl.solve.steady.start import find_start as initialise_patiently
from eqdsl.solve.steady.system import blank_at_rest, steady_system

__all__ = ["SteadySystem", "blank_at_rest", "initialise_patiently", "resting", "solve_steady", "steady"]

SteadySystem = Any


def resting(case: Any) -> Any:
    system: Any = steady_system(case)
    system.instant = system.events
    return system


def solve_steady(case: Any, _: Any, guess: Any = None) -> Any:
    return solver.solve_steady(case) if guess is None else guess.unknowns


def steady(case: Any, select: Any = None, guess: Any = None) -> Any:
    solution = solver.steady(case, None if guess is None else guess.unknowns)
    report = importlib.import_module("eqdsl.report.simulation")
    return report.SteadyState(case.flat, solution.vector, select, solution.unknowns)
