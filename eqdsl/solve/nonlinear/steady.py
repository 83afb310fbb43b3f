"""The name by which other modules still reach eqdsl.solve.steady."""

import importlib
from typing import Any


def steady(case: Any) -> Any:
    solution = importlib.import_module("eqdsl.solve.steady.solver").steady(case)
    report = importlib.import_module("eqdsl.report.simulation")
    return report.SteadyState(case.flat, solution.vector, None, solution.unknowns)
