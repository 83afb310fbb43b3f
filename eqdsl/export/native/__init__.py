"""`--solver native`: the C of the export, compiled and run inside this process."""

from collections.abc import Callable
from functools import partial

from eqdsl.results.simulation import Simulation
from eqdsl.solve.settings import Settings
from eqdsl.solve.transient.simulate import simulate


def simulator_for(settings: Settings) -> Callable[..., Simulation]:
    """The function `simulate`, with the compiled integrator if the settings ask for it."""
    if settings.solver != "native":
        return simulate
    from eqdsl.export.native.run import integrate

    return partial(simulate, integrate=integrate)
