import pytest
from flatten.support import check, errors, flat, refused

LAWS = """
partial model Law parameter Real k = 1; Real u = 3, y; end Law;
model Linear extends Law; equation y = k*u; end Linear;
model Square extends Law; parameter Real c = 0; equation y = k*u^2 + c; end Square;
"""
MEDIA = """
partial package Fluid
  constant Real cp; constant Integer n = 1;
  replaceable record State Real T; end State;
  replaceable partial function density input State s; output Real d; end density;
  function enthalpy input Real T; output Real h = cp*T; end enthalpy;
  replaceable partial model Properties Real T, d; end Properties;
end Fluid;
package Oil
  extends Fluid(cp = 2, n = 2);
  redeclare record extends State Real p; end State;
  redeclare function extends density algorithm d := s.p/s.T; end density;
  redeclare model extends Properties(T(start = 5)) equation d = density(State(T = T, p = 8)); end Properties;
end Oil;
package Water
  extends Fluid(cp = 4);
  redeclare function density input State s; output Real d = 1000 - s.T; end density;
  redeclare model Properties Real T, d = density(State(T)); end Properties;
end Water;
model Tank
  replaceable package Medium = Water constrainedby Fluid;
  Medium.Properties medium;
  Real h = Medium.enthalpy(medium.T), x[Medium.n] = fill(Medium.cp, Medium.n);
equation
  medium.T = 2;
end Tank;
"""
DATA = "record R parameter Real a = 1, b = 2*a; parameter Real v[2] = {a, b}; end R;"
MODELS = {
    "outer modifier wins": (
        "model A parameter Real k = 1, m = k; end A; model B extends A(k = 2); end B; B b, c(k = 3), d(m = 4);",
        {"b.m": 2, "c.m": 3, "d.m": 4},
    ),
    "modifier is read where written": (
        "model A parameter Real k = 1, m = 0; end A; parameter Real k = 5; A a(m = k, k = k + 1);",
        {"a.m": 5, "a.k": 6},
    ),
    "dotted modifiers": (
        "model A parameter Real k = 1, m = 1; end A; model B A a; end B; B b(a.k = 2, a.m = 3);",
        {"b.a.k": 2, "b.a.m": 3},
    ),
    "short class": (LAWS + "model Double = Linear(k = 2); Double a, b(k = 5);", {"a.y": 6, "b.y": 15}),
    "diamond": (
        "model A Real x = 1; end A; model B extends A; end B; model C extends A; end C;"
        "model M extends B; extends C; end M;",
        {"x": 1},
    ),
    "redeclared component": (
        LAWS + "model H replaceable Linear law(k = 2) constrainedby Law(k = 4); end H;"
        "H a, b(redeclare Square law(c = 1)), c(redeclare Square law(k = 1));",
        {"a.law.y": 6, "b.law.y": 37, "c.law.y": 9},
    ),
    "redeclaration keeps modifiers": (
        LAWS + "model H replaceable Linear law(k = 2); end H; H b(redeclare Square law);",
        {"b.law.y": 18},
    ),
    "partial default": (
        LAWS + "model H replaceable Law law; end H; H h(redeclare Linear law);",
        {"h.law.y": 3},
    ),
    "redeclared class": (
        LAWS + "model H replaceable model L = Linear(k = 2); L law[2]; end H; parameter Real c = 1;"
        "H a, b(redeclare model L = Square(c = c)), d(L(k = 3));",
        {"a.law.y": [6, 6], "b.law.y": [19, 19], "d.law.y": [9, 9]},
    ),
    "redeclared twice": (
        LAWS + "model H replaceable Linear law; end H; model G extends H(redeclare replaceable Square law(k = 2));"
        "end G; G a, b(redeclare Linear law);",
        {"a.law.y": 18, "b.law.y": 3},
    ),
    "redeclared as an element": (
        LAWS + "model H replaceable Linear law(k = 2); end H; model G extends H; redeclare Square law; end G; G g;",
        {"g.law.y": 18},
    ),
    "redeclared in an array": (
        LAWS + "model H replaceable Linear law; end H; H h[2](redeclare each Square law(c = 1));",
        {"h.law.y": [10, 10]},
    ),
    "redeclared function": (
        "function f input Real x; output Real y = x; end f; function g input Real x, k = 2;"
        " output Real y = k*x; end g;"
        "model H replaceable function law = f; Real y = law(3); end H; parameter Real q[2] = {4, 5};"
        "model W parameter Real k; H h(redeclare function law = g(k = k)); end W;"
        "H a, b(redeclare function law = g); W w[2](k = q);",
        {"a.y": 3, "b.y": 6, "w.h.y": [12, 15]},
    ),
    "redeclared package": (
        MEDIA + "model Plant replaceable package Medium = Water; Tank t[2](redeclare each package Medium = Medium);"
        "end Plant; model M Tank a; Plant p(redeclare package Medium = Oil); end M;",
        {"a.h": 8, "a.medium.d": 998, "p.t[2].h": 4, "p.t[1].medium.d": 4, "p.t[1].x": [2, 2]},
    ),
    "modified package": (
        "package P constant Real a = 1, b = 2*a; end P; package Q = P(a = 5); Real x = P.b, y = Q.b;",
        {"x": 2, "y": 10},
    ),
    "inherited local class": (
        'model A type T = Real(unit = "m"); model L Real x = 2; end L; end A; model M extends A; L l; T y = 1; end M;',
        {"l.x": 2},
    ),
    "imports": (
        "package P constant Real a = 1, b = 2, c = 3; package Q constant Real d = 4; end Q; end P;"
        "model M import P.a; import Z = P.Q; import P.{b, c}; import P.Q.*;"
        " Real y[6] = {a, b, c, d, Z.d, .P.a}; end M;",
        {"y": [1, 2, 3, 4, 4, 1]},
    ),
    "conditional": (
        "model A parameter Boolean on = false; Real x = 1 if on; Real y = 2; end A; A a, b(on = true), c if a.on;",
        {"b.x": 1, "a.y": 2},
    ),
    "inner and outer": (
        "model World parameter Real g = 1; end World; model A outer World world; outer Real T;"
        " Real y = world.g*T; end A;"
        "model B A a[2]; end B; inner World world(g = 3); inner Real T = 2; B b;",
        {"b.a.y": [6, 6]},
    ),
    "enumeration": (
        'type Mode = enumeration(off "at rest", on); parameter Mode m = Mode.on;'
        "Real y = if m == Mode.on and m > Mode.off then Integer(m) else 0; parameter Mode k = Mode(1);",
        {"y": 2, "k": 1},
    ),
    "strings": (
        'parameter String s = "co" + "unter", t[2] = {"a", "b"}; Real y, z = if t[2] <> "b" then 1 else 0;'
        'equation if s == "counter" then y = 1; else y = 2; end if;',
        {"y": 1, "z": 0},
    ),
    "strings of numbers": (
        'parameter Integer n = 2; parameter String s = "p" + String(n); Real y = if s == "p2" then 1 else 0;',
        {"y": 1},
    ),
    "record modifiers": (DATA + "parameter R r(a = 2), s = r, t = R(b = 7);", {"s.v": [2, 4], "t.v": [1, 7]}),
    "record in a component": (
        DATA + "model A parameter R r; Real y = r.b; end A;"
        " A a(r = R(3)), b[2](r = {R(1), R(2)}), c[2](each r = R(4));",
        {"a.y": 6, "b.y": [2, 4], "c.y": [8, 8]},
    ),
    "record by extends": (
        DATA + "record S = R(a = 4); record T extends R(a = 5); end T; parameter R s = S(), t = T();",
        {"s.b": 8, "t.b": 10},
    ),
    "constant records": (
        DATA + "package P constant R one(a = 3), many[2] = {R(1), R(2)}; end P; parameter R r = P.one;"
        "parameter Integer i = 2; Real y = P.many[i].v[2];",
        {"r.b": 6, "y": 4},
    ),
    "record equations": (
        "record P Real x, y; end P; record L P a, b; end L; P p; L l; equation p = P(time, 2);"
        " l = L(p, if time > 2 then p else P(3, 4));",
        {"l.a.x": 1, "l.b.y": 4},
    ),
    "record with its own size": (
        "record T parameter Integer n = size(x, 1); parameter Real x[:]; end T; parameter T t(x = {1, 2}), u = t;",
        {"u.x": [1, 2], "u.n": 2},
    ),
    "block": (
        "block G input Real u; output Real y = 2*u; end G; G a(u = time), b; equation b.u = a.y;",
        {"b.y": 4},
    ),
    "function of a component": (
        "model W parameter Real g = 2; function f input Real x; output Real y = g*x; end f; end W;"
        "W w(g = 3); Real y = w.f(2);",
        {"y": 6},
    ),
    "derivative of a number": ("Real y = der(3) + der(2*time);", {"y": 2}),
    "quoted names": ("Real 'a b' = 2, y = 'a b';", {"y": 2, "'a b'": 2}),
    "if-equation on a variable": (
        "Real x, y; equation if time < 0.5 then x = 1; y = 2; elseif time < 2 then y = 3; x + y = 7;"
        " else x = 0; y = 0; end if;",
        {"x": 4, "y": 3},
    ),
    "Boolean equations": (
        "Boolean a = time > 0.5, b[2]; Integer n; equation b = not {a, false}; if b[2] then n = 3; else n = 4; end if;",
        {"b": [0, 1], "n": 3},
    ),
    "algorithm": (
        "Real x[3], s; algorithm s := 0; for i in 1:3 loop x[i] := i*time; s := s + x[i]; end for;"
        " if s > 5 then s := -s; end if;",
        {"s": -6},
    ),
    "algorithm on parts": (
        "record P Real x, y; end P; P p, q[2]; Real v[3]; equation q[1].y = p.y; q[2].y = 8;"
        "algorithm p := P(1, 2); p.y := p.x + 2; q[2].x := 7; q[1].x := q[2].x + q[2].y; v[1] := 1;"
        " v[2] := v[1] + 5;",
        {"q.y": [3, 8], "q.x": [15, 7], "v": [1, 6, 0]},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_model(name):
    check(*MODELS[name])


def test_a_switched_off_component_is_absent():
    body = "parameter Boolean on = false; Real x = 1 if on; Real y = 2;"
    assert flat(body).find("x") is None
    assert flat(body, on="true").find("x") is not None


def test_attributes_come_through_types():
    body = 'type T = Real(unit = "K", displayUnit = "degC"); type U = T(min = 0); U x(displayUnit = "K") = 1 "Hot";'
    system = flat(body)
    variable = system.variable(system.lookup("x"))
    assert (variable.unit, variable.display_unit, variable.description) == ("K", "K", "Hot")
    assert [group.targets.tolist() for group in system.attributes["min"]] == [[variable.first]]


def test_experiment():
    body = 'annotation(Icon(x = {")"}), experiment(StopTime = 2*3, Tolerance = 1e-8, __Tool = "x"));'
    assert flat(body).experiment == {"StopTime": 6, "Tolerance": 1e-8}


def test_overrides():
    body = (
        "type E = enumeration(a, b); parameter Integer n = 1;"
        ' parameter Real d(unit = "m") = 1, v[:] = {1}, w[2] = {1, 2};'
        'parameter E e = E.a; parameter String s = "x"; Real x[n] = fill(if s == "y" then d else 0, n);'
    )
    given = {"n": "2", "d": "60 mm", "v": "{1, 2, 3}", "w[2]": 7, "e": "E.b", "s": "y"}
    check(body, {"x": [0.06, 0.06], "v": [1, 2, 3], "w": [1, 7], "e": 2}, **given)


@pytest.mark.parametrize(
    "given, words",
    [
        ({"lenght": 1}, "did you mean 'length'"),
        ({"length": "3 s"}, "cannot convert"),
        ({"n": 1.5}, "whole number"),
        ({"area": 1}, "final"),
        ({"x": 1}, "not a parameter"),
        ({"c": 1}, "a constant"),
    ],
)
def test_bad_overrides(given, words):
    body = 'parameter Real length(unit = "m") = 1; final parameter Real area = length^2; parameter Integer n = 1;'
    assert words in str(errors(body + "Real x = 1; constant Real c = 1;", **given)[0])


@pytest.mark.parametrize(
    "body, words, at",
    [
        ("model A final parameter Real k = 1; end A; A a(k = 2);", "is final", "k = 2"),
        (
            "model A parameter Real k = 1; end A; model B A a(final k = 2); end B; B b(a.k = 3);",
            "is final",
            "k = 3",
        ),
        ("model A parameter Real k = 1; end A; A a(k = 2, k = 3);", "modified twice", "k = 3"),
        ("Real x = 1; Real x = 2;", "declared twice", "x = 2"),
        ("model A protected Real x = 1; end A; A a; Real y = a.x;", "protected", "x;"),
        (LAWS + "Law law;", "is partial", "Law law"),
        (LAWS + "model H Linear law; end H; H h(redeclare Square law);", "replaceable", "law);"),
        (
            LAWS + "model H Linear law; end H; model G extends H; redeclare Square law; end G; G g;",
            "replaceable",
            "law; end G",
        ),
        ("Real x = 1 if false; Real y = x;", "switched off", "x;"),
        ("Real x = 1 if time > 0;", "before the run", "time > 0"),
        ("parameter Real k;", "has no value", "k;"),
        ("Real x = 1; parameter Real k = x;", "depends on a variable", "x;"),
        ("Integer n = if time > 1 then 1 else 2; parameter Real k = n;", "depends on a variable", "n;"),
        ("parameter Integer n = 1.5;", "integer(...)", "1.5"),
        ("Boolean b = noEvent(time > 0.3);", "between events", "noEvent"),
        ("Integer k = sign(time - 0.3);", "between events", "sign"),
        ("discrete Real y = time;", "between events", "time"),
        (
            "function f input Real x; output Boolean b = x > 1; end f; Boolean b; algorithm b := f(time);",
            "between events",
            "algorithm",
        ),
        ("Real x = true;", "Boolean", "true"),
        ("Real x; equation x = time > 1;", "do not go together", "x = time"),
        ("Real x; equation if time > 1 then x = 1; end if;", "same number", "if time"),
        ("Real x = if time == 1 then 1 else 0;", "never reliably equal", "time =="),
        ("Real x; equation when time > 1 then 2*x = 1; end when;", "must set a variable", "2*x"),
        ("Real x; equation der(x) = 1; reinit(x, 0);", "only in a when", "reinit"),
        ("model A outer Real T; Real y = T; end A; A a;", "no 'inner'", "T; Real y"),
        (
            "model A Real y = x; end A; Real x = 1; A a; model B = A; package P model C Real z = y; end C;"
            " end P; P.C c;",
            "unknown name",
            "y; end C",
        ),
    ],
)
def test_refused(body, words, at):
    refused(body, words, at)
