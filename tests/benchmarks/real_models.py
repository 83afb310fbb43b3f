"""Benchmarks of whole commands on systems with loops, events, tables of inputs and searches."""

import shutil
from pathlib import Path

import by_hand
import numpy as np
from measure import ProcessFailed, Row, checked, command, compared, duration, python

import eqdsl

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
CASES = ROOT / "tests" / "cases" / "speed"
MODELS = ROOT / "models"
COUNTERFLOW = MODELS / "humidifier" / "CounterflowHumidifier.eqm"
RTOL = 1e-6
# For each case: its stop time, and the variable that is checked.
SIMULATIONS = {"Mean": (10, "m"), "Switches": (1, "total"), "SteppedPipe": (20, "T_out")}
DESIGNS = ("hydride_bed/BestFinPitch", "pcm_module/BestRadius", "hydrogen_dryer/LeastEnergy")


def _agree(ours, theirs, what, tolerance=1e-4):
    checked(np.abs(np.divide(ours, theirs) - 1).max(), tolerance, what)


def _rumoca(path, stop_time):
    """Nothing if it refuses the model, or passes its limits of time and memory."""
    shutil.copy(path, f"{path.stem}.mo")
    try:
        return python(HERE / "peer.py", f"{path.stem}.mo", path.stem, stop_time, RTOL, repeats=1, is_peer=True)
    except ProcessFailed:
        return None


def simulations():
    for name, (stop_time, variable) in SIMULATIONS.items():
        ours = command("simulate", CASES / f"{name}.eqm", "--select", variable, repeats=2)
        written = python(HERE / "by_hand.py", name, repeats=2)
        _agree(ours.values[variable], written.json, name)
        theirs = _rumoca(CASES / f"{name}.eqm", stop_time)
        if theirs:
            yield Row(f"`simulate` {name}", str(ours), f"Rumoca: {theirs}", compared(ours.seconds, theirs.seconds))
        else:
            beside = f"by hand: {written}; Rumoca does not finish"
            yield Row(f"`simulate` {name}", str(ours), beside, compared(ours.seconds, written.seconds))


def heater_fit():
    np.savetxt("heater.csv", by_hand.heater_log(), "%.6f", ",", header="time,P,T1,T2", comments="")
    free = [word for name in ("C1", "C2", "G1", "G2") for word in ("--free", name)]
    ours = command("fit", CASES / "Heater.eqm", "--data", "heater.csv", *free, repeats=2)
    theirs = python(HERE / "by_hand.py", "Heater", repeats=2)
    _agree(list(ours.json["free"].values()), theirs.json, "the fit")
    yield Row("`fit` Heater to 5,000 rows", str(ours), f"by hand: {theirs}", compared(ours.seconds, theirs.seconds))


def drive_cycle():
    time = np.arange(601.0)
    np.savetxt("cycle.csv", np.c_[time, 0.01 + 0.003 * np.sin(time / 13)], "%.9g", ",", header="time,m", comments="")
    arguments = ["simulate", CASES / "DriveCycle.eqm", "--input", "cycle.csv", "--select", "w"]
    default = command(*arguments, repeats=2)
    native = command(*arguments, "--solver", "native", repeats=2)
    _agree(native.values["w"], default.values["w"], "the drive cycle")
    yield Row("`simulate` DriveCycle, 601 rows", str(default))
    yield Row(
        "The same, `native`, with compiling", str(native), "the row above", compared(native.seconds, default.seconds)
    )


def humidifier():
    """The end of each simulation is checked against the steady state."""
    for verb in ("simulate", "steady"):
        runs = {}
        for cells in (20, 80):
            runs[cells] = command(verb, COUNTERFLOW, "--set", f"N={cells}", "--select", "m_transfer", repeats=2)
            settled = eqdsl.load(COUNTERFLOW, parameters={"N": cells}).steady()["m_transfer"]
            _agree(runs[cells].values["m_transfer"], settled, "the humidifier", 1e-2)
        growth = f"{runs[80].seconds / runs[20].seconds:.1f} times as long"
        yield Row(f"`{verb}` CounterflowHumidifier, N = 80", str(runs[80]), f"N = 20: {runs[20]}", growth)


def sweeps():
    for name, points in (("FoamHumidifier", 4_000), ("CounterflowHumidifier", 400)):
        path = MODELS / "humidifier" / f"{name}.eqm"
        arguments = ["sweep", path, "--steady", "--select", "m_transfer", "--vary"]
        few = command(*arguments, "D_tube=0.04:0.06:10", repeats=2)
        many = command(*arguments, f"D_tube=0.04:0.06:{points + 10}", repeats=2)
        shared = command(*arguments, f"D_tube=0.04:0.06:{points + 10}", "--jobs", 2, repeats=2)
        settled = eqdsl.load(path).simulate(20_000, rtol=1e-8, parameters={"D_tube": 0.06})["m_transfer"][-1]
        _agree([run.json["points"][-1]["values"]["m_transfer"] for run in (few, many, shared)], settled, name, 1e-6)
        point = (many.seconds - few.seconds) / points
        yield Row(f"One more steady point of {name}", duration(point), f"a sweep of 10 points: {few}")
        beside = f"one job: {duration(many.wall_seconds)}"
        comparison = compared(shared.wall_seconds, many.wall_seconds)
        yield Row(f"{points + 10:,} points, `--jobs 2` (wall clock)", duration(shared.wall_seconds), beside, comparison)


def designs():
    for design in DESIGNS:
        path = MODELS / f"{design}.eqm"
        search = command("optimize", path, repeats=2)
        simulation = command("simulate", path, repeats=2)
        cost = f"{search.seconds / simulation.seconds:.1f} times as long"
        yield Row(f"`optimize` {path.stem}", str(search), f"one `simulate`: {simulation}", cost)
