"""What the model conserves stays conserved, however steep the constraint that is differentiated."""

import numpy as np
import pytest
from scipy.optimize import brentq

import eqdsl

pytestmark = pytest.mark.filterwarnings("error")

START = 293.15
HEAT = 7e5  # supplied during a run
CURVES = {
    "kinked": (
        "2000*{T} + 2e5*min(1, max(0, ({T} - 330)/0.01))",
        lambda T: 2000 * T + 2e5 * np.clip((T - 330) / 0.01, 0, 1),
    ),
    "smooth": ("2000*{T} + 1e5*tanh(({T} - 330)/0.01)", lambda T: 2000 * T + 1e5 * np.tanh((T - 330) / 0.01)),
}


@pytest.fixture(params=CURVES)
def curve(request):
    """The enthalpy of a body that melts, as text and as a function."""
    return CURVES[request.param]


def load(declarations, equations):
    return eqdsl.loads(f"model M\n{declarations}\nequation\n{equations}\nend M;")


def final(model, name, **options):
    return model.simulate(1e5, intervals=3, **options)[name][-1]


def temperature_after_heating(energy):
    return brentq(lambda T: energy(T) - energy(START) - HEAT, START, 1000)


def system(model):
    return model.compiler.case().compiled.system


@pytest.mark.parametrize(
    "extra",
    [
        "Real rate = der(T);",
        "Real rate = abs(der(T));",
        "Real rate = der(T), acceleration = der(rate);",
        "Real preferred(stateSelect = StateSelect.prefer) = T;",
    ],
)
def test_the_enthalpy_stays_the_state(curve, extra):
    text, enthalpy = curve
    model = load(f"Real T(start = {START}, fixed = true), h; {extra}", f"der(h) = 7; h = {text.format(T='T')};")
    assert model.explain().states == ["h"]
    assert final(model, "T") == pytest.approx(temperature_after_heating(enthalpy), rel=1e-6)


def test_a_capacity_beside_the_enthalpy(curve):
    text, enthalpy = curve
    model = load(
        f"parameter Real c = 500; Real T(start = {START}, fixed = true), h;",
        f"c*der(T) + der(h) = 7; h = {text.format(T='T')};",
    )
    for c in (500, 3000):
        expected = temperature_after_heating(lambda T, c=c: c * T + enthalpy(T))
        assert final(model, "T", parameters={"c": c}) == pytest.approx(expected, rel=1e-6)
    assert model.compiler.case({"c": 3000}).compiled is model.compiler.case().compiled


def test_two_bodies_tied_together(curve):
    text, enthalpy = curve
    model = load(
        f"parameter Real m = 0.5; Real T1(start = {START}), T2, h1, h2, Q;",
        f"m*der(h1) = 7 - Q; 2*der(h2) = Q; T1 = T2; h1 = {text.format(T='T1')}; h2 = 900*T2;",
    )
    expected = temperature_after_heating(lambda T: 0.5 * enthalpy(T) + 1800 * T)
    assert final(model, "T2") == pytest.approx(expected, rel=1e-6)
    assert not len(system(model).balances)


def test_the_heat_that_a_temperature_ramp_takes(curve):
    text, enthalpy = curve
    model = load(
        "Real T = 300 + time/1000, h, Q, supplied(start = 0, fixed = true);",
        f"der(h) = Q; der(supplied) = Q; h = {text.format(T='T')};",
    )
    assert final(model, "supplied") == pytest.approx(enthalpy(400) - enthalpy(300), rel=1e-6)


def test_each_cell_gets_its_own_sum():
    model = load(
        "parameter Integer N = 30; Real T[N](each start = 300, each fixed = true), h[N], Q[N + 1];"
        "Real total = sum(100*T + h);",
        """Q[1] = 50; Q[N + 1] = 0; Q[2:N] = 5*(T[1:N - 1] - T[2:N]);
        100*der(T) + der(h) = Q[1:N] - Q[2:N + 1]; h = 2000*T + 1e4*tanh(T .- 305);""",
    )
    assert len(system(model).selection.conservation.sums) == 30
    total = model.simulate(5000, intervals=2)["total"]
    assert total[-1] - total[0] == pytest.approx(50 * 5000, rel=1e-5)


def test_a_demanded_state_leaves_its_balance_to_be_checked():
    model = load("Real T(start = 1, stateSelect = StateSelect.always), h;", "der(h) = 1; h = T + tanh(T);")
    assert model.explain().states == ["T"]
    assert system(model).symbols.names(system(model).balances) == ["h"]


def test_the_start_value_of_a_type_still_sets_a_state_without_one():
    model = eqdsl.loads("""model M
      type Temperature = Real(start = 300);
      Temperature T; Real h, rate = der(T);
    equation
      der(h) = 1; h = 2*T;
    end M;""")
    assert model.simulate()["T"][-1] == pytest.approx(300.5)


GAS_TANK = """
  p*(1 - 0.00769*rho) = rho*4124*T; M = 0.1*rho; U = M*10200*T;
  der(M) = m_in; der(U) = m_in*(14324*253 + 0.00769*p) - 300*(T - 303);"""


@pytest.mark.parametrize("pressure", ["Real p = 20e5 + 4.3e5*time", 'input Real p(unit = "Pa", start = 20e5)'])
def test_a_gas_tank_has_its_temperature_as_a_true_state(pressure):
    found = load(f"{pressure}; Real T(start = 303, fixed = true), M, U, m_in, rho(start = 1);", GAS_TANK).explain()
    assert (found.states, found.dynamic_states) == (["T"], [])


def test_a_divisor_that_can_vanish_is_not_trusted():
    model = load(
        "Real x(start = 1, fixed = true), y(start = 1), force;",
        "der(x) = -1 + force*y; der(y) = force*x; x*y = 1 - time;",
    )
    assert model.explain().dynamic_states == ["x", "y"]
    assert model.simulate(2)["x"][-1] == pytest.approx(-1)
