"""Runs the Modelica Standard Library's examples against their reference results, and prints the table.

    python tests/benchmarks/modelica_library.py LIBRARY REFERENCES [PATTERN]

LIBRARY is a copy of ModelicaStandardLibrary 4.0.0, and REFERENCES one of MAP-LIB_ReferenceResults (v4.0.0). PATTERN is
a regular expression for the examples to run. Each runs in a process of its own, with a limit on its CPU time.
"""

import csv
import multiprocessing
import re
import resource
import signal
import sys
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

import eqdsl
from eqdsl.base.diagnostics import held_warnings

GROUPS = {
    "basic": (
        "Modelica/Thermal",
        "Modelica/Electrical/Analog",
        "Modelica/Mechanics/Rotational",
        "Modelica/Mechanics/Translational",
    ),
    "fluid and media": ("Modelica/Fluid", "Modelica/Media"),
    "tables": ("ModelicaTest/Tables",),
}
MAX_DEVIATION = 0.005
REFERENCE_TOLERANCE = 1e-6  # relative, of the solver that made the references
MAX_CPU_SECONDS = 30


class Outcome(NamedTuple):
    verdict: str
    detail: str  # the worst signal, or the reason
    seconds: float = 0.0
    warnings: int = 0


def examples(references, packages):
    """The name of each example, and its reference file."""
    for package in packages:
        for path in sorted((references / package).rglob("*.csv")):
            yield ".".join(path.parent.relative_to(references).parts), path


def read_reference(path):
    with path.open() as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows, float).T, strict=True))


def deviation(times, expected, result_times, values):
    """The time-averaged absolute error, as a share of the signal's range; of its size, if it is constant."""
    if times[0] == times[-1]:
        return abs(values[0] - expected[-1]) / max(abs(expected[-1]), 1.0)
    middles = (times[1:] + times[:-1]) / 2
    lengths = np.diff(times)
    errors = np.abs(np.interp(middles, result_times, values) - (expected[1:] + expected[:-1]) / 2)
    size = max(np.abs(expected).max(), 1.0)
    scale = np.ptp(expected)
    if scale <= 1e-12 * size:
        scale = size
    return np.nan_to_num(errors @ lengths / lengths.sum() / scale, nan=np.inf)


def compare(name, path, library):
    reference = read_reference(path)
    times = reference.pop("time")
    try:
        model = eqdsl.load(model=name, libraries=[library])
    except eqdsl.EqdslError as error:
        return Outcome("refused", str(error).splitlines()[0])
    try:
        # On another grid, the straight line across a jump would count as an error, even of an exact solution.
        result = model.simulate(start_time=times[0], times=np.unique(times))
        errors = {key: deviation(times, signal, result.time, result[key]) for key, signal in reference.items()}
    except eqdsl.EqdslError as error:
        return Outcome("fails", str(error).splitlines()[0])
    worst = max(errors, key=errors.get)
    detail = f"{errors[worst]:.4%} in {worst}"
    if errors[worst] < MAX_DEVIATION:
        return Outcome("agrees", detail)
    differing = [key for key in errors if errors[key] >= MAX_DEVIATION]
    if all(_is_noise(reference[key], errors[key]) for key in differing):
        return Outcome("differs in noise", detail)
    return Outcome("differs", detail)


def _is_noise(expected, share_of_range):
    """Whether the error is below what the reference resolves, as for a temperature that moves by 0.0001 K."""
    return share_of_range * np.ptp(expected) < REFERENCE_TOLERANCE * np.abs(expected).max() and np.ptp(expected) > 0


def compare_and_send(name, path, library, pipe):
    resource.setrlimit(resource.RLIMIT_CPU, (MAX_CPU_SECONDS, MAX_CPU_SECONDS + 1))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with held_warnings() as warnings:
        outcome = compare(name, path, library)
    if outcome.verdict == "differs" and not warnings:
        outcome = outcome._replace(verdict="differs in silence")
    pipe.send(outcome._replace(seconds=time.process_time(), warnings=len(warnings)))


def run(name, path, library):
    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.Process(target=compare_and_send, args=(name, path, library, sender))
    process.start()
    process.join()
    if receiver.poll():
        return receiver.recv()
    if process.exitcode == -signal.SIGXCPU:
        return Outcome("too slow", "", MAX_CPU_SECONDS)
    return Outcome("crashes", f"exit code {process.exitcode}")


def main(library, references, pattern=""):
    for group, packages in GROUPS.items():
        verdicts = Counter()
        for name, path in examples(Path(references), packages):
            if not re.search(pattern, name):
                continue
            verdict, detail, seconds, warnings = run(name, path, library)
            verdicts[verdict] += 1
            short = name.removeprefix("Modelica.").replace("Examples.", "")
            print(f"{short:62} {verdict:8}{seconds:6.1f} s {warnings:3} warnings  {detail}", flush=True)
        if verdicts:
            counts = ", ".join(f"{verdict}: {count}" for verdict, count in verdicts.most_common())
            print(f"Of {verdicts.total()} examples in {group}: {counts}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    main(*sys.argv[1:])
