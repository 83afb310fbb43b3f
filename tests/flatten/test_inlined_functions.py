import pytest
from flatten.support import check, flat, refused

SCALE = "function f input Real x; input Real k = 2, c = k + 1; output Real y; algorithm y := k*x + c; end f;"
TWO = "function g input Real x; output Real a, b[2]; algorithm a := x + 1; b := {x, a}; end g;"
MODELS = {
    "defaults and names": (
        SCALE + "Real y[4] = {f(1), f(1, 3), f(c = 0, x = 2), f(1, c = 1)};",
        {"y": [5, 7, 4, 3]},
    ),
    "on each element": (
        SCALE + "Real y[2, 2] = f([1, 2; 3, 4]*time, c = 0), z[2] = f({1, 2}, {3, 4});",
        {"y": [[2, 4], [6, 8]], "z": [7, 13]},
    ),
    "several outputs": (
        TWO + "Real a, b[2], c[2], d = g(5); equation (a, b) = g(time); (, c) = g(3);",
        {"a": 2, "b": [1, 2], "c": [3, 4], "d": 6},
    ),
    "outputs in a function": (
        TWO + "function h input Real x; output Real y; protected Real p, q[2]; algorithm (p, q) := g(x);"
        " y := p*q[2]; end h; Real y = h(2);",
        {"y": 9},
    ),
    "solved for its input": (SCALE + "Real x; equation f(x) = 11;", {"x": 4}),
    "declared in any order": (
        "function f input Real a = b + 1, b, x[:]; output Real y[n]; protected Real s = t + a; Real t = 2;"
        "Integer n = size(x, 1); algorithm y := s*x; end f; Real y[2] = f(b = 1, x = {1, 2});",
        {"y": [4, 8]},
    ),
    "Horner": (
        "function p input Real c[:], x; output Real y = 0; algorithm for k in c loop y := y*x + k;"
        " end for; end p;"
        "Real y = p({1, 2, 3}, 2*time);",
        {"y": 11},
    ),
    "return and break": (
        "function first input Real x[:], v; output Integer k = 0; algorithm if v < 0 then k := -1; return;"
        " end if;"
        "for i in 1:size(x, 1) loop if x[i] > v then k := i; break; end if; end for; k := 10*k; end first;"
        "parameter Real x[3] = {1, 3, 5}; Real y[3] = {first(x, 2*time), first(x, -time), first(x, 9*time)};",
        {"y": [20, -1, 0]},
    ),
    "break in an inner loop": (
        "function f input Real v; output Real s = 0; algorithm for i in 1:3 loop for j in 1:3 loop"
        " if j > v then break; end if; s := s + i; end for; if s > 5 then return; end if; end for;"
        " s := -1; end f;"
        "Real y[2] = {f(2.5*time), f(0.5*time)};",
        {"y": [6, -1]},
    ),
    "recursion": (
        "function fact input Integer n; output Integer y = if n < 2 then 1 else n*fact(n - 1); end fact;"
        "parameter Integer n = 3; Real x[fact(n)] = {fact(i) for i in 1:6}, big = fact(40)/fact(39);",
        {"x": [1, 2, 6, 24, 120, 720], "big": 40},
    ),
    "counting while": (
        "function f input Integer n; output Integer k = 0; protected Integer m = n; algorithm"
        " while m > 1 loop m := div(m, 2); k := k + 1; end while; end f; parameter Integer n = 16;"
        " Real y = f(n);",
        {"y": 4},
    ),
    "table search": (
        "function at input Real xs[:], ys[size(xs, 1)], x; output Real y; protected Integer i = 1; algorithm"
        " while i < size(xs, 1) - 1 and x > xs[i + 1] loop i := i + 1; end while;"
        " y := ys[i] + (ys[i + 1] - ys[i])*(x - xs[i])/(xs[i + 1] - xs[i]); end at;"
        "Real y[3] = {at({0, 1, 2, 4}, {0, 10, 30, 40}, x*time) for x in {0.5, 1.5, 6}};",
        {"y": [5, 20, 50]},
    ),
    "while that is left early": (
        "function same input Real a[:], b[:]; output Boolean yes = true; protected Integer i = 1; algorithm"
        " while i <= size(a, 1) loop if abs(a[i] - b[i]) > 0 then yes := false; i := size(a, 1); end if;"
        " i := i + 1;"
        " end while; end same; parameter Real p[3] = {1, 2, 3};"
        " parameter Boolean y[2] = {same(p, {1, 2, 3}), same(p, {1, 0, 3})};",
        {"y": [1, 0]},
    ),
    "while with a counter": (
        "function root input Real a; output Real x = a; protected Integer k = 0; algorithm"
        " while abs(x*x - a) > 1e-13 and k < 20 loop x := (x + a/x)/2; k := k + 1; end while; end root;"
        "Real y = root(2*time);",
        {"y": 2**0.5},
    ),
    "search without a bound": (
        "constant Real edges[3] = {1, 2, 4}; function bin input Real x; output Integer i = 1; algorithm"
        " while x > edges[i] loop i := i + 1; end while; end bin; Real y[2] = {bin(3*time), bin(time)};",
        {"y": [3, 1]},
    ),
    "while true": (
        "function f input Real x; output Integer k = 0; algorithm while true loop k := k + 1;"
        " if k > x or k == 5 then break; end if; end while; end f; Real y[2] = {f(2.5*time), f(9*time)};",
        {"y": [3, 5]},
    ),
    "iteration on constants": (
        "function root input Real a; output Real x = a;"
        " algorithm while abs(x*x - a) > 1e-13 loop x := (x + a/x)/2;"
        " end while; end root; constant Real c = 2; Real y = root(9), z = root(c);",
        {"y": 3, "z": 2**0.5},
    ),
    "sorting": (
        "function sorted input Real x[:]; output Real y[size(x, 1)] = x; protected Real t; algorithm"
        " for i in 1:size(x, 1), j in 1:size(x, 1) - i loop if y[j] > y[j + 1] then t := y[j];"
        " y[j] := y[j + 1];"
        " y[j + 1] := t; end if; end for; end sorted; Real y[4] = sorted({3, 1, 4, 2}*time);",
        {"y": [1, 2, 3, 4]},
    ),
    "assigning to a varying element": (
        "function f input Real x; output Real y[3] = zeros(3); protected Integer k = if x > 0 then 3 else 1;"
        " algorithm y[k] := x; end f; Real y[3] = f(2*time);",
        {"y": [0, 0, 2]},
    ),
    "slices and growth": (
        "function f input Real x; output Real A[2, 2]; output Real v[:]; algorithm A[:, 1] := {x, 2};"
        " A[:, 2] := A[:, 1]*2;"
        " v := {1}; v := cat(1, v, A[1]); end f; Real A[2, 2], v[3]; equation (A, v) = f(time);",
        {"A": [[1, 2], [2, 4]], "v": [1, 1, 2]},
    ),
    "records": (
        "record C Real re, im; end C; function mul input C a, b; output C c;"
        " algorithm c.re := a.re*b.re - a.im*b.im;"
        " c.im := a.re*b.im + a.im*b.re; end mul; function total input C z[:];"
        " output C s(re = sum(z.re), im = sum(z.im)); end total;"
        "C z = mul(C(1, 2), C(3, time)), w = total({z, z}), e[2] = mul({z, w}, C(0, 1));",
        {"z.re": 1, "w.im": 14, "e.re": [-7, -14]},
    ),
    "inherited interface": (
        "partial function F input Real x; output Real y; end F; function f extends F; input Real k = 3;"
        " algorithm y := k*x; end f;"
        "function g = f(k = 4); Real a = f(2), b = g(2);",
        {"a": 6, "b": 8},
    ),
    "constants of its package": (
        "package P constant Real c[2] = {2, 3}; function f input Integer i; output Real y;"
        " protected constant Real d = 2;"
        " algorithm y := d*c[i]; end f; end P; Real y[2] = {P.f(i) for i in 1:2};",
        {"y": [4, 6]},
    ),
    "enumerations and text": (
        'type E = enumeration(a, b); function f input E e; input String s = "u"; output Real y; algorithm'
        ' if e == E.a then y := 1; elseif s == "u" then y := 2; else y := 3; end if; end f;'
        'Real y[3] = {f(E.a), f(E.b), f(E.b, "v")};',
        {"y": [1, 2, 3]},
    ),
    "size from a Real": (
        "function cells input Real L; output Integer n = integer(ceil(L/0.5)); end cells;"
        " parameter Real L = 1.2;"
        "Real x[cells(L)] = ones(cells(L));",
        {"x": [1, 1, 1]},
    ),
    "own version of a built-in": (
        "function sign input Real x; output Real y = 7; end sign; Real y = sign(1);",
        {"y": 7},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_model(name):
    check(*MODELS[name])


def test_a_comparison_in_a_function_makes_no_event():
    assert not flat(
        "function f input Real x; output Real y = if x > 1 then x else 1; end f; Real y = f(time);"
    ).has_events


@pytest.mark.parametrize(
    "body, words, at",
    [
        (SCALE + "Real y = f();", "needs its input 'x'", "f()"),
        (SCALE + "Real y = f(1, 2, 3, 4);", "takes 3 arguments", "f(1"),
        (SCALE + "Real y = f(1, kk = 2);", "did you mean 'k'", "2);"),
        (SCALE + "Real y = f(true);", "Boolean", "true"),
        ("function f input Real x; output Real y; end f; Real y = f(1);", "never assigned", "y; end"),
        (
            "function f input Real x; output Real y; algorithm x := 1; end f; Real y = f(1);",
            "cannot be assigned",
            "x := ",
        ),
        ("function f output Real y; equation y = 1; end f; Real y = f();", "algorithm", "equation"),
        ("function f output Real y = time; end f; Real y = f();", "as an input", "time"),
        (
            "function f output Real y = z; protected Real z = y; end f; Real y = f();",
            "through itself",
            "y; end",
        ),
        ("Real y = sin(1, 2);", "takes 1 argument", "sin("),
    ],
)
def test_refused(body, words, at):
    refused(body, words, at)


def test_a_product_of_matrices_in_a_loop():
    body = """function f input Real t; output Real A[2, 2] = identity(2);
      algorithm for i in 1:16 loop A := A*[1, t; 0, 1]; end for; end f;
      Real A[2, 2] = f(time);"""
    check(body, {"A": [[1, 16], [0, 1]]})


def test_a_loop_does_not_read_a_subscript_in_a_pass_that_skips_it():
    body = """function f input Real t; output Real v[19];
      algorithm for i in 1:20 loop if i > 1 then v[i - 1] := i*t; end if; end for; end f;
      Real v[19] = f(time);"""
    check(body, {"v": range(2, 21)})


def test_a_variable_keeps_its_value_through_a_pass_whose_inner_loop_is_empty():
    body = """function f input Real t; output Real y = 0; protected Integer n;
      algorithm for i in 1:20 loop n := mod(i, 2); for j in 1:n loop y := i*t; end for; end for; end f;
      Real y = f(time);"""
    check(body, {"y": 19})


def test_parameters_decide_the_size_of_a_result():
    body = """function above input Real v[:]; output Real kept[:] = zeros(0);
      algorithm for e in v loop if e > 1 then kept := cat(1, kept, {e}); end if; end for; end above;
      parameter Real p[:] = {1, 2, 0, 4}, kept[:] = above(p);"""
    check(body, {"kept": [2, 4]})
    check(body, {"kept": [3, 2, 4]}, p=[3, 2, 0, 4])


def test_an_input_that_is_a_function_has_a_default():
    body = """function triple input Real x; output Real y = 3*x; end triple;
      function apply input Real x; input triple f = triple; output Real y = f(x); end apply;
      Real y = apply(time);"""
    check(body, {"y": 3})


def test_an_endless_loop_on_plain_numbers_is_refused_at_its_line():
    body = """function f input Real a; output Real y = a; algorithm while y > 0 loop y := y + 1; end while; end f;
      parameter Real y = f(1);"""
    refused(body, "does not end", "while y > 0")
