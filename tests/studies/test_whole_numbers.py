"""Designs with free Integer parameters."""

import itertools
import math

import pytest

import eqdsl
from eqdsl import EqdslError, EqdslWarning

pytestmark = pytest.mark.filterwarnings("error::eqdsl.EqdslWarning")


def solve(header, body, **options):
    return eqdsl.loads(f"optimization P({header})\n{body}\nend P;").optimize(**options)


def test_the_count_of_plates_is_not_the_rounded_real_optimum(tmp_path):
    """With n real the best is 2.47, but 3 + 6.1/3 is less than 2 + 6.1/2."""
    body = """
      parameter Integer n(free = true, min = 1, max = 50) = 20;
      parameter Real flow_rate(free = true, min = 0, max = 10) = 5;
    constraint
      n*flow_rate >= 6.1;"""
    best = solve("objective = n + flow_rate, static = true", body)
    assert best.free == pytest.approx({"n": 3, "flow_rate": 6.1 / 3})
    assert type(best.to_json()["free"]["n"]) is int
    assert best.constraints[0].slope == pytest.approx(1 / 3, rel=1e-6)
    assert best.bounds == []
    assert "branch and bound" in str(best)
    best.plot(tmp_path / "best.png")


def test_a_knapsack_agrees_with_trying_everything():
    body = """
      parameter Integer n[4](each free = true, each min = 0, each max = 3) = zeros(4);
    constraint
      {5, 7, 4, 3}*n <= 23;"""
    best = solve("maximize = {8, 11, 6, 4}*n, static = true", body)
    fitting = [n for n in itertools.product(range(4), repeat=4) if 5 * n[0] + 7 * n[1] + 4 * n[2] + 3 * n[3] <= 23]
    assert best.objective == max(8 * n[0] + 11 * n[1] + 6 * n[2] + 4 * n[3] for n in fitting)


def test_without_bounds():
    best = solve("objective = (n - 1234.4)^2, static = true", "parameter Integer n(free = true) = 0;")
    assert best.free == {"n": 1234}


@pytest.mark.parametrize(
    ("objective", "constraint", "optimum"),
    [
        ("(n - 16.2)^2", "constraint mod(n, 2) = 1;", 17),
        ("(if n >= 30 then 0.5*n else n)", "constraint n >= 20;", 30),
        ("10*div(n + 7, 8) + 200/n", "", 16),
    ],
)
def test_a_model_that_jumps_between_whole_numbers(objective, constraint, optimum):
    body = f"parameter Integer n(free = true, min = 1, max = 40) = 21; {constraint}"
    assert solve(f"objective = {objective}, static = true", body).free == {"n": optimum}


def test_too_many_to_try_all_is_said():
    body = "parameter Integer n(free = true, min = 1, max = 1000000) = 21;"
    with pytest.warns(EqdslWarning, match="other whole numbers for 'n' may be better"):
        solve("objective = if n > 5000 then 0 else n, static = true", body)


def test_over_time():
    """The fewest heaters for which T = 10 n (1 - exp(-t)) reaches 45."""
    body = """
      parameter Integer n(free = true, min = 1, max = 30) = 1;
      Real T(start = 0, fixed = true);
    equation
      der(T) = 10*n - T;
    constraint
      T(finalTime) >= 45;"""
    assert solve("objective = n", body).free == {"n": math.ceil(4.5 / (1 - math.exp(-1)))}


def test_with_a_control():
    """The best control is 1/n throughout."""
    body = """
      parameter Integer n(free = true, min = 1, max = 30) = 1;
      input Real u; Real x(start = 0, fixed = true);
    equation
      der(x) = n*u;
    constraint
      x(finalTime) = 1;"""
    best = solve("objective = n, objectiveIntegrand = 50*u^2", body, intervals=5)
    assert [best.free["n"], best.objective] == pytest.approx([5, 7])


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("constraint n >= 2.2; n <= 2.8;", "infeasible.*with whole numbers for 'n'"),
        ("constraint n >= 12;", "'n >= 12' and the max of n conflict"),
        ("Real y[n] = ones(n);", "'n' is structural"),
    ],
)
def test_refusals(body, message):
    with pytest.raises(EqdslError, match=message):
        solve("objective = n, static = true", f"parameter Integer n(free = true, min = 1, max = 9) = 5; {body}")
