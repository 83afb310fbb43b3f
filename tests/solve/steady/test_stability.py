import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import eqdsl


def load(declarations, equations):
    return eqdsl.loads(f"model M\n{declarations}\nequation\n{equations}\nend M;")


def warnings_of(model, **parameters):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.steady(parameters=parameters)
    return [warning.message.diagnostic.message for warning in caught]


def is_unstable(model, **parameters):
    messages = warnings_of(model, **parameters)
    assert all("is unstable" in message for message in messages)
    return bool(messages)


def matrix_with_eigenvalues(random, size, is_growing):
    """Real modes and oscillations over six decades, of which at most one grows, mixed by a random basis."""
    blocks = np.zeros((size, size))
    growing = random.integers(size) if is_growing else -1
    position = 0
    while position < size:
        rate = 10 ** random.uniform(-3, 3)
        width = 2 if position + 1 < size and random.random() < 0.6 else 1
        sign = 1 if position <= growing < position + width else -1
        real = sign * rate * (10 ** random.uniform(-3, 0) if width == 2 else 1)
        block = np.array([[real, rate], [-rate, real]])[:width, :width]
        blocks[position : position + width, position : position + width] = block
        position += width
    basis = np.linalg.qr(random.normal(size=(size, size)))[0] * 10 ** random.uniform(-2, 2, (size, 1))
    return basis @ blocks @ np.linalg.inv(basis)


@pytest.mark.parametrize("size", [1, 2, 3, 8])
@pytest.mark.parametrize(
    "equations", ["der(x) = A*x + ones(n);", "der(x) = z + ones(n); z + z.^3 + ones(n) + ones(n) = A*x*4;"]
)
def test_random_linear_systems_with_known_stability(size, equations):
    algebraic = "Real z[n](each start = -1);" if "z" in equations else ""
    model = load(
        f"parameter Integer n = {size}; parameter Real A[n, n] = ones(n, n); Real x[n]; {algebraic}", equations
    )
    random = np.random.default_rng(size)
    for number in range(4 if algebraic else 30):
        is_growing = number % 2 == 1
        assert is_unstable(model, A=matrix_with_eigenvalues(random, size, is_growing)) == is_growing


def test_a_growing_oscillation_is_reported_with_its_period():
    (message,) = warnings_of(eqdsl.load(Path(__file__).with_name("Hopf.eqm")))
    period, doubling = map(float, re.findall(r"([\d.]+) s", message))
    assert (period, doubling) == approx((2 * np.pi / 3.42, np.log(2) / 0.293), rel=0.01)


def test_an_undamped_oscillation_is_not_unstable():
    assert not is_unstable(load("Real x(start = 1), v;", "der(x) = v; der(v) = 2 - 9*x;"))


def test_a_fast_mode_is_seen_beside_one_that_is_far_slower():
    model = load("parameter Real a = 1; Real x, y;", "der(x) = 1e-7*(1 - x + y/2); der(y) = a*1e6*(y - x);")
    assert (is_unstable(model, a=1), is_unstable(model, a=-1)) == (True, False)


def test_a_closed_system_can_be_unstable():
    model = load("parameter Real k = 1; Real a(start = 1), b(start = 1);", "der(a) = k*(a - b); der(b) = k*(b - a);")
    assert any("unstable" in message for message in warnings_of(model, k=1))
    assert not any("unstable" in message for message in warnings_of(model, k=-1))


@pytest.mark.parametrize(("height", "expected"), [(1, True), (-1, False)])
def test_a_pendulum_is_unstable_only_upside_down(height, expected):
    model = load(
        f"Real x(fixed = true); Real y(start = {height}); Real u(fixed = true); Real v; Real F;",
        "der(x) = u; der(y) = v; der(u) = -F*x - u; der(v) = -F*y - 9.81 - v; x^2 + y^2 = 1;",
    )
    assert is_unstable(model) == expected


def test_a_long_rod_under_proportional_control():
    """Heat goes in at one end, and the other end is measured. The loop oscillates above a gain of 17.8."""
    model = load(
        "parameter Integer N = 3000; parameter Real gain = 1; Real T[N];",
        """der(T[1])/N = gain*(1 - T[N]) + N*(T[2] - T[1]); der(T[N])/N = N*(T[N - 1] - T[N]);
        for i in 2:N - 1 loop der(T[i])/N = N*(T[i - 1] - 2*T[i] + T[i + 1]); end for;""",
    )
    assert [is_unstable(model, gain=gain) for gain in (17.5, 18.1, -0.01)] == [False, True, True]


def test_a_long_rod_with_a_heat_source_that_grows_with_temperature():
    """The slowest mode of a rod with fixed ends decays at the rate pi^2."""
    model = load(
        "parameter Integer N = 1000; parameter Real a = 1; Real T[N];",
        "der(T) = (N + 1)^2*(cat(1, {0}, T[1:N - 1]) - 2*T + cat(1, T[2:N], {0})) + a*T + ones(N);",
    )
    assert [is_unstable(model, a=a) for a in (0, 9.8, 9.9, 45, 1e7)] == [False, False, True, True, True]


@pytest.mark.parametrize("coupling", ["0*x", "cat(1, {0}, x[1:N - 1]) - 2*x + cat(1, x[2:N], {0})"])
def test_one_growing_oscillation_among_many_that_are_hardly_damped(coupling):
    model = load(
        "parameter Integer N = 150; parameter Real d[N] = fill(0.01, N), k[N] = 1:N; Real x[N], v[N];",
        f"der(x) = v; der(v) = {coupling} - k.*x - d.*v + ones(N);",
    )
    assert (is_unstable(model), is_unstable(model, **{"d[70]": -0.1})) == (False, True)
