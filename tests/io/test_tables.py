import datetime
import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_equal

from eqdsl.base.diagnostics import EqdslError, EqdslWarning
from eqdsl.io.files import write_csv
from eqdsl.io.tables import as_table, match_tables, read_table

pytestmark = pytest.mark.filterwarnings("error::eqdsl.base.diagnostics.EqdslWarning")
reusing_folder = settings(deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])

UNITS = {
    "time": "s",
    "T": "K",
    "x": "",
    "y[1]": "",
    "A[1,2]": "m",
    "c[Gas.O2]": "",
    "RH": "1",
    "p": "Pa",
    "P": "W",
}


@pytest.fixture
def read(tmp_path):
    def read(data):
        path = tmp_path / "측정 é.csv"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return read_table(path)

    return read


def matched(table):
    return match_tables([table], UNITS.get, lambda: UNITS)[0].values


def workbook(*sheets, formats=()):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
        for cell, number_format in formats:
            sheet[cell].number_format = number_format
    book.save(data := io.BytesIO())
    return data.getvalue()


@pytest.mark.parametrize(
    "data",
    [
        "time,T\n0,293.65\n90,\n",
        "time;T\r\n0;293,65\r\n90;\r\n",
        "time\tT\n0\t293,65\n90\t\n".encode("utf-16"),
        'time,T\n"0","293,65"\n90,n/a',
        "sep=;\ntime;T\n0;293.65\n90;-\n",
        "Rig 2, Monday\nRun,3\n\n Time , t ,\n,,\n 0 ,\xa0293.65,\n\n90,,\n",
        "Trial\n2024\ntime,T\n0,293.65\n# pause\ntime,T\n9e1,#N/A\n",
        "time [min],T [degC]\n0,20.5\n1.5,\n",
        "TIME [MIN],T [DEGC]\n0,20.5\n1.5,\n",
        "time (min);T (°C)\n0;20,5\n1,5;\n".encode("cp1252"),
        "가습기 시험 결과\ntime / min,T / ℃\n0,20.5\n1.5,\n".encode("cp949"),
        "time, min;T, degC\n0;20,5\n1,5;\n",
        "time,T\nmin,degC\n0,20.5\n1.5,\n",
        "time,T\n[min],[degC]\n0,20.5\n1.5,\n",
        "time,T\n-,-\n0,293.65\n90,\n",
        "time,T\n0 min,20.5 °C\n1.5 min,\n",
        "# time T\n0.0e+00 2.9365e+02\n9.0e+01 nan\n",
        "  time [min]   T [degC]\n   0   20.5\n 1.5    NaN  \n",
        ",time,T\n0,0,293.65\n1,90,\n",
        "time,T\n０,２９３．６５\n90,\n",
        workbook([["Title"], [], [None, "time [min]", "T [°C]"], [None, 0, "20,5"], [None, 1.5]]),
        workbook([["time", "T"], [datetime.timedelta(0), 293.65], [datetime.timedelta(seconds=90)]]),
    ],
    ids=range(22),
)
def test_every_form_gives_the_same_table(read, data):
    assert_equal(matched(read(data)), {"time": [0, 90], "T": [293.65, nan]})


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("x\n1.234\n", [1.234]),
        ("x\n1,234\n0,5\n", [1.234, 0.5]),
        ("x;p\n1,234;0,5\n", [1.234]),
        ("x;p\n1.234;0.5\n", [1.234]),
        ("x;p\n1.234;2.000,5\n", [1234]),
        ('x,p\n"1,234",0\n"1,234,567",0\n', [1234, 1234567]),
        ("x;p\n1\u202f234,5;0\n1'000;0\n−2e-1;0\n", [1234.5, 1000, -0.2]),
        ("x\n0,100\n", [0.1]),
        ("x,p\n0,100\n", [0]),
        ("x\n50%\n", [0.5]),
        ("x\nTRUE\nfalse\n", [1, 0]),
    ],
)
def test_numbers(read, text, values):
    assert matched(read(text))["x"].tolist() == values


@pytest.mark.parametrize(
    ("header", "name", "unit"),
    [
        ("y[1]", "y[1]", ""),
        ("cap[5].T [degC]", "cap[5].T", "degC"),
        ("cap[ 5 ].T[K]", "cap[5].T", "K"),
        ("A[1,2]", "A[1,2]", ""),
        ("B[1, 2,3] [mm]", "B[1,2,3]", "mm"),
        ("eta [1]", "eta", "1"),
        ("der(x)", "der(x)", ""),
        ("der(x) (m/s)", "der(x)", "m/s"),
        ("h (W/(m2.K))", "h", "W/(m2.K)"),
        ("h / W/(m2.K)", "h", "W/(m2.K)"),
        ("'a (b)'", "'a (b)'", ""),
    ],
)
def test_names_and_units(read, header, name, unit):
    column = read(f"time,{header}\n0,1\n").columns[1]
    assert (column.name, column.unit) == (name, unit)


def test_the_model_tells_subscripts_from_units(read):
    table = read("y [1],RH [1],c[Gas.O2],a[1,2] [mm]\n1,2,3,4\n")
    assert_equal(matched(table), {"y[1]": [1], "RH": [2], "c[Gas.O2]": [3], "A[1,2]": [0.004]})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "is empty"),
        ("time,T\n", ":1:1: .*no numbers"),
        ("0,1\n1,2\n", ":1:1: .*no header"),
        ("time;x\n0;1,234\n", ":2:3: .*could be 1.234 or 1234"),
        ("time;x\n0;1.234\n", ":2:3: .*could be 1.234 or 1234"),
        ("time;x\n0,5;1.234\n", ":2:5: .*could be"),
        ('time,x\n0.5,"1,234"\n', ":2:6: .*could be"),
        ("time,x\n0,5,1,5\n", ":2:1: .*4 cells(?s:.*)decimal commas"),
        ("time,x\n0,1\n1,oops\n", ":3:3: .*'oops' in the column 'x'"),
        ("time,x\n0,1\noops,oops\n2,3\n", ":3:1: .*not a number"),
        ("time,x\n0,1\n1,2O\n", ":3:3: .*same unit"),
        ("time,x\n12:00:01,1\nnoon,2\n", ":3:1: .*not a date or a clock time"),
        ('time,x\n0,"1\n1,2\n', ":2:1: .*never ends"),
        ("time,,x\n0,5,1\n", "column 2 has values but no name"),
        ("time,x\n0,1\n1,inf\n", ":3:1: .*infinite"),
        ("time x\n0 1\n2\n", ":3:1: .*1 cell"),
        ("time,Time\n0,1\n", ":1:6: .*second column"),
        ("time,T [kg]\n0,1\n", ":1:6: .*'kg' to 'K'"),
        ("time,P [MW]\ns,kW\n0,1\n", "both 'MW' and 'kW'"),
        (b"PK\x03\x04broken", "damaged"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
        (workbook([["x"], [1], ["=A2*2"]]), "A3 .*never been calculated"),
        (workbook([["x"], [1], [], ["oops"]]), ":4:1: .*not a number"),
    ],
    ids=range(23),
)
def test_errors_give_place_and_cause(read, data, message):
    with pytest.raises(EqdslError, match=message) as caught:
        matched(read(data))
    assert caught.value.diagnostics[0].remedy


@pytest.mark.parametrize(
    ("data", "message", "x"),
    [
        ("time\tx\n0\t1.234\n", "decimal point", [1.234]),
        ("time,x\n0,1\n2\n", "taken to be empty", [1, nan]),
        (workbook([["x"], [1]], [["x"], [2]]), "only 'Sheet1' was read", [1]),
    ],
    ids=range(3),
)
def test_assumptions_are_told(read, data, message, x):
    with pytest.warns(EqdslWarning, match=message):
        assert_equal(matched(read(data))["x"], x)


def test_case_is_ignored_only_where_unambiguous():
    units = {"Tw": "", "TW": ""}
    assert list(match_tables([as_table({"TW": [1]})], units.get, pytest.fail)[0].values) == ["TW"]
    with pytest.raises(EqdslError, match="any of Tw, TW"):
        match_tables([as_table({"tw": [1]})], units.get, lambda: units)


def test_percent_format_in_a_workbook(read):
    data = workbook([["RH [%]", "x"], [0.5, 1.234]], formats=[("A2", "0%")])
    assert_equal(matched(read(data)), {"RH": [0.5], "x": [1.234]})


def test_workbook_is_measured_unpacked(read, monkeypatch):
    data = workbook([["x"], [1]])
    monkeypatch.setenv("EQDSL_MAX_FILE_SIZE", str(len(data)))
    with pytest.raises(EqdslError, match="unpacked size"):
        read(data)


@pytest.mark.parametrize("text", ["time,T\n60,\n", "time;T\n60;", "time, T\n60,\n", "time\tT\n60\t\n"])
def test_an_empty_last_column_is_still_a_column(read, text):
    assert_equal(matched(read(text)), {"time": [60], "T": [nan]})


def test_row_spans(read):
    table = read("Title\nx\n\n1\n\n2\n")
    assert [table.row_span(row).line for row in range(len(table))] == [4, 6]
    assert as_table({"x": [1]}).row_span(0) is None


@reusing_folder
@given(st.integers(1, 3).flatmap(lambda n: st.lists(st.tuples(*[st.floats()] * n), min_size=1, max_size=4)))
def test_our_own_numbers_read_back(tmp_path, rows):
    matrix = np.array(rows)
    header = ["A[1,2]", "-x", "'a b'"][: matrix.shape[1]]
    write_csv(tmp_path / "a.csv", header, matrix)
    columns = read_table(tmp_path / "a.csv").columns
    assert_equal({column.name: column.values for column in columns}, dict(zip(header, matrix.T, strict=True)))


@pytest.mark.parametrize("order", [1, -1])
def test_our_own_text_reads_back(tmp_path, order):
    rows = [[1.234, None, 'failed: "x";\n=1, 2'], [2, -0.5, ""]]
    write_csv(tmp_path / "a.csv", ["p", "x", "error"][::order], [row[::order] for row in rows])
    p, x, error = read_table(tmp_path / "a.csv").columns[::order]
    assert_equal([p.values, x.values], [[1.234, 2], [nan, -0.5]])
    assert "not a number" in error.problem.message


@reusing_folder
@given(st.text('x01,;.\t\n\n "[]#-e%', max_size=30))
def test_any_text_is_a_table_or_an_error(read, text):
    try:
        with warnings.catch_warnings(action="ignore"):
            table = read(text)
    except EqdslError as error:
        assert error.diagnostics[0].remedy
    else:
        assert {len(column.values) for column in table.columns} == {len(table.row_spans)}


def test_python_data():
    expected = {"time": [0, 60], "T": [273.15, nan]}
    table = as_table({"time [min]": range(2), "T [degC]": [0, None]})
    assert as_table(table) is table
    assert_equal(matched(table), expected)
    frame = pd.DataFrame({"time": pd.to_timedelta([0, 1], "min"), "T": pd.array([273.15, None], "Float64")})
    assert_equal(matched(as_table(frame.set_index("time"))), expected)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1], "not a table"),
        ({}, "empty"),
        ({"x": ["a"]}, "of numbers"),
        ({"x": [1], "p": []}, "differ in length"),
    ],
)
def test_bad_python_data(data, message):
    with pytest.raises(EqdslError, match=message):
        matched(as_table(data))
