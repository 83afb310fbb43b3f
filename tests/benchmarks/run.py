"""Runs eqdsl beside Rumoca and hand-written CasADi, checks every answer, and prints the table.

    python tests/benchmarks/run.py [NAME]... [-L LIBRARY]

A wrong answer ends the run with status 1.
"""

import argparse
import contextlib
import multiprocessing
import os
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import large_models
import real_models
import shapes
import small_models

import eqdsl

BENCHMARKS = (
    real_models.humidifier,
    real_models.drive_cycle,
    real_models.simulations,
    real_models.heater_fit,
    real_models.designs,
    real_models.sweeps,
    large_models.rod,
    large_models.repeat_rod,
    large_models.repeat_grid,
    large_models.gradient,
    small_models.dryer,
    small_models.ivp,
)


def report(benchmark):
    warnings.simplefilter("ignore", eqdsl.EqdslWarning)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        # An installed package has its bytecode, so each tool may keep that from its first run.
        os.environ.update(EQDSL_CACHE="off", PYTHONDONTWRITEBYTECODE="", PYTHONPYCACHEPREFIX=folder)
        for row in benchmark():
            print("|", " | ".join(row), "|", flush=True)


def main():
    known = {benchmark.__name__: benchmark for benchmark in BENCHMARKS}
    known |= {shape.__name__: partial(large_models.growth, shape) for shape in shapes.SIZES}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(known)}, library; default: all")
    parser.add_argument("-L", dest="library", type=Path, help="the folder that holds the package Modelica")
    options = parser.parse_args()
    if options.library:
        known["library"] = partial(large_models.library, options.library.resolve())
    for name in options.names:
        if name not in known:
            parser.error("library needs -L" if name == "library" else f"there is no benchmark '{name}'")
    print("| Work | eqdsl | Beside | eqdsl is, or takes |\n|---|---|---|---|", flush=True)
    for name in options.names or known:
        # Each in a fresh process, since a child's peak memory starts from its parent's.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(report, known[name]).result()


if __name__ == "__main__":
    main()
