"""Equations in, simulations and gradients out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from eqdsl.api.arguments import RunOptions
from eqdsl.api.fluid import fluid
from eqdsl.api.model import Model, examples, load, loads
from eqdsl.base.diagnostics import EqdslError, EqdslWarning
from eqdsl.base.version import VERSION

if TYPE_CHECKING:
    from eqdsl.report.fit import Fit
    from eqdsl.report.linearization import Linearization
    from eqdsl.report.optimum import Optimum
    from eqdsl.report.sensitivity import Sensitivity
    from eqdsl.report.simulation import Result
    from eqdsl.report.steady import SteadyState
    from eqdsl.report.sweep import Sweep

__version__ = VERSION
__all__ = [
    "EqdslError",
    "EqdslWarning",
    "Fit",
    "Linearization",
    "Model",
    "Optimum",
    "Result",
    "RunOptions",
    "Sensitivity",
    "SteadyState",
    "Sweep",
    "examples",
    "fluid",
    "load",
    "loads",
]

# These classes need numpy and CasADi, so they are imported when they are first asked for.
_RESULT_MODULES = {
    "Fit": "fit",
    "Linearization": "linearization",
    "Optimum": "optimum",
    "Result": "simulation",
    "Sensitivity": "sensitivity",
    "SteadyState": "steady",
    "Sweep": "sweep",
}


def __getattr__(name: str) -> Any:
    if name not in _RESULT_MODULES:
        raise AttributeError(f"module 'eqdsl' has no attribute '{name}'")
    return getattr(import_module(f"eqdsl.report.{_RESULT_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
