"""A large mesh without states needs no integrator, and must miss as little as one."""

import logging

import numpy as np
import pytest

import eqdsl

pytestmark = pytest.mark.filterwarnings("error::eqdsl.EqdslWarning")
CELLS = 30


def plate(source, conductivity="1"):
    """Its edges are held at zero. The source has the shape of its first mode, and so has the answer."""
    return eqdsl.loads(f"""
    model Plate
      parameter Integer N = {CELLS};
      parameter Real mode[N, N] = {{sin(a*acos(-1)/(N + 1))*sin(b*acos(-1)/(N + 1)) for b in 1:N, a in 1:N}};
      Real q = {source};
      Real k = {conductivity};
      Real T[N, N];
    equation
      for a in 1:N, b in 1:N loop
        q*mode[a, b] = k*(4*T[a, b] - (if a > 1 then T[a - 1, b] else 0) - (if a < N then T[a + 1, b] else 0)
          - (if b > 1 then T[a, b - 1] else 0) - (if b < N then T[a, b + 1] else 0));
      end for;
    end Plate;""")


GAIN = np.sin(10 * np.pi / (CELLS + 1)) ** 2 / (4 - 4 * np.cos(np.pi / (CELLS + 1)))  # from q to T[10, 10]


def test_a_mesh_follows_its_source_and_its_conductivity(caplog):
    with caplog.at_level(logging.INFO, "eqdsl"):
        result = plate("sin(3*time)", "1 + time").simulate(2, intervals=20)
    assert "Newton's method alone" in caplog.text
    expected = GAIN * np.sin(3 * result.time) / (1 + result.time)
    assert result["T[10,10]"] == pytest.approx(expected, abs=1e-5 * GAIN)


@pytest.mark.parametrize(
    ("source", "area"),
    [
        ("exp(-((time - 61.3)/0.01)^2)", 0.01 * np.sqrt(np.pi)),
        ("max(0, 1 - abs(time - 61.3)/0.01)", 0.01),
        ("if abs(time - 61.3) < 0.01 then 1 else 0", 0.02),
    ],
)
def test_a_short_pulse_in_a_mesh_is_seen(source, area):
    result = plate(source).simulate(100, intervals=2)
    assert result["max(T[10,10])"] == pytest.approx(GAIN, rel=1e-5)
    assert result["integral(T[10,10])"] == pytest.approx(GAIN * area, rel=1e-4)
