from pathlib import Path

import pytest
from flatten.support import check, errors, flat, refused, warned

from eqdsl.base.diagnostics import EqdslError
from eqdsl.flatten.flattener import Program, flatten
from eqdsl.io.text import read_source
from eqdsl.syntax.loader import Loader
from eqdsl.syntax.parse import parse

CASES = Path(__file__).parents[1] / "cases" / "language"


@pytest.mark.parametrize(
    "name, words, line",
    [("MissingEquation", "Conductor is one equation short", 15), ("UnitError", "s is added to m", 8)],
)
def test_broken_cases(name, words, line):
    with pytest.raises(EqdslError) as caught:
        flatten(Program(Loader(None), parse(read_source(CASES / f"{name}.eqm")), name), {})
    (diagnostic,) = caught.value.diagnostics
    assert words in diagnostic.message and diagnostic.span.line == line


@pytest.mark.parametrize(
    "body, words, at",
    [
        ("Real level = 1, y = levle;", "did you mean 'level'", "levle"),
        ("Real y = Time;", "did you mean 'time'", "Time"),
        ("real y = 1;", "did you mean 'Real'", "real"),
        ("Real y = sqr(2);", "did you mean 'sqrt'", "sqr"),
        ("Real y = ln(2);", "log", "ln"),
        ("Real y = pi;", "Constants.pi", "pi"),
        ("Real y(strat = 1) = 1;", "did you mean 'start'", "strat"),
        ("model A parameter Real gain = 1; end A; A a(gian = 2);", "did you mean 'gain'", "gian"),
        ("model A Real flux = 1; end A; A a; Real y = a.flx;", "did you mean 'flux'", "flx"),
        ("Thermal.HeatPrt p;", "did you mean 'HeatPort'", "HeatPrt"),
        ("Modelica.Units.SI.Length x = 1;", "-L", "Modelica"),
        ("type E = enumeration(open, shut); parameter E e = E.opne;", "did you mean 'open'", "E.opne"),
        ("Real a = 1, b = a(2);", "not a function", "a(2)"),
        ("Real x, y; equation x = 1;", "'y' is in none of its equations", "M"),
        ("model A Real x = 1; equation x = 2; end A; A a[3];", "A has one equation too many", "A Real"),
    ],
)
def test_refused(body, words, at):
    refused(body, words, at)


def test_independent_errors_come_together():
    found = errors(
        """Real x(unit = "m"), t(unit = "s"), v[2] = {1, 2, 3};
        Missing part;
        equation
        x = lenght;
        t = x;
        part.u = 1;"""
    )
    assert [diagnostic.span.line for diagnostic in found] == [2, 3, 5, 6]


def test_a_start_value_stands_in_with_a_warning():
    assert "start value is used" in warned("parameter Real k(start = 2); Real y = k;")


UNSUPPORTED = {
    "delay()": "Real y = delay(time, 1);",
    "a clock": "Clock c = Clock(0.1);",
    "previous()": "Real y = previous(y);",
    "a clocked sample()": "Real y = sample(time);",
    "an outer class": "outer model A end A; A a;",
    "'break' in a modifier": "extends Thermal.HeatPort(break T, break connect(a, b), Q = break);",
    "an expandable connector": "expandable connector Bus end Bus; Bus bus;",
    "an operator record": "operator record C Real re; operator '+' function f end f; end '+'; end C; C c;",
    "an overconstrained type": "record O Real a; function equalityConstraint end equalityConstraint; end O; O o;",
    "an overconstrained connection": "equation Connections.root(a);",
    "the external": 'function f output Real y; external "C" y = g(); end f; Real y = f();',
    "the external object": "class T extends ExternalObject; end T; T t = T();",
}


@pytest.mark.parametrize("name", UNSUPPORTED)
def test_unsupported_is_refused_only_when_used(name):
    unused = f"model Other\n{UNSUPPORTED[name]}\nend Other;"
    check(unused + "Real x = 1;", {"x": 1})
    check(unused + "Real x = 1; Other other if false;", {"x": 1})
    (diagnostic,) = errors(unused + "Other other;")
    assert name in diagnostic.message and "not supported" in diagnostic.message
    assert diagnostic.span.line == 3


def test_a_fault_in_a_library_points_back_to_the_model(tmp_path):
    (tmp_path / "Lib.mo").write_text(
        """package Lib
          model Pipe Real y = delay(time, 1); end Pipe;
          model Plant Pipe pipe; end Plant;
          function f input Real x; output Real y = g(x); end f;
          function g input Real x; output Real y; external "C"; end g;
        end Lib;"""
    )
    found = errors("Lib.Plant plant;\nReal z = Lib.f(1);", folder=tmp_path)
    assert [[(Path(span.source.path).name, span.line) for span in each.spans] for each in found] == [
        [("Lib.mo", 2), ("M.eqm", 2)],
        [("Lib.mo", 4), ("M.eqm", 3)],
    ]


def test_an_assertion_keeps_its_values():
    system = flat('Real x = time; equation assert(x < 2, "x is " + String(x), AssertionLevel.warning);')
    (group,) = system.checks
    origin = system.origins[group.origins[0]]
    assert (origin.role, origin.message) == ("warning", "x is ...")
    assert system.lookup("x") in group.inputs
