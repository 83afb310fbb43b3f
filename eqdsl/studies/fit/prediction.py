"""Results of the fitted model, with the band in which the uncertainty of the parameters leaves them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from eqdsl.base.arrays import SymbolIds, Values
from eqdsl.base.diagnostics import EqdslError, listing, warn
from eqdsl.compiler.case import Case
from eqdsl.ir.model import FlatModel, Variable
from eqdsl.results.statistics import Statistic, refuse_statistics, split_statistics, statistic_variable
from eqdsl.solve.settings import Settings
from eqdsl.studies.fit.experiments import Experiment
from eqdsl.studies.fit.response import AtSteadyState, OverTime, Series, whole_run
from eqdsl.studies.fit.uncertainty import Uncertainty
from eqdsl.studies.sensitivity import sensitivity

BAND_INTERVALS = 200
MAX_DATA_TIMES = 1000  # a run with more rows has its band only on the even grid


class Wanted(NamedTuple):
    """What to predict."""

    names: list[str]
    symbols: SymbolIds
    statistics: dict[str, Statistic]  # such as max(T)
    stop_time: float | None  # to look beyond the data

    @classmethod
    def of(cls, flat: FlatModel, patterns: Sequence[str], is_steady: bool, stop_time: float | None) -> Wanted:
        if is_steady:
            refuse_statistics(flat, patterns, "at a steady state")
        ordinary, statistics = split_statistics(flat, patterns)
        names, symbols = flat.select(ordinary)
        is_real = flat.flagged("Real")[symbols]
        if not is_real.all():
            symbol = symbols[~is_real][0]
            message = f"'{flat.name_of(symbol)}' is not a Real, so it has no band"
            raise EqdslError(message, flat.variable(symbol).span, "predict the Real variable that decides it")
        return cls(names, symbols, statistics, stop_time)


class Band(NamedTuple):
    """A result in one experiment: at some times, at each steady row, or as one number for the whole run."""

    experiment: Experiment
    time: Values | None
    value: Values
    half_width: Values  # infinite if the data leaves the result open; NaN without spare measurements

    @property
    def lower(self) -> Values:
        return self.value - self.half_width

    @property
    def upper(self) -> Values:
        return self.value + self.half_width


@dataclass(frozen=True, eq=False)
class Prediction:
    name: str
    variable: Variable  # gives it its unit
    bands: list[Band]  # one for each experiment


def predict(
    response: OverTime | AtSteadyState, p: Values, uncertainty: Uncertainty, wanted: Wanted
) -> list[Prediction]:
    flat = response.case.flat
    variables = dict(zip(wanted.names, map(flat.variable, wanted.symbols), strict=True))
    variables |= {name: statistic_variable(flat, statistic) for name, statistic in wanted.statistics.items()}
    if not variables:
        return []
    experiments = response.measurements.experiments
    if isinstance(response, AtSteadyState):
        values, jacobian = response.values_and_jacobian(wanted.symbols, p)
        half_widths = uncertainty.half_widths(jacobian)
        bands = [
            [
                Band(each, None, value[each.rows], half[each.rows])
                for value, half in zip(values, half_widths, strict=True)
            ]
            for each in experiments
        ]
    else:
        case = response.case.with_values(response.free, p)
        bands = []
        for experiment in experiments:
            with response.measurements.blaming(experiment.rows[0], experiment):
                bands.append(_bands_of_run(case, response.free, experiment, uncertainty, wanted))

    predictions = [
        Prediction(name, variable, [of_experiment[index] for of_experiment in bands])
        for index, (name, variable) in enumerate(variables.items())
    ]
    unknown = [each for each in predictions if any(np.isinf(band.half_width).any() for band in each.bands)]
    if unknown:
        names = listing([f"'{prediction.name}'" for prediction in unknown])
        message = f"the data does not determine {names}: other parameters fit as well, and predict other values"
        warn(message, unknown[0].variable.span, "fix a parameter, or add data that tells them apart")
    return predictions


def _bands_of_run(
    case: Case, free: SymbolIds, experiment: Experiment, uncertainty: Uncertainty, wanted: Wanted
) -> list[Band]:
    """For each wanted name, and then for each statistic."""
    case = experiment.case_of(case)
    settings = _band_settings(experiment.simulation_settings, wanted.stop_time)
    if settings.stop_time > experiment.simulation_settings.stop_time:
        whole_run(case, settings)  # for the model's errors and warnings beyond the data
    bands = []
    if wanted.names:
        series = Series(case, free, wanted.symbols, settings)
        p = case.values[free]
        half_widths = uncertainty.half_widths(series.jacobian(p))
        for value, half_width in zip(series.values(p), half_widths, strict=True):
            bands.append(Band(experiment, settings.times, value, half_width))
    if wanted.statistics:
        found = sensitivity(case, list(wanted.statistics), [case.flat.name_of(s) for s in free], settings=settings)
        for value, half_width in zip(found.results, uncertainty.half_widths(found.matrix), strict=True):
            bands.append(Band(experiment, None, np.array([value]), np.array([half_width])))
    return bands


def _band_settings(settings: Settings, stop_time: float | None) -> Settings:
    """At even times, and at those of the data."""
    stop_time = settings.stop_time if stop_time is None else stop_time
    if not stop_time > settings.start_time:
        message = f"the prediction would go from {settings.start_time:g} s to {stop_time:g} s"
        raise EqdslError(message, None, "give a later stop time")
    times = np.linspace(settings.start_time, stop_time, BAND_INTERVALS + 1)
    if len(settings.times) <= MAX_DATA_TIMES:
        measured = settings.times[settings.times < stop_time]
        is_apart = abs(times[:, np.newaxis] - measured).min(axis=1) > 1e-6 * (times[1] - times[0])
        times = np.unique([*times[is_apart], *measured, stop_time])
    return replace(settings, stop_time=stop_time, intervals=len(times) - 1, times=times)
