"""`--solver native`: compiles the C of the export, and integrates with it inside this process.

Everything else is as in any simulation. The start is solved in Python, and the steps' polynomials are handed back to
be checked and sampled.
"""

from __future__ import annotations

import ctypes
import shutil
import tempfile
import weakref
from ctypes import c_double, c_int, c_void_p
from pathlib import Path

import numpy as np

from eqdsl.backend.event_policy import NEVER
from eqdsl.base import limits
from eqdsl.base.arrays import Array, Values
from eqdsl.base.diagnostics import EqdslError
from eqdsl.base.log import logger, stage
from eqdsl.export.c.core import Core, Failure
from eqdsl.export.c.plan import Plan
from eqdsl.export.native.events import EventReader
from eqdsl.export.toolchain import Compiler
from eqdsl.results.dense import DenseTrajectory
from eqdsl.solve.transient.integration import CRAWL, STEP_LIMIT_WINDOW
from eqdsl.solve.transient.outcome import (
    Consume,
    Ending,
    Outcome,
    Progress,
    accumulation_error,
    chatter_error,
    crowd_error,
)
from eqdsl.solve.transient.run import Run
from eqdsl.structure.system import System

NAME = "model"  # the same for all, since the library exports none of its prefixed symbols
MIN_STEPS = 100  # in a run whose equations read the time; a compiled function may hide a pulse
SLOTS_PER_CALL = 5_000_000  # steps times the size of the model: about a tenth of a second
NUMBERS_PER_CALL = 500_000
MAX_ROWS_PER_CALL = 2000
MIN_ROWS_PER_CALL = 8
NOTICES = (  # a message and a remedy, in the order of runtime/integrator/messages.c
    (
        "near t = {time:.6g} s the equations for {name} pass a point at which two of their solutions meet",
        "check that the run goes on with the solution that you mean; an explicit equation avoids the choice",
    ),
    (
        "the solution for '{name}' ends at t = {time:.6g} s, and the run jumps to another one",
        "if the jump is real, give '{name}' a small capacity, so that the model decides where it goes",
    ),
)
ENDINGS = {
    Failure.NO_FAILURE: Ending.COMPLETE,
    Failure.FAILED_CHECK: Ending.CHECK,
    Failure.BRANCH_ENDS: Ending.STUCK,
    Failure.STEP_VANISHES: Ending.STUCK,
    Failure.STEP_LIMIT: Ending.STEP_LIMIT,
}


def integrate(run: Run, consume: Consume | None, progress: Progress | None) -> Outcome:
    compiled = run.compiled.kept("native", lambda: CompiledLibrary(run.compiled.system))
    return NativeRun(compiled, run, consume).complete(progress)


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class Job(ctypes.Structure):
    """As in runtime/native.c, which describes the fields."""

    _fields_ = [
        *_fields(c_void_p, "values nominal"),
        *_fields(c_double, "rtol atol max_step time_scale max_steps step_window max_crawl"),
        *_fields(c_void_p, "times knots levels slopes needs_event stored"),
        *_fields(c_int, "time_count stored_count next_knot_symbol is_dense steps_per_call"),
        *_fields(c_void_p, "rows first last events"),
        *_fields(c_int, "row_room event_room row_count event_count"),
        *_fields(c_int, "next_output interval is_over failure culprit is_doubtful"),
        ("notice_tears", c_int * len(NOTICES)),
        ("notice_times", c_double * len(NOTICES)),
        *_fields(c_double, "time steps crowd_start"),
    ]


class CompiledLibrary:
    """The code of one analysed system. It holds no parameter values, so that all cases of the system share it."""

    def __init__(self, system: System) -> None:
        compiler = Compiler.find("the solver native", ", or leave the solver to eqdsl")
        with stage("writing C"):
            self.plan = Plan(system)
            core = Core(self.plan, NAME)
            files = {
                f"{NAME}.h": core.header(),
                f"{NAME}.c": core.source("", ("native.c",)),
                f"{NAME}_equations.c": core.equations(),
            }
        self.code = _load(compiler.shared_library(files))
        self.code.native_instance_size.restype = ctypes.c_size_t
        self.instance_size = int(self.code.native_instance_size())


def _load(binary: bytes) -> ctypes.CDLL:
    folder = tempfile.mkdtemp(prefix="eqdsl-")
    path = Path(folder, f"{NAME}.library")
    try:
        path.write_bytes(binary)
        code = ctypes.CDLL(str(path))
    except OSError as error:
        remedy = "check CC and CFLAGS, and that TMPDIR is a folder from which programs may run"
        raise EqdslError(f"cannot load the compiled model: {error}", None, remedy) from None
    finally:
        shutil.rmtree(folder, ignore_errors=True)
    if path.exists():  # Windows keeps the file of a loaded library
        weakref.finalize(code, shutil.rmtree, folder, ignore_errors=True)
    return code


class NativeRun:
    def __init__(self, library: CompiledLibrary, run: Run, consume: Consume | None) -> None:
        self.library = library
        self.run = run
        self.consume = consume
        self.job = Job()
        self.reader = EventReader(run)
        self._arrays: list[Array] = []  # that the job points to
        self._memory = np.zeros(library.instance_size // 8 + 1)
        self._instance = c_void_p(self._memory.ctypes.data)
        self._describe_task()
        self._describe_inputs()
        self._make_room()

    def _attach(self, field: str, array: Array, dtype: type = float) -> Array:
        array = np.ascontiguousarray(array, dtype)
        self._arrays.append(array)
        setattr(self.job, field, array.ctypes.data)
        return array

    def _describe_task(self) -> None:
        run = self.run
        job = self.job
        plan = self.library.plan
        values = np.zeros(plan.schedule.size)
        values[: len(run.values)] = run.values
        self._attach("values", values)
        self._attach("nominal", np.append(run.state_sizes, run.scales.tears))
        self._attach("times", run.times)
        self._attach("stored", run.stored, np.intc)
        job.time_count = len(run.times)
        job.stored_count = len(run.stored)
        job.rtol = run.settings.rtol
        job.atol = run.settings.absolute_tolerance
        job.time_scale = run.settings.length
        job.max_step = run.settings.length / MIN_STEPS if plan.reads_time else np.inf
        job.max_steps = limits.limit("steps")
        job.step_window = STEP_LIMIT_WINDOW * run.settings.length
        job.max_crawl = CRAWL * job.max_steps / limits.DEFAULTS["steps"]
        job.notice_tears[:] = [-1] * len(NOTICES)
        job.is_dense = self.consume is not None
        job.steps_per_call = min(max(1, SLOTS_PER_CALL // plan.schedule.slot_count), 10_000)

    def _describe_inputs(self) -> None:
        table = self.run.table
        if table is None:
            self._attach("knots", np.array([-NEVER, NEVER]))
            return
        needs_event = table.is_step.copy()
        is_read = np.isin(self.run.dae.slopes, self.run.compiled.slopes_in_use)
        needs_event[1:-1] |= np.diff(table.slopes[is_read]).any(axis=0)
        self._attach("knots", table.knots)
        self._attach("levels", table.levels.T)
        self._attach("slopes", table.slopes.T)
        self._attach("needs_event", needs_event, np.intc)
        self.job.next_knot_symbol = self.run.compiled.system.running.next_knot

    def _make_room(self) -> None:
        job = self.job
        width = 1 + len(self.run.stored)
        job.row_room = len(self.run.times) + 1
        if job.is_dense:
            job.row_room = min(max(MIN_ROWS_PER_CALL, NUMBERS_PER_CALL // width), MAX_ROWS_PER_CALL)
        job.event_room = min(max(1, NUMBERS_PER_CALL // self.reader.record_size), MAX_ROWS_PER_CALL)
        self._rows = self._attach("rows", np.empty((job.row_room, width)))
        self._first = self._attach("first", np.empty(job.row_room, np.intc), np.intc)
        self._last = self._attach("last", np.empty(job.row_room, np.intc), np.intc)
        self._events = self._attach("events", np.empty((job.event_room, self.reader.record_size)))

    def complete(self, progress: Progress | None) -> Outcome:
        job = self.job
        code = self.library.code
        outputs: list[Values] = []
        code.native_start(self._instance, ctypes.byref(job))
        try:
            outcome = self._advance(outputs, progress)
        except KeyboardInterrupt:
            outcome = Outcome(Ending.INTERRUPTED)
        logger.info("native took %d steps, with %d events", job.steps, len(self.reader.records))
        outcome.events = self.reader.records
        self._pass_on_notices()
        if self.consume is None:
            rows = np.concatenate(outputs or [self._rows[:0]])
            last = np.empty((1, self._rows.shape[1]))
            code.native_last_row(self._instance, ctypes.byref(job), c_void_p(last.ctypes.data))
            if not len(rows) or last[0, 0] > rows[-1, 0]:
                rows = np.concatenate([rows, last])
            outcome.outputs = self.run.trajectory(rows[:, 0].copy(), rows[:, 1:])
        return outcome

    def _advance(self, outputs: list[Values], progress: Progress | None) -> Outcome:
        job = self.job
        run = self.run
        shared = 0
        while not job.is_over:
            self.library.code.native_advance(self._instance, ctypes.byref(job))
            rows = self._rows[: job.row_count].copy()
            self.reader.read(self._events[: job.event_count])
            if self.consume is None:
                outputs.append(rows)
            else:
                nodes = run.trajectory(rows[:, 0].copy(), rows[:, 1:])
                first = self._first[: len(rows)].astype(int)
                last = self._last[: len(rows)].astype(int)
                if self.consume(DenseTrajectory(nodes, first, last, shared)) and not job.is_over:
                    return Outcome(Ending.CHECK)
                shared = 1
            if progress:
                progress((job.time - run.times[0]) / run.settings.length)
        failure = Failure(job.failure)
        if failure in ENDINGS:
            return Outcome(ENDINGS[failure])
        return Outcome(Ending.ERROR, error=self._error(failure))

    def _pass_on_notices(self) -> None:
        """A loop that jumps has often met another solution just before, so the jump is named first."""
        run = self.run
        run.is_doubtful |= bool(self.job.is_doubtful)
        notices = zip(NOTICES, self.job.notice_tears, self.job.notice_times, strict=True)
        for texts, position, time in reversed(list(notices)):
            if position >= 0:
                tear = int(run.dae.tears[position])
                message, remedy = (text.format(time=time, name=run.symbols.name(tear)) for text in texts)
                run.note_warning(message, run.symbols.span(tear), remedy)

    def _error(self, failure: Failure) -> EqdslError:
        job = self.job
        symbols = self.run.symbols
        if failure in (Failure.UNSOLVED_EVENT, Failure.RESTLESS_EVENT):
            return self.reader.explain_failure(self._events[job.event_count])
        relation = int(self.run.compiled.system.running.relation_symbols[job.culprit])
        if failure is Failure.CHATTER:
            return chatter_error(symbols, relation, job.time)
        if failure is Failure.ACCUMULATION:
            return accumulation_error(symbols, relation, job.time)
        return crowd_error(symbols, relation, job.time, job.time - job.crowd_start)
