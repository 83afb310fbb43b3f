import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

import eqdsl
from eqdsl.base.diagnostics import EqdslError
from eqdsl.export.c.text import RUNTIME, identifier

DECAY = 'model Decay Real x(start = 1, fixed = true) "{}"; equation der(x) = -x; end Decay;'


@pytest.mark.parametrize(
    ("format", "options", "text"),
    [
        ("fmi", {}, "did you mean 'fmu'"),
        ("c", {"steady": True}, "steady-state function"),
        ("fmu", {"inputs": {"time": [0, 1], "P": [0, 1]}}, "table of inputs"),
        ("c", {"times": [0, 0.1, 1]}, "list of output times"),
        ("c", {"solver": "idas"}, "solver 'idas'"),
        ("fmu", {"initial": "steady"}, "own initial equations"),
        ("c", {"fmi_version": 2}, "no FMI version"),
        ("fmu", {"fmi_version": 1}, "does not write FMI 1"),
        ("c", {"select": ["max(T)"]}, "max"),
        ("casadi", {"select": ["Tx"]}, "matches 'Tx'"),
    ],
)
def test_what_a_format_cannot_hold_is_named(load, tmp_path, format, options, text):
    with pytest.raises(EqdslError, match=text):
        load("Heater").export(format, tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_an_objective_is_not_dropped(tmp_path):
    model = eqdsl.loads(
        "optimization Best(objective = a^2, static = true) parameter Real a(free = true) = 1; end Best;"
    )
    with pytest.raises(EqdslError, match="objective"):
        model.export("casadi", tmp_path)


def test_a_character_outside_xml_is_named(tmp_path):
    with pytest.raises(EqdslError, match=r"'\\x07' in the declaration of 'x'"):
        eqdsl.loads(DECAY.format(r"\a")).export("fmu", tmp_path / "x.fmu")


@pytest.mark.parametrize(
    ("spoil", "text"),
    [
        (lambda patch: patch.setenv("PATH", ""), "needs a C compiler"),
        (lambda patch: patch.setenv("CC", "no-such-compiler"), "CC names 'no-such-compiler'"),
        (lambda patch: patch.setenv("CFLAGS", "--no-such-option"), "failed"),
        (lambda patch: patch.setitem(sys.modules, "fmpy", None), r"eqdsl\[fmu\]"),
    ],
)
def test_missing_tools_leave_the_earlier_fmu(load, tmp_path, monkeypatch, spoil, text):
    (tmp_path / "x.fmu").write_text("earlier")
    monkeypatch.delenv("CC", raising=False)
    spoil(monkeypatch)
    with pytest.raises(EqdslError, match=text):
        load("NoStates").export("fmu", tmp_path / "x.fmu")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("format", ["casadi", "c"])
def test_a_failed_export_changes_nothing(load, tmp_path, format):
    (tmp_path / "notes.txt").write_text("mine")
    load("NoStates").export(format, tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(EqdslError):
        load("Endings").export(format, tmp_path, parameters={"root": -1})
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before
    assert before[tmp_path / "notes.txt"] == b"mine"


def test_any_model_name_gives_a_usable_identifier():
    names = ["A.B.Tank", "Main", "math", "'2 é/..x'", "'é'"]
    assert list(map(identifier, names)) == ["Tank", "Model_Main", "Model_math", "x", "Model"]


def test_wheel_carries_the_runtime(tmp_path):
    [wheel] = WheelBuilder(str(Path(__file__).parents[2])).build(directory=str(tmp_path), versions=["standard"])
    expected = {f"eqdsl/export/runtime/{file.relative_to(RUNTIME).as_posix()}" for file in RUNTIME.rglob("*.[ch]")}
    assert len(expected) > 1 and expected <= set(zipfile.ZipFile(wheel).namelist())
