import math
import zipfile
from functools import cache
from pathlib import Path

import casadi as ca
import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

MODES = ["ModelExchange", "CoSimulation"]
VERSIONS = [2, 3]


@pytest.fixture(scope="module")
def fmu(load, tmp_path_factory):
    @cache
    def export(name, version):
        path = tmp_path_factory.mktemp("fmu") / "model.fmu"
        assert load(name).export("fmu", path, fmi_version=version) == [path]
        assert validate_fmu(str(path)) == []
        return str(path)

    return lambda name, version=3: export(name, version)


def simulate(path, mode, stop_time, intervals=7, **options):
    grid = {"stop_time": stop_time, "output_interval": stop_time / intervals, "record_events": False}
    return fmpy.simulate_fmu(path, fmi_type=mode, relative_tolerance=1e-9, **grid, **options)


def instantiate(path, folder, mode, **options):
    return fmpy.instantiate_fmu(fmpy.extract(path, folder), fmpy.read_model_description(path), mode, **options)


def variables(path):
    return {variable.name: variable for variable in fmpy.read_model_description(path).modelVariables}


@pytest.mark.parametrize("mode", MODES)
def test_two_live_instances_match_eqdsl(fmu, study, mode, tmp_path):
    """The changed instance runs from start to end while the other is in the middle of its run."""
    path, inner = fmu(study.name), []
    folder = fmpy.extract(path, tmp_path)

    def interrupt(time, recorder):
        if time > study.stop_time / 2 and not inner:
            changed = {study.parameter: study.value}
            inner.append(simulate(folder, mode, study.stop_time, output=study.outputs, start_values=changed))
        return True

    outer = simulate(folder, mode, study.stop_time, output=study.outputs, step_finished=interrupt)
    for result, changed in (outer, False), (inner[0], True):
        study.compare({name: result[name].astype(float) for name in study.outputs}, changed, tolerance=1e-5)


def test_variables_keep_their_declarations(fmu):
    path = fmu("Heater")
    found = variables(path)
    roles = {name: (v.type, v.causality, v.variability) for name, v in found.items()}
    assert roles["C"] == ("Float64", "parameter", "fixed")
    assert roles["tau"] == ("Float64", "calculatedParameter", "fixed")
    assert roles["n"] == ("Int32", "calculatedParameter", "fixed")
    assert roles["P"] == ("Float64", "input", "continuous")
    assert roles["T"] == ("Float64", "output", "continuous")
    assert roles["A[2,1]"] == ("Float64", "local", "continuous")
    assert roles["level"] == ("Enumeration", "local", "discrete")
    assert [item.name for item in found["level"].declaredType.items] == ["cold", "warm"]
    assert (found["T"].unit, found["T"].displayUnit, found["T"].description) == (
        "K",
        "degC",
        "Plate temperature",
    )
    assert (float(found["C"].start), float(found["C"].min)) == (50, 0)
    description = fmpy.read_model_description(path)
    units = {unit.name: unit for unit in description.unitDefinitions}
    assert (units["W/K"].baseUnit.kg, units["W/K"].baseUnit.s, units["W/K"].baseUnit.K) == (1, -3, -1)
    assert (units["K"].displayUnits[0].offset, units["W"].displayUnits[0].factor) == (-273.15, 1e-3)
    follows = {output.variable.name: {v.name for v in output.dependencies} for output in description.outputs}
    assert follows == {"T": {"T"}, "net": {"T", "P"}}
    [sources] = description.buildConfigurations[0].sourceFileSets
    assert {f"sources/{file}" for file in sources.sourceFiles} < set(zipfile.ZipFile(path).namelist())


@pytest.mark.parametrize("mode", MODES)
def test_steps_in_inputs_and_simultaneous_events(fmu, mode):
    rows = [(0, 0, 0), (0.25, 0, 1), (0.5, 0, 0), (0.5, 2, 0), (0.75, 2, 1), (0.75, 0, 1), (1, 0, 1)]
    signals = np.array(rows, dtype=[("time", float), ("u", float), ("button", bool)])
    expected = {"above": 0.25, "first": 1, "second": 1, "ticks": 100, "presses": 2}
    last = simulate(fmu("Events"), mode, 1, 4, input=signals, output=list(expected))[-1]
    assert {name: last[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("mode", MODES)
def test_pre_of_an_input_is_its_earlier_value(fmu, mode, version):
    rows = [(0, 1, 0, 0), (0.5, 1, 0, 0), (0.5, 3, 1, 2), (1, 3, 1, 2)]
    signals = np.array(rows, dtype=[("time", float), ("mode", int), ("button", bool), ("u", float)])
    last = simulate(fmu("Modes", version), mode, 1, 4, input=signals)[-1]
    assert [last[name] for name in ("switches", "presses", "before", "u_before")] == [1, 1, 1, 0]


class Log(list):
    """Pairs of a status and a text, as the FMU passed them."""

    def options(self, version, is_on=True):
        if version == 3:
            logger = lambda environment, status, category, text: self.append((status, text.decode()))  # noqa: E731
        else:
            logger = lambda environment, name, status, category, text: self.append((status, text.decode()))  # noqa: E731
        return {"logger": logger, "debug_logging": is_on}


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("mode", MODES)
def test_terminate_warnings_and_errors(fmu, mode, version):
    log = Log()

    def run(**start_values):
        log.clear()
        return simulate(
            fmu("Endings", version), mode, 5, 50, start_values=start_values, output=["x"], **log.options(version)
        )

    assert run(stop=0.55)["x"][-1] <= 0.5501
    assert log[0][1].endswith("far enough")
    assert run(caution=0.55)["x"][-1] == pytest.approx(5)
    assert [status for status, text in log if "x is getting large" in text] == [1]
    for change, text in (
        ({"limit": 0.55}, "x is too large"),
        ({"root": -1}, "initial equations"),
        ({"slide": 0.55}, "events chatter"),
    ):
        with pytest.raises(FMICallException):
            run(**change)
        assert text in log[-1][1]


def test_rollback_reset_and_refused_calls(fmu, tmp_path):
    found = {name: [variable.valueReference] for name, variable in variables(fmu("Heater")).items()}
    instance = instantiate(fmu("Heater"), tmp_path, "CoSimulation", logger=lambda *_: None)
    instance.enterInitializationMode()
    instance.setFloat64(found["T0"], [280])
    assert instance.getFloat64(found["T"]) == [280]
    instance.exitInitializationMode()
    instance.setFloat64(found["P"], [7])
    assert instance.getFloat64(found["net"]) == pytest.approx([7])
    saved, ends = instance.getFMUState(), []
    for _ in range(2):
        instance.setFMUState(saved)
        instance.doStep(0, 10)
        ends += instance.getFloat64(found["T"])
    assert ends[0] == ends[1] > 281
    instance.freeFMUState(saved)
    for call in (
        lambda: instance.setFloat64(found["C"], [1]),
        lambda: instance.getInt32(found["T"]),
        lambda: instance.getFloat64([10**6]),
        lambda: instance.getString(found["T"]),
        lambda: instance.doStep(0, 1),
    ):
        with pytest.raises(FMICallException):
            call()
    instance.reset()
    assert instance.getFloat64(found["T0"]) == [300]
    instance.freeInstance()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("name", "of", "last"), [("NoStates", "y", 0.4428544010023886), ("OnlyDiscrete", "n", 10)])
def test_models_without_states_or_parameters(fmu, mode, name, of, last):
    assert simulate(fmu(name), mode, 1, output=[of])[of][-1] == pytest.approx(last)


def test_text_stays_text(fmu):
    path = fmu("'Text */ ??/ é'")
    assert fmpy.read_model_description(path).description == "Ends a comment */ and a section ]]> & <tag>"
    assert variables(path)["'k \"1\", */ é'"].description == 'Quote " backslash \\ ??/\n#error 100%s µ 🙂'
    result = simulate(path, "CoSimulation", 0.4, start_values={"'k \"1\", */ é'": 3})
    assert result["'x /* ??) <&>'"][-1] == pytest.approx(math.exp(-1.2))


def test_selected_variables_become_outputs(load, tmp_path):
    [path] = load("Heater").export("fmu", tmp_path / "x.fmu", select=["surface"])
    assert validate_fmu(str(path)) == []
    found = variables(path)
    assert {name for name, variable in found.items() if variable.causality == "output"} == {
        "T",
        "net",
        "surface",
    }
    assert "level" not in found


class Driven:
    """An instance of Importers whose variables are set and read by name, in either version of the standard."""

    def __init__(self, path, folder, mode, **options):
        self.variables = variables(path)
        self.fmu = instantiate(path, folder, mode, **options)
        self.is_fmi2 = fmpy.read_model_description(path).fmiVersion == "2.0"

    def reference(self, name):
        return self.variables[name].valueReference

    def __getitem__(self, name):
        return getattr(self.fmu, f"get{self.variables[name].type}")([self.reference(name)])[0]

    def __setitem__(self, name, value):
        getattr(self.fmu, f"set{self.variables[name].type}")([self.reference(name)], [value])

    def start(self):
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def settle(self):
        return self.fmu.newDiscreteStates() if self.is_fmi2 else self.fmu.updateDiscreteStates()

    def derivative(self, unknown, known):
        return self.fmu.getDirectionalDerivative([self.reference(unknown)], [self.reference(known)], [1.0])[0]


@pytest.mark.parametrize("version", VERSIONS)
def test_event_mode_follows_trial_values_without_keeping_them(fmu, version, tmp_path):
    instance = Driven(fmu("Importers", version), tmp_path, "ModelExchange")
    instance.start()
    instance["u"] = 3
    instance["on"] = True
    instance["gear"] = 4
    instance["x"] = 5
    assert [instance[name] for name in ("limited", "off", "twice", "starts", "der(x)")] == [1, False, 8, 1, -7]
    assert instance["z"] == pytest.approx(2)
    instance["on"] = False
    instance.settle()
    assert [instance[name] for name in ("starts", "x", "limited")] == [0, 5, 1]


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("mode", MODES)
def test_start_values_differences_and_the_log(fmu, mode, version):
    path = fmu("Importers", version)
    assert variables(path)["dT"].declaredType.relativeQuantity
    log = Log()
    start_values = {"x": 2, "dT": (10, "degC")}
    result = simulate(path, mode, 1, start_values=start_values, output=["x", "dT"], **log.options(version, is_on=False))
    assert (result["x"][-1], result["dT"][-1]) == pytest.approx((2 * math.exp(-2), 10), rel=1e-6)
    assert not log
    simulate(path, mode, 1, start_values={"x": 0.25}, **log.options(version))
    assert [text.split(": ")[-1] for status, text in log] == ["pump ##2 is at 25 %"]


@pytest.mark.parametrize("mode", MODES)
def test_discrete_variables_take_start_values(fmu, mode):
    """With the heater off, the room cools from 20 to 19 degrees in 0.53 s."""
    start_values = {"T": 20, "on": False, "switches": 7}
    result = simulate(fmu("Thermostat"), mode, 1, 2, start_values=start_values)
    assert result["T"][1] == pytest.approx(10 + 10 * math.exp(-0.1))
    assert (result["on"].tolist(), result["switches"].tolist()) == ([False, False, True], [7, 7, 8])
    assert variables(fmu("Importers"))["off"].initial == "calculated"


@pytest.mark.parametrize("mode", MODES)
def test_accuracy_follows_a_parameter_that_shrinks_the_states(fmu, mode):
    last = simulate(fmu("Traces"), mode, 0.5, 50, start_values={"c0": 1e-9})[-1]
    assert (last["ratio"], last["wave"]) == pytest.approx((1 / 501, math.sin(150)), rel=1e-5)


def test_only_an_event_that_changes_the_states_says_so(fmu, tmp_path):
    states_changed = 3
    instance = Driven(fmu("Ball"), tmp_path, "ModelExchange")
    instance.start()
    assert not instance.settle()[states_changed]
    instance["v"] = -2
    instance["h"] = -0.001
    assert instance.settle()[states_changed]
    assert instance["v"] > 0


@pytest.mark.parametrize("version", VERSIONS)
def test_directional_derivatives_pass_through_loops_and_the_start(fmu, version, tmp_path):
    """z^3 + z = dT*x/2.5 has z = 1 at the start."""
    instance = Driven(fmu("Importers", version), tmp_path, "CoSimulation")
    instance.fmu.enterInitializationMode()
    assert instance.derivative("z", "dT") == pytest.approx(0.1)
    assert instance.derivative("z", "x") == pytest.approx(0.5, rel=1e-12)
    instance.fmu.exitInitializationMode()
    pairs = [("z", "x"), ("der(x)", "x"), ("der(x)", "u"), ("limited", "u"), ("z", "u")]
    assert [instance.derivative(*pair) for pair in pairs] == pytest.approx([0.5, -2, 1, 1, 0], rel=1e-12)


@pytest.mark.parametrize("version", VERSIONS)
def test_casadi_imports_the_fmu_and_finds_our_jacobian(fmu, version, tmp_path):
    dae = ca.DaeBuilder("heater", str(fmpy.extract(fmu("Heater", version), tmp_path)))
    function = dae.create("f", ["x", "u"], ["ode"])
    x = ca.MX.sym("x")
    u = ca.MX.sym("u")
    rate = function(x, u)
    rate, jacobian = ca.Function("g", [x, u], [rate, ca.jacobian(rate, ca.vertcat(x, u))])(400, 100)
    surface = 400 - (100 - 50 * float(rate)) / 4
    assert 4 * (400 - surface) == pytest.approx(5e-9 * (surface**4 - 300**4))
    conductance = 1 / (1 / 4 + 1 / (4 * 5e-9 * surface**3))
    assert jacobian.full().ravel() == pytest.approx([-conductance / 50, 1 / 50], rel=1e-10)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_serialised_state_continues_in_another_instance(fmu, version, tmp_path):
    first, second = (Driven(fmu("Importers", version), tmp_path / name, "CoSimulation") for name in "ab")
    first.start()
    first["u"] = 4
    first.fmu.doStep(0, 0.3)
    names = ["getFMUState", "serializeFMUState", "deserializeFMUState", "setFMUState"]
    if version == 2:
        names = ["getFMUstate", "serializeFMUstate", "deSerializeFMUstate", "setFMUstate"]
    get, serialize = (getattr(first.fmu, name) for name in names[:2])
    deserialize, restore = (getattr(second.fmu, name) for name in names[2:])
    data = serialize(get())
    restore(deserialize(data))
    for instance in (first, second):
        instance.fmu.doStep(0.3, 0.7)
    assert first["x"] == second["x"] == pytest.approx(2 - math.exp(-2), rel=1e-5)
    with pytest.raises(FMICallException):
        deserialize(data[:-1] + bytes([data[-1] ^ 1]))


@pytest.mark.parametrize("returns_early", [False, True])
def test_co_simulation_with_event_mode(fmu, load, returns_early):
    options = {"use_event_mode": True, "early_return_allowed": returns_early, "relative_tolerance": 1e-9}
    result = fmpy.simulate_fmu(fmu("Thermostat"), fmi_type="CoSimulation", stop_time=12, output_interval=4, **options)
    expected = load("Thermostat").simulate(12, rtol=1e-9)
    assert (result["T"][-1], result["switches"][-1]) == pytest.approx((expected["T"][-1], expected["switches"][-1]))
    if returns_early:
        switched = result["time"][1:][np.diff(result["switches"]) > 0]
        assert switched == pytest.approx(expected.time[1:][np.diff(expected["switches"]) > 0])


def test_calls_in_any_order_do_no_harm(fmu, compile_c, tmp_path):
    path = fmu("Importers")
    sources = Path(fmpy.extract(path, tmp_path), "sources")
    (sources / "importer.c").write_text(Path(__file__).with_name("importer.c").read_text())
    run = compile_c(sources, f"-I{Path(fmpy.__file__).parent / 'c-code'}")
    done = run(fmpy.read_model_description(path).guid)
    assert (done.returncode, done.stderr) == (0, "")
    assert int(done.stdout) > 1000
