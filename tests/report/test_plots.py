"""Plots and event lists that can be read."""

import itertools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from pytest import approx

import eqdsl
from eqdsl.report.plots.diagram import diagram


def drawn(figure):
    FigureCanvasAgg(figure).draw()
    return figure


def plot(declarations, stop_time=1, **options):
    return drawn(eqdsl.loads(f"model M {declarations} end M;").simulate(stop_time).plot(**options))


@pytest.mark.parametrize(
    ("stop_time", "label", "end"),
    [(0.02, "ms", 20), (100, "s", 100), (1800, "min", 30), (86400, "h", 24), (365 * 86400, "d", 365)],
)
def test_time_has_a_fitting_unit(stop_time, label, end):
    [ax] = plot("Real y = 2*time;", stop_time).axes
    assert ax.get_xlabel() == f"time [{label}]"
    assert ax.lines[0].get_xdata()[-1] == approx(end)


def test_a_long_array_is_a_heat_map():
    ax, colour_bar = plot('Real T[30](each unit = "K") = {300 + i*sin(time) for i in 1:30};').axes
    assert not ax.lines and colour_bar.get_ylabel() == "T[:] [K]"
    assert np.asarray(ax.collections[0].get_array())[:, -1] == approx(300 + np.arange(1, 31) * np.sin(1))


def test_a_grid_is_shown_at_the_last_time():
    ax, _ = plot("Real T[8, 9] = {{(10*i + j)*time for j in 1:9} for i in 1:8};").axes
    assert ax.collections[0].get_array()[2, 4] == approx(35)


def test_pure_numbers_of_different_sizes_stand_apart():
    figure = plot('type Ratio = Real(unit = "1"); Ratio a = sin(time), b = cos(time), Re = 4000*exp(time);')
    assert [[line.get_label() for line in ax.lines] for ax in figure.axes] == [["a", "b"], ["Re"]]


def test_no_legend_lies_over_data_and_no_colour_stands_twice():
    names = ", ".join(f"a_long_name_{i} = {i}*sin({i}*time)" for i in range(1, 15))
    for ax in plot(f'type Ratio = Real(unit = "1"); Ratio {names};').axes:
        legend = ax.get_legend().get_window_extent()
        assert not legend.overlaps(ax.get_window_extent())
        assert legend.x0 >= 0 and legend.x1 <= ax.figure.bbox.x1
        assert len({line.get_color() for line in ax.lines}) == len(ax.lines)


def test_no_labels_overlap_in_the_diagram():
    ports = [f"a_rather_long_port_{i}" for i in range(7)]
    model = eqdsl.loads(f"""
        connector Pin Real v; flow Real i; end Pin;
        model Hub Pin {", ".join(ports)}; equation {" ".join(f"{port}.v = 1;" for port in ports)} end Hub;
        model Load Pin terminal; equation terminal.i = terminal.v; end Load;
        model M
          Hub hub;
          Load {", ".join(f"load{i}" for i in range(7))};
        equation
          {" ".join(f"connect(hub.{port}, load{i}.terminal);" for i, port in enumerate(ports))}
        end M;""")
    texts = drawn(diagram(model.compiler.case().flat)).axes[0].texts
    assert set(ports) <= {text.get_text() for text in texts}
    for one, other in itertools.combinations(texts, 2):
        assert not one.get_window_extent().overlaps(other.get_window_extent()), (one, other)


def test_events_are_listed_with_their_component():
    model = eqdsl.loads("""
        model Tank
          parameter Real rate;
          Real h(start = 0, fixed = true);
          Boolean full = h > 1;
        equation
          der(h) = rate;
        end Tank;
        model M Tank tank[2](rate = {2, 4}); end M;""")
    [events] = [table for table in model.simulate().tables() if "event" in table.title]
    assert events.rows == [["0.25", "tank[2]", "h > 1"], ["0.5", "tank[1]", "h > 1"]]


def test_contours_fill_their_panels_and_dollar_signs_stay_text():
    model = eqdsl.loads("model M parameter Real a = 1, b = 1; output Real y = a*b, z = a + b; end M;")
    figure = drawn(model.sweep({"a": [0.01, 1, 100], "b": [1, 2]}, steady=True).plot())
    assert min(ax.get_position().height for ax in figure.axes) > 0.3
    model = eqdsl.loads("model M parameter Real k = 1; Real 'cost$^$' = 2*k; end M;")
    [ax] = drawn(model.sensitivity("'cost$^$'", steady=True).plot()).axes
    assert ax.get_xlabel().startswith("'cost$^$'")
