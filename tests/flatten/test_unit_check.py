import pytest
from flatten.support import errors, flat, warned

import eqdsl

DECLARED = """
  parameter Real x(unit = "m") = 1, d(unit = "mm") = 1, t(unit = "s") = 1;
  parameter Real m(unit = "kg") = 1, T(unit = "K") = 1;
  parameter Real P(unit = "W") = 1, p(unit = "Pa") = 1, R(unit = "Ohm") = 1, tau(unit = "N.m") = 1;
  function drop input Real v(unit = "m/s"); output Real dp(unit = "Pa") = 0.3*v^1.75 + v; end drop;
"""


@pytest.mark.parametrize(
    "body",
    [
        'Real y(unit = "m") = x + 1;',
        'Real y(unit = "J") = m*(x/t)^2/2 + tau + P*time;',
        'Real y(unit = "m/s") = der(x*time/t) + sqrt(p*x^3/m);',
        'Real y(unit = "m") = if time > 1 then 0 else max(x, 0.01)*sin(time/t);',
        'Real y(unit = "m") = sin(time);',
        'Real y(unit = "Pa") = drop(x/t) + p;',
        'Real y(unit = "m") = d/1000;',
        'Real y(unit = "m2") = 3.14*(d/1000)^2/4, r = 1e-3*d/2, z = r + x;',
        'Real y(unit = "h") = time/3600;',
        "Real y = exp(-5000/T) + exp(-2/T);",
        'Real y(unit = "m") = (x/x)^0.8*x;',
        'Real k, y(unit = "Pa") = k*x; equation k = 2;',
        'Real state[2] = {x, x/t}, y(unit = "m") = state[1], v(unit = "m/s") = state[2];',
        'parameter Real n = 2, load(unit = "Ohm") = 1/n^2; Real y(unit = "m") = n*x;',
        'block G input Real u; output Real y = 2*u; end G; G g[2](u = {x, t}); Real y(unit = "s") = g[2].y;',
        'Real y(unit = "m"), v(unit = "m/s"); equation v = der(y); if time > t then y = 0; else v = x/t; end if;',
        'Real y(unit = "s") = mod(time, t) + floor(time/t)*t;',
        'Real y(unit = "dB") = 20*log10(x/x);',
        'Real y[3](each unit = "m") = linspace(1, 3, 3) + linspace(0, x, 3);',
        'Real y(unit = "m") = mod(x, 2) + rem(x, 0.3), z(unit = "s") = mod(time, 0.3);',
        "Real a, b; equation der(a) = b; der(b) = -a + time;",
    ],
)
def test_accepted(body):
    assert flat(DECLARED + body).equations


@pytest.mark.parametrize(
    "body, words",
    [
        ("Real y = x + t;", "s is added to m"),
        ('Real y[3](each unit = "m") = linspace(0, t, 3);', "other in s"),
        ("Real y = x + d;", "mm is added to m"),
        ("Real y = tau - P;", "W is subtracted from N.m"),
        ("Real y = P*t/T + p;", "Pa is added to J/K"),
        ("Real y = P/(x*T^4) + P/(P*R);", "S is added to W/(m.K4)"),
        ("Real y = R/T + x;", "Ohm/K"),
        ("Real y = if x > t then 1 else 0;", "compared with"),
        ('Real y(unit = "m"); equation der(y) = x;', "one side is in m/s and the other in m"),
        ('Real y(unit = "m"); equation y = x; initial equation y = t;', "one side is in m"),
        ('parameter Real y(unit = "m") = t;', "one side is in m"),
        ('Real y(unit = "m") = drop(x/t);', "Pa"),
        ("Real y = drop(x);", "the input 'v' is in m/s, but this value is in m"),
        ("Real a = x, b = a/t, c = b + x;", "'b' was inferred to be in m/s"),
        ('Real y[2](each unit = "m") = {x, t};', "other in s"),
        ('Real y(unit = "m"); equation der(y) = 0; when y < 0 then reinit(y, t); end when;', "other in s"),
        (
            'connector A Real v(unit = "V"); end A; connector B Real v(unit = "K"); end B; A a(v = 1); B b;'
            "equation connect(a, b);",
            "one side is in V and the other in K",
        ),
    ],
)
def test_conflict(body, words):
    (diagnostic,) = errors(DECLARED + body)
    assert words in str(diagnostic)


@pytest.mark.parametrize(
    "body, words",
    [
        ('Real y(unit = "Pa") = 0.023*x;', "make it a parameter"),
        ("Real y = x + 2*t;", "s is added to m"),
        ("Real y = x + 2.1*t;", "s is added to m"),
        ("Real y = 2*x + 3*t;", "s is added to m"),
        ("Real a = 2*x, b = a*t + x;", "'a' was inferred to be in m/s"),
        ('Real y(unit = "m") = 2*d;', "other in mm"),
        ('Real y(unit = "m") = 1000*d;', "other in mm"),
        ('Real y(unit = "K") = 300 + time;', "make it a parameter"),
        ('Real y(unit = "EUR/m") = 1;', "'EUR' is not a known unit"),
        ("Real y = exp(T);", "exp has the unit K"),
    ],
)
def test_a_doubt_only_warns(body, words):
    assert words in warned(DECLARED + body)


def test_a_modelica_file_only_warns():
    assert "s is added to m" in warned(DECLARED + "Real y = x + t;", path="M.mo")
    assert flat(DECLARED + 'Real y(unit = "Pa") = 0.023*x;', path="M.mo").equations


def test_a_gain_from_a_modelica_library_may_convert(tmp_path):
    (tmp_path / "Gain.mo").write_text(
        'block Gain parameter Real k(unit = "1"); input Real u; output Real y = k*u; end Gain;'
    )
    body = 'Gain a(k = 2, u = x), b(k = p/x, u = x); Real y(unit = "Pa") = a.y + b.y;'
    assert flat(DECLARED + body, folder=tmp_path).equations


TEMPERATURES = """
  parameter Real T_K(unit = "K") = 300, T_C(unit = "degC") = 20, dT(unit = "K") = 5;
  function boils input Real T(unit = "K"); output Boolean y = T > 373.15; end boils;
"""


@pytest.mark.parametrize(
    "declaration",
    [
        'Real y(unit = "degC") = T_K',
        'parameter Real y(unit = "K") = T_C',
        'Real y(unit = "K", start = T_C) = T_K',
        'Real y(unit = "K") = max(T_K, T_C)',
        "Boolean y = T_C > T_K",
        "Boolean y = boils(T_C)",
    ],
)
def test_kelvin_taken_for_celsius_gives_a_warning(declaration):
    with pytest.warns(eqdsl.EqdslWarning, match="different zeros"):
        eqdsl.loads(f"model M {TEMPERATURES} {declaration}; end M;")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("declaration", "value"),
    [
        ('Real y(unit = "K") = T_C + 273.15', 293.15),
        ('Real y(unit = "degC") = T_C - dT', 15),
        ('Real y(unit = "K") = T_C - T_C', 0),
        ('Real y(unit = "degC") = max(T_C, T_K - 273.15)', 26.85),
    ],
)
def test_celsius_with_its_offset_or_a_difference_is_accepted(declaration, value):
    assert eqdsl.loads(f"model M {TEMPERATURES} {declaration}; end M;").steady()["y"] == pytest.approx(value)
