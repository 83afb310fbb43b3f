"""The function of a program, for numpy and for CasADi, and the way from CasADi back into Python."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from eqdsl.base.arrays import Values
from eqdsl.studies.derivatives import attempt, evaluate, silenced

REMEMBERED_POINTS = 32
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class _Pending(threading.local):
    """An exception that was raised while CasADi had control. IPOPT would take it for a failed trial point."""

    exception: BaseException | None = None


_pending = _Pending()


def has_pending_exception() -> bool:
    return _pending.exception is not None


@contextmanager
def exceptions_kept() -> Iterator[None]:
    """Around a call of CasADi: afterwards raises Ctrl-C, or what a `PythonFunction` raised, even if it was lost."""

    def on_ctrl_c(*_: Any) -> None:
        _pending.exception = KeyboardInterrupt()
        raise _pending.exception

    taken_over = []
    if threading.current_thread() is threading.main_thread():
        taken_over = [number for number in STOP_SIGNALS if signal.getsignal(number) is signal.default_int_handler]
    for number in taken_over:
        signal.signal(number, on_ctrl_c)
    try:
        yield
    finally:
        for number in taken_over:
            signal.signal(number, signal.default_int_handler)
        exception = _pending.exception
        _pending.exception = None
        if exception is not None:
            raise exception from None


class PythonFunction(casadi.Callback):
    """A Python function of one vector as a CasADi function. It remembers its last results, since they are dear.

    Without a `derivative`, CasADi treats the result as a constant. CasADi does not keep this object alive.
    """

    def __init__(
        self,
        compute: Callable[[Values], Values],
        size: int,
        shape: tuple[int, int],
        derivative: PythonFunction | None = None,
    ) -> None:
        super().__init__()
        self._compute = compute
        self._remembered = lru_cache(REMEMBERED_POINTS)(self._counted)
        self.failures = 0  # points at which a result was not finite
        self.size = size
        self.shape = shape
        self.derivative = derivative
        self.construct("python", {})

    @classmethod
    def with_jacobian(
        cls, values: Callable[[Values], Values], jacobian: Callable[[Values], Values], size: int, count: int
    ) -> PythonFunction:
        """For `count` values of `size` variables."""
        return cls(values, size, (count, 1), cls(jacobian, size, (count, size)))

    def get_sparsity_in(self, _: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self.size)

    def get_sparsity_out(self, _: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(*self.shape)

    def eval(self, arguments: list[casadi.DM]) -> list[Values]:
        try:
            if not has_pending_exception():
                return [self._remembered(arguments[0].full().tobytes())]
        except BaseException as exception:
            _pending.exception = exception
        return [np.full(self.shape, np.nan)]

    def _counted(self, point: bytes) -> Values:
        results = self._compute(np.frombuffer(point))
        self.failures += not np.isfinite(results).all()
        return results

    def has_jacobian(self) -> bool:
        return True

    def get_jacobian(self, name: str, inputs: list[str], outputs: list[str], options: Any) -> casadi.Function:
        x = casadi.MX.sym("x", self.sparsity_in(0))
        y = casadi.MX.sym("y", self.sparsity_out(0))
        jacobian = casadi.MX(y.numel(), x.numel())  # all zero
        if self.derivative is not None:
            jacobian = self.derivative(x)
        return casadi.Function(name, [x, y], [jacobian], inputs, outputs, options)


class ProgramFunction:
    """From the variables to the objective and the rows. All are NaN where the model fails."""

    def __init__(self, symbolic: casadi.Function, callbacks: Sequence[PythonFunction] = ()) -> None:
        self.symbolic = symbolic
        self._callbacks = callbacks  # those that `symbolic` calls, which must live as long as it does

    @property
    def dear_failures(self) -> int:
        """The number of points so far at which a solve of the model has failed."""
        return sum(callback.failures for callback in self._callbacks)

    def __call__(self, x: Values) -> Values:
        with exceptions_kept():
            return evaluate(self.symbolic, x).ravel()

    def jacobian(self, x: Values) -> sparse.coo_array:
        """With zero in place of a derivative that is not finite."""
        with exceptions_kept():
            matrix = attempt(self._jacobian, x, 0)
        entries = np.nan_to_num(matrix.nonzeros(), nan=0, posinf=0, neginf=0)
        rows, columns = matrix.sparsity().get_triplet()
        return sparse.coo_array((entries, (np.array(rows, int), np.array(columns, int))), matrix.shape)

    @cached_property
    def _jacobian(self) -> casadi.Function:
        with silenced():
            return self.symbolic.jacobian()
