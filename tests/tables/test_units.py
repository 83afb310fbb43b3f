"""A file's numbers become SI, so a model in other units must not take them as they are."""

import pytest
from pytest import approx

import eqdsl


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "wax.csv").write_text("T [degC],h [kJ/kg]\n0,0\n20,40\n40,200\n")

    def load(T_unit, h_unit):
        return eqdsl.loads(f"""
            model M
              parameter Real wax[:, :] = Tables.read("wax.csv");
              parameter Real T(unit = "{T_unit}") = 283.15;
              Real h(unit = "{h_unit}") = Tables.curve(wax, T);
            end M;""")

    return load


def test_si_units_fit(load):
    assert load("K", "J/kg").steady()["h"] == approx(20e3)


@pytest.mark.parametrize(("T_unit", "h_unit"), [("K", "kJ/kg"), ("Pa", "J/kg")])
def test_other_units_are_refused(load, T_unit, h_unit):
    with pytest.raises(eqdsl.EqdslError, match=":5:"):
        load(T_unit, h_unit)


def test_a_derivative_on_a_row_is_told_to_be_one_sided(load):
    with pytest.warns(eqdsl.EqdslWarning, match="kink"):
        load("K", "J/kg").sensitivity("h", "T", steady=True, parameters={"T": "20 degC"})
