"""Rules of the Modelica 3.6 specification that are easy to get wrong. Each test names its section."""

import pytest
from flatten.support import check, flat, refused, simulated, solved, warned

from eqdsl.base.diagnostics import EqdslError, EqdslWarning

PUMPS = """
model Small parameter Real p = 1, q = 1; end Small;
model Large parameter Real p = 2, q = 2; end Large;
model Plant replaceable Small pump(q = 5); replaceable model X = Small(q = 5); X x; end Plant;
"""


@pytest.mark.parametrize(
    "first, second, p, q",
    [
        ("redeclare replaceable Small pump(p = 300)", "redeclare Large pump", 2, 5),
        ("redeclare replaceable Small pump(p = 300)", "pump(q = 7)", 300, 7),
        ("redeclare replaceable Small pump constrainedby Small(p = 300)", "", 300, 5),
        ("redeclare replaceable Small pump(p = 4) constrainedby Small(p = 300)", "", 4, 5),
        ("redeclare replaceable Small pump(p = 4) constrainedby Small(p = 300)", "redeclare Large pump", 300, 5),
        ("pump(p = 300)", "redeclare Large pump", 300, 5),
        ("pump(p = 300)", "redeclare Large pump(p = 4)", 4, 5),
    ],
)
@pytest.mark.parametrize("as_class", [False, True])
def test_which_modifiers_outlast_a_redeclaration(first, second, p, q, as_class):
    """Section 7.3.2."""
    modifiers = f"model Tuned extends Plant({first}); end Tuned; model M extends Tuned({second}); end M;"
    name = "pump"
    if as_class:
        for kind in ("Small", "Large"):
            modifiers = modifiers.replace(f"{kind} pump", f"model X = {kind}")
        modifiers = modifiers.replace("pump", "X")
        name = "x"
    check(PUMPS + modifiers, {f"{name}.p": p, f"{name}.q": q})


def test_a_redeclaration_inside_an_array_of_components():
    redeclaration = "redeclare replaceable Small pump(p = 9) constrainedby Small(q = {3, 4})"
    body = f"model Tuned Plant plant[2]({redeclaration}); end Tuned;"
    check(
        PUMPS + body + "model M Tuned tuned(plant(redeclare Large pump)); end M;",
        {"tuned.plant.pump.p": [2, 2], "tuned.plant.pump.q": [3, 4]},
    )


@pytest.mark.parametrize(
    "condition",
    [
        "initial() or (time > 2 or time > 3)",
        "initial() or time > 2 or time > 3",
        "time > 2 or initial() or time > 3",
        "time > 2 or time > 3 or initial()",
        "{time > 2, time > 3 or initial()}",
    ],
)
def test_initial_anywhere_in_a_chain_of_or(condition):
    """Section 8.6."""
    check(f"discrete Real a(start = 0); equation when {condition} then a = 5; end when;", {"a": 5})


def test_the_other_terms_of_such_a_chain_stay_one_condition():
    when = "when time > 0.2 or initial() or time > 0.6 then n = pre(n) + 1; end when;"
    check(f"Integer n(start = 0, fixed = true); equation {when}", {"n": 2})


def test_only_the_elements_set_in_a_when_statement_are_discrete():
    """Sections 3.8.4 and 11.1.2."""
    check("Real x[2]; algorithm x[1] := time; when time > 0.5 then x[2] := 5; end when;", {"x": [1, 5]})
    loop = "for i in 2:3 loop when time > i/4 then x[i] := x[1]; end when; end for;"
    check(f"Real x[3]; Boolean late; algorithm x[1] := time; {loop} late := x[1] > 0.9;", {"x": [1, 0.5, 0.75]}, 1e-6)


def test_a_varying_value_for_a_variable_of_a_when_statement_is_reported():
    assert "'y' is set in a when" in warned("Real y; algorithm y := time; when time > 0.5 then y := 5; end when;")
    assert flat("Real y, z; algorithm y := pre(y); when time > 0.5 then y := time; end when; z := y + time;").size


def test_an_algorithm_starts_from_the_default_start_value():
    """Sections 4.8 and 11.1.2."""
    check("Real x(min = 2); algorithm x := x + time;", {"x": 3})


STREAMS = """
connector Port Real p; flow Real m; stream Real h; end Port;
model Sensor Port a(m(min = 0)); Real reading = inStream(a.h); equation a.m = 0; a.h = 0; end Sensor;
model Pump parameter Real m = 0, h = 350; Port a; equation a.m = -m; a.h = h; end Pump;
model Tank Port a; Real entering = inStream(a.h); equation a.p = 1; a.h = 300; end Tank;
"""


@pytest.mark.parametrize("flow, reading", [(0, 325), (1, 350), (-1, 300)])
def test_a_sensor_stays_out_of_the_mixture(flow, reading):
    """Section 15.2."""
    body = f"""Pump pump(m = {flow}); Tank tank; Sensor s[2];
    equation connect(pump.a, tank.a); connect(s[1].a, tank.a); connect(s[2].a, tank.a);"""
    check(STREAMS + body, {"s.reading": [reading, reading], "tank.entering": 350})


def test_a_port_among_sensors_alone_receives_its_own_value():
    body = "Tank tank; Sensor s1, s2; equation connect(s1.a, tank.a); connect(s2.a, tank.a);"
    check(STREAMS + body, {"s1.reading": 300, "tank.entering": 300})


def test_cardinality_counts_connections_from_both_sides():
    """Section 3.7.4.3."""
    body = """
    connector Pin Real v; flow Real i; end Pin;
    model End Pin p[2]; Integer n[2] = {cardinality(p[i]) for i in 1:2}; equation p.i = p.v; end End;
    model Box Pin p; End e; Integer n = cardinality(p); equation connect(p, e.p[1]); end Box;
    Box a, b, c;
    equation connect(a.p, b.p); connect(a.p, c.p);"""
    check(body, {"a.n": 3, "b.n": 2, "a.e.n": [1, 0]})
    refused("Real x = 1, y = cardinality(x);", "needs a connector", "cardinality")


@pytest.mark.parametrize(
    "body, expected",
    [
        (
            "type E = enumeration(a, b, c); Real x[E]; equation for e loop x[e] = if e == E.b then 5 else 1; end for;",
            [1, 5, 1],
        ),
        ("Real x[Boolean]; equation for b loop x[b] = if b then 5 else 1; end for;", [1, 5]),
        ("model A Real v[3] = {1, 2, 3}; end A; A a[2]; Real x[3] = {sum(a.v[i]) for i};", [2, 4, 6]),
        ("Real v[3] = {1, 2, 3}, x[2]; equation for i loop x[i] = sum(v[i] for i); end for;", [6, 6]),
    ],
)
def test_an_implied_range(body, expected):
    """Section 11.2.2.1."""
    check(body, {"x": expected})


def test_logic_on_arrays():
    """Section 10.6.11."""
    body = "parameter Boolean a[2, 2] = [true, true; false, false], b[2, 2] = transpose(a);"
    body += "parameter Boolean c[2, 2] = a and b, d[2, 2] = a or not b;"
    check(body, {"c": [[1, 0], [0, 0]], "d": [[1, 1], [0, 1]]})


def test_the_sum_of_an_array_in_braces_takes_all_its_elements():
    """Section 10.3.4."""
    check("parameter Real a = sum({{i, 10} for i in 1:2}), b[2] = sum({i, 10} for i in 1:2);", {"a": 23, "b": [3, 20]})


def test_a_message_is_evaluated_only_if_its_assertion_fails():
    """Section 8.3.7."""
    declared = """
    function positive input Real x; output Real y = x; algorithm assert(x > 0, "inner"); end positive;
    function name output String s; external "C"; end name;
    constant String names[1] = {"one"}; parameter Integer k = 2; Real x = -time;
    equation """
    check(declared + 'assert(x < 1, "x is " + String(positive(x)));', {"x": -1})
    check(declared + "assert(k > 1, names[k]); assert(x < 1, names[k] + name());", {"x": -1})


def test_a_message_prints_the_numbers_of_its_own_row():
    body = """Real x[3] = {0.1, 5, 0.2};
    equation for i loop assert(x[i] < 1, "x" + String(i) + " = " + String(x[i])); end for;"""
    with pytest.raises(EqdslError, match="x2 = 5"):
        solved(body)


def test_an_assertion_in_an_initial_section_holds_only_at_the_start():
    """Section 8.6."""
    check('Real x = time; initial equation assert(x < 0.5, "late");', {"x": 1})
    with pytest.raises(EqdslError, match="early"):
        solved('Real x = time; initial algorithm assert(x > 0.5, "early");')


def test_the_level_of_an_assertion_may_vary():
    level = "if time > 2 then AssertionLevel.error else AssertionLevel.warning"
    with pytest.warns(EqdslWarning, match="high"):
        simulated(f'Real x = time; equation assert(x < 0.5, "high", {level});')


def test_numbers_as_text():
    """Section 3.7.1."""
    texts = {
        "String(12.3456789)": "12.3457",
        "String(12.3456789, significantDigits = 3)": "12.3",
        "String(7, minimumLength = 3, leftJustified = false)": "  7",
        'String(0.5, format = "6.2f")': "  0.50",
    }
    comparisons = ", ".join(f'{call} == "{text}"' for call, text in texts.items())
    check(f"parameter Boolean same[:] = {{{comparisons}}};", {"same": [1] * len(texts)})


def test_a_component_that_is_both_inner_and_outer():
    """Section 5.5: its own name means the outer one, and its components see the inner one."""
    body = """
    model Reader outer parameter Real k; parameter Real seen = k; end Reader;
    model Layer inner outer parameter Real k = 2; parameter Real seen = k; Reader reader; end Layer;
    inner parameter Real k = 1; Layer middle;"""
    check(body, {"middle.seen": 1, "middle.reader.seen": 2})


def test_an_array_of_records_takes_its_size_from_its_value():
    check("record R Real a; end R; parameter R r[:] = {R(1), R(2)};", {"r.a": [1, 2]})


def test_any_component_may_be_redeclared_to_give_it_a_size():
    """Section 7.3.3."""
    check("model A Real x[:] = fill(2, size(x, 1)); end A; A a(redeclare Real x[3]);", {"a.x": [2, 2, 2]})


def test_time_cannot_be_assigned():
    refused("algorithm time := 1;", "cannot be assigned", "time")


@pytest.mark.parametrize("flow, between", [(2, 10), (0, 10), (-2, 30)])
def test_a_chain_of_semilinear_equations_is_regular_at_zero_flow(flow, between):
    """Section 3.7.4.5. The last link is written from its other side."""
    body = f"""Real m, back, H, H_back, first, second, same, start = 10, finish = 30;
    equation m = {flow}*time; m + back = 0; 0 = H + H_back; same = second;
    H = semiLinear(m, start, first); H = semiLinear(m, first, second); H_back = semiLinear(back, finish, same);"""
    check(body, {"first": between, "second": between, "H": flow * between})


def test_a_component_may_be_inherited_twice_if_it_ends_up_the_same():
    """Section 7.1."""
    bases = "model A parameter Real k; end A; model B parameter Real k = 2; end B; model C parameter Real k; end C;"
    check(bases + "model M extends A(k = 2); extends B; end M;", {"k": 2})
    assert "different modifiers" in warned(bases + "model M extends A(k = 2); extends C(k = 3); end M;")


@pytest.mark.parametrize("shares", [[1, 2, 3], [2, 2, 2]])
def test_each_component_of_an_array_modifies_a_package_of_its_own(shares):
    """Section 7.2.5."""
    body = f"""package Mixture constant Real x = 0; function cp input Real T; output Real y = x*T; end cp; end Mixture;
      model Pipe constant Real x; package Medium = Mixture(x = x); Real y = Medium.cp(time) + Medium.x; end Pipe;
      Pipe pipe[3](x = {{{str(shares)[1:-1]}}});
      Real y[3] = pipe.y;"""
    check(body, {"y": [2 * share for share in shares]})


@pytest.mark.parametrize(
    "use",
    [
        "package Local constant Real k = q; end Local; Real y = Local.k;",
        "function f input Real x; output Real y = sum(fill(x, q)); end f; Real y = f(time);",
        "Real y; algorithm y := 0; for i in 1:250 loop y := abs(y) + q*time/250; end for;",
    ],
    ids=["package", "function", "loop"],
)
@pytest.mark.parametrize("kind", ["constant", "parameter"])
def test_each_component_of_an_array_finds_its_own_constant(kind, use):
    """Section 5.3.1."""
    body = f"model Cell {kind} Integer q; {use} end Cell; Cell cell[3](q = {{1, 2, 3}}); Real y[3] = cell.y;"
    check(body, {"y": [1, 2, 3]})


def test_a_local_function_iterates_and_is_differentiated_with_the_parameters_of_its_component():
    body = """model Cell parameter Real k;
        function root input Real a; output Real x = 1;
        algorithm while abs(x^2 - k*a) > 1e-13 loop x := (x + k*a/x)/2; end while; end root;
        function slope = der(root, a);
        Real y = root(0.5 + time/2), z = slope(0.5 + time/2);
      end Cell;
      Cell cell[2](k = {4, 9}); Real y[2] = cell.y, z[2] = cell.z;"""
    check(body, {"y": [2, 3], "z": [1, 1.5]})


def test_a_switch_that_a_local_function_reads_is_set_for_one_component_of_an_array():
    body = """function g input Real x; input Boolean twice; output Real y = if twice then 2*x else x; end g;
      model Cell parameter Boolean twice = false; function f = g(twice = twice); Real y = f(time); end Cell;
      Cell cell[3]; Real y[3] = cell.y;"""
    assert list(simulated(body, **{"cell[2].twice": True})["y"][-1]) == [1, 2, 1]
