"""Equations in, simulations and gradients out."""

from eqdsl.api.model import Model, examples, load, loads
from eqdsl.base.diagnostics import EqdslError, EqdslWarning
from eqdsl.base.version import VERSION

__version__ = VERSION
__all__ = ["EqdslError", "EqdslWarning", "Model", "examples", "load", "loads"]
