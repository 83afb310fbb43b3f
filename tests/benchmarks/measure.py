"""Times processes and calls, and checks their answers."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

import numpy as np

TOLERANCES = 10 ** -np.arange(2, 13.1, 0.25)
# A peer that needs more than this has not finished.
PEER_MEMORY_BYTES = 6 * 2**30
PEER_CPU_SECONDS = 60


class Row(NamedTuple):
    work: str
    ours: str
    beside: str = ""
    comparison: str = ""


class Process(NamedTuple):
    seconds: float  # of CPU time, with that of its own children
    wall_seconds: float
    megabytes: float
    output: str

    def __str__(self):
        return f"{duration(self.seconds)}, {self.megabytes:,.0f} MB"

    @property
    def json(self):
        return json.loads(self.output)

    @property
    def values(self):
        return self.json["values"]


class ProcessFailed(Exception):
    pass


def duration(seconds):
    if seconds >= 0.9995:
        return f"{seconds:.3g} s"
    return f"{1e3 * seconds:.3g} ms"


def compared(ours, theirs):
    """Two times, as a reader would say it."""
    if ours <= theirs:
        return f"{theirs / ours:.1f} times faster"
    return f"{ours / theirs:.1f} times slower"


def checked(error, most, what):
    """A fast wrong answer is no result."""
    if not error <= most:
        raise SystemExit(f"{what} is wrong by {error:.3g}, and may be by {most:g}")
    return error


def python(*arguments, repeats=3, is_peer=False):
    """The fastest of some fresh interpreters."""
    return min(_process([sys.executable, *map(str, arguments)], is_peer) for _ in range(repeats))


def command(*arguments, repeats=3):
    return python("-m", "eqdsl", *arguments, "--json", repeats=repeats)


def _limit_peer():
    resource.setrlimit(resource.RLIMIT_AS, (PEER_MEMORY_BYTES, PEER_MEMORY_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (PEER_CPU_SECONDS, PEER_CPU_SECONDS))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def _process(arguments, is_peer):
    with tempfile.TemporaryFile("w+") as messages:
        start = time.perf_counter()
        limit = _limit_peer if is_peer else None
        with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=messages, text=True, preexec_fn=limit) as child:
            output = child.stdout.read()
            _, status, usage = os.wait4(child.pid, 0)
        wall_seconds = time.perf_counter() - start
        if status:
            messages.seek(0)
            raise ProcessFailed(f"this failed: {' '.join(arguments)}\n{messages.read()}")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Process(usage.ru_utime + usage.ru_stime, wall_seconds, megabytes, output)


def timed(work):
    """The CPU time of a call, and its answer."""
    start = time.process_time()
    answer = work()
    return time.process_time() - start, answer


def fastest(work, budget=0.5):
    """The least time of three calls, or of as many as fit the budget."""
    times = []
    while len(times) < 3 or sum(times) < budget:
        times.append(timed(work)[0])
    return min(times)


class Timing(NamedTuple):
    seconds: float
    error: float

    def __str__(self):
        return f"{duration(self.seconds)}, error {self.error:.0e}"


def at_accuracy(prepare, error_of, wanted, loosest=1e-2):
    """Times `prepare(rtol)()` at the loosest tolerance that is accurate enough."""
    for rtol in TOLERANCES[1.01 * loosest > TOLERANCES].tolist():
        work = prepare(rtol)
        try:
            error = error_of(work())
        except Exception:  # each tool has its own ways to give up at a tolerance
            continue
        if error <= wanted:
            return Timing(fastest(work), error)
    raise SystemExit(f"no tolerance gives an error under {wanted:g}")
