"""The rules for events. Python, the CasADi graph and the C runtime all take them from here.

A relation such as `h < 0` keeps its truth value between events. Its *distance* is positive on the side that is held,
and an event is due once the distance is below minus its *band*. The event is then iterated in *passes* until nothing
changes. The functions here work on numbers and on CasADi expressions alike.
"""

from __future__ import annotations

from typing import Any

# When an event is due.
BAND = 1e-10  # a relation changes once it is past its threshold by this share of the terms that it compares
BAND_AT_ZERO = 1e-12  # and by this share of its variables' nominal value, where the threshold is zero
SAME_TIME = 2e-14  # times this close, as a share of their size and of the run, are one instant
NEVER = 1e100  # the time of an event that does not come

# How long one event may be iterated.
MIN_PASSES = 300
PASSES_PER_DISCRETE = 4

# A relation *returns* if it has just switched, and moves straight back over its threshold.
RETURN_PROBE = 1e-8  # the share of the run by which the states are moved ahead to see that
AT_THRESHOLD = 100  # in bands: a relation this near is at its threshold
RETURN_SPEED = 1e-4  # in bands: it must come nearer by this much in the probe
MAX_RETURNS = 3  # in a row, without a reinit; more are chatter
FALLEN = 1000  # in bands: a relation that a reinit sent back, and that went this far on instead, has accumulated

# So many state events within so short a share of the run would never end.
CROWD = 1000
CROWD_WINDOW = 1e-5

# How the switching functions of backend/switching.py are resolved. A runtime that sees the polynomial of each step
# samples them on it, as results/sampling.py does. The CasADi graph puts them under error control.
MAX_PHASE_STEP = 0.8  # radians by which the argument of a sine or cosine may advance between two samples
DIP_SAFETY = 8  # a function is sampled again if this many times its bend could take it to zero
RESOLUTION = 1e-12  # the share of the run below which samples are not added


def instant(time: Any, horizon: Any) -> Any:
    """Times within this of `time` are the same instant, in a run of length `horizon`."""
    return SAME_TIME * (abs(time) + horizon)


def max_passes(discretes: int) -> int:
    """In one event of a model with so many discrete values. A chain of `pre` takes two passes for each link."""
    return MIN_PASSES + PASSES_PER_DISCRETE * discretes


def is_returning(distance: Any, probed_distance: Any, band: Any) -> Any:
    """From a relation's distance just after an event, and its distance one RETURN_PROBE later."""
    is_near = distance < AT_THRESHOLD * band
    comes_nearer = probed_distance < distance - RETURN_SPEED * band
    return is_near * comes_nearer


def has_fallen(distance: Any, band: Any) -> Any:
    """For a relation that was returning after a reinit, from its distance at the next event or at the end.

    A rebound too weak to undo its relation is the last of infinitely many: a ball would fall through the floor.
    """
    return distance > FALLEN * band


def max_bend(rtol: float) -> float:
    """How large the highest term of a step's polynomial may be, as a share of the variable's size.

    The error test of a Rosenbrock method judges only the end of a step. A stiff or algebraic variable is right there
    however long the step is, so without this limit it could be wrong everywhere in between.
    """
    return float(3 * rtol**0.8)
