import io
import math
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from rich.console import Console

from eqdsl import EqdslError
from eqdsl.base import progress
from eqdsl.base.progress import Progress
from eqdsl.base.quantities import heading, number, quantity
from eqdsl.report.plots import figures
from eqdsl.report.table import Table, json_ready


def measured(unit="", display_unit="", type="Real", literals=()):
    return SimpleNamespace(unit=unit, display_unit=display_unit, type=type, literals=literals)


@pytest.mark.parametrize(
    ("value", "variable", "text"),
    [
        (0.06, measured("m", "mm"), "60 mm"),
        (300.0, measured("K", "degC"), "26.85 degC"),
        (0.5, measured("1"), "0.5"),
        (2.0, measured("m", "furlongs?"), "2 m"),
        (2.0, measured("m", "s"), "2 m"),
        (1.0, measured(type="Boolean"), "true"),
        (2.0, measured(type="Mode", literals=("off", "on")), "on"),
        (12345678.0, measured(type="Integer"), "12345678"),
        (math.nan, measured("m"), "-"),
    ],
)
def test_quantities(value, variable, text):
    assert quantity(value, variable) == text


def test_a_temperature_difference_has_no_offset():
    assert quantity(10.0, measured("K", "degF"), difference=True) == "18 degF"


def test_numbers_and_headings():
    assert [number(x) for x in (-0.0, 1.5e-7, 2e10, 1 / 3)] == ["0", "1.5e-7", "2e10", "0.333333"]
    assert [heading("x", measured(unit)) for unit in ("m", "1", "")] == ["x [m]", "x", "x"]


def test_text_table_aligns_numbers_and_drops_empty_columns():
    table = Table("Title", ["name", "value", "unit"], [["x", 1.5, ""], ["longer", -20.25, ""]], "A note.")
    assert str(table).splitlines() == [
        "Title",
        "  name     value",
        "  ------  ------",
        "  x          1.5",
        "  longer  -20.25",
        "A note.",
    ]


def test_text_from_a_model_is_never_markup():
    table = Table("T", ["a [red]"], [["<b>[bold]\x1b[2J"]])
    console = Console(file=io.StringIO())
    console.print(table)
    assert "a [red]" in console.file.getvalue() and "<b>[bold] [2J" in console.file.getvalue()
    assert "&lt;b&gt;" in table._repr_html_()


def test_json_has_no_nan():
    data = {"a": np.array([1.0, np.nan]), "b": (np.int64(2), math.inf, np.True_)}
    assert json_ready(data) == {"a": [1.0, None], "b": [2, None, True]}


def test_one_panel_for_each_unit(tmp_path):
    x, millimetres = np.arange(3.0), measured("m", "mm")
    curves = [("a", x, millimetres), ("T", x, measured("K")), ("b", 2 * x, millimetres)]
    figure = figures.save(figures.lines(x, "time", [figures.Curve(*c) for c in curves]), tmp_path / "f.png")
    assert [ax.get_ylabel() for ax in figure.axes] == ["[mm]", "T [K]"]
    assert figure.axes[0].lines[1].get_ydata().tolist() == [0, 2000, 4000]
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(EqdslError, match="what kind of picture"):
        figures.save(figure, tmp_path / "f.doc")


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_on_a_terminal(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(progress, "REFRESH", 0.01)
    monkeypatch.setenv("TERM", "xterm")
    with Progress("waiting") as bar:
        bar(0.25)
        for _ in range(2000 if is_terminal else 5):
            if "25%" not in stream.getvalue():
                time.sleep(0.01)
    assert "25%" in stream.getvalue() if is_terminal else not stream.getvalue()
