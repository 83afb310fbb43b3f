"""The floor: the same models in vectorised CasADi, and the rod in closed form.

As a script, it solves one of the CASES and prints the answer as JSON.
"""

import json
import sys

import casadi as ca
import numpy as np


def exact_rod(n, time=100.0, cells=200):
    """The temperatures of the first cells and their rates, as sums of the rod's modes."""
    angle = (2 * np.arange(n) + 1) * np.pi / (2 * n + 1)
    decay = 4 * np.sin(angle / 2) ** 2
    weight = 200 / (2 * n + 1) / np.tan(angle / 2) * np.exp(-decay * time)
    sums = np.array([np.sin(cell * angle) @ np.c_[weight, weight * decay] for cell in range(1, cells + 1)])
    return 400 - sums[:, 0], sums[:, 1]


def rod(n, capacities=1, conductances=1):
    T = ca.SX.sym("T", n)
    flow = -conductances * ca.diff(ca.vertcat(400, T))
    return T, -ca.diff(ca.vertcat(flow, 0)) / capacities


def grid(n):
    """Grid.eqm, with T[i, j] at i*n + j."""

    def flow(a, b):
        return (a + b) / 600 * (a - b)

    T = ca.SX.sym("T", n, n)
    down = ca.horzcat(flow(400, T[:, 0]) * np.arange(1, n + 1) / n, flow(T[:, :-1], T[:, 1:]), ca.SX(n, 1))
    across = ca.vertcat(ca.SX(1, n), flow(T[:-1, :], T[1:, :]), ca.SX(1, n))
    rate = -ca.diff(down, 1, 1) - ca.diff(across, 1, 0) - 1e-11 * (T**4 - 300.0**4)
    return ca.vec(T), ca.vec(rate)


def simulator(model, rtol):
    """A call that integrates from 300 K over 100 intervals of 1 s, and gives the last temperatures."""
    T, rate = model
    order = ca.jacobian_sparsity(rate, T).amd()
    options = {"reltol": rtol, "abstol": rtol / 100, "linear_solver": "csparse"}
    problem = {"x": T[order], "ode": rate[order]}
    integrator = ca.integrator("by_hand", "cvodes", problem, 0, list(range(1, 101)), options)
    start = ca.DM.ones(T.numel()) * 300
    back = np.argsort(order)
    return lambda: integrator(x0=start)["xf"][:, -1].full().ravel()[back]


SPARSE = {"reltol": 1e-7, "abstol": 1e-9, "linear_solver": "csparse"}
OUTPUTS = 500


def mean(n=1200):
    """The mean is an algebraic unknown, which keeps the Jacobian sparse."""
    x = ca.SX.sym("x", n)
    m = ca.SX.sym("m")
    share = np.arange(1, n + 1) / n
    problem = {"x": x, "z": m, "ode": (1 + share) * (m - x) - 0.1 * x**3, "alg": ca.sum1(x) / n - m}
    integrator = ca.integrator("mean", "idas", problem, 0, np.linspace(0, 10, OUTPUTS + 1)[1:].tolist(), SPARSE)
    return float(integrator(x0=share, z0=share.mean())["zf"][-1])


def switches(n=1000, shutting=200):
    """From event to event. Its author knows that the levels rise linearly, and so when each event comes."""
    level = ca.SX.sym("level", n)
    rate = ca.SX.sym("rate", n)
    length = ca.SX.sym("length")
    problem = {"x": level, "p": ca.vertcat(rate, length), "ode": length * rate}
    integrator = ca.integrator("switches", "cvodes", problem, 0, 1, SPARSE)
    rates = (shutting + 0.5) / np.arange(1, n + 1)
    levels = np.zeros(n)
    for vessel, interval in enumerate(np.diff([0, *1 / rates[:shutting], 1])):
        levels = integrator(x0=levels, p=np.append(rates, interval))["xf"]
        rates[vessel] = 0
    return float(ca.sum1(levels))


def stepped_pipe(n=4000):
    """One integration for each inlet temperature, with water and wall interleaved."""
    cells = ca.SX.sym("T", 2, n)
    water = cells[0, :]
    wall = cells[1, :]
    inlet = ca.SX.sym("inlet")
    length = ca.SX.sym("length")
    rates = ca.vertcat(n / 5 * (ca.horzcat(inlet, water[:-1]) - water) + 0.5 * (wall - water), 0.2 * (water - wall))
    problem = {"x": ca.vec(cells), "p": ca.vertcat(inlet, length), "ode": length * ca.vec(rates)}
    integrator = ca.integrator("pipe", "cvodes", problem, 0, np.linspace(0, 1, OUTPUTS // 3)[1:].tolist(), SPARSE)
    state = 300
    for stage in ([300, 2], [350, 10], [320, 8]):
        state = integrator(x0=state, p=stage)["xf"][:, -1]
    return float(state[-2])


def _heater_run(parameters, power):
    """One classical Runge-Kutta step for each row of the log."""
    T = ca.SX.sym("T", 2)
    ends = ca.SX.sym("P", 2)
    p = ca.SX.sym("p", 4)

    def rates(T, P):
        inner = p[2] * (T[0] - T[1])
        outer = p[3] * (T[1] - 300) + 1e-9 * (T[1] ** 4 - 300.0**4)
        return ca.vertcat((P - inner) / p[0], (inner - outer) / p[1])

    middle = ca.sum1(ends) / 2
    k1 = rates(T, ends[0])
    k2 = rates(T + k1 / 2, middle)
    k3 = rates(T + k2 / 2, middle)
    k4 = rates(T + k3, ends[1])
    step = ca.Function("step", [T, ends, p], [T + (k1 + 2 * k2 + 2 * k3 + k4) / 6])
    start = ca.DM([300, 300])
    return ca.horzcat(start, step.mapaccum(len(power) - 1)(start, np.array([power[:-1], power[1:]]), parameters))


def heater_log(rows=5000):
    """Made-up measurements: time, power, and two temperatures with noise."""
    random = np.random.default_rng(0)
    time = np.arange(float(rows))
    power = 100 + 50 * np.sin(time / 80) + 10 * random.standard_normal(rows)
    temperatures = _heater_run([60, 350, 5, 2], power).full().T
    return np.c_[time, power, temperatures + 0.05 * random.standard_normal((rows, 2))]


def heater():
    from scipy.optimize import least_squares

    log = np.loadtxt("heater.csv", delimiter=",", skiprows=1)
    p = ca.MX.sym("p", 4)
    residuals = ca.Function("residuals", [p], [ca.vec(_heater_run(p, log[:, 1]) - log[:, 2:].T)])
    jacobian = ca.Function("derivatives", [p], [ca.jacobian(residuals(p), p)])
    found = least_squares(lambda x: residuals(x).full().ravel(), [50, 400, 4, 1.5], lambda x: jacobian(x).full())
    return found.x.tolist()


CASES = {"Mean": mean, "Switches": switches, "SteppedPipe": stepped_pipe, "Heater": heater}

if __name__ == "__main__":
    print(json.dumps(CASES[sys.argv[1]]()))
