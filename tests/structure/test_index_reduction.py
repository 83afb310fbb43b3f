import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import eqdsl

pytestmark = pytest.mark.filterwarnings("error")


def load(declarations, equations, **options):
    return eqdsl.loads(f"model M\n{declarations}\nequation\n{equations}\nend M;", **options)


def pendulum(speed=0, select=""):
    return load(
        f"Real x(start = 0, fixed = true {select}); Real y(start = -1);"
        f"Real u(start = {speed}, fixed = true {select}); Real v; Real F;",
        "der(x) = u; der(y) = v; der(u) = -F*x; der(v) = -F*y - 9.81; x^2 + y^2 = 1;",
    )


def angle(speed, time):
    return solve_ivp(
        lambda t, s: [s[1], -9.81 * np.sin(s[0])], (0, time), [0, speed], "DOP853", rtol=1e-12, atol=1e-12
    ).y[0, -1]


@pytest.mark.parametrize("select", ["", ", stateSelect = StateSelect.prefer"])
def test_a_pendulum_goes_over_the_top(select):
    result = pendulum(7, select).simulate(stop_time=5, rtol=1e-9)
    assert (result["x"][-1], result["y"][-1]) == pytest.approx((np.sin(angle(7, 5)), -np.cos(angle(7, 5))), abs=1e-6)


def test_the_constraints_do_not_drift_in_1000_seconds():
    result = pendulum(7).simulate(stop_time=1000)
    assert np.abs(np.hypot(result["x"], result["y"]) - 1).max() < 1e-6
    assert np.abs(result["x"] * result["u"] + result["y"] * result["v"]).max() < 1e-5


def test_a_four_bar_linkage_stays_closed_and_keeps_its_energy():
    result = load(
        """Real p[2](start = {0, 1}, fixed = {true, false}); Real q[2](start = {2.8, 2}); Real F[3];
        Real u[2](start = {-6, 0}, fixed = {true, false}); Real v[2]; Real E = (u*u + v*v)/2 + 9.81*(p[2] + q[2]);""",
        """der(p) = u; der(q) = v; p*p = 1; (q - p)*(q - p) = 9; (q - {3, 0})*(q - {3, 0}) = 4;
        der(u) = -F[1]*p + F[2]*(q - p) - {0, 9.81}; der(v) = -F[2]*(q - p) - F[3]*(q - {3, 0}) - {0, 9.81};""",
    ).simulate(stop_time=10, rtol=1e-9)
    assert np.ptp(np.unwrap(np.arctan2(*result["p"].T))) > 4 * np.pi
    assert np.linalg.norm(result["q"] - result["p"], axis=1) == pytest.approx(3, abs=1e-8)
    assert result["E"] == pytest.approx(result["E"][0], rel=1e-6)


def test_explain_counts_index_and_freedoms():
    found = pendulum().explain().to_json()
    assert (found["index"], len(found["states"])) == (3, 2)


@pytest.mark.parametrize("wish", ["prefer", "always"])
def test_state_select_picks_the_temperature(wish):
    model = load(f"Real U; Real T(start = 2, fixed = true, stateSelect = StateSelect.{wish});", "der(U) = 1; U = T^2;")
    assert model.explain().to_json()["states"] == ["T"]
    assert model.simulate(stop_time=5, rtol=1e-9)["T"][-1] == pytest.approx(3)


def test_state_select_never():
    model = load("Real a(stateSelect = StateSelect.never); Real b; Real i;", "der(a) = i; der(b) = 1 - i; a = 2*b;")
    assert model.explain().to_json()["states"] == ["b"]


def test_a_prescribed_position_gives_its_force():
    result = load("Real x; Real v; Real F;", "der(x) = v; 2*der(v) = F; x = sin(3*time)*exp(time);").simulate()
    t = result.time
    assert result["F"] == pytest.approx(2 * np.exp(t) * (6 * np.cos(3 * t) - 8 * np.sin(3 * t)))


@pytest.mark.parametrize(
    "name",
    [
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "exp",
        "log",
        "log10",
        "sqrt",
        "abs",
    ],
)
def test_the_derivative_of_each_function(name):
    result = load("Real y;", f"y = der({name}(0.2 + time/2));").simulate(intervals=2)
    function = getattr(np, {"asin": "arcsin", "acos": "arccos", "atan": "arctan"}.get(name, name))
    assert result["y"][1] == pytest.approx((function(0.45 + 1e-6) - function(0.45 - 1e-6)) / 4e-6)


def test_powers_and_choices_differentiate():
    result = load("Real y;", "y = der((1 + time)^time + atan2(time, 2) + max(time, 0.2)^3 + min(1, time));").simulate(
        intervals=2
    )
    assert result["y"][1] == pytest.approx(1.5**0.5 * (np.log(1.5) + 1 / 3) + 2 / 4.25 + 0.75 + 1)


def test_a_long_rigid_chain():
    model = load(
        "parameter Integer N = 300; Real phi[N]; Real w[N]; Real tau[N + 1];",
        """der(phi) = w; der(w) = tau[1:N] - tau[2:N + 1]; tau[1] = 1; tau[N + 1] = 0;
        phi[1:N - 1] = phi[2:N];""",
    )
    assert model.check().to_json() | {"assumed": 0} == {
        "equations": 901,
        "states": 2,
        "index": 3,
        "assumed": 0,
    }
    assert model.simulate()["phi"][-1] == pytest.approx(1 / 600)


def test_a_floating_capacitor():
    model = load(
        "parameter Real C = 2; Real a(start = 1, fixed = true); Real b;",
        "C*(der(a) - der(b)) = -a; C*(der(b) - der(a)) = -b;",
    )
    for capacity in (2, 5):
        result = model.simulate(rtol=1e-9, parameters={"C": capacity})
        assert result["a"][-1] == pytest.approx(np.exp(-0.5 / capacity))
    assert model.compiler.case({"C": 5}).compiled is model.compiler.case().compiled


def test_a_singular_mass_matrix_that_a_parameter_makes_regular():
    model = load("parameter Real m = 4; Real x[2](start = {1, 0.5});", "[1, 2; 2, m]*der(x) = -{x[1], 4*x[2]};")
    assert model.simulate(rtol=1e-9)["x"][-1] == pytest.approx(np.exp(-0.5) * np.array([1, 0.5]))
    exact = expm(-np.linalg.solve([[1, 2], [2, 5]], np.diag([1, 4]))) @ [1, 0.5]
    assert model.simulate(rtol=1e-9, parameters={"m": 5})["x"][-1] == pytest.approx(exact)


def test_a_capacity_of_zero_removes_its_state():
    model = load("parameter Real C = 1; Real T;", "C*der(T) = time - T;")
    assert model.simulate(parameters={"C": 0})["T"][-1] == pytest.approx(1)
    assert model.simulate(rtol=1e-9)["T"][-1] == pytest.approx(np.exp(-1))


CIRCUIT = """
connector Pin Real v; flow Real i; end Pin;
partial model TwoPin Pin p, n; Real v = p.v - n.v; Real i = p.i; equation p.i + n.i = 0; end TwoPin;
model Resistor extends TwoPin; equation v = 2*i; end Resistor;
model Capacitor extends TwoPin; equation der(v) = i; end Capacitor;
model Source extends TwoPin; equation v = 1; end Source;
model Ground Pin p; equation p.v = 0; end Ground;
"""


def test_a_missing_ground_is_recognised():
    loop = "connect(s.p, r.p); connect(r.n, c.p); connect(c.n, s.n);"
    with pytest.raises(eqdsl.EqdslError, match="has no ground"):
        eqdsl.loads(CIRCUIT + f"model M Source s; Resistor r; Capacitor c; equation {loop} end M;").check()


def test_a_missing_pressure_reference_is_recognised():
    text = """connector Port Real p(unit = "Pa"); flow Real m; end Port;
    model Pipe Port a, b; equation a.m + b.m = 0; a.p - b.p = a.m*abs(a.m); end Pipe;
    model Pump Port a, b; equation a.m + b.m = 0; a.m = 1; end Pump;
    model M Pipe pipe; Pump pump; equation connect(pump.b, pipe.a); connect(pipe.b, pump.a); end M;"""
    with pytest.raises(eqdsl.EqdslError, match="has no pressure reference"):
        eqdsl.loads(text).check()


def test_two_sources_in_parallel_are_singular_but_have_a_ground():
    wires = "connect(a.p, b.p); connect(a.n, b.n); connect(a.n, g.p);"
    with pytest.raises(eqdsl.EqdslError, match=r"singular: \d equations compete.*nothing determines .*a\.i"):
        eqdsl.loads(CIRCUIT + f"model M Source a, b; Ground g; equation {wires} end M;").check()


def test_equations_that_repeat_each_other():
    with pytest.raises(eqdsl.EqdslError, match="singular.*nothing determines x, y"):
        load("Real x; Real y;", "x + 2*y = 1; 2*x + 4*y = 2;").check()


def test_a_loop_that_is_singular_only_in_its_values_is_not_solved_silently():
    with pytest.warns(eqdsl.EqdslWarning, match="equations for .* are singular"):
        load("Real x; Real y;", "sin(x + y) = 0.5; exp(x + y) = exp(asin(0.5));").simulate()


def test_an_open_port_is_not_taken_for_a_missing_reference():
    text = """connector Port Real p; flow Real m; end Port;
    model Pump Port a, b; equation a.m + b.m = 0; a.m = 1; end Pump;
    model Tank Port a; equation a.p = 1; end Tank;
    model M Tank tank; Pump pump; equation connect(tank.a, pump.a); end M;"""
    with pytest.raises(eqdsl.EqdslError, match="a port is not connected"):
        eqdsl.loads(text).check()


def test_two_gas_vessels_at_one_pressure_need_no_sizes_for_their_energies():
    model = load(
        "parameter Real R = 287, cv = 718; Real M1, M2, U1, U2, m;"
        "Real p(start = 1e5, fixed = true), T1(start = 300, fixed = true), T2(start = 300, fixed = true);",
        """p = M1*R*T1; 2*p = M2*R*T2; U1 = M1*cv*T1; U2 = M2*cv*T2;
        der(M1) = -m; der(M2) = m; der(U1) = 1000 - m*(cv + R)*T1; der(U2) = m*(cv + R)*T1;""",
    )
    assert model.simulate(100)["p"][-1] == pytest.approx(1e5 + 287 / 718 * 1e5 / 3, rel=1e-6)
