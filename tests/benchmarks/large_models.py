"""Benchmarks of size: the rod, a grid, and shapes that defeat templates."""

from functools import partial
from pathlib import Path

import by_hand
import casadi as ca
import numpy as np
import shapes
from measure import Row, Timing, at_accuracy, checked, command, compared, duration, fastest, python, timed
from shapes import ROD

import eqdsl

HERE = Path(__file__).resolve().parent
RUN = {"stop_time": 100, "intervals": 100, "rtol": 1e-8}
RUN_OPTIONS = ["--stop-time", 100, "--intervals", 100, "--rtol", 1e-8]


def rod():
    """Whole processes, which print every variable's last value."""

    def described(process, cells):
        found = process.values
        exact = by_hand.exact_rod(cells)[0]
        error = max(abs(found[f"cap[{index + 1}].T"] - T) for index, T in enumerate(exact))
        return f"{process}, error {checked(error, 1e-3, 'the rod'):.0e} K"

    def simulation(cells, repeats):
        return command("simulate", ROD, "--set", f"N={cells}", *RUN_OPTIONS, repeats=repeats)

    Path("Rod.mo").write_text(ROD.read_text().replace("N = 100;", "N = 1000;"))
    theirs = python(HERE / "peer.py", "Rod.mo", "Rod", 100, 1e-8, repeats=2, is_peer=True)
    ours = simulation(1_000, repeats=5)
    beside = f"Rumoca: {described(theirs, 1_000)}"
    yield Row("Rod, N = 1,000", described(ours, 1_000), beside, compared(ours.seconds, theirs.seconds))
    for cells in (10_000, 100_000):
        smaller = ours
        ours = simulation(cells, repeats=2)
        growth = f"{ours.seconds / smaller.seconds:.1f} times as long"
        yield Row(f"Rod, N = {cells:,}", described(ours, cells), "the row above", growth)


def _repeated(work, model, name, by_hand_model, expected, wanted, loosest):
    symbols = model.compiler.case().flat.select([name])[1]

    def simulator(rtol):
        return lambda: model.simulate(**RUN | {"rtol": rtol}).last(symbols)

    def error(last):
        return np.abs(last[: len(expected)] - expected).max()

    ours = at_accuracy(simulator, error, wanted, loosest)
    theirs = at_accuracy(partial(by_hand.simulator, by_hand_model), error, wanted, loosest)
    return Row(work, f"{ours} K", f"by hand: {theirs} K", compared(ours.seconds, theirs.seconds))


def repeat_rod():
    for cells in (1_000, 10_000):
        model = eqdsl.load(ROD, parameters={"N": cells})
        expected = by_hand.exact_rod(cells)[0]
        work = f"Simulate again: rod, N = {cells:,}"
        yield _repeated(work, model, "cap[*].T", by_hand.rod(cells), expected, 1e-6, 1e-7)


def repeat_grid():
    grid = by_hand.grid(100)
    expected = by_hand.simulator(grid, 1e-11)()
    yield _repeated("Simulate again: 100 by 100 grid", eqdsl.load(HERE / "Grid.eqm"), "T", grid, expected, 1e-3, 1e-5)


def gradient():
    """Scaling every conductance scales time, so the derivatives add up to t*dT/dt."""
    model = eqdsl.load(ROD, parameters={"N": 1000})
    expected = 100 * by_hand.exact_rod(1000)[1][4]
    simulation = fastest(lambda: model.simulate(**RUN)["cap[5].T"])
    function = model.trajectory_function("con[*].G", "cap[5].T", **RUN)
    conductances = ca.MX.sym("G", 1000)
    built = ca.Function("built", [conductances], [ca.gradient(function(conductances)[-1], conductances)])
    ways = {
        "Gradient in 1,000 parameters": lambda: built(1).full(),
        "The same by `sensitivity`": lambda: model.sensitivity("cap[5].T", "con[*].G", **RUN).matrix,
    }
    for work, way in ways.items():
        error = checked(abs(way().sum() / expected - 1), 1e-5, "the gradient")
        timing = Timing(fastest(way), error)
        cost = f"{timing.seconds / simulation:.1f} simulations"
        yield Row(work, str(timing), f"`simulate`: {duration(simulation)}", cost)


def growth(shape):
    """From text to one result, without the imports, at one size and at four times that."""

    def seconds(size):
        text, name, expected = shape(size)
        runs = [timed(lambda: eqdsl.loads(text).simulate(**RUN)[name][-1]) for _ in range(2)]
        checked(abs(runs[0][1] / expected - 1), 1e-6, shape.__name__)
        return min(runs)[0]

    size = shapes.SIZES[shape]
    small = seconds(size)
    large = seconds(4 * size)
    beside = f"{size:,}: {duration(small)}"
    yield Row(f"{4 * size:,} {shape.__doc__}", duration(large), beside, f"{large / small:.1f} times as long")


def library(folder):
    """Two equal masses at 373.15 K and 273.15 K, whose difference decays at 2*G/C."""
    Path("M.mo").write_text("model M extends Modelica.Thermal.HeatTransfer.Examples.TwoMasses; end M;")
    ours = command("simulate", "M.mo", "-L", folder, "--stop-time", 1, "--intervals", 100, "--rtol", 1e-8)
    theirs = python(HERE / "peer.py", "M.mo", "M", 1, 1e-8, folder, repeats=2, is_peer=True)
    for process in (ours, theirs):
        checked(abs(process.values["mass1.T"] - 323.15 - 50 * np.exp(-4 / 3)), 1e-4, "TwoMasses")
    yield Row("Modelica library: TwoMasses", str(ours), f"Rumoca: {theirs}", compared(ours.seconds, theirs.seconds))
