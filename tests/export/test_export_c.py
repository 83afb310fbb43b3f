import csv
import math
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import eqdsl


@pytest.fixture(scope="session")
def build(compile_c):
    def build(model, folder, main=None, **options):
        """Exports and compiles, and returns a function that runs the program."""
        model.export("c", folder, **options)
        if main:
            (folder / "main.c").write_text(main)
        return compile_c(folder)

    return build


def columns(done):
    header, *rows = csv.reader(done.stdout.splitlines())
    return dict(zip(header, np.array(rows, float).T, strict=True))


def test_program_matches_eqdsl(build, study, tmp_path):
    run = build(study.model, tmp_path, **study.run)
    done = run()
    assert done.returncode == 0
    study.compare(columns(done), changed=False)
    study.compare(columns(run(f"{study.parameter}={study.value}")), changed=True)
    study.model.simulate(**study.run).write_csv(tmp_path / "own.csv")
    assert done.stdout.splitlines()[0] == (tmp_path / "own.csv").read_text().splitlines()[0]
    assert run("nothing=1").returncode == 2


DRIVE_EVENTS = r"""
#include <stdio.h>
#include "Events.h"
int main(void) {
    static Events_instance m;
    double y[EVENTS_NY];
    Events_defaults(&m);
    Events_initialize(&m, 0);
    for (int i = 1; i <= 4; i++) {
        m.u[Events_find(Events_inputs, "u")] = i == 3 ? 2 : 0;
        m.u[Events_find(Events_inputs, "button")] = i % 2 == 0;
        if (Events_advance(&m, 0.25 * i)) return 1;
    }
    Events_outputs(&m, y);
    for (int i = 0; i < EVENTS_NY; i++) printf("%s %.17g\n", Events_output_list[i].name, y[i]);
    return Events_advance(&m, 0.5) != EVENTS_BAD_ARGUMENT;
}
"""


def test_no_event_is_lost(build, load, tmp_path):
    done = build(load("Events"), tmp_path, DRIVE_EVENTS)()
    assert done.returncode == 0
    last = {name: float(value) for name, value in map(str.split, done.stdout.splitlines())}
    expected = {"blip": 2e-4, "crests": 8 * math.acos(0.99) / 25, "above": 0.25}
    expected |= {"first": 1, "second": 1, "ticks": 100, "presses": 2}
    assert {name: last[name] for name in expected} == pytest.approx(expected, rel=1e-5)


DRIVE_MODES = r"""
#include <stdio.h>
#include "Modes.h"
int main(void) {
    static Modes_instance m;
    double y[MODES_NY];
    Modes_defaults(&m);
    Modes_initialize(&m, 0);
    Modes_advance(&m, 0.5);
    m.u[Modes_find(Modes_inputs, "mode")] = 3;
    m.u[Modes_find(Modes_inputs, "button")] = 1;
    m.u[Modes_find(Modes_inputs, "u")] = 2;
    Modes_outputs(&m, y);
    Modes_advance(&m, 1);
    Modes_outputs(&m, y);
    printf("%g %g %g %g", y[0], y[1], y[2], y[3]);
    return m.status;
}
"""


def test_pre_of_an_input_is_its_earlier_value(build, load, tmp_path):
    done = build(load("Modes"), tmp_path, DRIVE_MODES, select=["switches", "presses", "before", "u_before"])()
    assert (done.returncode, done.stdout) == (0, "1 1 1 0")


@pytest.fixture(scope="module")
def endings(build, load, tmp_path_factory):
    return build(load("Endings"), tmp_path_factory.mktemp("endings"), stop_time=1, intervals=10)


@pytest.mark.parametrize(
    ("argument", "status", "reached", "text"),
    [
        ("stop=0.55", 0, 0.55, r"Models.eqm:\d+:\d+: terminated: at time 0.55\d*: far enough"),
        ("caution=0.55", 0, 1, r"Models.eqm:\d+:\d+: warning: at time 0.5\d*: x is getting large"),
        ("limit=0.55", 1, 0.5, r"Models.eqm:\d+:\d+: error: at time 0.5\d*: x is too large"),
        ("slide=0.55", 1, 0.5, r"Models.eqm:\d+:\d+: error: at time 0.55\d*: events chatter.*"),
        ("root=0.55", 1, 0.5, r"error: at time 0.5[45]\d*: .*"),
        ("burst=1.8", 1, 0.5, r"error: at time 0.555\d*: the step size shrank.*"),
        ("buzz=1e12", 1, 0, r"error: at time [\d.]+e-09: the step size shrank.*"),
    ],
)
def test_a_run_says_why_it_ends(endings, argument, status, reached, text):
    done = endings(argument)
    assert done.returncode == status
    assert re.fullmatch(text, done.stderr.strip())
    assert columns(done)["time"][-1] == pytest.approx(reached)


def test_a_message_shows_its_numbers_as_python_would(endings):
    for shown in (1.0, -2.5, 0.1, 1234567.0, 100000.0, 999999.7, 1e-4, 1.23456789e-5, -3e-300, 1e100, 29.57934):
        assert endings(f"shown={shown}").stderr.endswith(f": [{shown:.6g}]\n")


def test_a_start_value_can_be_set(endings):
    found = columns(endings("x.start=0.25"))
    assert found["x"][[0, -1]] == pytest.approx([0.25, 1.25])
    assert endings("r.start=1").returncode == 2


def test_failed_initialisation_prints_no_numbers(endings):
    done = endings("root=-1")
    assert (done.returncode, len(done.stdout.splitlines())) == (1, 1)
    assert "initial equations" in done.stderr


def test_accumulating_bounces_stop_the_run(build, load, tmp_path):
    run = build(load("Ball"), tmp_path, stop_time=5)
    for e in (0.8, 0.5, 0.1):
        done = run(f"e={e}")
        time = re.fullmatch(r"Ball.eqm:9:8: error: at time (.*): events accumulate.*\n", done.stderr)[1]
        assert float(time) == pytest.approx(math.sqrt(2 / 9.81) * (1 + e) / (1 - e), abs=0.01)
        assert done.returncode == 1


@pytest.mark.parametrize(("name", "last"), [("NoStates", 0.4428544010023886), ("OnlyDiscrete", 10)])
def test_models_without_states_or_parameters(build, load, tmp_path, name, last):
    assert float(build(load(name), tmp_path)().stdout.split(",")[-1]) == pytest.approx(last)


def test_text_stays_text(build, awkward, tmp_path):
    done = build(awkward, tmp_path, stop_time=1)("'k \"1\", */ é'=3")
    assert columns(done)["'x /* ??) <&>'"][-1] == pytest.approx(math.exp(-3), rel=1e-5)
    assert columns(done)["'k \"1\", */ é'"][-1] == 3
    assert done.stderr.endswith(': "%s%n" */ ??/ é\n')


def test_stiff_dae_matches_the_published_solution(build, tmp_path):
    folder = Path(__file__).parents[1] / "cases/ivp"
    run = build(eqdsl.load(folder / "rober.eqm"), tmp_path, stop_time=1e11, rtol=1e-9, atol=1e-18)
    assert columns(run())["y[1]"][-1] == pytest.approx(0.2083340149701255e-7, rel=1e-6)


def test_sparse_factors_with_fill_and_pivoting(build, tmp_path):
    """A plate whose cells also turn, which puts the large entries off the diagonal."""
    model = eqdsl.loads("""
        model Plate
          constant Integer n = 6;
          constant Real mode[n] = {sin(i*3.141592653589793/(n + 1)) for i in 1:n};
          constant Real L[n, n] = {if i == j then -2 else max(0, 2 - abs(i - j)) for i in 1:n, j in 1:n};
          Real a[n, n](start = {mode[i]*mode[j] for i in 1:n, j in 1:n}, each fixed = true);
          Real b[n, n](each start = 0, each fixed = true), c[n, n](each start = 0, each fixed = true);
        equation
          der(a) = L*a + a*L;
          der(b) = 1e6*(a - c);
          der(c) = 1e6*(b - c);
        end Plate;""")
    last = columns(build(model, tmp_path, stop_time=2, intervals=1, rtol=1e-8)())
    decay = math.exp(-2 * 8 * math.sin(math.pi / 14) ** 2)
    assert last["c[2,3]"][-1] == pytest.approx(math.sin(2 * math.pi / 7) * math.sin(3 * math.pi / 7) * decay, rel=1e-5)


TWO_MODELS = r"""
#include <stdio.h>
#include "Heater.h"
#include "Ball.h"
int main(void) {
    static Heater_instance m;
    static Ball_instance ball;
    double f[HEATER_N], entries[HEATER_NJ], dense[2][2] = {{0}};
    Heater_defaults(&m);
    Ball_defaults(&ball);
    if (Heater_initialize(&m, 0) || Ball_initialize(&ball, 0) || HEATER_N != 2) return 1;
    m.x[0] = 400;
    if (Heater_solve(&m)) return 1;
    Heater_rhs(&m, f);
    Heater_jacobian(&m, entries);
    for (int j = 0; j < HEATER_N; j++)
        for (int e = Heater_jacobian_start[j]; e < Heater_jacobian_start[j + 1]; e++)
            dense[Heater_jacobian_row[e]][j] = entries[e];
    printf("%.17g %.17g %.17g", m.x[1], f[0], dense[0][0] - dense[0][1] * dense[1][0] / dense[1][1]);
    return 0;
}
"""


def test_library_links_beside_another_without_heap_or_global_state(build, load, tmp_path):
    load("Ball").export("c", tmp_path)
    surface, rate, slope = map(float, build(load("Heater"), tmp_path, TWO_MODELS)().stdout.split())
    radiated, conductance = 5e-9 * (surface**4 - 300**4), 4 * 5e-9 * surface**3
    assert 4 * (400 - surface) == pytest.approx(radiated)
    assert (rate, slope) == pytest.approx(((100 - radiated) / 50, -1 / (1 / 4 + 1 / conductance) / 50))
    subprocess.run(["cc", "-c", "-fno-pic", "Heater.c", "Heater_equations.c"], cwd=tmp_path, check=True)
    symbols = subprocess.check_output(["nm", "Heater.o", "Heater_equations.o"], cwd=tmp_path, text=True)
    assert not re.findall(r" [bBCdD] \w+|alloc|printf", symbols)


def test_a_loop_may_read_pre(build, tmp_path):
    model = eqdsl.loads("""
        model Pre
          Integer n = if time > 0.5 then 2 else 1;
          Real y;
        equation
          y^3 + y = if pre(n) == 2 then 10 else 2;
        end Pre;""")
    assert columns(build(model, tmp_path, intervals=3)())["y"] == pytest.approx([1, 1, 2, 2])


def test_a_program_for_the_first_release_still_works(build, load, tmp_path):
    """It uses every function, constant and field of that header, with an integrator of its own."""
    program = Path(__file__).with_name("first_release.c").read_text()
    done = build(load("Thermostat"), tmp_path, program, select=["T", "switches"])()
    assert (done.returncode, done.stderr) == (0, "")
    expected = load("Thermostat").simulate(12, rtol=1e-9, parameters={"power": 4})
    for line in done.stdout.splitlines():
        temperature, switches = map(float, line.split())
        assert (temperature, switches) == pytest.approx((expected["T"][-1], expected["switches"][-1]), abs=0.01)


def test_the_c_grows_slowly_with_the_number_of_cells(tmp_path):
    model = eqdsl.load(Path(__file__).parents[2] / "models/humidifier/CounterflowHumidifier.eqm")
    files = model.export("c", tmp_path, stop_time=0, parameters={"N": 20})
    assert sum(file.stat().st_size for file in files) < 1_000_000
