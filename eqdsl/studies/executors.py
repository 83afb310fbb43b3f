"""Runs independent tasks on one model: in this process, in several, or on a Dask cluster.

The work, the tasks and the outcomes must pickle. An interrupt first lets through all that has finished.
"""

from __future__ import annotations

import logging
import os
import pickle
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

from eqdsl.backend.kernel import exclusive
from eqdsl.base.diagnostics import Diagnostic, EqdslError, Interrupted, held_warnings, issue_warning
from eqdsl.compiler.case import Case

Work = Callable[[Case, Any], Any]
StreamingWork = Callable[[Case, Any], Iterable[Any]]
Outcomes = Generator[tuple[int, Any], None, None]  # each with the number of its task

FORKS = sys.platform == "linux"  # a forked worker inherits the compiled model, but only here is that safe
POLL_SECONDS = 0.1
CONNECT_SECONDS = 10
WORKER_SECONDS = 60


def run_tasks(work: Work, case: Case, tasks: Sequence[Any], jobs: int = 1, scheduler: str | None = None) -> Outcomes:
    """Yields `work(case, task)` as tasks finish. A task that fails yields its EqdslError instead."""
    return stream_tasks(partial(_as_stream, work), case, tasks, jobs, scheduler)


def stream_tasks(
    work: StreamingWork, case: Case, tasks: Sequence[Any], jobs: int = 1, scheduler: str | None = None
) -> Outcomes:
    """The same for work that yields several outcomes. Each comes as it is made; from a cluster, with its task."""
    if jobs < 1:
        raise EqdslError(f"the number of jobs is {jobs}", None, "give 1 or more")
    if scheduler:
        return _on_cluster(work, case, tasks, scheduler)
    if jobs > 1 and len(tasks) > 1:
        return _in_processes(work, case, tasks, min(jobs, len(tasks)))
    return ((number, outcome) for number, task in enumerate(tasks) for outcome in _attempt(work, case, task))


def _as_stream(work: Work, case: Case, task: Any) -> Iterator[Any]:
    yield work(case, task)


def _attempt(work: StreamingWork, case: Case, task: Any) -> Iterator[Any]:
    try:
        yield from work(case, task)
    except Interrupted:
        raise
    except EqdslError as error:
        yield EqdslError.of(error.diagnostics)  # without its partial result, which does not pickle


# What travels between processes


@dataclass(frozen=True)
class Shipment:
    """The parsed classes and parameter values, for a worker that may not see the user's files."""

    packed: bytes

    @classmethod
    def of(cls, case: Case) -> Shipment:
        return cls(pickle.dumps((case.compiler, dict(case.parameters))))


class Reply(NamedTuple):
    outcome: Any
    warnings: list[Diagnostic]  # those on the way to it


@lru_cache(maxsize=2)
def _unpacked(shipment: Shipment) -> Case:
    compiler, parameters = pickle.loads(shipment.packed)
    with held_warnings():  # the sender has had them
        return compiler.case(parameters)  # type: ignore[no-any-return]


def _replies(work: StreamingWork, model: Case | Shipment, task: Any) -> Iterator[Reply]:
    with exclusive(), held_warnings() as held:  # a Dask worker has threads
        case = _unpacked(model) if isinstance(model, Shipment) else model
        for outcome in _attempt(work, case, task):
            yield Reply(outcome, held.copy())
            held.clear()


def _received(reply: Reply) -> Any:
    for diagnostic in reply.warnings:
        issue_warning(diagnostic)
    return reply.outcome


# Processes on this machine. Each has a pipe, down which it gets a task's number and sends replies, and then None.


def _in_processes(work: StreamingWork, case: Case, tasks: Sequence[Any], jobs: int) -> Outcomes:
    import multiprocessing
    from multiprocessing.connection import wait

    context: Any = multiprocessing.get_context("fork" if FORKS else "spawn")
    model = case if FORKS else Shipment.of(case)
    waiting = deque(range(len(tasks)))
    busy: dict[Any, int] = {}  # each pipe with its task
    workers = []
    with _deferred_signals() as signals:
        try:
            for _ in range(jobs):
                pipe, their_end = context.Pipe()
                workers.append(context.Process(target=_serve, args=(their_end, work, model, tasks), daemon=True))
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", DeprecationWarning)  # about forking beside idle BLAS threads
                    workers[-1].start()
                their_end.close()
                busy[pipe] = waiting.popleft()
                pipe.send(busy[pipe])

            while busy and not signals:
                ready: list[Any] = wait(list(busy), POLL_SECONDS)
                for pipe in ready:
                    reply = _next_reply(pipe, signals)
                    if reply is not None:
                        yield busy[pipe], _received(reply)
                    elif waiting and not signals:
                        busy[pipe] = waiting.popleft()
                        pipe.send(busy[pipe])
                    else:
                        del busy[pipe]
        finally:
            for worker in workers:
                worker.kill()
            for worker in workers:
                worker.join()
        for pipe, number in busy.items():  # after an interrupt, what was sent is still in the pipes
            for reply in iter(partial(_next_reply, pipe, signals), None):
                yield number, _received(reply)


def _next_reply(pipe: Any, signals: Sequence[int]) -> Reply | None:
    """Nothing at the end of a task, or of a worker that was told to end."""
    try:
        message = pipe.recv()
    except (EOFError, OSError):
        if signals:
            return None
        remedy = 'use fewer jobs if memory ran out; in a script, start the work under `if __name__ == "__main__":`'
        raise EqdslError("a worker process died", None, remedy) from None
    if isinstance(message, BaseException):
        raise message
    return message  # type: ignore[no-any-return]


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Notes Ctrl-C and SIGTERM, and raises them after the block. At any other time they could tear a message."""
    received: list[int] = []
    handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) not in (None, signal.SIG_IGN):
                handlers[number] = signal.signal(number, lambda number, _: received.append(number))
    try:
        yield received
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])
        raise KeyboardInterrupt


def _serve(pipe: Any, work: StreamingWork, model: Case | Shipment, tasks: Sequence[Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then ends its workers
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, BrokenPipeError, ConnectionResetError):
        while True:
            task = tasks[pipe.recv()]
            try:
                for reply in _replies(work, model, task):
                    pipe.send(reply)
            except Exception as error:
                pipe.send(error)
            pipe.send(None)


def _end_with_parent() -> None:
    """Even if that was killed, and had no chance to end its workers."""
    import multiprocessing

    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


# A Dask cluster


def _on_cluster(work: StreamingWork, case: Case, tasks: Sequence[Any], address: str) -> Outcomes:
    with _connect(address) as client:
        from distributed import KilledWorker, as_completed

        # As a task, unlike scattered data, the model outlives the worker that holds it.
        model = client.submit(_identity, Shipment.of(case), pure=False)
        futures = [client.submit(_all_replies, work, model, task, pure=False) for task in tasks]
        numbers = {future: number for number, future in enumerate(futures)}
        for future in as_completed(futures, loop=client.loop):
            try:
                outcomes = [_received(reply) for reply in future.result()]
            except KilledWorker:
                outcomes = [EqdslError("every worker that took this task died", None, "give the workers more memory")]
            except Exception as error:
                remedy = "check that it is running, and that every worker has this version of eqdsl"
                raise EqdslError(f"the cluster at {address} failed: {error!r}", None, remedy) from error
            for outcome in outcomes:
                yield numbers[future], outcome


def _identity(shipment: Shipment) -> Shipment:
    return shipment


def _all_replies(work: StreamingWork, model: Shipment, task: Any) -> list[Reply]:
    return list(_replies(work, model, task))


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
