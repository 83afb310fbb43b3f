"""Components that are built together must give what they give one by one."""

import numpy as np
import pytest
from flatten.support import errors, flat, solved, warned

from eqdsl.flatten.instances import batches

PARTS = """
connector Pin Real v(unit = "V"); flow Real i(unit = "A"); end Pin;
record Data parameter Real a = 1; end Data;
model Ground Pin p; equation p.v = 0; end Ground;
model Cell
  parameter Real R(unit = "Ohm"), w[8] = ones(8);
  parameter Integer n = 1;
  parameter Boolean on = true;
  parameter Data data;
  outer parameter Real scale;
  Real x[n] = fill(data.a*scale, n);
  Pin p, q, spare;
  Ground ground if on;
equation
  p.v - q.v = R*p.i + (if on then sum(x)*w[end] else 0);
  p.i + q.i = 0;
  spare.v = 1;
end Cell;
"""
CELLS = range(1, 9)


def ring(modifiers):
    cells = "".join(f"Cell c{i}({modifiers(i)}); Real y{i} = c{i}.p.v;\n" for i in CELLS)
    links = "".join(f"connect(c{i}.q, c{i % 8 + 1}.p);\n" for i in CELLS)
    declared = 'inner parameter Real scale = 2; parameter Real t(unit = "s") = 1; Ground g;\n'
    return f"{PARTS}{declared}{cells}equation connect(g.p, c1.p);\n{links}"


def described(body, **overrides):
    system, value = flat(body, **overrides), solved(body, **overrides)
    names, _ = system.select()
    groups = [*system.equations, *system.bindings, *system.attributes["start"]]
    places = sorted(system.origins[origin].span.start for group in groups for origin in group.origins)
    return names, places, [value(name) for name in names]


@pytest.mark.parametrize(
    "modifiers, overrides",
    [
        (lambda i: f"R = {i}", {}),
        (lambda i: f"R = {i}", {"c3.R": 20}),
        (lambda i: f"R = {f'2*c{i - 1}.R' if i > 1 else 1}, p.v(start = {i})", {}),
        (lambda i: f"R = 1, w = {i}*(1:8), data = Data({i}), x(start = {i})", {}),
        (lambda i: f"R = {i}, n = {i % 3}", {}),
        (lambda i: f"R = {i}, on = {i} > 2", {}),
        (lambda i: f"R = {i}, on = {str(i > 1).lower()}", {}),
    ],
)
def test_same_model(modifiers, overrides, monkeypatch):
    together = described(ring(modifiers), **overrides)
    monkeypatch.setattr(batches, "MIN_BATCH", 1000)
    apart = described(ring(modifiers), **overrides)
    assert together[:2] == apart[:2]
    np.testing.assert_allclose(together[2], apart[2], atol=1e-8)


def test_a_netlist_is_read_once(monkeypatch):
    body = ring(lambda i: f"R = {i}")
    together = len(flat(body).origins)
    monkeypatch.setattr(batches, "MIN_BATCH", 1000)
    assert together < len(flat(body).origins) - 30


@pytest.mark.parametrize("wrong", ["t", "true", "{1, 2}", "missing"])
def test_an_error_names_its_own_component(wrong):
    (diagnostic,) = errors(ring(lambda i: f"R = {wrong if i == 4 else 'c1.R' if i > 1 else 1}"))
    assert diagnostic.span.text == wrong


def test_a_warning_names_its_own_component():
    assert "'c8.R' has no value" in warned(ring(lambda i: "R(start = 1)"))
