"""Benchmarks of repeated calls on small models, with the default solver and with native code."""

import json
from functools import partial
from pathlib import Path

import numpy as np
from measure import Row, at_accuracy, checked, compared, duration, fastest

import eqdsl

ROOT = Path(__file__).resolve().parents[2]
IVP = ROOT / "tests" / "cases" / "ivp"
DRYER = ROOT / "models" / "hydrogen_dryer" / "HydrogenDryer.eqm"
FIVE_DIGITS = 1e-5


def ivp():
    for file, published in json.loads((IVP / "expected.json").read_text()).items():
        yield from _problem(IVP / file, published["stop_time"], published["values"])


def _problem(path, stop_time, published):
    """Each tool takes the loosest tolerance that gives every published value to five digits."""
    import peer

    def timing(simulate):
        def last_values(rtol):
            result = simulate(rtol=rtol)
            return [result[name][-1] for name in published]

        def error(last):
            return np.abs(np.divide(last, list(published.values())) - 1).max()

        return at_accuracy(lambda rtol: partial(last_values, rtol), error, FIVE_DIGITS)

    atol = 1e-20 if path.stem == "rober" else None
    model = eqdsl.load(path)
    theirs = timing(partial(peer.simulate, peer.load(path, model.name), stop_time, atol=atol))
    for solver, suffix in ((None, ""), ("native", ", `native`")):
        ours = timing(partial(model.simulate, stop_time, intervals=100, atol=atol, solver=solver))
        yield Row(f"Solve {path.stem}{suffix}", str(ours), f"Rumoca: {theirs}", compared(ours.seconds, theirs.seconds))


def dryer():
    model = eqdsl.load(DRYER)
    default = model.simulate()
    native = model.simulate(solver="native")
    checked(np.abs(native.event_times / default.event_times - 1).max(), 1e-4, "the dryer's switching times")
    default_seconds = fastest(model.simulate)
    native_seconds = fastest(partial(model.simulate, solver="native"))
    beside = f"default solver: {duration(default_seconds)}"
    comparison = compared(native_seconds, default_seconds)
    yield Row("Simulate again: the dryer, `native`", duration(native_seconds), beside, comparison)
