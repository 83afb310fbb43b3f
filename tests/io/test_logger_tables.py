"""Tables as loggers write them: dates, clock times, and columns that the model does not know."""

import datetime
import io

import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_equal

from eqdsl.base.diagnostics import EqdslError, EqdslWarning
from eqdsl.io.tables import as_table, check_renames, match_tables, read_table

pytestmark = pytest.mark.filterwarnings("error::eqdsl.base.diagnostics.EqdslWarning")

UNITS = {"time": "s", "T": "K", "P": "W", "T_wall": "K"}
# Over midnight at the end of a month, 200 s apart.
MOMENTS = [datetime.datetime(2026, 3, 31, 23, 55) + datetime.timedelta(seconds=200 * k) for k in range(4)]
EXPECTED = {"time": [0, 200, 400, 600], "P": [0, 1, 2, 3]}


@pytest.fixture
def read(tmp_path):
    def read(data):
        path = tmp_path / "log.csv"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return read_table(path)

    return read


def match(table, **options):
    return match_tables([table], UNITS.get, lambda: UNITS, **options)[0]


def log(header, form, moments=MOMENTS):
    return header + "\n" + "".join(f"{moment.strftime(form)}{power}\n" for power, moment in enumerate(moments))


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Timestamp,P", "%Y-%m-%d %H:%M:%S,"),
        ("Timestamp,P", "%Y-%m-%dT%H:%M:%S.250Z,"),
        ("Timestamp,P", "%Y-%m-%dT%H:%M:%S+09:00,"),
        ("Timestamp,P", "%Y/%m/%d %H:%M:%S,"),
        ("Timestamp,P", "%Y%m%d %H:%M:%S,"),
        ("Rig 2\nStarted;31.03.2026\nZeit;P", "%d.%m.%Y %H:%M:%S,5;"),
        ("31.03.2026 23:55\nZeit;P", "%d.%m.%y %H:%M:%S;"),
        ("Date/Time,P", "%d/%m/%Y %H:%M:%S,"),
        ("time,P", "%m/%d/%Y %I:%M:%S %p,"),
        ("when,P", "%d-%b-%Y %H:%M:%S,"),
        ("when,P", '"%A, %B %d, %Y %I:%M:%S %p",'),
        ("when,P", "%a %b %d %H:%M:%S %Y,"),
        ("when,P", "%I:%M:%S %p %d.%m.%Y,"),
        ("Date,Time,P", "%Y-%m-%d,%H:%M:%S,"),
        ("Uhrzeit;Datum;P", "%H:%M:%S;%d.%m.%Y;"),
        ("Timestamp P", "%Y-%m-%d %H:%M:%S "),
        ("Time [hh:mm:ss],P", "%H:%M:%S,"),
        ("Time,P\nhh:mm:ss,W", "%H:%M:%S,"),
    ],
)
def test_spellings_of_time(read, header, form):
    assert_equal(match(read(log(header, form))).values, EXPECTED)


def test_korean_afternoon(read):
    table = read("시각,P\n2026. 3. 1. 오전 11:59:00,0\n2026. 3. 1. 오후 12:01:00,1\n2026. 3. 1. 오후 1:00:00,2\n")
    assert match(table).values["time"].tolist() == [0, 120, 3660]


def test_a_change_to_summer_time_is_no_gap_if_the_zone_is_written(read):
    table = read("time,P\n2026-03-29T01:59:00+01:00,0\n2026-03-29T03:01:00+02:00,1\n")
    assert match(table).values["time"].tolist() == [0, 120]


@pytest.mark.parametrize(
    ("clocks", "seconds"),
    [
        (["10:00:00", "10:01:00", "10:00:00", "10:01:00"], [0, 60, 0, 60]),
        (["0:00:00", "13:00:00", "26:00:00"], [0, 46800, 93600]),
        (["00:00.0", "03:20.5"], [0, 200.5]),
    ],
    ids=["restart", "more than a day", "stopwatch"],
)
def test_clocks_without_dates(read, clocks, seconds):
    table = read("time;P\n" + "".join(f"{clock};0\n" for clock in clocks))
    assert match(table).values["time"].tolist() == seconds


def test_hours_and_minutes_are_an_assumption(read):
    with pytest.warns(EqdslWarning, match="hours and minutes"):
        assert match(read("time,P\n00:00,0\n03:20,0\n")).values["time"].tolist() == [0, 12000]


def test_a_spreadsheets_day_numbers_do_not_pass_for_seconds(read):
    with pytest.warns(EqdslWarning, match="numbers for dates"):
        match(read("time,P\n46082.99653,0\n46082.99884,0\n"))
    match(read("time [s],P\n46082.99653,0\n46082.99884,0\n"))


def test_day_and_month_that_do_not_matter_are_not_mentioned(read):
    assert match(read("time,P\n01/02/2026 10:00,0\n01/02/2026 10:01,0\n")).values["time"].tolist() == [0, 60]


@pytest.mark.parametrize(
    ("form", "order"), [("%d/%m/%Y", "day before the month"), ("%m/%d/%Y", "month before the day")]
)
def test_the_order_without_a_gap_is_taken_and_told(read, form, order):
    moments = [moment - datetime.timedelta(days=30) for moment in MOMENTS]
    with pytest.warns(EqdslWarning, match=f":4:1: .*{order}"):
        assert_equal(match(read(log("Stamp,P", form + " %H:%M:%S,", moments))).values, EXPECTED)


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (["01/01/2026", "01/02/2026", "01/03/2026"], ":3:1: .*ambiguous"),
        (["13/01/2026", "01/14/2026"], ":3:1: .*no date in the order"),
        (["2026-02-28", "2026-02-30"], ":3:1: .*no date"),
        (["2026-02-28 10:00:00", "11:00:00"], ":3:1: .*not written like"),
    ],
)
def test_dates_that_cannot_be_settled(read, dates, message):
    with pytest.raises(EqdslError, match=message):
        match(read("Day,P\n" + "".join(f"{date},0\n" for date in dates)))


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        (["Stamp"], lambda moment: [moment]),
        (["Stamp"], lambda moment: [moment.time()]),
        (["Date", "Clock"], lambda moment: [moment.date(), moment.time()]),
    ],
)
def test_times_in_a_workbook(read, header, cells):
    book = openpyxl.Workbook()
    book.active.append([*header, "P"])
    for power, moment in enumerate(MOMENTS):
        book.active.append([*cells(moment), power])
    data = io.BytesIO()
    book.save(data)
    assert_equal(match(read(data.getvalue())).values, EXPECTED)


@pytest.mark.parametrize(
    "data",
    [
        {"time": MOMENTS, "P": range(4)},
        pd.DataFrame({"P": range(4)}, index=pd.DatetimeIndex(MOMENTS)),
        pd.DataFrame({"at": pd.DatetimeIndex(MOMENTS, tz="UTC"), "P": range(4)}),
    ],
)
def test_times_in_python(data):
    assert_equal(match(as_table(data)).values, EXPECTED)


def test_unknown_columns_are_named_in_one_warning_whatever_they_hold(read):
    table = read("time;Twall;Note;P;Gauge\n0;1;start;5;1,234\n1;2;;6;2 V\n2;3;42;7;off\n")
    with pytest.warns(EqdslWarning, match="'Twall', 'Note', 'Gauge' match no name(?s:.*)mean 'T_wall'") as caught:
        matches = match(table)
    assert len(caught) == 1
    assert_equal(matches.values, {"time": [0, 1, 2], "P": [5, 6, 7]})


@pytest.mark.parametrize("header", ["TC_04", "TC_04 [degC]", "tc_04"])
def test_a_header_is_mapped_with_or_without_its_unit(read, header):
    assert match(read("TC_04 [degC]\n20\n"), renames={header: "T"}).values["T"].tolist() == [293.15]


def test_a_mapped_column_goes_before_one_with_the_name(read):
    with pytest.warns(EqdslWarning, match="'T' matches no name"):
        matches = match(read("T,probe\n1,20\n"), renames={"probe": "T [degC]"})
    assert matches.values["T"].tolist() == [293.15]


def test_a_map_that_fits_nothing_is_an_error(read):
    table = read("Heater,T\n1,2\n")
    with pytest.raises(EqdslError, match="no column has the header 'Heatr'(?s:.*)mean 'Heater'"):
        check_renames([table], {"Heatr": "P"})
    with pytest.raises(EqdslError, match="cannot hold 'Twall'(?s:.*)mean 'T_wall'"):
        match(table, renames={"Heater": "Twall"})


def test_labels_may_be_words_and_stand_first(read):
    matches = match(read("Rig\nSerial,7\nRun,time,P\ncold,0,1\ncold,1,2\nhot,0,3\n"), labels=["run"])
    assert matches.columns["run"].labels() == ["cold", "cold", "hot"]
    assert list(matches.values) == ["time", "P"]


def test_the_four_header_lines_of_a_toa5_file(read):
    header = '"TOA5","roof","CR1000","4711"\n"TIMESTAMP","T"\n"TS","Deg C"\n"","Avg"'
    values = match(read(log(header, '"%Y-%m-%d %H:%M:%S",'))).values
    assert_equal(values["time"], EXPECTED["time"])
    assert values["T"] == pytest.approx([273.15, 274.15, 275.15, 276.15])
