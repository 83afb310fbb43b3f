"""What Modelica forbids but compiles here draws a warning. Its lawful neighbour draws none."""

import pytest
from flatten.support import flat, simulated, warned

from eqdsl.base.diagnostics import EqdslWarning

CLASSES = """
package A constant Real c = 1; protected constant Real secret = 3; public constant Real told = A.secret; end A;
package B constant Real c = 2, d = 2; end B;
connector In = input Real;
connector Out = output Real;
connector Pipe constant Integer n = 1; parameter Real d = 1; Real p; flow Real m; end Pipe;
model End Pipe port; equation port.p = port.m; end End;
model Small parameter Real p = 1; protected parameter Real hidden = 1; end Small;
model Large extends Small; parameter Real q = 1; end Large;
model Other parameter Real q = 1; end Other;
model Whole parameter Integer p = 1; end Whole;
model Plant replaceable Small pump; replaceable model X = Large constrainedby Small; end Plant;
model Reader outer Small world; end Reader;
model Gauge outer parameter Real T(unit = "K"); end Gauge;
block Source Out y; end Source;
model Row parameter Real p[2] = {1, 2}; end Row;
function of_pT input Real p, T; output Real y = p/T; end of_pT;
function of_Tp input Real T, p; output Real y = p/T; end of_Tp;
function atRoom input of_pT f; output Real y = f(1e5, 293); end atRoom;
model Law replaceable function f = of_pT; Real y = f(1e5, 293); end Law;
function countUp input Real a; output Real y = a; protected Integer k; algorithm while k < 3 loop k := k + 1; end while;
end countUp;
function countFromZero extends countUp(k = 0); end countFromZero;
"""


def model(body):
    return f"{CLASSES} model M {body} end M;"


@pytest.mark.parametrize(
    "forbidden, lawful, words",
    [
        ("import A.*; import B.*; Real y = c;", "import A.*; import B.*; Real y = d;", "from both A and B"),
        ("import A.c; import B.c; Real y = c;", "import A.c; import B.*; Real y = c;", "from both A.c and B.c"),
        ("Real y = A.secret;", "Real y = A.told;", "'secret' is protected in A"),
        ("import A.*; Real y = secret;", "import A.*; Real y = told;", "'secret' is protected in A"),
        ("Small s(hidden = 2);", "extends Small(hidden = 2);", "modified from outside"),
        ("Small s if true; Real y = s.p;", "End a, b if true; equation connect(a.port, b.port);", "only in connect"),
        ("Plant plant(redeclare Other pump);", "Plant plant(redeclare Large pump);", "no public 'p'"),
        ("Plant plant(redeclare Whole pump);", "Plant plant(redeclare Small pump);", "its 'p' is Integer, not Real"),
        ("Plant plant(redeclare model X = Other);", "Plant plant(redeclare model X = Small);", "does not fit Small"),
        ("Plant plant(redeclare Row pump);", "Plant plant(redeclare Small pump);", "its 'p' has 1 dimension, not 0"),
        ("Law a(redeclare function f = of_Tp);", "Law a(redeclare function f = of_pT);", "are (T, p), not (p, T)"),
        ("Real y = atRoom(of_Tp);", "Real y = atRoom(of_pT);", "are (T, p), not (p, T)"),
        ("Real y = countUp(time);", "Real y = countFromZero(time);", "'k' is used before it is assigned"),
        ("extends Plant; model X = Small;", "extends Plant(redeclare model X = Small);", "takes the place of"),
        ("Integer n; equation when sample(time, 1) then n = 1; end when;", "Boolean b = sample(1, 1);", "varies"),
        ("inner Small world[2]; Reader r;", "inner Small world; Reader r;", "it has size [2]"),
        ("inner Other world; Reader r;", "inner Large world; Reader r;", "no public 'p'"),
        ("inner Small world; Reader r(world(p = 2));", "inner Small world(p = 2); Reader r;", "has no effect"),
        ("inner Real T = time; Gauge g;", "inner constant Real T = 1; Gauge g;", "not a parameter"),
        ('inner parameter Real T(unit = "degC") = 1; Gauge g;', "inner parameter Real T = 1; Gauge g;", "in degC"),
        (
            "End a(port(n = 2)), b; equation connect(a.port, b.port);",
            "End a(port(n = 2)), b(port(n = 2)); equation connect(a.port, b.port);",
            "differs between these connectors",
        ),
        (
            "In u; Source s; equation connect(u, s.y);",
            "Source s(y = 1); protected In u; equation connect(u, s.y);",
            "two sources",
        ),
        (
            "Real x[2], y[3] = ones(3); equation for i loop x[i] = y[i]; end for;",
            "Real x[3], y[3] = ones(3); equation for i loop x[i] = y[i]; end for;",
            "but 'y' has 3",
        ),
    ],
    ids=lambda text: text[:30],
)
def test_a_warning(forbidden, lawful, words):
    assert words in warned(model(forbidden))
    assert flat(model(lawful)).size


def test_connected_parameters_are_compared_again_when_one_is_set():
    with pytest.warns(EqdslWarning, match="'d' differs"):
        simulated(model("End a, b; equation connect(a.port, b.port);"), **{"a.port.d": 2})


@pytest.mark.parametrize(
    "body",
    [
        "parameter Real v[3] = {1, 2, 3}; Real y = max(v[k], 0);",
        "function f input Integer k; output Real v[3] = zeros(3); algorithm v[k] := 1; end f; Real y[3] = f(k);",
    ],
)
def test_a_varying_subscript_outside_its_array_warns(body):
    with pytest.warns(EqdslWarning, match="outside the array's size, 1 to 3"):
        simulated(f"Integer k = integer(1 + 3.5*time); {body}")


@pytest.mark.filterwarnings("error")
def test_a_varying_subscript_is_not_checked_where_it_does_not_count():
    result = simulated("""parameter Real v[3] = {1, 2, 3}; Integer k = integer(1 + 3.5*time);
      Real y = if k <= 3 then v[k] else 0; Boolean a = k <= 3 and v[k] > 0, b = k > 3 or v[k] < 0;""")
    assert [result[name][-1] for name in "yab"] == [0, 0, 1]
