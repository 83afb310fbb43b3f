import pytest
from flatten.support import errors, flat, solved

from eqdsl.ir.model import Kind

LONG = 1100  # more than Python's recursion limit


def function(statements):
    return f"function f input Real x; output Real y = x; algorithm {statements} end f; Real y = f(time);"


@pytest.mark.parametrize(
    "body, words",
    [
        ("model A A a; end A; A a;", "contains itself"),
        ("model A B b[2]; end A; model B A a[2]; end B; A a;", "limit"),
        ("model A A a, b, c, d, e, f; end A; A a;", "contains itself"),
        ("record R R r; end R; function f output R r; end f; Real y = size(f(), 1);", "depth of records"),
        ("model A extends B; end A; model B extends A; end B; A a;", "extends itself"),
        ("type A = B; type B = A; A a;", "through itself"),
        ("package P extends P.Q; end P; Real y = P.c;", "has no 'Q'"),
        ("package P import c = Q.c; end P; package Q import c = P.c; end Q; Real y = P.c;", "has no 'c'"),
        ("package P import P.*; import P.P; constant Real c = d; end P; model M Real y = P.c; end M;", "'d'"),
        ("package P constant Real a = b, b = a; end P; Real y = P.a;", "through itself"),
        ("parameter Integer a = b, b = a + 1; Real x[a];", "parameter cycle"),
        ("function f input Real x; output Real y = f(x) + f(x); end f; Real y = f(time);", "calls itself"),
        (
            "function f output Real y = g(); end f; function g output Real y = f(); end g; Real y = f();",
            "limit",
        ),
        ("function f output Real y = c; end f; constant Real c = f();", "through itself"),
        ("Real x[1000000000];", "EQDSL_MAX_ARRAY_SIZE"),
        ("Real x[100000, 100000];", "EQDSL_MAX_ARRAY_SIZE"),
        ("model A Real x[100000]; end A; A a[100000];", "EQDSL_MAX_ARRAY_SIZE"),
        ("Real y = sum(1:1e12);", "EQDSL_MAX_ARRAY_SIZE"),
        ("Real y = sum(fill(time, 100000, 100000));", "EQDSL_MAX_ARRAY_SIZE"),
        ("Real y = sum(identity(1000000));", "EQDSL_MAX_ARRAY_SIZE"),
        ("Real y = sum(i*j for i in 1:100000, j in 1:100000);", "EQDSL_MAX_ARRAY_SIZE"),
        ("Real y = sum(ones(100000, 1)*ones(1, 100000));", "EQDSL_MAX_ARRAY_SIZE"),
        (
            "model A0 end A0;" + "".join(f"model A{i + 1} A{i} a, b; end A{i + 1};" for i in range(40)) + "A40 a;",
            "EQDSL_MAX_COMPONENTS",
        ),
        ("model A parameter Integer n; Real x[n]; end A; A a[300000](n = 1:300000);", "EQDSL_MAX_COMPONENTS"),
        ("Real x[30000] = {sum(ones(i)) for i in 1:30000};", "EQDSL_MAX_UNROLLING"),
        ("Real y = " + "{" * 90 + "1" + "}" * 90 + ";", "too many dimensions"),
        ("Real x[" + "1, " * 70 + "1];", "too many dimensions"),
        ("Real y = sum(1:0:2);", "range"),
        ("Real y = " + "(" * 500 + "1" + ")" * 500 + ";", "EQDSL_MAX_NESTING"),
        ("Real y; equation " + "if true then " * 2000 + "y = 1;" + " end if;" * 2000, "too deeply"),
        ("model A parameter Real k = 1; end A; A a(" + "b." * 5000 + "k = 1);", "too deeply"),
    ],
    ids=lambda text: text[:40],
)
def test_runaway(body, words):
    assert words in str(errors(body)[0])


def test_a_limit_can_be_changed(monkeypatch):
    monkeypatch.setenv("EQDSL_MAX_UNROLLING", "200")
    loop = "for i in {k for k in 1:300} loop y := y + 1; end for;"
    assert "over the limit of 200" in str(errors(function(loop))[0])
    monkeypatch.setenv("EQDSL_MAX_COMPONENTS", "14")
    body = "model A end A; model B A a, b; end B; model C B a, b; end C; C a, b"
    assert flat(body + ";").size
    assert "EQDSL_MAX_COMPONENTS" in str(errors(body + ", c;")[0])


def test_a_long_sum_makes_a_shallow_template():
    terms = "".join(f" {'+-'[i % 2]} {i}*k" for i in range(1, 5001))
    body = f"parameter Real k = 2, y = 1{terms};"
    assert solved(body)("y") == 1 + 2 * 2500
    assert max(group.expr.fold(lambda _, depths: 1 + max(depths, default=0)) for group in flat(body).bindings) < 20


@pytest.mark.parametrize("prefix", ["parameter", "constant"])
def test_a_long_chain_decides_a_size(prefix):
    chain = "".join(f"{prefix} Integer n{i} = n{i + 1} + 1;" for i in range(LONG))
    assert flat(f"Real x[n0] = ones(n0); {chain} {prefix} Integer n{LONG} = 0;").lookup("x").shape == (LONG,)


def test_a_long_recurrence_decides_a_size():
    body = f"parameter Integer n[{LONG}] = {{if i == 1 then 1 else n[i - 1] + 1 for i in 1:{LONG}}};"
    assert flat(body + "Real x[n[end]] = ones(n[end]);").lookup("x").shape == (LONG,)


@pytest.mark.parametrize(
    "pattern, branch",
    [
        ("equation if time < 0 then x = 0; {} else x = 1; end if;", "elseif time < {0} then x = {0};"),
        ("algorithm if time < 0 then x := 0; {} end if;", "elseif time < {0} then x := {0};"),
        ("equation x = {} 0;", "if time < {0} then {0} else"),
    ],
)
def test_many_branches(pattern, branch):
    system = flat("Real x;" + pattern.format(" ".join(branch.format(i) for i in range(1, 1101))))
    assert (system.kinds == Kind.DISCRETE).sum() >= 1100
