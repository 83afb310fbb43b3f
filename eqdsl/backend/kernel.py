"""CasADi functions of the model's symbols, and calling them without overhead."""

from __future__ import annotations

import contextlib
import io
import threading
from collections.abc import Iterator, Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from eqdsl.base.arrays import Array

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
        for arrays, attach in ((self.inputs, self.buffer.set_arg), (self.outputs, self.buffer.set_res)):
            for index, array in enumerate(arrays):
                attach(index, array.data)


class Kernel:
    """A function of the values of the symbols in `reads`."""

    def __init__(self, name: str, reads: Array, inputs: ca.SX, outputs: Sequence[ca.SX]) -> None:
        self.reads, self.function = reads, ca.Function(name, [inputs], list(outputs))

    @cached_property
    def _buffered(self) -> Buffered:
        return Buffered(self.function)

    def __call__(self, values: Array) -> list[Array]:
        """The next call overwrites the arrays returned."""
        buffered = self._buffered
        values.take(self.reads, out=buffered.inputs[0], mode="clip")
        buffered.run()
        return buffered.outputs
