"""CasADi functions of the model's symbols, and calling them without overhead."""

from __future__ import annotations

import contextlib
import io
import threading
from collections.abc import Iterator, Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from eqdsl.base.arrays import Indices, SymbolIds, Values
from eqdsl.ir.model import TIME

BLOCK = 32  # rows that a small kernel takes in one call
SMALL_KERNEL = 1000  # instructions

_turn = threading.RLock()


@contextlib.contextmanager
def exclusive() -> Iterator[None]:
    """Compiled functions keep their buffers, and two threads in one integrator crash the process."""
    with _turn:
        yield


@contextlib.contextmanager
def quiet() -> Iterator[io.StringIO]:
    """CasADi's solvers print through Python's streams."""
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.redirect_stderr(text):
        yield text


class Buffered:
    """Evaluates in place: a call costs a microsecond, and a failed one keeps what it had written."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self.buffer, self.run = function.buffer()
        self.inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for index, array in enumerate(self.inputs):
            self.buffer.set_arg(index, array.data)
        for index, array in enumerate(self.outputs):
            self.buffer.set_res(index, array.data)


class Kernel:
    """A function of the values of the symbols in `reads`."""

    def __init__(self, name: str, reads: SymbolIds, inputs: ca.SX, outputs: Sequence[ca.SX]) -> None:
        self.reads = reads
        self.function = ca.Function(name, [inputs], list(outputs))

    @cached_property
    def _buffered(self) -> Buffered:
        return Buffered(self.function)

    def __call__(self, values: Values) -> list[Values]:
        """The next call overwrites the arrays returned."""
        buffered = self._buffered
        values.take(self.reads, out=buffered.inputs[0], mode="clip")
        buffered.run()
        return buffered.outputs


class RowKernel:
    """Applies a kernel to each row of a table, whose columns are the `stored` symbols."""

    def __init__(self, kernel: Kernel, stored: SymbolIds) -> None:
        self.kernel = kernel
        self._columns: Indices = np.flatnonzero(np.isin(stored, kernel.reads))
        self._positions = np.searchsorted(kernel.reads, stored[self._columns])
        self._time_positions = np.flatnonzero(kernel.reads == TIME)
        self._block = BLOCK if kernel.function.n_instructions() < SMALL_KERNEL else 1
        self._buffered = Buffered(kernel.function.map(self._block))
        self._inputs = self._buffered.inputs[0].reshape(self._block, len(kernel.reads))
        self._outputs = [output.reshape(self._block, len(output) // self._block) for output in self._buffered.outputs]

    def __call__(self, constants: Values, time: Values, table: Values) -> list[Values]:
        """The nonzeros of each output, with a row for each time."""
        inputs = self._inputs
        inputs[:] = constants[self.kernel.reads]
        moving = table[:, self._columns]
        results = [np.empty((len(time), output.shape[1])) for output in self._outputs]
        for first in range(0, len(time), self._block):
            rows = slice(first, first + self._block)
            count = min(self._block, len(time) - first)
            inputs[:count, self._positions] = moving[rows]
            inputs[:count, self._time_positions] = time[rows, np.newaxis]
            self._buffered.run()
            for result, output in zip(results, self._outputs, strict=True):
                result[rows] = output[:count]
        return results
