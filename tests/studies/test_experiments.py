"""Fits to several experiments, and to tables as loggers write them."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import eqdsl
from eqdsl import EqdslError, EqdslWarning

pytestmark = pytest.mark.filterwarnings("error::eqdsl.EqdslWarning")
LUMP = """
model Lump
  parameter Real C(unit = "J/K") = 400, G(unit = "W/K") = 3, T0(unit = "K") = 300;
  input Real P(unit = "W") = 50;
  Real T(unit = "K", start = T0, fixed = true);
  Real Q(unit = "W") = G*(T - 300);
equation
  C*der(T) = P - Q;
end Lump;
"""
TRUE = pytest.approx({"G": 2, "C": 500}, rel=1e-5)
TIME = np.array([0.0, 200, 400, 600])


@pytest.fixture(scope="module")
def lump():
    return eqdsl.loads(LUMP)


def heated(power, time=TIME):
    """The columns of one experiment."""
    return {"time": time, "P": np.full(len(time), power), "T": 300 + power / 2 * (1 - np.exp(-time / 250))}


def stacked(*tables):
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def write(path, table):
    rows = zip(*table.values(), strict=True)
    Path(path).write_text("\n".join([",".join(table), *(",".join(map(str, row)) for row in rows)]))
    return path


def clock(time, first=datetime(2026, 3, 1, 23, 55)):
    return [str(first + timedelta(seconds=seconds)) for seconds in time]


def legend(fit):
    return [text.get_text() for text in fit.plot().axes[0].get_legend().get_texts()]


def test_each_file_is_an_experiment(command):
    Path("Lump.eqm").write_text(LUMP)
    files = ["--data", write("low.csv", heated(100)), "--data", write("high.csv", heated(300))]
    written = command("fit", "Lump.eqm", *files, "--free", "G", "--free", "C", "--json").json
    assert (written["free"], written["measurements"]) == (TRUE, 8)


def test_the_plot_and_the_table_name_the_files(lump, tmp_path):
    found = lump.fit([write(tmp_path / "low.csv", heated(100)), write(tmp_path / "high.csv", heated(300))], ["G", "C"])
    assert legend(found) == ["low.csv", "high.csv"]
    assert "high.csv" in str(found)
    assert len({line.get_color() for line in found.plot().axes[0].lines}) == 2


def test_experiments_may_set_and_measure_different_things(lump):
    cooling = {"time": TIME, "T0": [400] * 4, "Q": 50 + 150 * np.exp(-TIME / 250)}
    found = lump.fit([heated(100), cooling], ["G", "C"])
    assert found.free == TRUE
    assert np.isnan(found.residuals["Q"]).tolist() == [True] * 4 + [False] * 4


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        ([1] * 4 + [2] * 4, ["run 1", "run 2"]),
        (["b"] * 4 + ["a"] * 4, ["run b", "run a"]),
        (["cold", "", "", "", "hot", "", "", ""], ["run cold", "run hot"]),
    ],
)
def test_a_run_column(lump, tmp_path, names, labels):
    found = lump.fit(write(tmp_path / "data.csv", {"run": names} | stacked(heated(100), heated(300))), ["G", "C"])
    assert (found.free, legend(found)) == (TRUE, labels)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)], ids=["oldest first", "newest first"])
def test_a_time_that_restarts_with_other_inputs(lump, order):
    table = stacked(heated(100), heated(300, np.array([0.0, 50, 130])), heated(300), heated(200))
    found = lump.fit({name: column[order] for name, column in table.items()}, ["G", "C"])
    assert (found.free, len(found.results)) == (TRUE, 4)


def test_a_restart_at_another_time_is_taken_with_a_warning(lump):
    with pytest.warns(EqdslWarning) as caught:
        assert lump.fit(stacked(heated(100), heated(300, TIME + 30)), ["G", "C"]).free == TRUE
    assert "read as the start of another run" in str(caught[0].message)


def test_rows_out_of_order_are_one_run(lump):
    found = lump.fit(heated(100, np.array([400.0, 0, 600, 100, 500, 200])), ["G", "C"])
    assert (found.free, len(found.results)) == (TRUE, 1)


def test_runs_whose_time_does_not_restart_are_doubted(lump):
    table = {"run": [1] * 4 + [2] * 4} | stacked(heated(100), heated(300, TIME + 700))
    with pytest.warns(EqdslWarning) as caught:
        lump.fit(table, ["G", "C"])
    assert "the time goes on from run 1 to run 2" in str(caught[0].message)


def test_a_loggers_file(command):
    Path("Lump.eqm").write_text(LUMP)
    table = {"Stamp": clock(TIME), "Heater [W]": [100] * 4, "TC_04 [degC]": heated(100)["T"] - 273.15}
    write("log.csv", table | {"TC_05 [degC]": [21] * 4, "Note": ["start", "", "door open", ""]})
    columns = ["--column", "Heater=P", "--column", "TC_04=T"]
    outcome = command("fit", "Lump.eqm", "--data", "log.csv", *columns, "--free", "G", "--free", "C", "--json")
    assert outcome.json["free"] == TRUE
    assert outcome.err.count("warning:") == 1
    assert "'TC_05', 'Note'" in outcome.err


def test_with_clock_times_each_run_starts_at_its_first_row(lump, tmp_path):
    table = stacked(heated(100), heated(300)) | {"time": clock([*TIME, *(TIME + 86400)]), "run": [1] * 4 + [2] * 4}
    assert lump.fit(write(tmp_path / "log.csv", table), ["G", "C"]).free == TRUE


def test_inputs_and_data_from_two_loggers_share_the_clock(lump, tmp_path):
    inputs = write(tmp_path / "power.csv", {"time": clock([0, 900]), "Heater": [100, 100]})
    data = write(tmp_path / "log.csv", {"time": clock(TIME + 70), "T": heated(100, TIME + 70)["T"]})
    assert lump.fit(data, ["G", "C"], inputs=inputs, columns={"Heater": "P"}).free == TRUE


def test_steady_rows_from_two_files(lump):
    tables = [{"P": [100, 200], "T": [350, 400]}, {"T": [325]}]
    found = lump.fit(tables, "G", steady=True)
    assert (found.free["G"], found.measurements) == (pytest.approx(2), 3)


def test_a_header_that_no_file_has(lump):
    with pytest.raises(EqdslError, match="no column has the header 'TC_4'"):
        lump.fit([heated(100), heated(300)], "G", columns={"TC_4": "T"})


def test_a_file_without_measurements_is_not_dropped(lump):
    with pytest.raises(EqdslError, match="holds no measurement"):
        lump.fit([heated(100), {"time": TIME, "P": TIME}], "G")
