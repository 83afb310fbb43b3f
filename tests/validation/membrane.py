"""MembraneRig beside the measurements of Schoenfeld et al. (2024), which its model file credits."""

import csv
from functools import cache
from typing import NamedTuple

import numpy as np
from validation.systems import path, steady

GPU = 3.3464e-10  # mol/(m2.s.Pa)
NORMAL_LITRES_PER_MOLE = 22.414


class Point(NamedTuple):
    """One measurement."""

    figure: int  # of the paper: 4 varies the humidity, 5 the temperature and 6 the pressure
    humidity: float  # of the wet inlet
    temperature: float  # K
    pressure: float  # bar
    flow: float  # normal litres a minute
    permeance: float  # GPU
    error_bar: float  # GPU


@cache
def points():
    columns = ["RH_wet_in", "T_K", "p_bar", "flow_std_l_min", "permeance_GPU", "error_bar_GPU"]
    with path("MembraneRig").with_name("nafion212.csv").open() as file:
        rows = list(csv.DictReader(file))
    return [Point(int(row["figure"]), *[float(row[column]) for column in columns]) for row in rows]


def predicted(rig, point, **changes):
    """The rig's permeance in GPU, at the conditions of a measurement."""
    n_air = point.flow / 60 / NORMAL_LITRES_PER_MOLE
    result = steady(rig, T=point.temperature, p=1e5 * point.pressure, RH_wet=point.humidity, n_air=n_air, **changes)
    return result["permeance"] / GPU


def relative_errors(rig, chosen):
    return np.array([predicted(rig, point) / point.permeance - 1 for point in chosen])


def rms(values):
    return np.sqrt(np.mean(values**2))
