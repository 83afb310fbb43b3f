"""A linear model's tables, JSON and Bode plot."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from eqdsl.base.arrays import Values
from eqdsl.base.diagnostics import counted
from eqdsl.base.quantities import display_unit, number, value_text
from eqdsl.report.plots import figures
from eqdsl.report.result import Report
from eqdsl.report.table import Table, json_ready
from eqdsl.studies.linearize import Complex, LinearModel, Modes, Signal, frequency_response, modes

MAX_ROWS = 20
MAX_MATRIX_SIDE = 8
MAX_RESPONSES = 6
FREQUENCIES = 400
DECADES_BEYOND = 2  # the Bode plot's range, past the slowest and the fastest mode
MAX_DECADES = 9
LOWEST_GAIN = 1e-12  # of the highest; the plot ends there


class Linearization(Report):
    """What `Model.linearize` returns: der(x) = A x + B u and y = C x + D u.

    x, u and y are deviations from the operating point, in the units that the model declares.

    Attributes:
        A: The derivatives of the states' rates with respect to the states.
        B: The derivatives of the states' rates with respect to the inputs.
        C: The derivatives of the outputs with respect to the states.
        D: The derivatives of the outputs with respect to the inputs.
        states: The names of x, in the order of the matrices.
        inputs: The names of u.
        outputs: The names of y.
        values: The value of each of them at the operating point.
    """

    def __init__(self, model: LinearModel) -> None:
        self._model = model
        self.A = model.A
        self.B = model.B
        self.C = model.C
        self.D = model.D
        self.states = [signal.name for signal in model.state_signals]
        self.inputs = [signal.name for signal in model.input_signals]
        self.outputs = [signal.name for signal in model.output_signals]
        signals = [*model.state_signals, *model.input_signals, *model.output_signals]
        self.values = {signal.name: signal.value for signal in signals}

    @cached_property
    def _modes(self) -> Modes:
        return modes(self.A)

    @property
    def eigenvalues(self) -> Complex:
        """Of A, per second, with the slowest first."""
        return self._modes.eigenvalues

    @property
    def time_constants(self) -> Values:
        """-1 over each eigenvalue's real part, in seconds. A negative one belongs to a mode that grows."""
        rates = -self.eigenvalues.real
        return np.divide(1, rates, out=np.full(len(rates), np.inf), where=rates != 0)

    def to_scipy(self) -> Any:
        """The same matrices as a `scipy.signal.StateSpace`."""
        from scipy.signal import StateSpace

        return StateSpace(self.A, self.B, self.C, self.D)

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints."""
        matrices = {"A": self.A, "B": self.B, "C": self.C, "D": self.D}
        names = {"states": self.states, "inputs": self.inputs, "outputs": self.outputs}
        eigenvalues = np.column_stack([self.eigenvalues.real, self.eigenvalues.imag])
        return json_ready({**matrices, **names, "eigenvalues": eigenvalues, "values": self.values})

    def records(self) -> tuple[list[str], Any]:
        """The matrix [A B; C D], with the name of each row in front."""
        labels = [*self._rates, *self.outputs]
        matrix = np.block([[self.A, self.B], [self.C, self.D]])
        rows = [[label, *row] for label, row in zip(labels, matrix.tolist(), strict=True)]
        return ["derivative of", *self.states, *self.inputs], rows

    @property
    def _rates(self) -> list[str]:
        return [f"der({name})" for name in self.states]

    @property
    def _title(self) -> str:
        if self._model.time is None:
            return f"{self._model.name} linearised at steady state"
        return f"{self._model.name} linearised at {number(self._model.time)} s"

    def tables(self) -> list[Table]:
        """The operating point, the modes, the steady gains, and the matrices if they are small."""
        tables = [self._point_table(), *self._mode_table(), *self._gain_table()]
        if max(len(self.states), len(self.inputs), len(self.outputs)) > MAX_MATRIX_SIDE:
            return [*tables, Table("The matrices are too large to show; --json and -o give them.")]
        tables += _matrix_table("A", self._rates, self.states, self.A)
        tables += _matrix_table("B", self._rates, self.inputs, self.B)
        tables += _matrix_table("C", self.outputs, self.states, self.C)
        tables += _matrix_table("D", self.outputs, self.inputs, self.D)
        return tables

    def _point_table(self) -> Table:
        model = self._model
        roles = {"state": model.state_signals, "input": model.input_signals, "output": model.output_signals}
        rows = []
        for role, signals in roles.items():
            for name, variable, value in signals[:MAX_ROWS]:
                rows.append([name, role, value_text(value, variable), display_unit(variable), variable.description])
        counts = ", ".join(counted(len(signals), role) for role, signals in roles.items())
        note = ""
        if not self.inputs or not self.outputs:
            note = "--wrt names inputs or parameters, and --of names outputs."
        return Table(f"{self._title}: {counts}", ["name", "role", "value", "unit", "description"], rows, note)

    def _mode_table(self) -> list[Table]:
        rows = []
        for eigenvalue, time_constant, leading in zip(
            self.eigenvalues, self.time_constants, self._modes.leading_states, strict=True
        ):
            if eigenvalue.imag < 0:  # its partner stands for both
                continue
            text = number(eigenvalue.real)
            period = None
            damping = None
            if eigenvalue.imag:
                text += f" +- {number(eigenvalue.imag)}i"
                period = 2 * math.pi / eigenvalue.imag
                damping = -eigenvalue.real / abs(eigenvalue)
            remark = "unstable" if eigenvalue.real > 0 else ""
            rows.append([text, abs(time_constant), period, damping, self.states[leading], remark])
        if not rows:
            return []
        header = ["eigenvalue [1/s]", "time constant [s]", "period [s]", "damping ratio", "mostly", ""]
        note = f"The slowest {MAX_ROWS} of {len(rows):,} are shown." if len(rows) > MAX_ROWS else ""
        return [Table("Modes", header, rows[:MAX_ROWS], note)]

    def _gain_table(self) -> list[Table]:
        """Only a stable system settles after a step."""
        if not (self.eigenvalues.real < 0).all() or max(self.D.shape) > MAX_MATRIX_SIDE:
            return []
        gains = frequency_response(self._model, [0.0])[..., 0].real
        return _matrix_table("Steady gains, in SI units", self.outputs, self.inputs, gains)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib figure: the Bode plot, or the eigenvalues if no output responds to an input.

        Args:
            path: A file to write it to as well.
        """
        frequencies = _angular_frequencies(self.eigenvalues)
        response = frequency_response(self._model, frequencies)
        pairs = [pair for pair in itertools.product(*map(range, self.D.shape)) if response[pair].any()]
        if not pairs:
            return figures.save(_eigenvalue_figure(self._title, self.eigenvalues), path)
        title = self._title
        if len(pairs) > MAX_RESPONSES:
            title += f" ({MAX_RESPONSES} of {len(pairs)} responses)"
        pairs = pairs[:MAX_RESPONSES]
        figure, axes = figures.panels(2 * len(pairs), title, columns=2)
        for row, (output, input) in enumerate(pairs):
            signals = (self._model.output_signals[output], self._model.input_signals[input])
            _draw_bode(axes[2 * row], axes[2 * row + 1], frequencies, response[output, input], *signals)
        return figures.save(figure, path)


def _matrix_table(title: str, rows: Sequence[str], columns: Sequence[str], matrix: Values) -> list[Table]:
    if not matrix.size:
        return []
    return [Table(title, ["", *columns], [[name, *row] for name, row in zip(rows, matrix.tolist(), strict=True)])]


def _angular_frequencies(eigenvalues: Complex) -> Values:
    """Evenly in the logarithm, and at each damped resonance, so that no peak is cut off."""
    sizes = np.abs(eigenvalues[eigenvalues != 0])
    decades = np.log10(sizes) if sizes.size else np.zeros(1)
    lowest = decades.min() - DECADES_BEYOND
    highest = min(decades.max() + DECADES_BEYOND, lowest + MAX_DECADES)
    resonances = eigenvalues.imag[(eigenvalues.imag > 0) & (eigenvalues.real != 0)][:FREQUENCIES]
    return np.union1d(np.logspace(lowest, highest, FREQUENCIES), resonances[resonances < 10**highest])


def _draw_bode(
    gain_ax: Any, phase_ax: Any, frequencies: Values, response: Complex, output: Signal, input: Signal
) -> None:
    shown = np.abs(response) > LOWEST_GAIN * np.nanmax(np.abs(response))
    gain_ax.loglog(frequencies[shown], np.abs(response[shown]))
    phase_ax.semilogx(frequencies[shown], np.degrees(np.unwrap(np.angle(response[shown]))))
    gain_ax.set_ylabel(_gain_label(output, input), parse_math=False)
    phase_ax.set_ylabel("phase [deg]")
    for ax in (gain_ax, phase_ax):
        ax.set_xlabel("angular frequency [rad/s]")
        ax.set_title(f"from {input.name} to {output.name}", fontsize="medium", parse_math=False)


def _gain_label(output: Signal, input: Signal) -> str:
    if not output.variable.unit or not input.variable.unit:
        return "gain"
    return f"gain [{output.variable.unit} per {input.variable.unit}]"


def _eigenvalue_figure(title: str, eigenvalues: Complex) -> Any:
    figure, (ax,) = figures.panels(1, title)
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.plot(eigenvalues.real, eigenvalues.imag, "x", markersize=8)
    ax.set_xlabel("real part of the eigenvalue [1/s]")
    ax.set_ylabel("imaginary part [rad/s]")
    return figure
