"""`eqdsl fluid`, and the packages that it writes."""

import re
import sys

import pytest
from fluids.states import LIBRARY_FLUIDS, worst_errors
from pytest import approx

import eqdsl
from eqdsl.base.bundled import library_folder

NUMBER = re.compile(r"-?\d+\.?\d*(?:e[+-]\d+)?")
VERSION = re.compile(r"CoolProp \d\S*")


@pytest.mark.parametrize("name", LIBRARY_FLUIDS)
def test_the_fluids_of_the_library_are_its_output(name):
    stored = VERSION.sub("", (library_folder() / "Fluids" / f"{name}.eqm").read_text())
    written = VERSION.sub("", eqdsl.fluid(name))
    assert NUMBER.split(written) == NUMBER.split(stored)
    assert list(map(float, NUMBER.findall(written))) == approx(list(map(float, NUMBER.findall(stored))), rel=1e-6)


# Between them, these have every kind of term that the seven fluids of the library lack.
@pytest.mark.parametrize("name", ["Methanol", "R125", "R123", "Heptane"])
def test_a_written_fluid_agrees_with_coolprop(name, command, tmp_path):
    assert command("fluid", name, "-o", "Mine.eqm", "--json").json == {"files": ["Mine.eqm"]}
    (value_error, value_place), (slope_error, slope_place) = worst_errors(name, "Mine", 24, libraries=[tmp_path])
    assert value_error < 1e-6, value_place
    assert slope_error < 1e-5, slope_place


def test_without_a_file_it_prints_a_package_named_after_the_fluid(command):
    assert "package R1234zeE " in command("fluid", "R1234ze(E)").out
    assert "package Fluid1Butene " in command("fluid", "1-Butene").out


@pytest.mark.parametrize("file", ["my-fluid.eqm", "model.eqm"])
def test_a_file_whose_name_cannot_be_that_of_a_package(file, tmp_path):
    with pytest.warns(eqdsl.EqdslWarning, match="rename the file to R32.eqm"):
        eqdsl.fluid("R32", tmp_path / file)
    assert "package R32 " in (tmp_path / file).read_text()


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("n-Undecane", "n-Undecane has terms that Fluids.Helmholtz lacks: IdealGasHelmholtzCP0PolyT"),
        ("R410A", "R410A is a mixture"),
        ("Metane", "'Methane'"),
        ("Methane&Ethane", "no pure fluid 'Methane&Ethane'"),
    ],
)
def test_a_refusal_leaves_the_file_alone(name, words, tmp_path):
    file = tmp_path / "Mine.eqm"
    file.write_text("mine")
    with pytest.raises(eqdsl.EqdslError, match=words):
        eqdsl.fluid(name, file)
    assert file.read_text() == "mine"


def test_only_writing_a_fluid_needs_coolprop(monkeypatch):
    monkeypatch.setitem(sys.modules, "CoolProp", None)
    with pytest.raises(eqdsl.EqdslError, match=r"eqdsl\[fluids\]"):
        eqdsl.fluid("R32")
    model = eqdsl.loads("model Boil Real T = Fluids.Water.saturationTemperature(101325); end Boil;")
    assert model.steady()["T"] == approx(373.1243, abs=1e-4), "IAPWS-95"
