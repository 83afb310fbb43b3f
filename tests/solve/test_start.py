from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import eqdsl


def start(declarations, equations, initial="", **options):
    text = f"model M\n{declarations}\ninitial equation\n{initial}\nequation\n{equations}\nend M;"
    result = eqdsl.loads(text).simulate(intervals=1, rtol=1e-9, **options)
    return result, {name: result[name][0] for name in result.names}


def test_an_initial_equation_starts_at_rest():
    assert start("Real x(start = 3);", "der(x) = 8 - x^3;", "der(x) = 0;")[1]["x"] == pytest.approx(2)


def test_a_fixed_algebraic_variable_sets_the_state():
    assert start("Real U; Real T(start = 300, fixed = true);", "der(U) = 1; U = 4*T;")[1]["U"] == 1200


def test_the_start_value_of_a_temperature_stands_in_for_that_of_its_energy():
    result, first = start("Real U; Real T(start = 300);", "der(U) = 1; U = 4*T;")
    assert (first["U"], result.assumed) == (1200, [("T", 300)])


def test_assumed_start_values_are_listed():
    result, _ = start("Real x(start = 2); Real y(start = 1, fixed = true);", "der(x) = y; der(y) = 0;")
    assert result.assumed == [("x", 2)]


def test_a_parameter_is_solved_for_and_others_follow_it():
    declarations = (
        "parameter Real k(fixed = false, start = 1); parameter Real k2 = 2*k; Real x(start = 2, fixed = true);"
    )
    result, first = start(declarations, "der(x) = -k2*x;", "der(x) = -12;")
    assert (first["k"], result["x"][-1]) == pytest.approx((3, 2 * np.exp(-6)))


def test_conflicting_start_values_are_both_named():
    with pytest.raises(eqdsl.EqdslError, match="conflicting start values: 'y' .* at 5, but must be 2 .* x"):
        start("Real x(start = 1, fixed = true); Real y(start = 5, fixed = true);", "der(x) = 1; y = 2*x;")


def test_start_values_that_agree_may_repeat():
    _, first = start("Real x(start = 1, fixed = true); Real y(start = -1, fixed = true);", "der(x) = 1; y = -x;")
    assert first["y"] == -1


@pytest.mark.parametrize(
    ("guess", "equation", "root"),
    [
        (0, "x^2 = 4", 2),
        (-1, "x^2 = 4", -2),
        (0, "log(x) = 3", np.exp(3)),
        (10, "atan(x) = 0", 0),
        (0, "1/x = 1e-6", 1e6),
    ]
    + [
        (0, "1e-12*(exp(x/0.025) - 1) = 1", 0.025 * np.log(1e12)),
        (1, "x^2 = 1e-24", 1e-12),
        (0, "x*abs(x) = -9", -3),
    ],
)
def test_rough_guesses(guess, equation, root):
    assert start(f"Real x(start = {guess});", equation + ";")[1]["x"] == pytest.approx(root, rel=1e-8, abs=1e-20)


def test_homotopy_leads_to_the_root_near_the_simplified_one():
    with pytest.warns(eqdsl.EqdslWarning, match="homotopy leads to 3, which is used, and the start values to -1"):
        _, first = start("Real x(start = -5);", "0 = homotopy((x + 1)*(x - 3), x - 2.5);")
    assert first["x"] == pytest.approx(3)


def test_a_root_that_other_guesses_found_is_not_used_in_silence_if_one_is_nearer():
    flat_at_zero = "max(x, 0)^2/9 + min(x, 0)^2 = 1;"
    with pytest.warns(eqdsl.EqdslWarning, match="3 is used, but -1 is nearer to the start value"):
        start("Real x;", flat_at_zero)


@pytest.mark.filterwarnings("error::eqdsl.EqdslWarning")
@pytest.mark.parametrize(
    ("declarations", "equations", "root"),
    [
        ("Real x;", "x^2 = 4;", 2),
        ("Real x(min = 0);", "max(x, 0)^2/9 + min(x, 0)^2 = 1;", 3),
        ("Real x, y(min = 0);", "max(x, 0)^2/9 + min(x, 0)^2 = 1; y^3 + y = x;", 3),
    ],
)
def test_a_root_that_is_no_nearer_or_out_of_range_is_no_rival(declarations, equations, root):
    assert start(declarations, equations)[1]["x"] == pytest.approx(root)


def test_a_start_with_no_solution_names_its_equation():
    with pytest.raises(eqdsl.EqdslError, match=r"(?s):6:.*start values cannot be found.*x = "):
        start("Real x;", "exp(x) + x^2 = -1;")


def test_a_start_at_rest_that_newton_cannot_reach():
    _, first = start("Real x(start = 0);", "der(x) = -2 + 2*x - x^3 - 0*time;", "der(x) = 0;")
    assert first["x"] == pytest.approx(-1.7692923542386314)


def test_new_parameter_values_reuse_the_compilation():
    model = eqdsl.loads(
        "model M parameter Real a = 1; parameter Real b = 2*a;"
        "Real x(start = b, fixed = true); equation der(x) = 0; end M;"
    )
    cases = [model.compiler.case({"a": a}) for a in (1, 5)]
    assert cases[0].compiled is cases[1].compiled
    assert model.simulate(parameters={"a": 5})["x"][-1] == 10
    assert model.simulate(parameters={"a": 5, "b": 1})["x"][-1] == 1


@pytest.mark.parametrize(
    ("declarations", "message"),
    [
        ("parameter Real a = b; parameter Real b = 2*a;", "parameter cycle: a -> b -> a"),
        ("parameter Real a = 0; parameter Real b = 1/a;", "division by zero.*a = 0"),
    ],
)
def test_bad_parameters(declarations, message):
    with pytest.raises(eqdsl.EqdslError, match=message):
        start(declarations, "")


def test_an_initial_equation_sets_a_latch():
    equations = "der(T) = if on then 1 else -1; on = T < 19 or pre(on) and T < 21;"
    result, first = start("Real T(start = 20, fixed = true); Boolean on;", equations, "on = true;", stop_time=2)
    assert (first["on"], result.event_times.tolist()) == (1, [pytest.approx(1)])


def test_threads_may_share_a_model():
    model = eqdsl.loads("model M parameter Real k = 1; Real x(fixed = true); equation der(x) = k*cos(50*time); end M;")
    with ThreadPoolExecutor(4) as pool:
        ends = pool.map(lambda k: model.simulate(parameters={"k": k}, rtol=1e-9)["x"][-1], range(12))
    assert list(ends) == pytest.approx(np.arange(12) * np.sin(50) / 50)


def test_a_temperature_difference_is_converted_without_the_offset():
    model = eqdsl.loads(
        """model M parameter Units.TemperatureDifference dT = 1; input Units.TemperatureDifference u;
        parameter Units.Temperature T = 300; end M;"""
    )
    result = model.simulate(parameters={"dT": "9 degF", "T": "8 degC"}, inputs={"time": [0], "u [degC]": [8]})
    assert [result[name][0] for name in ("dT", "u", "T")] == pytest.approx([5, 8, 281.15])


def test_a_table_of_inputs_gives_the_stop_time_and_its_kinks_are_no_events():
    table = {"time": [0, 3, 7, 9], "u": [1e6 / 3, 0, 1e6 / 7, 0]}
    result = eqdsl.loads("model M input Real u; end M;").simulate(inputs=table)
    assert (result.time[-1], result.events) == (9, [])
