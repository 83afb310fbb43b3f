"""Runs independent tasks on one model: in this process, in several, or on a Dask cluster."""

from __future__ import annotations

import logging
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from eqdsl.backend.kernel import exclusive
from eqdsl.base.diagnostics import Diagnostic, EqdslError, EqdslWarning, Interrupted
from eqdsl.compiler.case import Case

Work = Callable[[Case, Any], Any]
Outcomes = Generator[tuple[int, Any], None, None]
Reply = tuple[Any, list[Diagnostic]]  # an outcome, and the warnings on the way to it

FORKS = sys.platform == "linux"  # a forked worker inherits the compiled model, but only here is that safe
CONNECT_SECONDS = 10
WORKER_SECONDS = 60

_inherited: Case | Shipment  # in a worker process


@dataclass(frozen=True)
class Shipment:
    """The parsed classes and parameter values, for a worker that may not see the user's files."""

    packed: bytes

    @classmethod
    def of(cls, case: Case) -> Shipment:
        return cls(pickle.dumps((case.compiler, dict(case.parameters))))


@lru_cache(maxsize=2)
def _unpacked(shipment: Shipment) -> Case:
    compiler, parameters = pickle.loads(shipment.packed)
    return compiler.case(parameters)


def run_tasks(work: Work, case: Case, tasks: Sequence[Any], jobs: int = 1, scheduler: str | None = None) -> Outcomes:
    """Yields `(index, work(case, task))` as tasks finish. A task that fails yields its EqdslError instead.

    `work` is a module-level function, or a partial of one; it, the tasks and the outcomes must pickle.
    """
    if jobs < 1:
        raise EqdslError(f"the number of jobs is {jobs}", None, "give 1 or more")
    if scheduler:
        return _on_cluster(work, case, tasks, scheduler)
    if jobs > 1 and len(tasks) > 1:
        return _in_processes(work, case, tasks, min(jobs, len(tasks)))
    return ((index, _attempt(work, case, task)) for index, task in enumerate(tasks))


@contextmanager
def recorded_warnings() -> Iterator[list[Diagnostic]]:
    """Holds back the warnings of a block. They are in the list once it has ended."""
    diagnostics: list[Diagnostic] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EqdslWarning)
        yield diagnostics
    diagnostics += [w.message.diagnostic for w in caught if isinstance(w.message, EqdslWarning)]


def _attempt(work: Work, case: Case, task: Any) -> Any:
    try:
        return work(case, task)
    except Interrupted:
        raise
    except EqdslError as error:
        return EqdslError.of(error.diagnostics)  # without its partial result, which does not pickle


def _remotely(work: Work, model: Case | Shipment | None, task: Any) -> Reply:
    model = model or _inherited
    with exclusive(), recorded_warnings() as diagnostics:  # a Dask worker has threads
        outcome = _attempt(work, _unpacked(model) if isinstance(model, Shipment) else model, task)
    return outcome, diagnostics


def _received(reply: Reply) -> Any:
    outcome, diagnostics = reply
    for diagnostic in diagnostics:
        warnings.warn(EqdslWarning(diagnostic), stacklevel=2)
    return outcome


def _start_worker(model: Case | Shipment) -> None:
    global _inherited
    _inherited = model
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then ends its workers


def _in_processes(work: Work, case: Case, tasks: Sequence[Any], jobs: int) -> Outcomes:
    import multiprocessing
    from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed

    context = multiprocessing.get_context("fork" if FORKS else "spawn")
    others = multiprocessing.active_children()
    pool = ProcessPoolExecutor(jobs, context, _start_worker, (case if FORKS else Shipment.of(case),))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # about forking beside idle BLAS threads
            futures = {pool.submit(_remotely, work, None, task): index for index, task in enumerate(tasks)}
        for future in as_completed(futures):
            yield futures[future], _received(future.result())
    except BrokenExecutor:
        remedy = 'use fewer jobs if memory ran out; in a script, start the work under `if __name__ == "__main__":`'
        raise EqdslError("a worker process died", None, remedy) from None
    finally:
        for worker in set(multiprocessing.active_children()) - set(others):
            worker.kill()
        pool.shutdown(cancel_futures=True)


def _on_cluster(work: Work, case: Case, tasks: Sequence[Any], address: str) -> Outcomes:
    with _connect(address) as client:
        from distributed import KilledWorker, as_completed

        # As a task, unlike scattered data, the model outlives the worker that holds it.
        model = client.submit(_identity, Shipment.of(case), pure=False)
        futures = {client.submit(_remotely, work, model, task, pure=False): i for i, task in enumerate(tasks)}
        for future in as_completed(futures, loop=client.loop):
            try:
                outcome = _received(future.result())
            except KilledWorker:
                outcome = EqdslError("every worker that took this task died", None, "give the workers more memory")
            except Exception as error:
                remedy = "check that it is running, and that every worker has this version of eqdsl"
                raise EqdslError(f"the cluster at {address} failed: {error!r}", None, remedy) from error
            yield futures[future], outcome


def _identity(shipment: Shipment) -> Shipment:
    return shipment


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise EqdslError("a scheduler needs Dask, which is not installed", None, "pip install 'eqdsl[dask]'") from None
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        remedy = "start one with `dask scheduler`, and give its address as tcp://HOST:PORT"
        raise EqdslError(f"cannot reach a Dask scheduler at '{address}': {error}", None, remedy) from None
    try:
        client.wait_for_workers(1, timeout=WORKER_SECONDS)
    except TimeoutError:
        client.close()
        raise EqdslError(f"the cluster at {address} has no workers", None, "start one with `dask worker`") from None
    return client
