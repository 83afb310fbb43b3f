"""The differentiable functions of a model, under one name."""

from eqdsl.solve.symbolic.dae import Dae, Quantity, dae
from eqdsl.solve.symbolic.steady import steady_function
from eqdsl.solve.symbolic.trajectory import trajectory_function

__all__ = ["Dae", "Quantity", "dae", "steady_function", "trajectory_function"]
