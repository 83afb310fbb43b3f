"""The names that users may rely on."""

import inspect
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import eqdsl

MODEL = """
optimization Lag(objective = (x - 3)^2, static = true)
  parameter Real gain(free = true) = 2;
  output Real x(start = 0, fixed = true);
equation
  der(x) = gain - x;
  assert(x < 1, "it is high", AssertionLevel.warning);
end Lag;
"""


def public_functions():
    for name in eqdsl.__all__:
        member = getattr(eqdsl, name)
        if inspect.isfunction(member):
            yield member
    yield from (method for name, method in inspect.getmembers(eqdsl.Model, inspect.isfunction) if name[0] != "_")
    for result in (eqdsl.Result, eqdsl.SteadyState, eqdsl.Sweep, eqdsl.Optimum, eqdsl.Fit, eqdsl.Linearization):
        yield from (result.plot, result.write_csv, result.write_report)


@pytest.mark.parametrize("function", list(public_functions()), ids=lambda function: function.__qualname__)
def test_every_argument_is_documented(function):
    for name in inspect.signature(function).parameters:
        assert name == "self" or f"{name}: " in function.__doc__


@pytest.mark.filterwarnings("ignore::eqdsl.EqdslWarning")
@pytest.mark.parametrize(
    ("kind", "method", "arguments"),
    [
        ("Result", "simulate", [2]),
        ("SteadyState", "steady", []),
        ("Sensitivity", "sensitivity", ["x"]),
        ("Optimum", "optimize", []),
        ("Fit", "fit", [{"time": [1, 2], "x": [1, 1.4]}, "gain"]),
        ("Linearization", "linearize", ["gain"]),
    ],
)
def test_results_have_public_classes_and_write_reports(kind, method, arguments, tmp_path):
    result = getattr(eqdsl.loads(MODEL), method)(*arguments, parameters={"gain": 2.625})
    assert type(result) is getattr(eqdsl, kind)
    result.write_report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert f"Lag.{method}(" in page and ">2.625<" in page and "it is high" in page


def test_a_sweep_can_be_pickled():
    model = eqdsl.loads("model M parameter Real k = 1; Real x = 2*k; end M;")
    assert pickle.loads(pickle.dumps(model.sweep({"k": [1, 2]})))["x"].tolist() == [2, 4]


def test_importing_loads_no_heavy_library():
    code = "import sys, eqdsl; print({'numpy', 'casadi', 'sympy', 'lark', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_package_is_marked_as_typed():
    assert Path(eqdsl.__file__).with_name("py.typed").is_file()
