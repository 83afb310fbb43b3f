"""Attributes across aliases, and the start values of variables that have none."""

import numpy as np
import pytest

import eqdsl


def symbols_of(text):
    case = eqdsl.loads(text).compiler.case()
    return case, case.compiled.system.symbols


def test_the_outermost_start_value_wins():
    result = eqdsl.loads("""
    model Mass Real T(start = 293), port; equation der(T) = 0; port = T; end Mass;
    model Root Real x(start = 3), z; equation x = -z; z^2 = 4; end Root;
    model M Mass mass(port(start = 350)); Root root(z(start = 3)); end M;""").simulate()
    assert result["mass.T"][-1] == 350
    assert result["root.x"][-1] == pytest.approx(-2)


def test_a_fixed_start_value_beats_an_outer_guess():
    result = eqdsl.loads("""
    model Mass Real T(start = 293, fixed = true), port; equation der(T) = 0; port = T; end Mass;
    model M Mass mass(port(start = 350)); end M;""").simulate()
    assert result["mass.T"][-1] == 293


def test_without_a_start_value_it_is_the_first_literal_or_the_nearest_to_zero():
    result = eqdsl.loads("""model M
      type Mode = enumeration(off, low, high);
      parameter Real least = 2;
      Mode mode;
      Integer stage(min = 1, max = 3);
      Real above(min = least), below(max = -3), around(min = -1, max = 1), state(min = 0), alias(max = -5) = -state;
    equation
      der(above) = 0; der(below) = 0; der(around) = 0; der(state) = 0;
      when time > 2 then mode = Mode.high; stage = 2; end when;
    end M;""").simulate(1, parameters={"least": 4})
    names = ["mode", "stage", "above", "below", "around", "state"]
    assert [result[name][-1] for name in names] == [1, 1, 4, -3, 0, 5]


def test_aliases_share_their_tightest_bounds():
    case, symbols = symbols_of("model M Real a(min = 1, max = 9), b(min = -4) = -a, c = 2*a; equation a^2 = 4; end M;")
    lower, upper = symbols.bounds(case.values, case.flat.select(["a", "b", "c"])[1])
    assert lower.tolist() == [1, -4, -np.inf]
    assert upper.tolist() == [4, -1, np.inf]


def test_a_given_nominal_value_beats_that_of_a_type():
    case, symbols = symbols_of("""model M
      type Flow = Real(nominal = 1);
      Flow a; Real b(nominal = 1e-6) = a;
    equation
      der(a) = -a;
    end M;""")
    assert symbols.nominals(case.values, case.flat.select(["a"])[1]).tolist() == [1e-6]
