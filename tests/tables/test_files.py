"""Tables from files: units, where they are found, swapping, errors at their line, and long files."""

import pickle

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import eqdsl
from eqdsl.base.diagnostics import held_warnings
from eqdsl.io.tables import read_table
from eqdsl.io.tables.matrices import read_matrix
from eqdsl.io.tables.named_matrices import read_named_matrix

PUMP = """model Pump
  parameter Real pump[:, :] = Tables.read("pump.csv");
  Real head = Tables.curve(pump, time);
  Real area(start = 0, fixed = true);
equation
  der(area) = head;
end Pump;"""
FAN = [[0, 1, 2.5], [10, 0.5, 0.25], [20, 1.5, 1]]


@pytest.fixture
def pump(tmp_path):
    def load(table, **options):
        (tmp_path / "pump.csv").write_text(table)
        (tmp_path / "Pump.eqm").write_text(PUMP)
        return eqdsl.load(tmp_path / "Pump.eqm", **options)

    return load


def matrix(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    return read_matrix(str(tmp_path / "t.csv")).numbers


def long_table(x, y):
    return "u,y\n" + "".join(f"{a!r},{b!r}\n" for a, b in zip(x.tolist(), y.tolist(), strict=True))


def test_units_in_the_header_give_si(pump):
    result = pump("t [min];T [degC]\n0;20\n0,5;50\n").simulate(stop_time=10)
    assert result["head"][-1] == pytest.approx(303.15)


@pytest.mark.parametrize(
    "text",
    [
        "n\\dp,1,2.5\n10,0.5,0.25\n20,1.5,1\n",
        ",1,2.5\n10,0.5,0.25\n20,1.5,1\n",
        "0 1 2.5\n10 0.5 0.25\n20 1.5 1\n",
        "Fan 2024\n\nn / dp;1;2,5\n10;0,5;0,25\n# high\n20;1,5;1\n",
        "m [g/s]: L [mm] \\ p [kPa],0.001,0.0025\n10000,500,250\n20000,1500,1000\n",
        "n,0.001 kPa,0.0025 kPa\n10,50 %,25 %\n20,150 %,100 %\n",
    ],
)
def test_ways_to_write_a_map(tmp_path, text):
    assert matrix(tmp_path, text) == pytest.approx(np.array(FAN))


def test_a_map_in_a_workbook_with_a_margin(tmp_path):
    book = openpyxl.Workbook()
    for row in [[None, "Fan"], [None, "speed", *FAN[0][1:]], *([None, *row] for row in FAN[1:])]:
        book.active.append(row)
    book.save(tmp_path / "fan.xlsx")
    assert read_matrix(str(tmp_path / "fan.xlsx")).numbers.tolist() == FAN


def test_a_lone_unit_in_the_corner_is_not_guessed_in_silence(tmp_path):
    with pytest.warns(eqdsl.EqdslWarning, match="first column alone"):
        assert matrix(tmp_path, "L [mm],1,2\n1000,3,4\n2000,5,6\n")[:, 0].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("table", "message", "line"),
    [
        ("u,y\n0,1\n2,1\n1,1\n", "1 follows 2", 4),
        ("u,y\n0,1\n\n0,2\n", "0 is repeated", 4),
        ("u,y\n0,1\n1,\n2,3\n", "no finite number", 3),
        ("u,y,z\n,1,2\n1,2,3\n2,3,4\n", "no finite number", 2),
        ("u,y\n0,1\n1,high\n", "not a number", 3),
        ("u,y [bananas]\n0,1\n1,2\n", "bananas", 1),
        ("u,1,2\n0,1,2\n1,3,4\n", "is a map", 1),
        ("u,1,2\n0,1,2\n1,,4\n", "no finite number", 3),
        (long_table(np.r_[0:4000, 3998:4100], np.zeros(4102)), "3998 follows 3999", 4002),
    ],
    ids=lambda value: str(value)[:20],
)
def test_faults_are_errors_at_their_line(pump, table, message, line):
    with pytest.raises(eqdsl.EqdslError, match=message) as caught:
        pump(table)
    span = caught.value.diagnostics[0].span
    assert span.source.path.endswith("pump.csv")
    assert span.line == line


def test_a_missing_file_is_an_error_where_it_is_named():
    with pytest.raises(eqdsl.EqdslError, match="does not exist") as caught:
        eqdsl.loads(PUMP)
    assert caught.value.diagnostics[0].span.line == 2


def test_a_file_is_found_beside_the_one_that_names_it(tmp_path):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/Part.eqm").write_text("""model Part parameter String file = "t.csv";
        parameter Real t[:, :] = Tables.read(file); Real y = Tables.curve(t, 1); end Part;""")
    (tmp_path / "lib/t.csv").write_text("u,y\n0,0\n1,1\n")
    (tmp_path / "own.csv").write_text("u,y\n0,0\n1,2\n")
    (tmp_path / "M.eqm").write_text('model M Part a; Part b(file = "own" + ".csv"); end M;')
    result = eqdsl.load(tmp_path / "M.eqm", libraries=[tmp_path / "lib"]).simulate()
    assert [result["a.y"][0], result["b.y"][0]] == [1, 2]


def test_a_table_is_swapped_for_one_of_any_size(pump, tmp_path):
    model = pump("u,y\n0,0\n1,1\n")
    (tmp_path / "other.csv").write_text("u,y\n0,0\n0.5,1\n1,5\n")
    (tmp_path / "long.csv").write_text(long_table(np.linspace(0, 1, 4000), np.linspace(0, 7, 4000)))
    swaps = [str(tmp_path / "other.csv"), tmp_path / "long.csv", np.array([[0, 0], [1, 9.0]])]
    assert [model.simulate(parameters={"pump": swap})["head"][-1] for swap in swaps] == [5, 7, 9]
    assert model.simulate()["head"][-1] == 1


def test_a_quantity_is_not_taken_for_a_file():
    text = 'model M parameter Real G[:, :](each unit = "W/(m2.K)") = zeros(2, 2); Real y = G[2, 1]; end M;'
    assert eqdsl.loads(text, parameters={"G": "2.5 kW/(m2.K)"}).steady()["y"] == 2500


def test_a_sweep_compares_files_in_other_processes(pump, tmp_path):
    model = pump("u,y\n0,0\n1,1\n")
    (tmp_path / "other.csv").write_text("u,y\n0,0\n0.5,1\n1,5\n")
    swept = model.sweep({"pump": [tmp_path / "pump.csv", tmp_path / "other.csv"]}, select=["head"], jobs=2)
    assert swept["head"].tolist() == [1, 5]


def test_a_worker_gets_the_table_without_the_file(pump, tmp_path):
    sent = pickle.dumps(pump("u,y\n0,0\n1,3\n").compiler)
    (tmp_path / "pump.csv").unlink()
    case = pickle.loads(sent).case()
    assert case.values[case.flat.lookup("pump[2,2]")] == 3


def test_the_cache_sees_an_edited_table(pump, tmp_path, monkeypatch):
    monkeypatch.setenv("EQDSL_CACHE", str(tmp_path / "cache"))
    assert [pump(f"u,y\n0,0\n1,{y}\n").simulate()["head"][-1] for y in (1, 1, 2)] == [1, 1, 2]


def test_a_long_table_is_data_and_its_narrow_peak_counts(pump):
    x = np.arange(100_000.0)
    y = np.sin(x / 5000)
    y[61_234] += 3000
    model = pump(long_table(x, y))
    assert model.compiler.case().flat.size < 20
    result = model.simulate(stop_time=x[-1], intervals=2)
    assert result["area"][-1] == pytest.approx(y.sum() - y[-1] / 2, rel=1e-4)
    assert model.simulate(stop_time=1, parameters={"pump[2,2]": 4})["head"][-1] == 4


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), ("\t", "."), (" ", ".")])
def test_a_long_file_reads_like_a_short_one(tmp_path, delimiter, mark):
    rows = [f"{i}{delimiter}{i / 4 + 0.5}".replace(".", mark) for i in range(4000)]
    (tmp_path / "t.csv").write_text("\n".join(["# log", f"time{delimiter}T", *rows]))
    with held_warnings() as warnings:
        table = read_table(tmp_path / "t.csv")
    assert table.columns[1].checked_values() == pytest.approx(np.arange(4000) / 4 + 0.5)
    assert table.row_span(3999).line == 4002
    assert not warnings


def test_the_standard_librarys_formats(tmp_path):
    (tmp_path / "t.txt").write_text("#1\ndouble a(1,2)\n0 0\nfloat fan(3,3) # note\n0 1 2.5 10\n0.5,0.25;20 1.5 1\n")
    savemat(tmp_path / "t.mat", {"s": {"fan": np.array(FAN)}})
    assert read_named_matrix(str(tmp_path / "t.txt"), "fan").numbers.tolist() == FAN
    assert read_named_matrix(str(tmp_path / "t.mat"), "s.fan").numbers.tolist() == FAN
    for file in ("t.txt", "t.mat"):
        with pytest.raises(eqdsl.EqdslError, match="has no table 'pump'"):
            read_named_matrix(str(tmp_path / file), "pump")
