"""Equations in, simulations and gradients out."""

from eqdsl.api.model import Model, examples, load, loads
from eqdsl.base.diagnostics import EqdslError, EqdslWarning

__version__ = "0.1.0"
__all__ = ["EqdslError", "EqdslWarning", "Model", "examples", "load", "loads"]
